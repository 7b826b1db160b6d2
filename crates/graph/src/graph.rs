//! The graph type: simple, undirected, in compressed adjacency form.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::components::Components;
use crate::{Error, Result};

/// A few bytes can ask for a graph at the limits, which a fuzzer would report as a hang.
#[allow(unexpected_cfgs)]
const SCALED_DOWN: usize = if cfg!(fuzzing) { 10_000 } else { 1 };
/// Ten times the largest network that one machine is known to train.
pub const MAX_NODES: usize = 10_000_000 / SCALED_DOWN;
/// Building this many edges takes a few GB, and their ends still fit the `u32` offsets.
pub const MAX_EDGES: usize = 100_000_000 / SCALED_DOWN;

/// Who talks to whom. Nodes are numbered densely from 0.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Graph {
    /// Where each node's neighbors start in `adjacent`, and where the last one's end.
    offsets: Vec<u32>,
    adjacent: Vec<u32>,
    names: Option<Vec<String>>,
    positions: Option<Vec<[f64; 2]>>,
}

impl Graph {
    /// Merges repeated edges and drops self-loops. Every end must be below `nodes`.
    pub fn from_edges(nodes: usize, edges: impl IntoIterator<Item = (u32, u32)>) -> Self {
        let edges: Vec<_> = edges.into_iter().filter(|(a, b)| a != b).collect();
        let mut offsets = vec![0u32; nodes + 1];
        for &(a, b) in &edges {
            offsets[a as usize] += 1;
            offsets[b as usize] += 1;
        }
        for node in 0..nodes {
            offsets[node + 1] += offsets[node];
        }
        // Filling each list from its end leaves its offset at its start.
        let mut adjacent = vec![0; 2 * edges.len()];
        for (a, b) in edges.into_iter().rev() {
            for (from, to) in [(a, b), (b, a)] {
                offsets[from as usize] -= 1;
                adjacent[offsets[from as usize] as usize] = to;
            }
        }
        let mut kept = 0;
        for node in 0..nodes {
            let list = offsets[node] as usize..offsets[node + 1] as usize;
            adjacent[list.clone()].sort_unstable();
            offsets[node] = kept as u32;
            let mut last = None;
            for at in list {
                if last.replace(adjacent[at]) != Some(adjacent[at]) {
                    adjacent[kept] = adjacent[at];
                    kept += 1;
                }
            }
        }
        offsets[nodes] = kept as u32;
        adjacent.truncate(kept);
        adjacent.shrink_to_fit();
        Self { offsets, adjacent, names: None, positions: None }
    }

    /// Gives each node a name. Names that only repeat the node numbers are not stored.
    pub fn with_names(self, names: Vec<String>) -> Self {
        assert_eq!(names.len(), self.nodes(), "one name a node");
        let plain = names.iter().enumerate().all(|(node, name)| *name == node.to_string());
        Self { names: (!plain).then_some(names), ..self }
    }

    pub fn with_positions(self, positions: Vec<[f64; 2]>) -> Self {
        assert_eq!(positions.len(), self.nodes(), "one position a node");
        Self { positions: Some(positions), ..self }
    }

    /// The same nodes, with their names and positions, joined by other edges.
    pub fn with_edges(&self, edges: impl IntoIterator<Item = (u32, u32)>) -> Self {
        Self {
            names: self.names.clone(),
            positions: self.positions.clone(),
            ..Self::from_edges(self.nodes(), edges)
        }
    }

    pub fn nodes(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn edge_count(&self) -> usize {
        self.adjacent.len() / 2
    }

    /// Nodes plus edge ends: the cost of one pass over the graph.
    pub fn size(&self) -> usize {
        self.nodes() + self.adjacent.len()
    }

    /// Each edge once, smaller end first, in ascending order.
    pub fn edges(&self) -> impl Iterator<Item = (u32, u32)> + Clone + '_ {
        (0..self.nodes() as u32)
            .flat_map(|a| self.neighbors(a).iter().filter(move |&&b| a < b).map(move |&b| (a, b)))
    }

