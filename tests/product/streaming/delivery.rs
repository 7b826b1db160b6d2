//! What becomes of a sample that was accepted.

use std::error::Error;
use std::time::Duration;

use meshgrad::ndarray::{Array1, Array2};
use meshgrad::{Builder, Engine, ErrorKind, Faults, Incident, Network, StopReason, Task, Topology};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::totals;

const ROOM: usize = 40;

fn counter() -> Builder {
    let builder = Network::builder().topology(Topology::ring(3)).streaming(1, Task::Regression);
    builder.queue(ROOM).batch_size(8).slot(Duration::from_micros(100))
}

fn samples(count: usize) -> (Array2<f32>, Array1<f32>) {
    (
        Array2::from_shape_fn((count, 1), |(row, _)| row as f32),
        Array1::from_shape_fn(count, |row| row as f32),
    )
}

fn push(network: &Network, node: u32, count: usize) -> meshgrad::Result<()> {
    let (rows, targets) = samples(count);
    network.push_batch(node, rows.view(), targets.view())
}

#[derive(Clone, Debug)]
enum Call {
    Push(u32, usize),
    Flush,
    Pause,
    Resume,
    Checkpoint,
    /// These two start the service again. A stop races with another thread's pushes.
    Stop,
    Kill,
}

fn call() -> impl Strategy<Value = Call> {
    let others = [Call::Flush, Call::Pause, Call::Resume, Call::Checkpoint, Call::Stop, Call::Kill];
    prop_oneof![
        (0..3u32, 1..=ROOM).prop_map(|(node, count)| Call::Push(node, count)),
        prop::sample::select(others.to_vec())
    ]
}

/// The samples that each node has learned from and holds, and those that wait for it.
fn held(network: &Network) -> Vec<(u64, u64)> {
    let snapshot = network.snapshot().blocking().unwrap();
    let queued = |node| snapshot.stream.nodes.get(&node).map_or(0, |samples| samples.queued);
    snapshot.nodes.iter().map(|node| (node.rows, queued(node.node))).collect()
}

proptest! {
    #![proptest_config(Config { cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// A stop loses nothing, a kill only what came after the last checkpoint, and no sample is
    /// there twice.
    #[test]
    fn an_accepted_sample_is_learned_from_or_saved(calls in prop::collection::vec(call(), 1..20), simulated: bool, own_step: bool) {
        let dir = tempfile::tempdir().unwrap();
        let start = || {
            let builder = if simulated { counter().engine(Engine::Simulator) } else { counter().threads(2) };
            if own_step { builder.step_size(1e-4) } else { builder }.paused().start_or_resume(dir.path()).unwrap()
        };
        let (mut network, mut paused) = (start(), true);
        let (mut accepted, mut saved) = ([0; 3], [0; 3]);
        for call in calls.into_iter().chain([Call::Stop, Call::Resume, Call::Flush]) {
            match call {
                Call::Push(node, count) => match push(&network, node, count) {
                    Ok(()) => accepted[node as usize] += count as u64,
                    Err(error) => prop_assert_eq!(error.kind(), ErrorKind::Full),
                },
                Call::Flush => match network.flush().blocking() {
                    Ok(()) => prop_assert_eq!(held(&network), accepted.map(|count| (count, 0))),
                    Err(error) => prop_assert!(paused && totals(&network).queued > 0, "{}", error),
                },
                Call::Pause => paused = network.pause().blocking().is_ok(),
                Call::Resume => paused = network.resume().blocking().is_err(),
                Call::Checkpoint => saved = network.checkpoint().blocking().map(|()| accepted).unwrap(),
                Call::Stop => {
                    accepted[0] += std::thread::scope(|scope| {
                        let pushes = || (0..50).filter(|_| push(&network, 0, 1).is_ok()).count() as u64;
                        let racing = scope.spawn(pushes);
                        network.stop().blocking().unwrap();
                        racing.join().unwrap()
                    });
                    saved = accepted;
                }
                Call::Kill => accepted = saved,
            }
            if matches!(call, Call::Stop | Call::Kill) {
                // Dropping the handle writes nothing, as a kill would not.
                drop(network);
                (network, paused) = (start(), true);
                let found: Vec<_> = held(&network).iter().map(|(learned, queued)| learned + queued).collect();
                prop_assert_eq!(found, accepted);
            }
        }
    }
}

