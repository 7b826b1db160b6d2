//! Turns the `[topology]` table into a graph.

use std::path::Path;

use meshgrad_base::names::quoted;
use meshgrad_base::names::{first_alike, folded_name};
use meshgrad_base::notation::counted;
use meshgrad_base::random::{Purpose, Stream, stream};

use super::draft::Draft;
use super::graph::{MAX_EDGES, MAX_NODES};
use super::{Graph, geometric, random, shapes};
use crate::{Edge, Error, Result, TopologyConfig, TopologyKind};

/// A graph, and what its user should know about how it came to be.
#[derive(Clone, Debug)]
pub struct Built {
    pub graph: Graph,
    /// What was merged, ignored or added, a sentence each.
    pub notes: Vec<String>,
    /// What the user may want to correct.
    pub warnings: Vec<String>,
}

impl From<Graph> for Built {
    fn from(graph: Graph) -> Self {
        Self { graph, notes: Vec::new(), warnings: Vec::new() }
    }
}

/// Generates the graph, or has `read` take it from its file. A generated one is connected; a given
/// one may not be.
pub fn build(
    config: &TopologyConfig,
    seed: u64,
    read: impl FnOnce(&Path) -> Result<Built>,
) -> Result<Built> {
    config.check()?;
    let kind = config.kind();
    let Built { mut graph, mut notes, mut warnings } = match (kind, &config.path, &config.edges) {
        (TopologyKind::File, Some(path), _) => read(path)?,
        (TopologyKind::Edges, _, Some(edges)) => written(edges, config.nodes)?,
        _ => generate(config, &mut stream(seed, Purpose::Topology, 0))?,
    };
    warnings.extend(graph.names().and_then(near_twins));
    let unused: Vec<_> =
        config.unused_keys().iter().map(|key| format!("`topology.{key}`")).collect();
    if !unused.is_empty() {
        notes.push(format!(
            "ignored {}, which this \"{kind}\" graph does not use",
            unused.join(", ")
        ));
    }
    if config.largest_component {
        let (nodes, components) = (graph.nodes(), graph.components().count);
        if components > 1 {
            graph = graph.largest_component();
            notes.push(format!(
                "kept the largest of {components} components: {} of {nodes} nodes",
                graph.nodes()
            ));
        }
    }
    Ok(Built { graph, notes, warnings })
}

/// A warning of names that match but for a likely slip.
fn near_twins(names: &[String]) -> Option<String> {
    let worded = names.iter().map(String::as_str).filter(|name| name.contains(char::is_alphabetic));
    let (first, second) = first_alike(worded, folded_name)?;
    Some(format!(
        "the nodes {} and {} differ only in letter case, width or a final dot, and are kept apart; spell \
         them alike if they are one",
        quoted(first),
        quoted(second)
    ))
}

fn written(edges: &[Edge], nodes: Option<usize>) -> Result<Built> {
    let mut draft = Draft::default();
    for Edge(from, to) in edges {
        draft.edge(&from.to_string(), &to.to_string())?;
    }
    if let Some(nodes) = nodes {
        require_size(nodes, 0.0)?;
        if !draft.fill_to(nodes)? {
            return Err(Error::config(format_args!(
                "`topology.nodes` is {nodes}, which does not fit the {} named in `topology.edges`; \
                 correct the edges, or remove `topology.nodes`",
                counted(draft.nodes(), "node")
            )));
        }
    }
    Ok(draft.finish())
}

