//! Workers that come late, wake late or belong to another run: finished work stays, and they leave.

use serde_json::{Value, json};

use super::PACED;
use super::servers::{Server, Team, conclude};
use crate::rig::{Process, config};

fn results(team: &Team) -> Vec<Vec<u8>> {
    let read = |name| std::fs::read(team.shell.path(&format!("result/{name}"))).unwrap();
    ["summary.json", "model.safetensors", "nodes.csv"].map(read).into()
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_wakes_or_resumes_after_the_end_leaves_the_results_alone() {
    let settings = "training.updates=2000; cluster.wait=5s; checkpoint.every=100ms";
    let (mut server, team) =
        (Server::new(""), Team::new(4, &config(&format!("{PACED}; {settings}"))));
    let mut workers = team.start(&server.url(), "--out result");
    workers[0].await_snapshots(2);
    team.await_checkpoint(3);
    let late = workers.split_off(2);
    late.iter().for_each(|worker| worker.signal("STOP"));
    let (summary, before) = (conclude(workers), results(&team));
    assert_eq!(summary["cluster"]["absent"], json!([2, 3]));

    // One finds the end of the run in its socket. The other is killed, and never hears of it.
    let [frozen, killed] = <[Process; 2]>::try_from(late).ok().unwrap();
    drop(killed);
    frozen.signal("CONT");
    frozen.finish().assert_refused(1, "the run ended while this worker was absent");
    server.kill();
    server.start();
    let resumed = team.resume(3, "--set cluster.wait=0s").finish();
    resumed.assert_refused(2, "results of this run");
    assert_eq!(results(&team), before);
    let kept = resumed.stderr.trim().rsplit_once("are in ").unwrap().1;
    let kept: Value =
        serde_json::from_str(&team.shell.read(&format!("{kept}/summary.json"))).unwrap();
    assert_eq!((&kept["run_id"], &kept["cluster"]["alone"]), (&summary["run_id"], &json!(true)));

    Process::start(&mut team.command(3, &server.url(), "--out result"))
        .finish()
        .assert_refused(2, "--force");
    assert_eq!(results(&team), before);
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_of_an_earlier_run_is_the_one_that_leaves_whatever_its_settings() {
    for change in ["", "--set seed=2"] {
        let (server, team) = (Server::new(""), Team::new(2, &config(PACED)));
        let mut old = team.start(&server.url(), "");
        old[0].await_snapshots(2);
        old[1].signal("STOP");
        old[0].await_log("goes on without worker 1", 1);
        drop(old.remove(0));
        let mut new = team.start(&server.url(), change);
        new[0].await_snapshots(2);
        old[0].signal("CONT");
        old.remove(0).finish().assert_refused(2, "same name");
        new[0].await_snapshots(1);
        new.iter().for_each(|worker| worker.signal("TERM"));
        let summary = conclude(new);
        assert_eq!((&summary["cluster"]["absent"], &summary["lapses"]), (&json!([]), &json!(0)));
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_checkpoint_of_another_run_or_another_timeout_is_refused_and_a_run_keeps_its_id() {
    let (server, team) = (Server::new(""), Team::new(2, &config(PACED)));
    let stop = |mut workers: Vec<Process>| {
        workers[0].await_snapshots(2);
        workers.iter().for_each(|worker| worker.signal("TERM"));
        conclude(workers)
    };
    let first = stop(team.start(&server.url(), "--out result"));
    let mut second = team.start(&server.url(), "--out other");
    second[0].await_snapshots(2);
    drop(second.remove(1));
    second[0].await_log("goes on without worker 1", 1);
    team.resume(1, "")
        .finish()
        .assert_refused(2, &format!("the run is {} here", first["run_id"].as_str().unwrap()));
    let impatient = Process::start(&mut team.command(1, &server.url(), "--set cluster.timeout=1s"));
    impatient.finish().assert_refused(2, "`cluster.timeout` is 1s here and 2s there");
    drop(second);

    let resumed = stop(vec![team.resume(0, ""), team.resume(1, "")]);
    assert!(
        resumed["run_id"] == first["run_id"]
            && resumed["updates"].as_u64() > first["updates"].as_u64()
    );
    assert_eq!(serde_json::from_slice::<Value>(&results(&team)[0]).unwrap(), resumed);
}

#[test]
#[ignore = "needs nats-server"]
fn the_results_count_the_work_and_the_nodes_of_a_reporter_that_is_lost() {
    let (server, team) =
        (Server::new(""), Team::new(3, &config(&format!("{PACED}; training.updates=3000"))));
    let mut workers = team.start(&server.url(), "--out result");
    workers[0].await_snapshots(6);
    drop(workers.remove(0));
    let summary = conclude(workers);
    assert!(
        summary["updates"].as_u64().unwrap() >= 3000 && summary["cluster"]["reporter"] == 1,
        "{summary}"
    );
    let nodes = team.shell.read("result/nodes.csv");
    let rows: Vec<Vec<_>> = nodes.lines().skip(1).map(|row| row.split(',').collect()).collect();
    let updates = |row: &Vec<&str>| row[2].parse::<u64>().unwrap() + row[3].parse::<u64>().unwrap();
    let lost: Vec<_> = rows.iter().filter(|row| row.contains(&"down")).map(updates).collect();
    assert!(rows.len() == 12 && lost.len() == 4 && !lost.contains(&0), "{nodes}");
    assert_eq!(summary["updates"], rows.iter().map(updates).sum::<u64>());
    assert!(team.shell.read("result/metrics.csv").lines().nth(1).unwrap().starts_with("0,"));
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_is_stopped_alone_leaves_a_checkpoint_and_the_results_to_the_others() {
    let (server, team) = (Server::new(""), Team::new(2, &config(PACED)));
    let mut workers = team.start(&server.url(), "--out result");
    workers[0].await_snapshots(2);
    workers[0].signal("TERM");
    assert_eq!(workers.remove(0).finish().json()["cluster"]["reporter"], 1);
    assert!(team.shell.path("result/checkpoint-0.bin").exists());
    assert!(!team.shell.path("result/summary.json").exists());
    workers[0].signal("TERM");
    workers.remove(0).finish().assert_refused(1, "worker 1 ended alone");
    assert!(team.shell.read("result/summary.json").contains("\"alone\": true"));
}

#[test]
#[ignore = "needs nats-server"]
fn the_traces_of_a_run_with_a_frozen_and_a_late_worker_replay() {
    let (server, team) =
        (Server::new(""), Team::new(3, &config(&format!("{PACED}; cluster.wait=3s"))));
    let start = |at: u32| {
        Process::start(&mut team.command(at, &server.url(), &format!("--trace trace-{at}")))
    };
    let mut workers = vec![start(0), start(1)];
    workers[0].await_snapshots(3);
    workers.push(start(2));
    workers[0].await_log("worker 2 has joined", 1);
    workers[0].await_snapshots(2);
    workers[1].signal("STOP");
    workers[0].await_log("goes on without worker 1", 1);
    workers[0].await_snapshots(5);
    workers[1].signal("CONT");
    workers[0].await_log("worker 1 has joined", 1);
    workers[0].await_snapshots(3);
    workers.iter().for_each(|worker| worker.signal("TERM"));
    let summary = conclude(workers);
    let replay = team.shell.json("replay trace-0 trace-1 trace-2 --json");
    assert_eq!((&replay["identical"], &replay["updates"]), (&json!(true), &summary["updates"]));
}
