//! The release's checkpoints open whole, and go on as they would have with the release.

use std::path::Path;
use std::time::Duration;

use meshgrad::{Builder, Engine, Metrics, Network, Task, Topology, kernel_name};
use serde_json::{Value, json};

use super::{bits, fixture, is_close, record};

/// Resumes a copy of a fixture.
fn reopen(name: &str, dir: &Path) -> Builder {
    std::fs::copy(fixture(&format!("checkpoints/{name}.bin")), dir.join("checkpoint.bin")).unwrap();
    let builder = Builder::from_checkpoint(dir).unwrap_or_else(|error| panic!("{name}: {error}"));
    let builder = builder.time_limit(Duration::from_secs(3600));
    match name.rsplit_once('-').unwrap().0 {
        "csv" => builder.set(&format!("data.path={}", fixture("sites.csv").display())).unwrap(),
        "stream" => builder.streaming(2, Task::Classes(3)),
        _ => builder,
    }
}

/// The state in which the simulator ends at this count of updates.
fn observe(name: &str, updates: u64) -> Value {
    let dir = tempfile::tempdir().unwrap();
    let resumed = reopen(name, dir.path()).engine(Engine::Simulator).updates(updates).run();
    let outcome = resumed.unwrap_or_else(|error| panic!("{name}: {error}"));
    let metrics = &outcome.summary().metrics;
    let Metrics { updates, averages, conflicts, messages, bytes, lapses, crashes, .. } = metrics;
    let nodes = outcome.nodes().iter().map(|node| {
        format!("{} {:?} {} {} {}", node.node, node.state, node.degree, node.rows, node.averages)
    });
    // The distance depends on the last bit of every node's parameters.
    let bits = format!("{} {:x}", bits(outcome.model()), metrics.consensus_distance.to_bits());
    json!({
        "updates": updates,
        "counts": [averages, conflicts, messages, bytes, lapses, crashes],
        "virtual_seconds": metrics.virtual_seconds,
        "nodes": nodes.collect::<Vec<_>>().join(", "),
        "consensus": metrics.consensus_distance,
        "bits": { kernel_name(): bits },
    })
}

/// Each has two records: a few updates on, before a wrong start could fade, and some hundreds on,
/// when every timer and message in it has had its turn.
#[test]
fn the_simulator_goes_on_from_each_to_the_bits_of_the_release() {
    for (name, records) in record("checkpoints.json") {
        for released in records.as_array().unwrap() {
            let today = observe(&name, released["updates"].as_u64().unwrap());
            for exact in ["updates", "counts", "virtual_seconds", "nodes"] {
                assert_eq!(today[exact], released[exact], "{name}: {exact}");
            }
            assert!(is_close(&today["consensus"], &released["consensus"]), "{name}: {today}");
            if let Some(bits) = released["bits"].get(kernel_name()) {
                assert_eq!(&today["bits"][kernel_name()], bits, "{name}: {today}");
            }
        }
    }
}

#[test]
fn each_goes_on_on_the_actor_engine() {
    for (name, released) in record("checkpoints.json") {
        let dir = tempfile::tempdir().unwrap();
        let updates = released[1]["updates"].as_u64().unwrap();
        let resumed = reopen(&name, dir.path()).engine(Engine::Actors).threads(2).slot(None);
        let outcome = resumed.updates(updates).run().unwrap();
        let (first, last) = (&outcome.history()[0], &outcome.summary().metrics);
        assert_eq!((first.updates, last.updates), (0, updates), "{name}");
    }
}

/// The program names no algorithm, so today's default must not come between it and its state.
#[test]
fn a_service_written_for_the_release_restarts_from_its_state_again_and_again() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::copy(fixture("checkpoints/stream-actors.bin"), dir.path().join("checkpoint.bin"))
        .unwrap();
    for updates in [450, 500] {
        let service = Network::builder().topology(Topology::ring(4)).streaming(2, Task::Classes(3));
        let service = service.set("stream.window=6").unwrap().slot(None).updates(updates);
        let network =
            service.checkpoint_every(Duration::from_secs(3600)).start_or_resume(dir.path());
        let outcome = network.unwrap().wait().blocking().unwrap();
        let rows: Vec<_> = outcome.nodes().iter().map(|node| node.rows).collect();
        assert_eq!((outcome.summary().metrics.updates, rows), (updates, vec![6, 6, 6, 0, 2]));
    }
}

/// To resume them takes a server, so that is among the tests of `cluster`.
#[test]
fn those_of_workers_are_read() {
    for worker in 0..2 {
        Builder::from_checkpoint(fixture(&format!("workers/checkpoint-{worker}.bin")))
            .map(drop)
            .unwrap();
    }
}
