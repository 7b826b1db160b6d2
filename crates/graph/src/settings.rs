//! The `[topology]` table: which graph joins the nodes.

use std::fmt;
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use meshgrad_base::setting::ColumnRef;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// The network size of the paper's experiments.
const DEFAULT_NODES: usize = 30;
/// The power of two nearest to [`DEFAULT_NODES`].
const DEFAULT_HYPERCUBE_NODES: usize = 32;
/// The degree of the paper's experiments.
const DEFAULT_DEGREE: usize = 4;
/// Enough shortcuts for short paths, while most triangles survive.
const DEFAULT_REWIRE_PROBABILITY: f64 = 0.1;
/// A binary tree.
const DEFAULT_CHILDREN: usize = 2;

/// Which graph joins the nodes. The default is a random 4-regular graph on 30 nodes.
///
/// A key that the chosen kind does not use is ignored with a note, so that one file can serve
/// several kinds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TopologyConfig {
    /// The family of graphs. When absent: `file` if there is a `path`, `edges` if there are
    /// `edges`, else `regular`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<TopologyKind>,
    /// The number of nodes; 30 when absent (32 for a hypercube).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<usize>,
    /// Neighbors of each node, or their mean where it varies. When absent: 4, or all others among
    /// under 5 nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub degree: Option<usize>,
    /// Rows of a grid or torus; as square as `nodes` allows when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows: Option<usize>,
    /// Columns of a grid or torus.
    #[serde(alias = "cols", skip_serializing_if = "Option::is_none")]
    pub columns: Option<usize>,
    /// Children of each inner node of a tree; 2 when absent.
    #[serde(alias = "branching", skip_serializing_if = "Option::is_none")]
    pub children: Option<usize>,
    /// The chance of each edge of an Erdos-Renyi graph; follows from `degree` when absent.
    #[serde(alias = "edge_probability", skip_serializing_if = "Option::is_none")]
    pub probability: Option<f64>,
    /// The chance that an edge of a small world is moved; 0.1 when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rewire_probability: Option<f64>,
    /// Nodes at most this far apart are neighbors, in a geometric graph or a file of positions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radius: Option<f64>,
    /// The edges themselves, as pairs of node numbers or names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edges: Option<Vec<Edge>>,
    /// A graph file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<PathBuf>,
    /// The file's format; recognized from its content when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<GraphFormat>,
    /// Whether the first row of an edge list names its columns; recognized when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<bool>,
    /// The column of an edge list that holds one end of each edge; recognized when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<ColumnRef>,
    /// The column that holds the other end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<ColumnRef>,
    /// A text file's encoding, such as `windows-1251`; recognized when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    /// Keep only the largest connected component.
    pub largest_component: bool,
}

/// A family of graphs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TopologyKind {
    /// A random connected graph in which every node has `degree` neighbors.
    #[serde(alias = "random_regular", alias = "random-regular")]
    Regular,
    /// A ring on which each node is joined to its `degree` nearest nodes.
    #[serde(alias = "ring_lattice", alias = "ring-lattice")]
    Lattice,
    /// One cycle through all nodes.
    #[serde(alias = "cycle")]
    Ring,
    /// One path through all nodes.
    #[serde(alias = "path", alias = "chain")]
    Line,
    /// Node 0 joined to all others.
    Star,
    /// Every pair joined.
    #[serde(alias = "full", alias = "fully_connected", alias = "fully-connected")]
    Complete,
    /// Rows and columns.
    Grid,
    /// A grid whose rows and columns wrap around.
    Torus,
    /// Nodes joined when their numbers differ in one bit.
    Hypercube,
    /// A balanced tree with root 0.
    Tree,
    /// Each pair joined with one `probability`.
    #[serde(alias = "erdos-renyi", alias = "gnp")]
    ErdosRenyi,
    /// A ring lattice with some edges moved at random (Watts-Strogatz).
    #[serde(alias = "small-world", alias = "watts_strogatz", alias = "watts-strogatz")]
    SmallWorld,
    /// Grown by preferential attachment (Barabasi-Albert).
    #[serde(alias = "scale-free", alias = "barabasi_albert", alias = "barabasi-albert")]
    ScaleFree,
    /// Random points of the unit square, joined within `radius`.
    #[serde(alias = "random_geometric", alias = "random-geometric")]
    Geometric,
    /// The `edges` written in the config.
    Edges,
    /// The graph in the file at `path`.
    File,
}

