//! What `runtime.delivery = "mailbox"` must do beyond the tests that run on every engine.

use meshgrad::ndarray::array;
use meshgrad::{Builder, ErrorKind, Network, Task, Topology};

use crate::rig::{builder, eventually, largest_difference, parameters, run};

const MAILBOX: &str = "runtime.delivery=mailbox; runtime.threads=3; \
    data.features=4; data.rows_per_node=5; data.test_rows=20";

/// Every node always has an average under way, no step moves the mean, and a line is slow to agree.
const CONTENDED: &str =
    "topology.kind=line; topology.nodes=90; wake.probability=1; training.average_probability=1";

fn updates(network: &Network) -> u64 {
    network.snapshot().blocking().unwrap().metrics.updates
}

#[test]
fn a_pause_leaves_no_average_half_done() {
    let case = format!("{MAILBOX}; {CONTENDED}; training.updates=unlimited");
    let network = builder(&case).paused().start().unwrap();
    let mut held = network.snapshot().blocking().unwrap();
    let start = parameters(&held.model);
    for _ in 0..30 {
        network.resume().blocking().unwrap();
        eventually("it averages", || updates(&network) > held.metrics.updates);
        network.pause().blocking().unwrap();
        held = network.snapshot().blocking().unwrap();
        assert!(largest_difference(&start, &parameters(&held.model)) < 1e-6);
        assert_eq!(network.snapshot().blocking().unwrap().nodes, held.nodes);
    }
    assert!(network.stop().blocking().unwrap().summary().metrics.conflicts > 0);
}

#[test]
fn a_checkpoint_keeps_the_mean_and_resumes_with_either_delivery() {
    let case = format!("{MAILBOX}; {CONTENDED}");
    let start = parameters(run(&format!("{case}; training.updates=0")).model());
    for delivery in ["mailbox", "direct"] {
        let dir = tempfile::tempdir().unwrap();
        let network = builder(&case).updates(None).start_or_resume(dir.path()).unwrap();
        eventually("it averages", || updates(&network) > 0);
        let total = network.stop().blocking().unwrap().summary().metrics.updates + 500;
        let resumed = Builder::from_checkpoint(dir.path()).unwrap().updates(Some(total));
        let end = resumed.set(&format!("runtime.delivery={delivery}")).unwrap().run().unwrap();
        assert_eq!(end.summary().metrics.updates, total);
        assert!(largest_difference(&start, &parameters(end.model())) < 1e-6);
    }
}

#[test]
fn rounds_go_on_through_many_drains() {
    let rounds =
        "training.algorithm=synchronous; membership.rewire_every=40; training.updates=4000";
    let outcome = run(&format!("{MAILBOX}; {rounds}"));
    assert_eq!(outcome.summary().metrics.updates, 4000);
    assert!(outcome.nodes().iter().all(|node| node.averages > 30), "{:?}", outcome.nodes());
}

#[test]
fn a_node_that_joins_a_stream_teaches_the_others_and_can_leave() {
    let stream = Network::builder().topology(Topology::ring(4)).streaming(1, Task::Regression);
    let network = stream.threads(2).set("runtime.delivery=mailbox").unwrap().start().unwrap();
    let node = network.add_node(&[0, 2]).blocking().unwrap();
    let guess = || {
        let model = network.node_model(1).blocking().unwrap();
        model.predict(array![[1.0]].view()).unwrap().values().unwrap()[0]
    };
    eventually("it learns", || {
        let _ = network.push(node, array![1.0].view(), 4.0);
        (guess() - 4.0).abs() < 0.5
    });
    network.remove_node(node).blocking().unwrap();
    assert_eq!(network.stop().blocking().unwrap().summary().nodes, 4);
}

#[test]
fn a_paced_run_sleeps_until_its_slots_come() {
    let outcome = run(&format!("{MAILBOX}; wake.slot=1ms; training.updates=300; faults.drop=0.1"));
    let metrics = &outcome.summary().metrics;
    assert_eq!(metrics.updates, 300);
    assert!(metrics.virtual_seconds > 0.15 && metrics.seconds >= metrics.virtual_seconds - 0.002);
}

#[test]
fn the_simulator_has_no_mailboxes() {
    let error = builder("runtime.delivery=mailbox; runtime.engine=simulator").run().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("no actors and so no mailboxes"), "{error}");
}