    /// In ascending order.
    #[inline]
    pub fn neighbors(&self, node: u32) -> &[u32] {
        &self.adjacent
            [self.offsets[node as usize] as usize..self.offsets[node as usize + 1] as usize]
    }

    #[inline]
    pub fn degree(&self, node: u32) -> usize {
        self.neighbors(node).len()
    }

    /// What the user calls the nodes, unless that is just their numbers.
    pub fn names(&self) -> Option<&[String]> {
        self.names.as_deref()
    }

    /// The node's name, or else its number.
    pub fn name(&self, node: u32) -> Cow<'_, str> {
        self.names()
            .map_or_else(|| node.to_string().into(), |names| names[node as usize].as_str().into())
    }

    pub fn positions(&self) -> Option<&[[f64; 2]]> {
        self.positions.as_deref()
    }

    pub fn components(&self) -> Components {
        Components::find(self.nodes(), self.edges())
    }

    /// Refuses a graph on which the nodes could never agree.
    pub fn require_connected(&self) -> Result<()> {
        let components = self.components();
        let Some(apart) = components.of.iter().position(|&component| component != 0) else {
            return Ok(());
        };
        let remedy =
            if self.edge_count() == 0 { "add edges" } else { "add edges between the components" };
        Err(Error::config(format_args!(
            "the graph is disconnected, so its nodes can never agree: it has {} components, and no path joins \
             node `{}` to node `{}`; {remedy}, or set `topology.largest_component = true` to keep {} of the {} nodes",
            components.count,
            self.name(0),
            self.name(apart as u32),
            components.largest().len(),
            self.nodes(),
        )))
    }

    /// The edges and positions among `members`, which are renumbered in the order given.
    pub fn among(&self, members: &[u32]) -> Self {
        let mut renumbered = vec![None; self.nodes()];
        for (new, &old) in members.iter().enumerate() {
            renumbered[old as usize] = Some(new as u32);
        }
        let (mut offsets, mut adjacent) = (vec![0], Vec::new());
        for &old in members {
            let start = adjacent.len();
            adjacent
                .extend(self.neighbors(old).iter().filter_map(|&other| renumbered[other as usize]));
            adjacent[start..].sort_unstable();
            offsets.push(adjacent.len() as u32);
        }
        let positions =
            self.positions().map(|all| members.iter().map(|&old| all[old as usize]).collect());
        Self { offsets, adjacent, names: None, positions }
    }

    /// The largest component alone. Its nodes keep their names, or take their old numbers as names.
    pub fn largest_component(&self) -> Self {
        let members = self.components().largest();
        self.among(&members)
            .with_names(members.iter().map(|&node| self.name(node).into_owned()).collect())
    }
}

/// A graph as it is serialized. Reading goes through [`Graph::from_edges`], so damage cannot break
/// an invariant.
#[derive(Serialize, Deserialize)]
struct Stored {
    nodes: usize,
    edges: Vec<(u32, u32)>,
    names: Option<Vec<String>>,
    positions: Option<Vec<[f64; 2]>>,
}

impl From<Graph> for Stored {
    fn from(graph: Graph) -> Self {
        Self {
            nodes: graph.nodes(),
            edges: graph.edges().collect(),
            names: graph.names,
            positions: graph.positions,
        }
    }
}

impl TryFrom<Stored> for Graph {
    type Error = &'static str;

    fn try_from(Stored { nodes, edges, names, positions }: Stored) -> Result<Self, Self::Error> {
        let consistent = nodes <= MAX_NODES
            && edges.iter().all(|&(a, b)| (a.max(b) as usize) < nodes)
            && names.as_ref().is_none_or(|names| names.len() == nodes)
            && positions.as_ref().is_none_or(|positions| positions.len() == nodes);
        if !consistent {
            return Err("the stored graph does not match its number of nodes");
        }
        Ok(Self { names, positions, ..Self::from_edges(nodes, edges) })
    }
}