/// The format of a graph file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GraphFormat {
    /// Two nodes a line.
    #[serde(alias = "edgelist", alias = "edge-list", alias = "edges", alias = "csv")]
    EdgeList,
    /// A node and all its neighbors a line.
    #[serde(alias = "adjlist", alias = "adjacency-list")]
    AdjacencyList,
    /// A square table whose non-zero cells are edges.
    #[serde(alias = "matrix", alias = "adjacency-matrix")]
    AdjacencyMatrix,
    /// GraphML.
    Graphml,
    /// The Graph Modelling Language.
    Gml,
    /// A square matrix in Matrix Market form.
    #[serde(alias = "mtx", alias = "matrix-market")]
    MatrixMarket,
    /// A node and its coordinates a line; needs a `radius`.
    Positions,
    /// A node and its number of neighbors on one line, then a line for each neighbor.
    #[serde(alias = "multiline_adjlist")]
    MultilineAdjacencyList,
    /// A row of sources above a row of targets.
    #[serde(alias = "edge-index")]
    EdgeIndex,
    /// Graphviz's language.
    #[serde(alias = "gv", alias = "graphviz")]
    Dot,
    /// Pajek's networks and projects.
    #[serde(alias = "net")]
    Pajek,
    /// Gephi's XML format.
    Gexf,
    /// JSON with a list of nodes and a list of links.
    #[serde(alias = "json", alias = "node-link")]
    NodeLink,
    /// The native format of SNDlib.
    Sndlib,
}

/// An edge written in the config, such as `[0, 1]` or `["oslo", "bergen"]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<NodeName>")]
pub struct Edge(pub NodeName, pub NodeName);

impl TryFrom<Vec<NodeName>> for Edge {
    type Error = Error;

    fn try_from(ends: Vec<NodeName>) -> Result<Self> {
        let [from, to] = <[NodeName; 2]>::try_from(ends).map_err(|ends| {
            Error::config(format_args!(
                "an edge has 2 ends, not {}; write pairs such as [[0, 1], [1, 2]]",
                ends.len()
            ))
        })?;
        Ok(Self(from, to))
    }
}