fn generate(config: &TopologyConfig, rng: &mut Stream) -> Result<Built> {
    use TopologyKind::*;
    let (kind, size) = (config.kind(), config.nodes());
    let others = (size - 1) as f64;
    let probability = config.probability.unwrap_or(config.degree() as f64 / others.max(1.0));
    let radius = config.radius.unwrap_or_else(|| geometric::radius_for(size, config.degree));
    let mean_degree = match kind {
        Regular | Lattice | SmallWorld | ScaleFree => others.min(config.degree() as f64),
        Complete => others,
        Hypercube => f64::from(size.ilog2()),
        ErdosRenyi => others * probability,
        Geometric => others * geometric::share_within(radius),
        Ring | Line | Star | Tree | Grid | Torus | Edges | File => 4.0,
    };
    require_size(size, mean_degree)?;
    if size == 1 {
        return Ok(Graph::from_edges(1, []).into());
    }

    let (nodes, degree) = (size as u32, config.degree() as u32);
    Ok(match kind {
        Regular => random::regular(nodes, degree, rng).into(),
        Lattice => shapes::lattice(nodes, degree).into(),
        Ring => shapes::lattice(nodes, 2).into(),
        Line => shapes::tree(nodes, 1).into(),
        Star => shapes::tree(nodes, nodes).into(),
        Tree => shapes::tree(nodes, config.children().min(size) as u32).into(),
        Complete => shapes::complete(nodes).into(),
        Hypercube => shapes::hypercube(nodes).into(),
        Grid => in_rows(config, shapes::grid_columns, shapes::grid),
        Torus => in_rows(config, shapes::torus_columns, shapes::torus),
        ScaleFree => random::scale_free(nodes, degree, rng).into(),
        ErdosRenyi => {
            let graph = random::erdos_renyi(nodes, probability, rng);
            bridged(random::bridges(&graph, rng), graph)
        }
        SmallWorld => {
            let graph = random::small_world(nodes, degree, config.rewire_probability(), rng);
            bridged(random::bridges(&graph, rng), graph)
        }
        Geometric => {
            let points = geometric::scatter(size, rng);
            let graph = Graph::from_edges(size, geometric::pairs_within(&points, radius)?);
            bridged(geometric::bridges(&graph, &points), graph.with_positions(points))
        }
        Edges | File => unreachable!("`check` requires the key that these kinds are built from"),
    })
}

/// Refuses a graph that is too large, before anything is allocated for it.
fn require_size(nodes: usize, mean_degree: f64) -> Result<()> {
    let edges = nodes as f64 * mean_degree / 2.0;
    let cause = if nodes > MAX_NODES {
        format!("but the limit is {MAX_NODES}; use fewer")
    } else if edges > MAX_EDGES as f64 {
        format!(
            "which makes {edges:.0} edges, but the limit is {MAX_EDGES}; use fewer nodes or a sparser graph"
        )
    } else {
        return Ok(());
    };
    Err(Error::config(format_args!("`topology.nodes` is {nodes}, {cause}")))
}

/// A grid or torus, with a note on its shape if the user left that open.
fn in_rows(
    config: &TopologyConfig,
    squarest: fn(usize) -> usize,
    shape: fn(u32, u32) -> Graph,
) -> Built {
    let nodes = config.nodes();
    let given = config.columns.or(config.rows.map(|rows| nodes / rows));
    let columns = given.unwrap_or_else(|| squarest(nodes));
    let mut built = Built::from(shape(nodes as u32, columns as u32));
    if given.is_none() {
        let short = if nodes.is_multiple_of(columns) { "" } else { ", the last one short" };
        built.notes.push(format!(
            "arranged the nodes in {} of {columns}{short}",
            counted(nodes.div_ceil(columns), "row")
        ));
    }
    built
}

/// Redrawing until a sparse random graph is connected would never end, so it is mended instead.
fn bridged(bridges: Vec<(u32, u32)>, graph: Graph) -> Built {
    if bridges.is_empty() {
        return graph.into();
    }
    let note = format!("added {} to connect the random graph", counted(bridges.len(), "edge"));
    Built { notes: vec![note], ..graph.with_edges(graph.edges().chain(bridges)).into() }
}

#[test]
fn a_name_in_full_width_letters_is_a_likely_slip() {
    let warning = near_twins(&["oslo", "bodo", "ｏｓｌｏ"].map(String::from)).unwrap();
    assert!(warning.contains("`oslo` and `ｏｓｌｏ`"), "{warning}");
}
