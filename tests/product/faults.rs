//! What holds when messages are lost and nodes are slow, crash or are cut off.

use meshgrad::{NodeState, Outcome};

use crate::rig::{HEART_OPTIMUM, heart, largest_difference, parameters, run};

const ENGINES: [&str; 3] = [
    "runtime.engine=simulator",
    "runtime.threads=2",
    "runtime.threads=2; runtime.delivery=mailbox",
];
const SMALL: &str = "data.features=8; data.rows_per_node=20; data.test_rows=200";

/// Asserts that averaging alone, under `faults`, ends in agreement on the mean of the start.
fn assert_keeps_mean(faults: &str) -> Outcome {
    let case = format!("{SMALL}; training.average_probability=1; {faults}");
    let [start, end] = [0, 6000].map(|updates| run(&format!("{case}; training.updates={updates}")));
    let drift = largest_difference(&parameters(start.model()), &parameters(end.model()));
    let [before, after] =
        [&start, &end].map(|outcome| outcome.summary().metrics.consensus_distance);
    assert!(drift < 1e-6 && after < 1e-4 * before, "{faults}: drift {drift}, distance {after}");
    end
}

#[test]
fn loss_duplication_and_reordering_keep_the_mean() {
    for engine in ENGINES {
        let outcome = assert_keeps_mean(&format!(
            "{engine}; faults.drop=0.2; faults.duplicate=0.2; faults.reorder=0.2"
        ));
        assert!(outcome.summary().metrics.messages > 20 * 6000, "messages must have been repeated");
    }
}

#[test]
fn a_partition_that_outlasts_leases_and_heals_keeps_the_mean() {
    for engine in ENGINES {
        // By then averages are queuing, so some grant crosses the cut on any thread schedule.
        let cut = "faults.partitions=[{nodes=[0,1,2,3,4,5,6,7,8,9], at='500ms', lasts='2s'}]";
        let outcome =
            assert_keeps_mean(&format!("{engine}; faults.delay=2ms; wake.probability=0.02; {cut}"));
        assert!(outcome.summary().metrics.lapses > 0);
    }
}

#[test]
fn neighbors_go_on_without_a_node_that_is_lost_with_locks_out() {
    for (engine, when) in
        ENGINES.into_iter().flat_map(|engine| ["leading", "granting"].map(|when| (engine, when)))
    {
        let lost =
            format!("faults.delay=1ms; faults.crashes=[{{node=0, at='50ms', when='{when}'}}]");
        let outcome = run(&format!(
            "{SMALL}; {engine}; topology.kind=lattice; training.updates=12000; {lost}"
        ));
        let (dead, alive) = outcome.nodes().split_first().unwrap();
        assert_eq!((dead.state, dead.crashes), (NodeState::Down, 1));
        assert!(alive.iter().all(|node| node.averages > 150), "{engine}, {when}: {alive:?}");
    }
}

#[test]
fn a_restarted_node_rejoins() {
    for (engine, when) in
        ENGINES.into_iter().flat_map(|engine| ["leading", "granting"].map(|when| (engine, when)))
    {
        let crash = format!(
            "faults.delay=1ms; faults.crashes=[{{node=0, at='50ms', when='{when}', lasts='1s'}}]"
        );
        let outcome = run(&format!("{SMALL}; {engine}; training.updates=12000; {crash}"));
        let (back, others) = outcome.nodes().split_first().unwrap();
        let farthest = others.iter().filter_map(|node| node.distance).fold(0.0, f64::max);
        assert_eq!((back.state, back.crashes), (NodeState::Up, 1));
        assert!(
            back.averages > 130 && back.distance.unwrap() < 4.0 * farthest,
            "{engine}, {when}: {back:?}"
        );
        assert!(outcome.summary().metrics.lapses > 0, "a grant must have been out");
    }
}

#[test]
fn a_node_that_crashes_more_often_than_a_lease_lasts_still_gives_up_on_a_dead_neighbor() {
    let often: String =
        (1..100).map(|k| format!(", {{node=1, at='{}ms', lasts='10ms'}}", 300 * k)).collect();
    let line = "topology.kind=line; topology.nodes=3; runtime.engine=simulator";
    let outcome = run(&format!("{line}; training.updates=600; faults.crashes=[{{node=2}}{often}]"));
    let middle = &outcome.nodes()[1];
    // Its share is 150.
    assert!(middle.crashes > 10 && middle.averages > 75, "{middle:?}");
}

#[test]
fn nodes_far_from_one_that_is_a_hundred_times_slower_keep_their_pace() {
    for engine in ENGINES {
        let outcome = run(&format!(
            "{SMALL}; {engine}; topology.kind=lattice; faults.slow=[{{node=0, factor=100}}]"
        ));
        // A node wakes for each kind of update 25 times in a second of virtual time.
        let due = 25.0 * outcome.summary().metrics.virtual_seconds;
        assert!((outcome.nodes()[0].gradient_steps as f64) < 0.03 * due);
        for far in &outcome.nodes()[10..=20] {
            assert!(
                far.gradient_steps.min(far.averages) as f64 > 0.85 * due,
                "{engine}: {far:?} of {due}"
            );
        }
    }
}

#[test]
fn a_thread_that_waits_for_a_core_never_looks_like_a_silent_peer() {
    for engine in &ENGINES[1..] {
        let crowded = "runtime.threads=16; wake.probability=1e-3; faults.delay=1ms";
        let outcome = run(&format!("{SMALL}; {engine}; {crowded}; training.updates=1000"));
        let metrics = &outcome.summary().metrics;
        assert!(metrics.messages < 26 * metrics.averages && metrics.lapses == 0, "{metrics:?}");
        // 30 nodes wake 1,000 times in about 33,000 slots, however many of those are skipped.
        assert!((28.0..39.0).contains(&metrics.virtual_seconds), "{metrics:?}");
    }
}

#[test]
fn timeouts_adapt_to_a_slow_network() {
    let metrics = run(&format!(
        "{SMALL}; {}; faults.delay=80ms; wake.probability=1e-4; training.updates=4000",
        ENGINES[0]
    ))
    .summary()
    .metrics
    .clone();
    // Each of an average's 12 messages is acknowledged at most once more, unless it is repeated.
    assert!(metrics.messages < 24 * metrics.averages && metrics.lapses == 0, "{metrics:?}");
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn heart_scale_reaches_its_optimum_under_loss_and_under_crashes() {
    for (engine, faults) in ENGINES.into_iter().flat_map(|engine| {
        ["faults.drop=0.2", "faults.crash_fraction=0.1; faults.delay=1ms"]
            .map(|faults| (engine, faults))
    }) {
        let metrics = run(&format!("{}; {engine}; {faults}; training.updates=200000", heart()))
            .summary()
            .metrics
            .clone();
        assert!(
            metrics.objective.unwrap() < 1.02 * HEART_OPTIMUM,
            "{engine}; {faults}: {metrics:?}"
        );
        assert_eq!(metrics.crashes > 0 && metrics.lapses > 0, faults.contains("crash"));
    }
}
