//! What a service reads from its network, and what the network costs it when idle.

use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use futures_executor::block_on_stream;
use meshgrad::actix::{Actor, Context, Handler, System};
use meshgrad::{Engine, Incident, Network, Snapshot, Task};

use super::{NODES, World, service, totals};
use crate::rig::eventually;

fn is_exact(network: &Network, world: &mut World) -> bool {
    let rows = world.rows(0..NODES).0;
    let published = network.predict(rows.view()).blocking().unwrap();
    published.values() == network.model().blocking().unwrap().predict(rows.view()).unwrap().values()
}

#[test]
fn predictions_are_renewed_by_a_flush_a_pause_and_the_end_however_old_they_may_be() {
    let hour = Duration::from_secs(3600);
    let (network, mut world) =
        (service(Task::Regression).model_age(hour).start().unwrap(), World::new(Task::Regression));
    let row = world.reading(0).0;
    let predict = || network.predict_slice(&row).blocking().unwrap().values().unwrap()[0];
    assert_eq!((predict(), network.model_age()), (0.0, hour));
    world.feed(&network, 0..NODES, 2);
    assert!(predict() > 20_000.0);
    for sign in [-1.0, 1.0] {
        world.sign = sign;
        let (rows, targets) = world.rows(std::iter::repeat_n(0, 500));
        network.push_batch(0, rows.view(), targets.view()).unwrap();
        network.resume().blocking().unwrap();
        eventually("the published model is behind", || !is_exact(&network, &mut world));
        if sign < 0.0 { network.pause().blocking() } else { network.stop().blocking().map(drop) }
            .unwrap();
        assert!(is_exact(&network, &mut world));
    }
}

#[test]
fn an_idle_network_rests_and_a_sample_wakes_it() {
    for engine in [Engine::Actors, Engine::Simulator] {
        let (network, mut world) = (
            service(Task::Regression).engine(engine).start().unwrap(),
            World::new(Task::Regression),
        );
        let (row, target) = world.reading(0);
        for round in 1..=2 {
            network.push_slice(0, &row, target).unwrap();
            // The time spent training stands still only between two phases.
            let seconds = || network.snapshot().blocking().unwrap().metrics.seconds;
            eventually("it rests", || totals(&network).taken == round && seconds() == seconds());
            let predicted = network.predict_slice(&row).blocking().unwrap().values().unwrap()[0];
            assert!(
                (predicted - target).abs() < 1.0 && is_exact(&network, &mut world),
                "{predicted}"
            );
        }
    }
}

#[test]
fn the_figures_of_a_stream_are_in_prometheus_and_outlast_a_restart() {
    let (dir, mut world) = (tempfile::tempdir().unwrap(), World::new(Task::Classes(2)));
    let start = || service(Task::Classes(2)).paused().start_or_resume(dir.path()).unwrap();
    let network = start();
    assert_eq!(network.snapshot().blocking().unwrap().stream, Default::default());
    network.resume().blocking().unwrap();
    world.feed(&network, 1..3, 2);
    network.pause().blocking().unwrap();
    network.push_slice(2, &world.reading(2).0, 1.0).unwrap();
    network.push_slice(2, &[1.0], 1.0).unwrap_err();
    let before = network.snapshot().blocking().unwrap().stream.nodes;
    network.stop().blocking().unwrap();
    drop(network);

    let snapshot = start().snapshot().blocking().unwrap();
    assert_eq!(snapshot.stream.nodes, before);
    let text = snapshot.to_prometheus();
    let error = before[&1].running_error.unwrap();
    for line in [
        "meshgrad_samples_accepted_total 401\n",
        "meshgrad_samples_taken_total 400\n",
        "meshgrad_samples_refused_total 1\n",
        "meshgrad_node_queue_depth{node=\"1\"} 0\nmeshgrad_node_queue_depth{node=\"2\"} 1\n",
        &format!(
            "# TYPE meshgrad_node_running_error gauge\nmeshgrad_node_running_error{{node=\"1\"}} {error}\n"
        ),
        "meshgrad_running_error 0.",
        "meshgrad_checkpoint_age_seconds ",
    ] {
        assert!(text.contains(&format!("\n{line}")), "{line} in {text}");
    }
}

/// An actor of the host's, which says what it got.
struct Watcher(Sender<String>);

impl Actor for Watcher {
    type Context = Context<Self>;
}

impl Handler<Snapshot> for Watcher {
    type Result = ();

    fn handle(&mut self, snapshot: Snapshot, _: &mut Context<Self>) {
        self.0.send(format!("{} nodes", snapshot.nodes.len())).unwrap();
    }
}

impl Handler<Incident> for Watcher {
    type Result = ();

    fn handle(&mut self, incident: Incident, _: &mut Context<Self>) {
        self.0.send(incident.to_string()).unwrap();
        System::current().stop();
    }
}

#[test]
fn snapshots_and_incidents_come_as_streams_and_to_actors() {
    let network = service(Task::Regression).paused().start().unwrap();
    let (snapshots, incidents) = (network.snapshot_stream(), network.incident_stream());
    network.remove_edge(0, 1).blocking().unwrap();
    network.remove_edge(2, 3).blocking().unwrap();
    network.stop().blocking().unwrap();
    assert_eq!(block_on_stream(snapshots).last().unwrap().nodes[0].degree, 1);
    assert!(matches!(block_on_stream(incidents).collect::<Vec<_>>()[..], [Incident::Split { .. }]));

    let (system, (sender, heard)) = (System::new(), channel());
    system.block_on(async {
        let watcher = Watcher(sender).start();
        network.send_snapshots_to(watcher.clone().recipient());
        network.send_incidents_to(watcher.recipient());
    });
    system.run().unwrap();
    let heard: Vec<_> = heard.try_iter().collect();
    assert_eq!(heard, ["4 nodes", "the graph has split into 2 parts, which train apart"]);
}