/// One end of an [`Edge`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "a node is a whole number from 0 or a name in quotes")]
pub enum NodeName {
    /// A node known by a number.
    Number(u64),
    /// A node known by a name.
    Text(String),
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl fmt::Display for TopologyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl TopologyConfig {
    /// The kind that is given or implied.
    pub fn kind(&self) -> TopologyKind {
        match self.kind {
            Some(kind) => kind,
            None if self.path.is_some() => TopologyKind::File,
            None if self.edges.is_some() => TopologyKind::Edges,
            None => TopologyKind::Regular,
        }
    }

    /// The size of a generated graph.
    pub fn nodes(&self) -> usize {
        use TopologyKind::{Grid, Hypercube, Torus};
        self.nodes.unwrap_or(match (self.kind(), self.rows, self.columns) {
            (Grid | Torus, Some(rows), Some(columns)) => rows.saturating_mul(columns),
            (Grid | Torus, Some(side), None) | (Grid | Torus, None, Some(side)) => {
                side.saturating_mul(side)
            }
            (Hypercube, ..) => DEFAULT_HYPERCUBE_NODES,
            _ => DEFAULT_NODES,
        })
    }

    pub fn degree(&self) -> usize {
        self.degree.unwrap_or(DEFAULT_DEGREE.min(self.nodes().saturating_sub(1)))
    }

    pub fn children(&self) -> usize {
        self.children.unwrap_or(DEFAULT_CHILDREN)
    }

    pub fn rewire_probability(&self) -> f64 {
        self.rewire_probability.unwrap_or(DEFAULT_REWIRE_PROBABILITY)
    }

    /// Whether the chosen kind reads `key`.
    fn uses(&self, key: &str) -> bool {
        use TopologyKind::*;
        let keys: &[&str] = match self.kind() {
            Regular | Lattice | ScaleFree => &["nodes", "degree"],
            Ring | Line | Star | Complete | Hypercube => &["nodes"],
            Grid | Torus => &["nodes", "rows", "columns"],
            Tree => &["nodes", "children"],
            ErdosRenyi if self.probability.is_some() => &["nodes", "probability"],
            Geometric if self.radius.is_some() => &["nodes", "radius"],
            ErdosRenyi | Geometric => &["nodes", "degree"],
            SmallWorld => &["nodes", "degree", "rewire_probability"],
            Edges => &["nodes", "edges"],
            File => &["path", "format", "header", "source", "target", "encoding", "radius"],
        };
        keys.contains(&key)
    }

    /// The keys that are given but have no effect on the chosen kind.
    pub fn unused_keys(&self) -> Vec<&'static str> {
        let keys = [
            ("nodes", self.nodes.is_some()),
            ("degree", self.degree.is_some()),
            ("rows", self.rows.is_some()),
            ("columns", self.columns.is_some()),
            ("children", self.children.is_some()),
            ("probability", self.probability.is_some()),
            ("rewire_probability", self.rewire_probability.is_some()),
            ("radius", self.radius.is_some()),
            ("edges", self.edges.is_some()),
            ("path", self.path.is_some()),
            ("format", self.format.is_some()),
            ("header", self.header.is_some()),
            ("source", self.source.is_some()),
            ("target", self.target.is_some()),
            ("encoding", self.encoding.is_some()),
        ];
        keys.into_iter()
            .filter(|&(key, given)| given && !self.uses(key))
            .map(|(key, _)| key)
            .collect()
    }

    /// The same graph, with the defaults that its kind uses written out.
    pub fn resolved(&self) -> Self {
        let kind = self.kind();
        let mut resolved = Self { kind: Some(kind), ..self.clone() };
        if self.uses("nodes") && kind != TopologyKind::Edges {
            resolved.nodes = Some(self.nodes());
        }
        // A geometric graph without a degree takes its radius from the number of nodes.
        if self.uses("degree") && kind != TopologyKind::Geometric {
            resolved.degree = Some(self.degree());
        }
        if self.uses("children") {
            resolved.children = Some(self.children());
        }
        if self.uses("rewire_probability") {
            resolved.rewire_probability = Some(self.rewire_probability());
        }
        resolved
    }

    pub fn rebase(&mut self, base: &Path) {
        if let Some(path) = &mut self.path {
            *path = base.join(&*path);
        }
    }

    /// Refuses values out of range and graphs that cannot exist.
    pub fn check(&self) -> Result<()> {
        self.check_ranges()?;
        let nodes = self.nodes();
        match self.kind() {
            _ if self.kind.is_none() && self.path.is_some() && self.edges.is_some() => refuse(
                "path",
                "and `topology.edges` are both given; remove one, or choose with `topology.kind`",
            ),
            TopologyKind::File if self.path.is_none() => {
                refuse("path", "is missing but the kind is \"file\"; set it to a graph file")
            }
            TopologyKind::Edges
                if self.edges.as_ref().is_none_or(|e| e.is_empty() && self.nodes.is_none()) =>
            {
                refuse("edges", "is missing or empty; write pairs such as [[0, 1], [1, 2]]")
            }
            TopologyKind::Hypercube if !nodes.is_power_of_two() => {
                let below = 1u128 << nodes.ilog2();
                let above = 2 * below;
                refuse(
                    "nodes",
                    format_args!(
                        "is {nodes} but a hypercube needs a power of two; use {below} or {above}"
                    ),
                )
            }
            TopologyKind::Grid | TopologyKind::Torus => self.check_sides(),
            _ if self.uses("degree") => self.check_degree(),
            _ => Ok(()),
        }
    }

