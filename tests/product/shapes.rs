//! Long graphs and hashed features, which get methods of their own.

use meshgrad::ndarray::Array1;
use meshgrad::{Builder, SparseMatrix};

use crate::rig::{ENGINES, HOUR, Shell, builder, run};

const RING: &str = "topology.kind=ring; training.algorithm=auto; data.features=10; data.classes=3";

#[test]
fn a_long_ring_converges_in_about_as_many_updates_a_node_as_a_short_one() {
    let updates_a_node = |engine: &str, nodes: u64| {
        let outcome = run(&format!(
            "{engine}; {RING}; topology.nodes={nodes}; data.rows_per_node={}",
            6000 / nodes
        ));
        assert_eq!(outcome.summary().converged, Some(true), "{engine}, {nodes} nodes");
        outcome.summary().metrics.updates / nodes
    };
    let (short, long) = (updates_a_node(ENGINES[0], 30), updates_a_node(ENGINES[0], 200));
    assert!(long < 3 * short, "{long} against {short}");
    updates_a_node(ENGINES[2], 200);
}

#[test]
fn the_means_that_waves_bring_replay_and_resume() {
    let (shell, case) = (
        Shell::new(),
        format!("{}; {RING}; topology.nodes=100; data.rows_per_node=10", ENGINES[0]),
    );
    let whole = builder(&case).updates(9000).trace(shell.path("trace.jsonl")).run().unwrap();
    assert!(shell.read("trace.jsonl").contains("\"change\":["));
    assert!(meshgrad::replay([shell.path("trace.jsonl")]).unwrap().identical);
    builder(&case)
        .updates(4500)
        .checkpoint_every(HOUR)
        .checkpoint_dir(shell.path("state"))
        .run()
        .unwrap();
    let resumed =
        Builder::from_checkpoint(shell.path("state")).unwrap().updates(9000).run().unwrap();
    assert_eq!(resumed.model().parameters(), whole.model().parameters());
}

#[test]
fn features_that_never_occur_cost_no_bytes_and_get_no_weight() {
    let spread_by = |spread: u32| {
        let columns =
            (0..400).flat_map(|row| [row % 2, 2 + row % 7]).map(|at| at * spread).collect();
        let starts = (0..=800).step_by(2).collect();
        let matrix =
            SparseMatrix { features: 9 * spread as usize, starts, columns, values: vec![1.0; 800] };
        let targets = Array1::from_shape_fn(400, |row| f32::from(row % 2 == 1 || row % 20 == 0));
        builder(&format!("{}; topology.nodes=5", ENGINES[0])).sparse_data([(matrix, targets)])
    };
    let (narrow, wide) = (spread_by(1000).run().unwrap(), spread_by(30_000).run().unwrap());
    assert_eq!((wide.summary().features, wide.summary().converged), (270_000, Some(true)));
    assert_eq!(wide.summary().metrics.bytes, narrow.summary().metrics.bytes);
    let weights = wide.model().weight().unwrap();
    assert!(weights[[0, 0]] < -1.0 && weights[[0, 30_000]] > 1.0 && weights[[0, 1]] == 0.0);

    let warm = spread_by(30_000).start_from(wide.model().clone()).run().unwrap();
    let objectives =
        [warm.history()[0].objective, wide.summary().metrics.objective].map(Option::unwrap);
    assert!((objectives[0] / objectives[1] - 1.0).abs() < 1e-4, "{objectives:?}");
}
