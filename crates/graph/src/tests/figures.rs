//! Figures against closed forms and slow, plain computations.

use std::f64::consts::TAU;

use super::*;
use crate::components::Search;
use crate::figures::{diameter, figures};
use crate::spectrum::{dot, sigma2_within};

const IRREGULAR: [&str; 7] =
    ["line", "star", "grid", "tree", "erdos_renyi", "scale_free", "geometric"];

fn ring_sigma2(nodes: f64) -> f64 {
    (1.0 + 2.0 * (TAU / nodes).cos()) / 3.0
}

/// By rotating pairs of the dense matrix's rows until all are orthogonal (one-sided Jacobi).
fn dense_sigma2(graph: &Graph) -> f64 {
    let nodes = graph.nodes();
    let mut rows = vec![vec![0.0; nodes]; nodes];
    for (row, node) in rows.iter_mut().zip(0..) {
        for &other in graph.neighbors(node).iter().chain([&node]) {
            row[other as usize] = 1.0 / (1 + graph.degree(node)) as f64;
        }
    }
    for _ in 0..30 {
        for (i, j) in (0..nodes).flat_map(|i| (0..i).map(move |j| (j, i))) {
            let [a, b] = rows.get_disjoint_mut([i, j]).unwrap();
            let (sine, cosine) = ((2.0 * dot(a, b)).atan2(dot(a, a) - dot(b, b)) / 2.0).sin_cos();
            for (a, b) in a.iter_mut().zip(b) {
                (*a, *b) = (cosine * *a + sine * *b, cosine * *b - sine * *a);
            }
        }
    }
    let mut values: Vec<_> = rows.iter().map(|row| dot(row, row).sqrt()).collect();
    values.sort_by(f64::total_cmp);
    values[nodes - 2]
}

#[test]
fn known_graphs_have_their_known_figures() {
    let petersen = (0..5).flat_map(|i| [(i, (i + 1) % 5), (i, i + 5), (i + 5, (i + 2) % 5 + 5)]);
    let bipartite = (0..15).flat_map(|a| (15..30).map(move |b| (a, b)));
    for (graph, sigma2, eta_bound, hops) in [
        (graph("kind = 'ring'"), 0.985432, 0.00289243, 15),
        (Graph::from_edges(10, petersen), 0.5, 0.3, 2),
        (Graph::from_edges(30, bipartite), 0.875, 0.125, 2),
        (graph("kind = 'complete'"), 0.0, 1.0, 1),
        (graph("nodes = 2"), 0.0, 1.0, 1),
        (graph("kind = 'hypercube'; nodes = 128"), 0.75, 0.02734375, 7),
    ] {
        let found = figures(&graph);
        assert!((found.sigma2.unwrap() - sigma2).abs() < 5e-7, "{found:?}");
        assert!((found.eta_bound.unwrap() - eta_bound).abs() < 5e-9, "{found:?}");
        assert!((found.c.unwrap() - eta_bound / graph.nodes() as f64).abs() < 5e-9, "{found:?}");
        assert_eq!(found.diameter, Some(hops));
        assert!(!found.sigma2_is_estimate && !found.diameter_is_lower_bound);
    }
}

#[test]
fn sigma2_matches_a_dense_decomposition() {
    let sized = IRREGULAR.iter().chain(&["regular", "torus"]);
    let sized = sized
        .flat_map(|kind| [3, 4, 9, 40].map(|nodes| format!("kind = '{kind}'; nodes = {nodes}")));
    let twins = "edges = [[0, 1], [1, 2], [3, 4], [4, 5]]".to_owned();
    for keys in sized.chain([twins, "edges = [[0, 1]]; nodes = 3".into()]) {
        let (found, expected) = (figures(&graph(&keys)), dense_sigma2(&graph(&keys)));
        assert!(
            (found.sigma2.unwrap() - expected).abs() < 1e-8,
            "{keys}: {found:?}, not {expected}"
        );
        assert!(!found.sigma2_is_estimate, "{keys}");
        assert_eq!(found.eta_bound.is_some(), found.min_degree == found.max_degree);
    }
}

#[test]
fn figures_that_do_not_apply_are_absent() {
    let lone = figures(&graph("nodes = 1"));
    assert_eq!((lone.diameter, lone.sigma2, lone.eta_bound), (Some(0), None, None));
    let split = figures(&graph("edges = [[0, 1], [2, 3]]"));
    assert_eq!(
        (split.components, split.diameter, split.sigma2, split.eta_bound),
        (2, None, Some(1.0), Some(0.0))
    );
}

#[test]
fn large_graphs_converge_or_say_that_they_did_not() {
    let ring = sigma2_within(&graph("kind = 'ring'; nodes = 2000"), true, 5000);
    assert!(ring.exact && (ring.value - ring_sigma2(2000.0)).abs() < 1e-12);
    let cut_short = sigma2_within(&graph("kind = 'ring'; nodes = 20000"), true, 30);
    assert!(!cut_short.exact && (cut_short.value - ring_sigma2(20000.0)).abs() < 1e-12);
    // Random regular graphs come close to the Alon-Boppana bound.
    let random = sigma2_within(&graph("nodes = 10000"), true, 2000);
    assert!(random.exact && (random.value - (1.0 + 2.0 * 3f64.sqrt()) / 5.0).abs() < 0.003);
}

#[test]
fn the_diameter_is_exact_or_flagged_as_a_lower_bound() {
    for kind in IRREGULAR.iter().chain(&["regular", "small_world"]) {
        let graph = graph(&format!("kind = '{kind}'; nodes = 300"));
        let truth =
            (0..300).flat_map(|node| Search::from(&graph, node).hops).max().unwrap() as usize;
        let (full, brief) = (diameter(&graph, 300), diameter(&graph, 3));
        assert!(full.exact && full.value == truth, "{kind}");
        assert!(brief.value == truth || (brief.value < truth && !brief.exact), "{kind}");
    }
    assert!(!diameter(&graph("nodes = 300"), 3).exact);
}
