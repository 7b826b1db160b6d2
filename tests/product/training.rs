//! Training without faults, on every engine: the paper's task and the small cases that break such systems.

use meshgrad::{ErrorKind, StopReason};

use crate::rig::{ENGINES, builder, largest_difference, parameters, run};

#[test]
fn the_network_learns_the_synthetic_task_and_a_node_alone_does_not() {
    for engine in ENGINES {
        let together = run(engine).summary().metrics.clone();
        let alone = run(&format!("{engine}; training.algorithm=local")).summary().metrics.clone();
        assert_eq!(together.updates, 40_000);
        assert!(together.test_error.unwrap() < 0.4, "{engine}: {together:?}");
        assert!(
            alone.node_test_error.unwrap() > together.node_test_error.unwrap() + 0.1,
            "{engine}: {alone:?}"
        );
        assert_eq!(alone.messages, 0);
    }
}

#[test]
fn one_node_is_plain_sgd() {
    let shell = tempfile::tempdir().unwrap();
    let path = shell.path().join("one.svm");
    std::fs::write(&path, "3.5 1:2\n").unwrap();
    let one_row = format!(
        "topology.nodes=1; data.path={}; data.test_fraction=0; data.scale=none; model.kind=lasso; \
         training.step_size=0.05; training.schedule=constant",
        path.display()
    );
    let [mut weight, mut bias] =
        parameters(run(&format!("{one_row}; training.updates=0")).model())[..]
    else {
        panic!()
    };
    for _ in 0..5 {
        let residual = 2.0 * weight + bias - 3.5;
        (weight, bias) = (weight - 0.05 * residual * 2.0, bias - 0.05 * residual);
    }
    let outcome = run(&format!("{one_row}; training.updates=5"));
    assert_eq!(
        (outcome.summary().metrics.gradient_steps, outcome.summary().metrics.messages),
        (5, 0)
    );
    assert!(largest_difference(&parameters(outcome.model()), &[weight, bias]) < 1e-6);
}

#[test]
fn a_pair_and_a_triangle_that_always_collide_finish_and_keep_their_mean() {
    for (nodes, engine) in
        [2, 3].into_iter().flat_map(|nodes| ENGINES.map(|engine| (nodes, engine)))
    {
        let case = format!(
            "{engine}; topology.kind=complete; topology.nodes={nodes}; wake.probability=1; training.average_probability=1"
        );
        let (start, end) = (
            run(&format!("{case}; training.updates=0")),
            run(&format!("{case}; training.updates=3000")),
        );
        let metrics = &end.summary().metrics;
        assert_eq!(metrics.averages, 3000);
        assert!(metrics.conflicts > 0, "{case}");
        assert!(
            end.nodes().iter().all(|node| node.averages > 2700 / nodes),
            "{case}: {:?}",
            end.nodes()
        );
        assert!(
            start.summary().metrics.consensus_distance > 1.0 && metrics.consensus_distance < 1e-5,
            "{case}"
        );
        assert!(
            largest_difference(&parameters(start.model()), &parameters(end.model())) < 1e-6,
            "{case}"
        );
    }
}

#[test]
fn a_ring_a_line_and_a_star_finish_and_agree() {
    for (kind, engine) in
        ["ring", "line", "star"].into_iter().flat_map(|kind| ENGINES.map(|engine| (kind, engine)))
    {
        let outcome = run(&format!(
            "{engine}; topology.kind={kind}; topology.nodes=10; training.updates=200000"
        ));
        let size = parameters(outcome.model())
            .iter()
            .map(|value| f64::from(value * value))
            .sum::<f64>()
            .sqrt();
        assert_eq!(outcome.summary().metrics.updates, 200_000);
        assert!(
            outcome.nodes().iter().all(|node| node.distance.unwrap() < 0.05 * size),
            "{kind} {engine}"
        );
    }
}

#[test]
fn every_node_gets_an_equal_share_on_two_threads_the_hub_too() {
    for graph in ["topology.kind=star; topology.nodes=50", "topology.degree=15"] {
        let outcome = run(&format!("{graph}; runtime.threads=2; training.updates=500000"));
        let share = 250_000.0 / outcome.nodes().len() as f64;
        assert_eq!(outcome.summary().threads, 2);
        for node in outcome.nodes() {
            let fair = |count: u64| (count as f64 / share - 1.0).abs() < 0.1;
            assert!(fair(node.gradient_steps) && fair(node.averages), "{graph}: {node:?}");
        }
    }
}

#[test]
fn nodes_wake_at_their_own_rates() {
    let outcome = run(
        "topology.nodes=2; wake.probability=[0.45, 0.05]; runtime.threads=2; training.updates=100000",
    );
    let wakes: Vec<_> =
        outcome.nodes().iter().map(|node| (node.gradient_steps + node.averages) as f64).collect();
    assert!((wakes[0] / wakes[1] - 9.0).abs() < 0.5, "{wakes:?}");
}

