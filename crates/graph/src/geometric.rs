//! Graphs of points that are joined when they lie close together.

use std::f64::consts::PI;

use meshgrad_base::random::Stream;
use rand::RngExt;

use super::Graph;
use super::components::Forest;
use super::graph::MAX_EDGES;
use crate::{Error, Result};

/// Lets points that are exactly one radius apart in decimal be joined despite binary rounding.
const RADIUS_SLACK: f64 = 1.0 + 1e-9;
/// Up to this many cells, rounding moves a point by less than [`CELL_SLACK`] allows.
const MAX_CELLS_ACROSS: f64 = 1e12;
/// Cells are a little wider than the radius, so that rounding cannot put a cell between neighbors.
const CELL_SLACK: f64 = 1.001;
/// Random points are connected with high probability once their mean degree exceeds `ln(nodes)` by
/// a few.
const CONNECTIVITY_MARGIN: f64 = 3.0;

/// The radius in the unit square that gives a mean degree or, without one, a graph that is likely
/// connected.
pub fn radius_for(nodes: usize, degree: Option<usize>) -> f64 {
    let degree = degree.map_or((nodes as f64).ln() + CONNECTIVITY_MARGIN, |degree| degree as f64);
    let share = degree / (nodes.max(2) - 1) as f64;
    let (mut low, mut high) = (0.0, 2f64.sqrt());
    for _ in 0..f64::MANTISSA_DIGITS {
        let middle = (low + high) / 2.0;
        *(if share_within(middle) < share { &mut low } else { &mut high }) = middle;
    }
    high
}

/// The chance that two random points of the unit square are within `radius`; taken as certain past
/// radius 1.
pub fn share_within(radius: f64) -> f64 {
    if radius > 1.0 {
        1.0
    } else {
        radius * radius * (PI - 8.0 / 3.0 * radius + radius * radius / 2.0)
    }
}

/// Random points of the unit square, numbered along a path that snakes through it, so that
/// successive ones are close.
pub fn scatter(nodes: usize, rng: &mut Stream) -> Vec<[f64; 2]> {
    let mut points: Vec<[f64; 2]> = (0..nodes).map(|_| [rng.random(), rng.random()]).collect();
    let strips = nodes.isqrt() as f64;
    points.sort_by_cached_key(|&[x, y]| {
        let strip = (y * strips) as u32;
        (strip, if strip.is_multiple_of(2) { x } else { 1.0 - x }.to_bits())
    });
    points
}

/// The fewest edges that connect a graph of scattered points: the shortest ones between successive
/// nodes.
pub fn bridges(graph: &Graph, points: &[[f64; 2]]) -> Vec<(u32, u32)> {
    let of = graph.components().of;
    let mut gaps: Vec<usize> = (1..points.len()).filter(|&node| of[node - 1] != of[node]).collect();
    gaps.sort_by_cached_key(|&node| {
        square_distance(&points[node - 1], &points[node], 1.0).to_bits()
    });
    let mut forest = Forest::new(points.len());
    gaps.retain(|&node| forest.join(of[node - 1], of[node]));
    gaps.into_iter().map(|node| (node as u32 - 1, node as u32)).collect()
}

/// Every pair of points within `radius`. Only points in touching cells of that width are compared.
pub fn pairs_within<const D: usize>(points: &[[f64; D]], radius: f64) -> Result<Vec<(u32, u32)>> {
    let reach = radius * RADIUS_SLACK;
    let bounds: [_; D] = std::array::from_fn(|axis| bounds(points.iter().map(|point| point[axis])));
    let extent = |axis: usize| bounds[axis].1 - bounds[axis].0;
    // Cells span the two longest axes, which are the ones that tell most points apart.
    let mut axes: [usize; D] = std::array::from_fn(|axis| axis);
    axes.sort_by(|&a, &b| extent(b).total_cmp(&extent(a)));
    let width = (reach * CELL_SLACK).max(extent(axes[0]) / MAX_CELLS_ACROSS);
    let cell_of = |point: &[f64; D]| {
        [axes[0], axes[1]].map(|axis| ((point[axis] - bounds[axis].0) / width) as i64)
    };
    let mut sorted: Vec<_> =
        points.iter().zip(0u32..).map(|(point, node)| (cell_of(point), node, *point)).collect();
    sorted.sort_unstable_by_key(|&(cell, node, _)| (cell, node));

    let mut edges = Vec::new();
    let mut next_column = 0;
    for (at, &([x, y], node, point)) in sorted.iter().enumerate() {
        let (right, below, above) = (x.saturating_add(1), y.saturating_sub(1), y.saturating_add(1));
        while sorted.get(next_column).is_some_and(|other| other.0 < [right, below]) {
            next_column += 1;
        }
        let same = sorted[at + 1..].iter().take_while(|other| other.0 <= [x, above]);
        let next = sorted[next_column..]
            .iter()
            .take_while(|other| other.0[0] > x && other.0 <= [right, above]);
        let near = same.chain(next).filter(|other| square_distance(&point, &other.2, reach) <= 1.0);
        edges.extend(near.map(|other| (node, other.1)));
        if edges.len() > MAX_EDGES {
            return Err(Error::config(format_args!(
                "`topology.radius` gives more than the limit of {MAX_EDGES} edges; use a smaller one"
            )));
        }
    }
    Ok(edges)
}

/// Measured in `unit`s, so that neither huge nor tiny coordinates overflow when squared.
fn square_distance<const D: usize>(a: &[f64; D], b: &[f64; D], unit: f64) -> f64 {
    a.iter().zip(b).map(|(a, b)| ((a - b) / unit).powi(2)).sum()
}

/// The least and the greatest of some coordinates.
pub fn bounds(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
        (low.min(value), high.max(value))
    })
}
