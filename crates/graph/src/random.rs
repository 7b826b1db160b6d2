//! Generators of random graphs, each in time linear in its nodes and edges.

use meshgrad_base::random::Stream;
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::swaps::{EdgeSet, reconnect};
use super::{Graph, shapes};

/// A random partner fits about one time in four or better, so this many misses mean that none does.
const TRIES_PER_EDGE: usize = 200;

/// A connected graph in which every node has `degree` neighbors. The degree must allow one.
pub fn regular(nodes: u32, degree: u32, rng: &mut Stream) -> Graph {
    // Pairing stalls on dense graphs, so those are made as complements. They are connected by their
    // degree alone.
    let dense = 2 * degree >= nodes;
    let paired_degree = if dense { nodes - 1 - degree } else { degree };
    let mut edges = loop {
        if let Some(edges) = pair_ends(nodes, paired_degree, rng) {
            break edges;
        }
    };
    if dense {
        let absent = Graph::from_edges(nodes as usize, edges);
        let edges =
            shapes::pairs(nodes).filter(|&(a, b)| absent.neighbors(a).binary_search(&b).is_err());
        return Graph::from_edges(nodes as usize, edges);
    }
    reconnect(nodes as usize, &mut edges, 1, rng);
    Graph::from_edges(nodes as usize, edges)
}

/// Pairs the edge ends at random, then swaps loops and repeats away. Only tiny graphs can get
/// stuck.
fn pair_ends(nodes: u32, degree: u32, rng: &mut Stream) -> Option<Vec<(u32, u32)>> {
    let mut ends: Vec<u32> =
        (0..nodes).flat_map(|node| std::iter::repeat_n(node, degree as usize)).collect();
    ends.shuffle(rng);
    let mut present = EdgeSet::with_capacity(ends.len() / 2);
    let (mut edges, clashes): (Vec<_>, Vec<_>) =
        ends.chunks_exact(2).map(|pair| (pair[0], pair[1])).partition(|&edge| present.insert(edge));
    for clash in clashes {
        if edges.is_empty() {
            return None;
        }
        let (partner, [first, second]) = (0..TRIES_PER_EDGE).find_map(|_| {
            let partner = rng.random_range(0..edges.len());
            Some((partner, present.cross(clash, edges[partner], rng)?))
        })?;
        edges[partner] = first;
        edges.push(second);
    }
    Some(edges)
}

/// Each pair joined with one probability. Skips from edge to edge rather than trying every pair.
pub fn erdos_renyi(nodes: u32, probability: f64, rng: &mut Stream) -> Graph {
    let log_miss = (-probability).ln_1p();
    let mut edges = Vec::new();
    let (mut later, mut earlier) = (1, 0u64);
    while later < nodes && probability > 0.0 {
        let skipped = (-rng.random::<f64>()).ln_1p() / log_miss;
        earlier = earlier.saturating_add(skipped as u64);
        while later < nodes && earlier >= u64::from(later) {
            earlier -= u64::from(later);
            later += 1;
        }
        if later < nodes {
            edges.push((earlier as u32, later));
            earlier += 1;
        }
    }
    Graph::from_edges(nodes as usize, edges)
}

/// A ring lattice in which each edge, with one probability, has its far end moved to a random node.
pub fn small_world(nodes: u32, degree: u32, probability: f64, rng: &mut Stream) -> Graph {
    let mut edges: Vec<_> = shapes::lattice_edges(nodes, degree).collect();
    let mut present = EdgeSet::of(&edges);
    // A complete graph has nowhere to move an edge to.
    let tries = if degree + 1 < nodes { TRIES_PER_EDGE } else { 0 };
    for edge in &mut edges {
        if rng.random_bool(probability)
            && let Some(moved) = (0..tries)
                .map(|_| (edge.0, rng.random_range(0..nodes)))
                .find(|&e| present.insert(e))
        {
            present.remove(std::mem::replace(edge, moved));
        }
    }
    Graph::from_edges(nodes as usize, edges)
}

/// Grows from a small complete graph. Each new node picks `degree / 2` others in proportion to
/// their degrees.
pub fn scale_free(nodes: u32, degree: u32, rng: &mut Stream) -> Graph {
    // These already have the mean degree, and every later node keeps it.
    let founders = nodes.min(degree + 1);
    let mut edges: Vec<_> = shapes::pairs(founders).collect();
    let mut picked_by = vec![0; nodes as usize];
    for node in founders..nodes {
        let earlier = edges.len();
        let links = (degree + node % 2) / 2;
        while edges.len() < earlier + links as usize {
            let (a, b) = edges[rng.random_range(0..earlier)];
            let target = if rng.random() { a } else { b };
            if std::mem::replace(&mut picked_by[target as usize], node) != node {
                edges.push((target, node));
            }
        }
    }
    Graph::from_edges(nodes as usize, edges)
}

/// The fewest edges that connect the graph: one from each smaller component to a random node joined
/// before it.
pub fn bridges(graph: &Graph, rng: &mut Stream) -> Vec<(u32, u32)> {
    let components = graph.components();
    let component = |node: u32| components.of[node as usize];
    let mut joined = components.largest();
    let mut apart: Vec<u32> =
        (0..graph.nodes() as u32).filter(|&n| component(n) != component(joined[0])).collect();
    apart.sort_by_key(|&node| component(node));
    let mut bridges = Vec::new();
    for members in apart.chunk_by(|&a, &b| component(a) == component(b)) {
        bridges.extend(members.choose(rng).copied().zip(joined.choose(rng).copied()));
        joined.extend(members);
    }
    bridges
}
