//! The figures that describe a graph and how fast nodes can agree on it.

use serde::Serialize;

use super::Graph;
use super::components::Search;
use super::spectrum::{Bounded, sigma2};

/// Nodes and edge ends that the search for the diameter may visit: a second or two, and enough to
/// start from every node of a sparse graph of 5,000.
const DIAMETER_WORK: usize = 150_000_000;
/// A few searches settle the diameter of trees and grids of any size.
const MIN_SEARCHES: usize = 6;

/// The size, shape and mixing speed of a graph. A figure that does not apply is `None`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GraphFigures {
    /// The number of nodes.
    pub nodes: usize,
    /// The number of undirected edges.
    pub edges: usize,
    /// The number of connected components. Training needs 1.
    pub components: usize,
    /// The fewest neighbors of any node.
    pub min_degree: usize,
    /// The mean number of neighbors.
    pub mean_degree: f64,
    /// The most neighbors of any node.
    pub max_degree: usize,
    /// The most hops between any two nodes of a connected graph.
    pub diameter: Option<usize>,
    /// Whether the graph was too large to search in full, so that the true diameter may be greater.
    pub diameter_is_lower_bound: bool,
    /// The second largest singular value of the averaging matrix. On a regular graph, smaller means
    /// faster agreement; on others it can exceed 1.
    pub sigma2: Option<f64>,
    /// Whether the solver stopped at its work limit, which makes `sigma2`, `eta_bound` and `c`
    /// estimates.
    pub sigma2_is_estimate: bool,
    /// For a regular graph, the paper's lower bound on eta: `(1 - sigma2^2) (degree + 1) / nodes`.
    pub eta_bound: Option<f64>,
    /// For a regular graph, the paper's constant C: `eta_bound / nodes`.
    pub c: Option<f64>,
}

/// Works out the figures, in bounded time on any graph.
pub fn figures(graph: &Graph) -> GraphFigures {
    let nodes = graph.nodes();
    let degrees = (0..nodes as u32).map(|node| graph.degree(node));
    let (min_degree, max_degree) = (degrees.clone().min().unwrap_or(0), degrees.max().unwrap_or(0));
    let regular = min_degree == max_degree;
    let components = graph.components().count;
    let diameter = (components == 1)
        .then(|| diameter(graph, (DIAMETER_WORK / graph.size()).max(MIN_SEARCHES)));
    let sigma2 = match components {
        _ if nodes < 2 => None,
        // Each component of a regular graph brings the singular value 1.
        2.. if regular => Some(Bounded { value: 1.0, exact: true }),
        _ => Some(sigma2(graph, regular)),
    };
    let eta_bound = sigma2.as_ref().filter(|_| regular).map(|sigma2| {
        (1.0 - sigma2.value.powi(2)).max(0.0) * (max_degree + 1) as f64 / nodes as f64
    });
    GraphFigures {
        nodes,
        edges: graph.edge_count(),
        components,
        min_degree,
        mean_degree: 2.0 * graph.edge_count() as f64 / nodes.max(1) as f64,
        max_degree,
        diameter_is_lower_bound: diameter.as_ref().is_some_and(|diameter| !diameter.exact),
        diameter: diameter.map(|diameter| diameter.value),
        sigma2_is_estimate: sigma2.as_ref().is_some_and(|sigma2| !sigma2.exact),
        sigma2: sigma2.map(|sigma2| sigma2.value),
        eta_bound,
        c: eta_bound.map(|eta| eta / nodes as f64),
    }
}

/// The diameter of a connected graph. Each search bounds how far every node is from its farthest
/// one, and a node whose bound cannot beat the best distance so far needs no search of its own.
pub fn diameter(graph: &Graph, searches: usize) -> Bounded<usize> {
    let nodes = graph.nodes();
    let mut bounds = vec![(0, u32::MAX); nodes];
    let (mut start, mut best) = (0, 0);
    for round in 0..searches {
        let search = Search::from(graph, start as u32);
        let reach = search.hops[search.farthest() as usize];
        best = best.max(reach);
        for ((low, high), &hops) in bounds.iter_mut().zip(&search.hops) {
            (*low, *high) = (hops.max(reach - hops).max(*low), (reach + hops).min(*high));
        }
        let Some(remote) =
            (0..nodes).filter(|&node| bounds[node].1 > best).max_by_key(|&node| bounds[node].1)
        else {
            return Bounded { value: best as usize, exact: true };
        };
        // Remote nodes raise the best distance; central ones lower the bounds of all others.
        let unsettled = (0..nodes).filter(|&node| bounds[node].0 < bounds[node].1);
        start = if round % 2 == 0 {
            remote
        } else {
            unsettled.min_by_key(|&node| bounds[node]).unwrap_or(remote)
        };
    }
    Bounded { value: best as usize, exact: false }
}
