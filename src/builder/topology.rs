//! The graphs that a builder can name in code.

use meshgrad_graph::{Edge, NodeName, TopologyConfig, TopologyKind};

/// The graph of a network, with nodes numbered from 0. It is checked when the network starts.
///
/// The rarer kinds are a setting away: `builder.set("topology.kind=small_world")`.
#[derive(Clone, Debug, PartialEq)]
pub struct Topology(pub(super) TopologyConfig);

impl Topology {
    /// A random connected graph in which every node has `degree` neighbors.
    pub fn regular(nodes: usize, degree: usize) -> Self {
        Self(TopologyConfig { degree: Some(degree), ..sized(TopologyKind::Regular, nodes) })
    }

    /// A ring on which each node is joined to its `degree` nearest nodes.
    pub fn lattice(nodes: usize, degree: usize) -> Self {
        Self(TopologyConfig { degree: Some(degree), ..sized(TopologyKind::Lattice, nodes) })
    }

    /// One cycle through all nodes.
    pub fn ring(nodes: usize) -> Self {
        Self(sized(TopologyKind::Ring, nodes))
    }

    /// One path through all nodes.
    pub fn line(nodes: usize) -> Self {
        Self(sized(TopologyKind::Line, nodes))
    }

    /// Node 0 joined to all others.
    pub fn star(nodes: usize) -> Self {
        Self(sized(TopologyKind::Star, nodes))
    }

    /// Every pair joined.
    pub fn complete(nodes: usize) -> Self {
        Self(sized(TopologyKind::Complete, nodes))
    }

    /// Rows and columns, numbered row by row.
    pub fn grid(rows: usize, columns: usize) -> Self {
        let grid = sized(TopologyKind::Grid, rows.saturating_mul(columns));
        Self(TopologyConfig { rows: Some(rows), columns: Some(columns), ..grid })
    }

    /// The given edges. They must connect all nodes from 0 to the largest one named.
    pub fn edges(edges: impl IntoIterator<Item = (u32, u32)>) -> Self {
        let edges: Vec<_> = edges.into_iter().collect();
        // Stating the count keeps each node's number, where a gap would renumber those above it.
        let nodes = edges.iter().map(|&(a, b)| a.max(b) as usize + 1).max().unwrap_or(1);
        let end = |node: u32| NodeName::Number(node.into());
        let edges = edges.into_iter().map(|(a, b)| Edge(end(a), end(b))).collect();
        Self(TopologyConfig { edges: Some(edges), ..sized(TopologyKind::Edges, nodes) })
    }
}

fn sized(kind: TopologyKind, nodes: usize) -> TopologyConfig {
    TopologyConfig { kind: Some(kind), nodes: Some(nodes), ..TopologyConfig::default() }
}
