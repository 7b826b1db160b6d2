//! Workers and servers that die, freeze and return.

use std::time::Duration;

use serde_json::json;

use super::servers::{Server, Team, conclude};
use crate::rig::{HEART_OPTIMUM, Process, config, eventually, heart};

/// A run that goes on until it is told to stop, and that needs all workers' rows for its optimum.
fn team() -> Team {
    let settings = "data.partition=sorted; training.updates=unlimited; snapshots.every=2000; checkpoint.every=200ms; wake.slot=200us";
    Team::new(3, &config(&format!("{}; {settings}; training.decay_steps=200", heart())))
}

/// The objective of each snapshot that a worker has taken.
fn objectives(worker: &Process) -> Vec<f64> {
    worker
        .log()
        .split("objective: Some(")
        .skip(1)
        .filter_map(|rest| rest.split_once(')')?.0.parse().ok())
        .collect()
}

fn await_snapshots(worker: &mut Process, more: usize) {
    worker.await_log("objective: Some", objectives(worker).len() + more);
}

/// Waits until training is near the optimum again, stops it, and checks that all were still there.
fn assert_recovers(mut workers: Vec<Process>) {
    await_snapshots(&mut workers[0], 3);
    eventually("it recovers", || {
        objectives(&workers[0])
            .iter()
            .rev()
            .take(3)
            .all(|&objective| objective < 1.012 * HEART_OPTIMUM)
    });
    workers.iter().for_each(|worker| worker.signal("TERM"));
    let summary = conclude(workers);
    assert!(summary["objective"].as_f64().unwrap() < 1.02 * HEART_OPTIMUM, "{summary}");
    assert_eq!(summary["cluster"]["absent"], json!([]));
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn any_worker_can_be_killed_and_return_with_or_without_its_checkpoint() {
    let (server, team) = (Server::new(""), team());
    let mut workers = team.start(&server.url(), "--out result");
    await_snapshots(&mut workers[0], 2);
    for victim in [2, 1, 0] {
        drop(workers.remove(victim));
        workers[0].await_log(&format!("goes on without worker {victim}"), 1);
        await_snapshots(&mut workers[0], 1);
        let mut command = match victim {
            1 => team.command(1, &server.url(), "--out result --force"),
            _ => team.shell.command(&format!("resume result/checkpoint-{victim}.bin --json")),
        };
        let returned = Process::start(command.env("RUST_LOG", "debug"));
        workers[0].await_log(&format!("worker {victim} has joined"), 1);
        workers.insert(victim, returned);
    }
    assert_recovers(workers);
    assert!(team.shell.path("result/report.html").exists());
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn a_worker_can_be_frozen_for_ten_seconds() {
    let (server, team) = (Server::new(""), team());
    let mut workers = team.start(&server.url(), "--out result");
    await_snapshots(&mut workers[0], 2);
    workers[1].signal("STOP");
    std::thread::sleep(Duration::from_secs(10));
    await_snapshots(&mut workers[0], 1);
    workers[1].signal("CONT");
    workers[0].await_log("worker 1 has joined", 1);
    assert!(
        !workers[1].log().contains("goes on without"),
        "its own pause is not the others' fault"
    );
    assert_recovers(workers);
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn the_server_can_restart() {
    let (mut server, team) = (Server::new(""), team());
    let mut workers = team.start(&server.url(), "--out result");
    await_snapshots(&mut workers[0], 2);
    server.kill();
    workers[0].await_log("out of reach", 1);
    server.start();
    assert_recovers(workers);
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn one_server_of_three_can_be_lost() {
    let (mut servers, team) = (Server::trio(), team());
    // The first worker starts on the server that will be lost, and has to learn of the others.
    let urls = [servers[0].url(), servers[1].url(), servers.each_ref().map(Server::url).join(",")];
    let mut workers: Vec<_> = (0..)
        .zip(urls)
        .map(|(worker, url)| Process::start(&mut team.command(worker, &url, "--out result")))
        .collect();
    await_snapshots(&mut workers[0], 2);
    servers[0].kill();
    assert_recovers(workers);
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_never_comes_is_done_without_and_a_server_that_never_returns_is_an_error() {
    let mut server = Server::new("");
    let team = Team::new(
        2,
        &config(&format!(
            "{}; cluster.wait=100ms; cluster.timeout=400ms; cluster.outage=1s",
            super::SMALL
        )),
    );
    let alone = Process::start(&mut team.command(1, &server.url(), "--out alone")).finish().json();
    assert_eq!((&alone["cluster"]["absent"], &alone["updates"]), (&json!([0]), &json!(40_000)));
    assert!(team.shell.read("alone/summary.json").contains("goes on without worker 0"));

    let mut workers = team.start(
        &server.url(),
        "--out result --set training.updates=unlimited --set cluster.wait=30s",
    );
    await_snapshots(&mut workers[0], 2);
    server.kill();
    workers
        .into_iter()
        .for_each(|worker| worker.finish().assert_refused(1, "nothing has come from NATS"));
    team.shell.refuses("resume result", 2, "name one, such as");
}
