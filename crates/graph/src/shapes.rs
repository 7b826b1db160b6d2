//! Generators of graphs that involve no chance.

use super::Graph;

/// A grid more oblong than this is hardly a grid, so a short last row is preferred.
const MAX_GRID_ASPECT: usize = 3;

/// Each node joined to the `degree / 2` next on a ring and, for an odd degree, to the one opposite.
pub fn lattice_edges(nodes: u32, degree: u32) -> impl Iterator<Item = (u32, u32)> {
    let near = (0..nodes)
        .flat_map(move |node| (1..=degree / 2).map(move |step| (node, (node + step) % nodes)));
    let opposite = (0..degree % 2 * nodes / 2).map(move |node| (node, node + nodes / 2));
    near.chain(opposite)
}

pub fn lattice(nodes: u32, degree: u32) -> Graph {
    Graph::from_edges(nodes as usize, lattice_edges(nodes, degree))
}

pub fn pairs(nodes: u32) -> impl Iterator<Item = (u32, u32)> {
    (0..nodes).flat_map(move |a| (a + 1..nodes).map(move |b| (a, b)))
}

pub fn complete(nodes: u32) -> Graph {
    Graph::from_edges(nodes as usize, pairs(nodes))
}

/// Filled level by level. One child a node makes a line, and all of them a star.
pub fn tree(nodes: u32, children: u32) -> Graph {
    Graph::from_edges(nodes as usize, (1..nodes).map(|node| ((node - 1) / children, node)))
}

pub fn hypercube(nodes: u32) -> Graph {
    let edges =
        (0..nodes).flat_map(|node| (0..nodes.ilog2()).map(move |bit| (node, node | 1 << bit)));
    Graph::from_edges(nodes as usize, edges)
}

/// The columns of the squarest torus, whose rows must all be full.
pub fn torus_columns(nodes: usize) -> usize {
    nodes / (1..=nodes.isqrt()).rfind(|&rows| nodes.is_multiple_of(rows)).unwrap_or(1)
}

/// The columns of the squarest grid.
pub fn grid_columns(nodes: usize) -> usize {
    let columns = torus_columns(nodes);
    if columns <= MAX_GRID_ASPECT * (nodes / columns) { columns } else { nodes.isqrt() + 1 }
}

/// Numbered row by row; the last row may be short.
pub fn grid(nodes: u32, columns: u32) -> Graph {
    let across = (1..nodes).filter(|node| node % columns != 0).map(|node| (node - 1, node));
    let down = (columns..nodes).map(|node| (node - columns, node));
    let positions = (0..nodes).map(|node| [f64::from(node % columns), -f64::from(node / columns)]);
    Graph::from_edges(nodes as usize, across.chain(down)).with_positions(positions.collect())
}

pub fn torus(nodes: u32, columns: u32) -> Graph {
    let right = |node| node - node % columns + (node + 1) % columns;
    let edges = (0..nodes).flat_map(|node| [(node, right(node)), (node, (node + columns) % nodes)]);
    Graph::from_edges(nodes as usize, edges)
}
