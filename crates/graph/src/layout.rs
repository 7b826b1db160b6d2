//! Positions at which to draw a graph's nodes.
//!
//! Distances on the page should match hops in the graph. Classical scaling finds the overall
//! shape without folds, and stress majorization then evens out the details.

use std::f64::consts::TAU;

use meshgrad_base::random::{Purpose, Stream, stream};
use rand::RngExt;

use super::Graph;
use super::components::Search;
use super::geometric::bounds;
use super::spectrum::{dot, normalize, remove};

/// Time and memory grow with the square of the nodes, and no picture of more is legible.
const MAX_STRESS_NODES: usize = 1_000;
/// The scaling is only a start, so it need not converge.
const SCALING_ROUNDS: usize = 50;
/// Later rounds move no node visibly.
const STRESS_ROUNDS: usize = 150;
/// In hops. Parts nodes that the scaling puts on one spot, such as the leaves of a star.
const JITTER: f64 = 0.05;

/// A point of the unit square for each node, with y upward. Given positions keep their
/// proportions. A graph too large to lay out is put on a circle.
pub fn layout(graph: &Graph, seed: u64) -> Vec<[f32; 2]> {
    let nodes = graph.nodes();
    match graph.positions() {
        // Some editors write the same position for every node.
        Some(given) if given.iter().any(|point| *point != given[0]) => fit(given),
        _ if nodes > MAX_STRESS_NODES => {
            let angles = (0..nodes).map(|node| TAU * node as f64 / nodes as f64);
            fit(&angles.map(|angle| [angle.cos(), angle.sin()]).collect::<Vec<_>>())
        }
        _ => {
            let hops = hops_between(graph);
            let mut points = classical_scaling(&hops, &mut stream(seed, Purpose::Layout, 0));
            (0..STRESS_ROUNDS).for_each(|_| lower_stress(&hops, &mut points));
            level(graph, &mut points);
            fit(&points)
        }
    }
}

/// Nodes of different components are taken to be a little farther apart than any others.
fn hops_between(graph: &Graph) -> Vec<Vec<f64>> {
    let rows: Vec<_> =
        (0..graph.nodes() as u32).map(|node| Search::from(graph, node).hops).collect();
    let apart = rows
        .iter()
        .flatten()
        .filter(|&&hops| hops != Search::UNREACHED)
        .max()
        .map_or(1, |most| most + 1);
    rows.iter().map(|row| row.iter().map(|&hops| f64::from(hops.min(apart))).collect()).collect()
}

/// The two leading eigenvectors of the centered matrix of squared distances, by power iteration.
fn classical_scaling(hops: &[Vec<f64>], rng: &mut Stream) -> Vec<[f64; 2]> {
    let nodes = hops.len();
    let products: Vec<Vec<f64>> =
        hops.iter().map(|row| row.iter().map(|hops| -hops * hops / 2.0).collect()).collect();
    let mut found = vec![vec![(nodes as f64).sqrt().recip(); nodes]];
    let mut points = vec![[0.0; 2]; nodes];
    for axis in 0..2 {
        let mut vector: Vec<f64> = (0..nodes).map(|_| rng.random_range(-1.0..1.0)).collect();
        let mut value = 0.0;
        for _ in 0..SCALING_ROUNDS {
            vector = products.iter().map(|row| dot(row, &vector)).collect();
            for earlier in &found {
                remove(&mut vector, earlier);
            }
            value = normalize(&mut vector);
        }
        for (point, entry) in points.iter_mut().zip(&vector) {
            point[axis] = entry * value.sqrt() + rng.random_range(-JITTER..JITTER);
        }
        found.push(vector);
    }
    points
}

/// Moves each node to the mean of where the others want it, near ones counting most.
fn lower_stress(hops: &[Vec<f64>], points: &mut [[f64; 2]]) {
    for (node, row) in hops.iter().enumerate() {
        let [x, y] = points[node];
        let (mut sum, mut total) = ([0.0; 2], 0.0);
        for (&[other_x, other_y], &wanted) in
            points.iter().zip(row).filter(|(_, wanted)| **wanted > 0.0)
        {
            let (dx, dy) = (x - other_x, y - other_y);
            let stretch = wanted / (dx * dx + dy * dy).sqrt().max(f64::EPSILON);
            let weight = (wanted * wanted).recip();
            sum = [
                sum[0] + weight * (other_x + stretch * dx),
                sum[1] + weight * (other_y + stretch * dy),
            ];
            total += weight;
        }
        if total > 0.0 {
            points[node] = sum.map(|sum| sum / total);
        }
    }
}

/// Turns the drawing so that its edges run along the axes as far as they can.
fn level(graph: &Graph, points: &mut [[f64; 2]]) {
    // Four times an edge's angle is the same for all four directions of a grid.
    let (sine, cosine) = graph.edges().fold((0.0, 0.0), |(sine, cosine), (a, b)| {
        let (a, b) = (points[a as usize], points[b as usize]);
        let angle = 4.0 * (a[1] - b[1]).atan2(a[0] - b[0]);
        (sine + angle.sin(), cosine + angle.cos())
    });
    let (sine, cosine) = (-f64::atan2(sine, cosine) / 4.0).sin_cos();
    for [x, y] in points {
        (*x, *y) = (*x * cosine - *y * sine, *x * sine + *y * cosine);
    }
}

/// Centers the points in the unit square, scaling both axes alike.
fn fit(points: &[[f64; 2]]) -> Vec<[f32; 2]> {
    // Halved first, so that the span of any finite coordinates is finite.
    let halves = [0, 1].map(|axis| bounds(points.iter().map(|point| point[axis] / 2.0)));
    let span = halves.iter().map(|(low, high)| high - low).fold(f64::MIN_POSITIVE, f64::max);
    let place = |point: &[f64; 2], axis: usize| {
        let (low, high) = halves[axis];
        (0.5 + (point[axis] / 2.0 - low.midpoint(high)) / span).clamp(0.0, 1.0) as f32
    };
    points.iter().map(|point| [place(point, 0), place(point, 1)]).collect()
}
