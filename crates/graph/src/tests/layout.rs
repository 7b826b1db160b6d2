//! Drawings show the shape of their graphs.

use super::*;
use crate::layout;

fn distance(a: [f32; 2], b: [f32; 2]) -> f32 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

#[test]
fn a_ring_is_drawn_as_a_circle_in_order() {
    for nodes in [5, 30, 200, 2000] {
        let ring = graph(&format!("kind = 'ring'; nodes = {nodes}"));
        let points = layout(&ring, 1);
        assert!(points.iter().all(|&point| (distance(point, [0.5; 2]) - 0.5).abs() < 0.08));
        assert!(ring.edges().all(|(a, b)| distance(points[a as usize], points[b as usize]) < 3.5 / nodes as f32));
    }
}

#[test]
fn a_grid_without_positions_is_drawn_upright_with_even_edges() {
    let grid = Graph::from_edges(96, graph("kind = 'grid'; rows = 8; columns = 12").edges());
    let points = layout(&grid, 1);
    for (a, b) in grid.edges().map(|(a, b)| (points[a as usize], points[b as usize])) {
        assert!((distance(a, b) * 11.0 - 1.0).abs() < 0.2);
        assert!((a[0] - b[0]).abs().min((a[1] - b[1]).abs()) < 0.02);
    }
}

#[test]
fn given_positions_keep_their_proportions() {
    let graph = graph("nodes = 3").with_positions(vec![[10.0, 0.0], [30.0, 0.0], [30.0, 10.0]]);
    assert_eq!(layout(&graph, 1), [[0.0, 0.25], [1.0, 0.25], [1.0, 0.75]]);
}

#[test]
fn nodes_lie_apart_in_the_unit_square_and_repeat_with_the_seed() {
    for keys in [
        "",
        "nodes = 1",
        "nodes = 2",
        "kind = 'star'",
        "kind = 'complete'",
        "kind = 'tree'",
        "edges = [[0, 1]]; nodes = 5",
    ] {
        let points = layout(&graph(keys), 1);
        assert_eq!(points, layout(&graph(keys), 1));
        assert!(points.as_flattened().iter().all(|value| (0.0..=1.0).contains(value)), "{keys}");
        for (at, &point) in points.iter().enumerate() {
            assert!(points[..at].iter().all(|&other| distance(point, other) > 0.02), "{keys}");
        }
    }
}