#[test]
fn nodes_without_rows_only_relay() {
    let shell = tempfile::tempdir().unwrap();
    let path = shell.path().join("five.csv");
    std::fs::write(&path, "x,y,label\n0,1,a\n1,0,b\n0,2,a\n2,0,b\n3,1,b\n").unwrap();
    let outcome = run(&format!(
        "topology.nodes=10; training.algorithm=neighborhood; data.path={}; data.target=label; data.test_fraction=0",
        path.display()
    ));
    let (relays, holders): (Vec<_>, Vec<_>) =
        outcome.nodes().iter().partition(|node| node.rows == 0);
    assert_eq!((relays.len(), outcome.summary().metrics.updates), (5, 40_000));
    assert!(relays.iter().all(|node| node.gradient_steps == 0 && node.averages > 0));
    assert!(holders.iter().all(|node| node.gradient_steps > 0));
    assert!(
        outcome.summary().warnings.iter().any(|warning| warning.contains("relay")),
        "{:?}",
        outcome.summary()
    );
    assert_eq!(outcome.summary().metrics.train_error, Some(0.0));
}

#[test]
fn a_diverging_run_names_the_node_and_a_smaller_step() {
    for engine in ENGINES {
        let error = builder(&format!("{engine}; model.kind=lasso; training.step_size=1e6"))
            .run()
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Diverged);
        assert!(
            error.to_string().starts_with("node ")
                && error.to_string().contains("smaller `training.step_size`"),
            "{error}"
        );
    }
}

#[test]
fn a_run_stops_at_its_time_limit_or_its_target() {
    for engine in ENGINES {
        let timed = run(&format!("{engine}; training.time_limit=50ms"));
        assert_eq!(timed.summary().stopped_by, StopReason::TimeLimit);
        assert!(timed.summary().metrics.seconds >= 0.05);

        let aimed = run(&format!(
            "{engine}; training.updates=unlimited; training.target_error=0.45; snapshots.every=200"
        ));
        assert_eq!(aimed.summary().stopped_by, StopReason::Target);
        assert!(aimed.history().iter().any(|row| row.test_error.unwrap() <= 0.45));
    }
}

#[test]
fn a_run_that_stops_at_its_target_ends_with_a_model_that_meets_it() {
    // Steps this large keep the error wandering, so a snapshot says little of the next.
    let noisy = "training.step_size=2; training.schedule=constant; snapshots.every=500";
    let settled = run(&format!("{noisy}; runtime.engine=simulator; training.updates=40000"));
    let mut errors = Vec::from_iter(settled.history().iter().filter_map(|row| row.test_error));
    errors.sort_by(f64::total_cmp);
    let target = errors[errors.len() / 5];
    for engine in ENGINES.repeat(3) {
        let aimed = run(&format!(
            "{engine}; {noisy}; training.updates=2000000; training.target_error={target}"
        ));
        let summary = aimed.summary();
        assert_eq!(summary.stopped_by, StopReason::Target, "{engine}");
        assert!(summary.metrics.test_error.unwrap() <= target, "{engine}: {summary:?}");
    }
}

#[test]
fn a_paced_run_follows_the_wall_clock() {
    let metrics =
        run("wake.slot=1ms; runtime.threads=2; training.updates=300").summary().metrics.clone();
    assert_eq!(metrics.updates, 300);
    // 300 wakes at 1.5 a slot take about 200 slots, and no slot may come early.
    assert!(
        (0.15..0.3).contains(&metrics.virtual_seconds)
            && metrics.seconds >= metrics.virtual_seconds - 0.002,
        "{metrics:?}"
    );
}

#[test]
fn an_average_takes_three_messages_a_neighbor_when_nothing_is_recalled() {
    let metrics = run("runtime.engine=simulator; wake.probability=1e-6; training.updates=2000")
        .summary()
        .metrics
        .clone();
    assert_eq!(metrics.messages, 12 * metrics.averages);
    // A lock, a grant and a commit, the last two with 510 floats each.
    assert_eq!(metrics.bytes, 4 * metrics.averages * (17 + 29 + 21 + 2 * 510 * 4));
}

#[test]
fn the_simulator_gives_the_same_bits_for_a_seed_and_others_for_another() {
    let faulty = "runtime.engine=simulator; training.updates=10000; faults.drop=0.1; faults.jitter=2ms; faults.crash_fraction=0.2";
    let [first, again, other] = [1, 1, 2].map(|seed| run(&format!("{faulty}; seed={seed}")));
    assert_eq!(parameters(first.model()), parameters(again.model()));
    assert_eq!(first.nodes(), again.nodes());
    assert_ne!(parameters(first.model()), parameters(other.model()));
    let curve = |outcome: &meshgrad::Outcome| {
        outcome.history().iter().map(|row| (row.updates, row.objective)).collect::<Vec<_>>()
    };
    assert_eq!(curve(&first), curve(&again));
}

#[test]
fn a_hub_with_more_mail_than_one_poll_takes_is_served() {
    let outcome = run(
        "topology.kind=star; topology.nodes=700; runtime.threads=2; wake.probability=1; training.updates=7000",
    );
    assert!(outcome.nodes()[0].averages > 0);
}

#[test]
fn a_time_limit_holds_however_often_the_graph_changes() {
    for engine in ["actors", "simulator"] {
        let often = "membership.rewire_every=10; training.updates=5000; training.time_limit=1us";
        let summary = run(&format!("runtime.engine={engine}; {often}")).summary().clone();
        assert_eq!(summary.stopped_by, meshgrad::StopReason::TimeLimit, "{engine}");
        assert!(summary.metrics.updates <= 10, "{engine}: {} updates", summary.metrics.updates);
    }
}