    fn check_ranges(&self) -> Result<()> {
        let counts = [
            ("nodes", self.nodes),
            ("rows", self.rows),
            ("columns", self.columns),
            ("children", self.children),
        ];
        if let Some((key, _)) = counts.iter().find(|(_, count)| *count == Some(0)) {
            return refuse(key, "is 0; use at least 1");
        }
        for (key, chance) in
            [("probability", self.probability), ("rewire_probability", self.rewire_probability)]
        {
            if let Some(chance) = chance.filter(|chance| !(0.0..=1.0).contains(chance)) {
                return refuse(
                    key,
                    format_args!("is {chance}, which is no probability; use a number from 0 to 1"),
                );
            }
        }
        match (&self.source, &self.target) {
            (Some(_), None) => {
                return refuse("target", "is missing; set it with `topology.source`");
            }
            (None, Some(_)) => {
                return refuse("source", "is missing; set it with `topology.target`");
            }
            (Some(source), Some(target)) if source == target => {
                return refuse(
                    "target",
                    "is the same column as `topology.source`; name the other end",
                );
            }
            (Some(_), _) if self.format.is_some_and(|format| format != GraphFormat::EdgeList) => {
                return refuse("source", "is for edge lists only; remove it or `topology.format`");
            }
            _ => {}
        }
        let is_unknown =
            |label: &&String| Encoding::for_label_no_replacement(label.as_bytes()).is_none();
        if let Some(label) = self.encoding.as_ref().filter(is_unknown) {
            return refuse(
                "encoding",
                format_args!("is {label:?}, which is unknown; use one such as \"windows-1251\""),
            );
        }
        match self.radius {
            Some(radius) if !(radius.is_finite() && radius > 0.0) => {
                refuse("radius", format_args!("is {radius}; use a finite distance above 0"))
            }
            _ => Ok(()),
        }
    }

    fn check_sides(&self) -> Result<()> {
        let nodes = self.nodes();
        let (key, side) = match (self.rows, self.columns) {
            (Some(rows), Some(columns)) if rows.saturating_mul(columns) != nodes => {
                let cause = format_args!(
                    "is {nodes}, which is not {rows} rows of {columns} columns; remove one of the three"
                );
                return refuse("nodes", cause);
            }
            (Some(rows), None) => ("rows", rows),
            (None, Some(columns)) => ("columns", columns),
            _ => return Ok(()),
        };
        if self.nodes.is_none_or(|nodes| nodes.is_multiple_of(side)) {
            return Ok(());
        }
        refuse(
            key,
            format_args!(
                "is {side}, which does not divide {nodes} nodes; change it or `topology.nodes`"
            ),
        )
    }

    fn check_degree(&self) -> Result<()> {
        let (nodes, degree) = (self.nodes(), self.degree());
        // A lone node has no use for a degree, so `--set topology.nodes=1` works on any config.
        if nodes == 1 {
            return Ok(());
        }
        let (least, most) = (2.min(nodes - 1), nodes - 1);
        let exact = matches!(
            self.kind(),
            TopologyKind::Regular | TopologyKind::Lattice | TopologyKind::SmallWorld
        );
        let cause = if degree > most {
            format!(
                "each of {nodes} nodes has only {most} others; use a degree of at most {most}, or more nodes"
            )
        } else if degree < least {
            format!(
                "that is too few edges to connect {nodes} nodes; use a degree of at least {least}"
            )
        } else if exact && degree % 2 == 1 && nodes % 2 == 1 {
            format!(
                "{nodes} nodes cannot all have an odd degree, as every edge has two ends; \
                 use degree {} or {}, or an even number of nodes",
                degree - 1,
                degree + 1
            )
        } else {
            return Ok(());
        };
        refuse("degree", format_args!("is {degree} but {cause}"))
    }
}

fn refuse(key: &str, cause: impl fmt::Display) -> Result<()> {
    Err(Error::config(format_args!("`topology.{key}` {cause}")))
}
