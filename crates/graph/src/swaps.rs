//! Changes to a graph that keep every node's degree.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

use meshgrad_base::random::Stream;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::Graph;
use super::components::Forest;

/// Partners tried for one edge. Some graphs, such as stars and complete ones, allow no swap at all.
const TRIES_PER_SWAP: usize = 20;

/// Moves about `fraction` of the edges. Every node keeps its degree, and the components do not grow
/// in number.
pub fn rewire(graph: &Graph, fraction: f64, rng: &mut Stream) -> Graph {
    let mut edges: Vec<_> = graph.edges().collect();
    edges.shuffle(rng);
    let mut present = EdgeSet::of(&edges);
    let wanted = (fraction.clamp(0.0, 1.0) * edges.len() as f64).ceil() as usize;
    // Edges before `moved` are new; taking both partners from the rest moves no edge twice.
    let (mut moved, mut tries) = (0, TRIES_PER_SWAP * wanted);
    while moved < wanted && moved + 1 < edges.len() && tries > 0 {
        tries -= 1;
        for slot in [moved, moved + 1] {
            let pick = rng.random_range(slot..edges.len());
            edges.swap(slot, pick);
        }
        if let Some(crossed) = present.cross(edges[moved], edges[moved + 1], rng) {
            present.remove(edges[moved]);
            edges[moved..moved + 2].copy_from_slice(&crossed);
            moved += 2;
        }
    }
    reconnect(graph.nodes(), &mut edges, graph.components().count, rng);
    graph.with_edges(edges)
}

/// Swaps edges between components until at most `allowed` are left, or as few as the degrees
/// permit.
///
/// An edge on a cycle of one component, crossed with any edge of another, merges the two. Mending
/// afterwards takes linear time, where testing each swap for connectivity would take quadratic time
/// on a ring.
pub fn reconnect(nodes: usize, edges: &mut [(u32, u32)], allowed: usize, rng: &mut Stream) {
    let mut forest = Forest::new(nodes);
    let spans: Vec<bool> = edges.iter().map(|&(a, b)| forest.join(a, b)).collect();
    let components = forest.into_components();
    if components.count <= allowed {
        return;
    }
    // For each component: one edge of its spanning tree, and all edges outside that tree.
    let mut parts = vec![(None, Vec::new()); components.count];
    for (index, &(a, _)) in edges.iter().enumerate() {
        let (tree_edge, spares) = &mut parts[components.of[a as usize] as usize];
        if spans[index] {
            tree_edge.get_or_insert(index);
        } else {
            spares.push(index);
        }
    }
    // Each merge uses up a spare, so the components that bring some go first.
    parts.sort_by_key(|(_, spares)| spares.is_empty());
    let mut parts = parts.into_iter().filter_map(|(tree_edge, spares)| Some((tree_edge?, spares)));
    let Some((_, mut pool)) = parts.next() else { return };
    for (tree_edge, spares) in parts.take(components.count - allowed) {
        if pool.is_empty() {
            break;
        }
        let spare = pool.swap_remove(rng.random_range(0..pool.len()));
        let ((a, b), (c, d)) = (edges[spare], edges[tree_edge]);
        (edges[spare], edges[tree_edge]) = ((a, c), (b, d));
        pool.extend(spares);
    }
}

/// The edges of a simple graph under construction.
pub struct EdgeSet(HashSet<u64, BuildHasherDefault<EdgeHasher>>);

impl EdgeSet {
    pub fn with_capacity(edges: usize) -> Self {
        Self(HashSet::with_capacity_and_hasher(edges, BuildHasherDefault::default()))
    }

    pub fn of(edges: &[(u32, u32)]) -> Self {
        Self(edges.iter().map(|&edge| key(edge)).collect())
    }

    /// Whether the edge is neither a loop nor present.
    fn admits(&self, edge: (u32, u32)) -> bool {
        edge.0 != edge.1 && !self.0.contains(&key(edge))
    }

    /// Adds the edge unless it is a loop or present, and tells whether it did.
    pub fn insert(&mut self, edge: (u32, u32)) -> bool {
        edge.0 != edge.1 && self.0.insert(key(edge))
    }

    pub fn remove(&mut self, edge: (u32, u32)) {
        self.0.remove(&key(edge));
    }

    /// Replaces `partner` by two edges from its ends to `a` and `b`, if the graph stays simple.
    pub fn cross(
        &mut self,
        (a, b): (u32, u32),
        partner: (u32, u32),
        rng: &mut Stream,
    ) -> Option<[(u32, u32); 2]> {
        let (c, d) = if rng.random() { partner } else { (partner.1, partner.0) };
        let crossed = [(a, c), (b, d)];
        if !crossed.iter().all(|&edge| self.admits(edge)) {
            return None;
        }
        self.remove(partner);
        self.0.extend(crossed.map(key));
        Some(crossed)
    }
}

fn key((a, b): (u32, u32)) -> u64 {
    u64::from(a.min(b)) << 32 | u64::from(a.max(b))
}

/// One-shot XXH3: the default hasher would be most of the cost of a large random graph.
#[derive(Default)]
struct EdgeHasher(u64);

impl Hasher for EdgeHasher {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxhash_rust::xxh3::xxh3_64_with_seed(bytes, self.0);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
