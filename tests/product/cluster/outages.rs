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

/// Waits until training is near the optimum again, stops it, and checks that all were still there.
fn assert_recovers(mut workers: Vec<Process>) {
    workers[0].await_snapshots(3);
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
    workers[0].await_snapshots(2);
    for victim in [2, 1, 0] {
        drop(workers.remove(victim));
        workers[0].await_log(&format!("goes on without worker {victim}"), 1);
        workers[0].await_snapshots(1);
        let returned = match victim {
            1 => Process::start(&mut team.command(1, &server.url(), "--out result --force")),
            _ => team.resume(victim as u32, ""),
        };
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
    workers[0].await_snapshots(2);
    workers[1].signal("STOP");
    std::thread::sleep(Duration::from_secs(10));
    workers[0].await_snapshots(1);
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
    workers[0].await_snapshots(2);
    server.kill();
    workers[0].await_log("out of reach", 1);
    server.start();
    assert_recovers(workers);
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn one_server_of_three_can_be_lost() {
    let (mut servers, team) = (Server::trio(""), team());
    // The first worker starts on the server that will be lost, and has to learn of the others.
    let urls = [servers[0].url(), servers[1].url(), servers.each_ref().map(Server::url).join(",")];
    let mut workers: Vec<_> = (0..)
        .zip(urls)
        .map(|(worker, url)| Process::start(&mut team.command(worker, &url, "--out result")))
        .collect();
    workers[0].await_snapshots(2);
    servers[0].kill();
    assert_recovers(workers);
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn a_worker_leaves_a_frozen_server_before_the_others_give_it_up() {
    let (servers, team) = (Server::trio(""), team());
    let start = |(server, worker): (&Server, u32)| {
        let more = "--out result --set cluster.timeout=4s";
        Process::start(&mut team.command(worker, &server.url(), more))
    };
    let mut workers: Vec<_> = servers.iter().zip(0..).map(start).collect();
    workers[0].await_snapshots(2);
    servers[2].signal("STOP");
    let frozen = std::time::Instant::now();
    eventually("the timeout has passed", || frozen.elapsed() > Duration::from_secs(6));
    assert!(!workers[0].log().contains("goes on without"), "{}", workers[0].log());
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
    let alone = Process::start(&mut team.command(1, &server.url(), "--out alone")).finish();
    alone.assert_refused(1, "worker 1 ended alone");
    let alone: serde_json::Value = serde_json::from_str(&alone.stdout).unwrap();
    assert_eq!((&alone["cluster"]["absent"], &alone["updates"]), (&json!([0]), &json!(40_000)));
    assert!(team.shell.read("alone/summary.json").contains("goes on without worker 0"));

    let mut workers = team.start(
        &server.url(),
        "--out result --set training.updates=unlimited --set cluster.wait=30s",
    );
    workers[0].await_snapshots(2);
    server.kill();
    workers
        .into_iter()
        .for_each(|worker| worker.finish().assert_refused(1, "nothing has come from NATS"));
    team.shell.refuses("resume result", 2, "name one, such as");
}

#[test]
#[ignore = "needs nats-server"]
fn a_stop_during_an_outage_ends_with_a_checkpoint_long_before_any_timeout() {
    let patient = format!("{}; cluster.outage=1h; cluster.timeout=8s", super::PACED);
    for fate in ["KILL", "STOP"] {
        let (server, team) = (Server::new(""), Team::new(2, &config(&patient)));
        let mut workers = team.start(&server.url(), "--out result");
        workers[0].await_snapshots(2);
        server.signal(fate);
        std::thread::sleep(Duration::from_millis(500));
        for (at, worker) in (0..).zip(workers) {
            worker.signal("TERM");
            let ran = worker.finish();
            assert!(ran.status > 0 && ran.stdout.contains("\"alone\": true"), "{}", ran.stderr);
            team.await_checkpoint(at);
        }
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_host_that_drops_its_network_during_an_outage_is_not_held_up() {
    let settings = config(&format!("{}; cluster.outage=1h", super::PACED));
    let (mut server, team) = (Server::new(""), Team::new(2, &settings));
    let _other = Process::start(&mut team.command(1, &server.url(), ""));
    let network =
        meshgrad::Builder::from_config(settings).nats([server.url()], 0, 2).start().unwrap();
    server.kill();
    eventually("it notices", || network.snapshot().blocking().is_err());
    // It now waits for the other worker's averages, which only the server could bring.
    drop(network.pause());
    let dropping = std::thread::spawn(|| drop(network));
    eventually("its threads end", || dropping.is_finished());
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_is_alive_but_never_gets_its_data_is_done_without() {
    let (server, team) =
        (Server::new(""), Team::new(3, &config("topology.kind=ring; training.updates=300")));
    team.shell.write("0.csv", &"1,a\n2,b\n".repeat(40));
    assert!(
        std::process::Command::new("mkfifo")
            .arg(team.shell.path("pipe.csv"))
            .status()
            .unwrap()
            .success()
    );
    let start = |at, file| {
        let sets = format!("--set data.path={file} --set cluster.wait=3s --set cluster.outage=2s");
        Process::start(&mut team.command(at, &server.url(), &sets))
    };
    let stuck = start(0, "pipe.csv");
    assert_eq!(
        conclude(vec![start(1, "0.csv"), start(2, "0.csv")])["cluster"]["absent"],
        json!([0])
    );
    stuck.signal("TERM");
    assert_eq!(stuck.finish().status, 143);
}