#[test]
fn without_a_folder_a_stop_or_a_departure_first_learns_what_waits() {
    let network = counter().start().unwrap();
    push(&network, 2, ROOM).unwrap();
    network.remove_node(2).blocking().unwrap();
    assert_eq!(totals(&network).taken, ROOM as u64);
    assert!(push(&network, 2, 1).unwrap_err().to_string().contains("not in the network"));

    network.pause().blocking().unwrap();
    push(&network, 0, ROOM).unwrap();
    let outcome = network.stop().blocking().unwrap();
    assert_eq!((outcome.nodes()[0].rows, totals(&network).queued), (ROOM as u64, 0));
    assert!(network.incidents().is_empty());
}

#[test]
fn samples_that_cannot_be_learned_fail_a_flush_and_are_owned_up_to() {
    let network =
        counter().faults(Faults::default().crash(1, Duration::ZERO, None)).start().unwrap();
    crate::rig::eventually("it is down", || {
        network.snapshot().blocking().unwrap().metrics.crashes == 1
    });
    push(&network, 1, 5).unwrap();
    let error = network.flush().blocking().unwrap_err();
    assert!(error.to_string().starts_with("5 samples still wait: node 1"), "{error}");
    network.stop().blocking().unwrap();
    assert!(matches!(
        network.incidents().try_recv(),
        Ok(Incident::SamplesDropped { count: 5, .. })
    ));
}

#[test]
fn a_batch_is_accepted_whole_or_not_at_all_and_waiters_are_served_or_told() {
    let network = counter().paused().start().unwrap();
    let (mut rows, targets) = samples(3 * ROOM);
    assert_eq!(push(&network, 0, ROOM + 1).unwrap_err().kind(), ErrorKind::Config);
    push(&network, 0, ROOM - 1).unwrap();
    assert_eq!(push(&network, 0, 2).unwrap_err().kind(), ErrorKind::Full);
    let waiting = network.push_batch_waiting(0, rows.view(), targets.view());
    drop(network.push_batch_waiting(0, rows.view(), targets.view()));
    rows[[7, 0]] = f32::NAN;
    let malformed =
        network.push_batch_waiting(1, rows.view(), targets.view()).blocking().unwrap_err();
    assert!(malformed.to_string().starts_with("row 7: "), "{malformed}");

    network.resume().blocking().unwrap();
    waiting.blocking().unwrap();
    network.flush().blocking().unwrap();
    let (totals, room) = (totals(&network), ROOM as u64);
    assert_eq!(
        (totals.accepted, totals.taken, totals.refused),
        (4 * room - 1, 4 * room - 1, 4 * room + 3)
    );

    network.pause().blocking().unwrap();
    push(&network, 0, ROOM).unwrap();
    let too_late = network.push_waiting(0, rows.row(0), 0.0);
    network.stop().blocking().unwrap();
    assert_eq!(too_late.blocking().unwrap_err().kind(), ErrorKind::Stopped);
}

#[test]
fn a_stop_whose_checkpoint_fails_says_why_and_the_outcome_stays() {
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().join("state");
    let network = counter().start_or_resume(&folder).unwrap();
    std::fs::rename(&folder, dir.path().join("moved")).unwrap();
    std::fs::write(&folder, "a file where the folder was").unwrap();
    let error = network.stop().blocking().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Output);
    assert!(error.source().unwrap().is::<std::io::Error>(), "{error:?}");
    assert_eq!(network.wait().blocking().unwrap().summary().stopped_by, StopReason::Requested);
}

#[test]
fn a_model_that_overflows_never_replaces_a_good_checkpoint() {
    let dir = tempfile::tempdir().unwrap();
    let start = || {
        counter()
            .step_size(1.0)
            .set("training.average_probability=0")
            .unwrap()
            .start_or_resume(dir.path())
            .unwrap()
    };
    let network = start();
    network.checkpoint().blocking().unwrap();
    // The step's slope is finite and its product with the feature is not.
    network.push_slice(0, &[1e20], 1e30).unwrap();
    while network.checkpoint().blocking().is_ok() {}
    drop(network);
    let model = counter()
        .step_size(1.0)
        .paused()
        .start_or_resume(dir.path())
        .unwrap()
        .model()
        .blocking()
        .unwrap();
    assert!(crate::rig::parameters(&model).iter().all(|value| value.is_finite()));
}
