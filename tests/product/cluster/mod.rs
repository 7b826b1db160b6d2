//! Several processes on real NATS servers. All of these need `nats-server` on the path.

mod access;
mod features;
mod judging;
mod links;
pub mod servers;

// These freeze and stop processes with signals.
#[cfg(unix)]
mod chaos;
#[cfg(unix)]
mod complaints;
#[cfg(unix)]
mod converging;
#[cfg(unix)]
mod manual;
#[cfg(unix)]
mod outages;
#[cfg(unix)]
mod stragglers;

use std::io::BufRead;

use meshgrad::Builder;
use serde_json::json;

use crate::rig::{HEART_OPTIMUM, Process, config, fashion, heart, parameters, run};
use servers::{Server, Team, conclude};

const SMALL: &str = "topology.kind=lattice; topology.nodes=12; data.features=8; data.rows_per_node=20; data.test_rows=200";

/// A run that goes on until it is told to stop, with six snapshots a second, mostly asleep.
const PACED: &str = "topology.kind=lattice; topology.nodes=12; data.features=8; data.rows_per_node=20; data.test_rows=50; \
                     training.updates=unlimited; wake.slot=10ms; wake.probability=0.25; snapshots.every=50";

/// A model of 5 MB.
const LARGE: &str = "topology.kind=ring; topology.nodes=4; data.features=1280; data.classes=2; data.rows_per_node=10; \
                     data.test_fraction=0; model.kind=mlp; model.hidden=[1000]; training.algorithm=neighborhood";

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn three_workers_reach_the_optimum_of_heart_scale_and_their_traces_replay() {
    let (server, team) =
        (Server::new(""), Team::new(3, &config(&format!("{}; training.updates=100000", heart()))));
    let summary = conclude(team.start(&server.url(), "--out result --trace trace-{}"));
    assert!(summary["objective"].as_f64().unwrap() < 1.01 * HEART_OPTIMUM, "{summary}");
    assert!((100_000..102_000).contains(&summary["updates"].as_u64().unwrap()), "{summary}");
    assert_eq!(team.shell.read("result/nodes.csv").lines().count(), 31);
    assert!(team.shell.read("result/metrics.csv").lines().count() > 10);
    let replay = team.shell.json("replay trace-2 trace-0 trace-1 --json");
    assert_eq!((&replay["identical"], &replay["updates"]), (&json!(true), &summary["updates"]));
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_FASHION"]
fn three_workers_match_one_process_on_fashion_mnist() {
    let mut config = fashion();
    for set in ["topology.kind=lattice", "training.updates=40000", "training.batch_size=16"] {
        config.set(set).unwrap();
    }
    let (server, team) = (Server::new(""), Team::new(3, &config));
    let spread = conclude(team.start(&server.url(), ""))["test_error"].as_f64().unwrap();
    let alone = Builder::from_config(config).run().unwrap().summary().metrics.test_error.unwrap();
    assert!((spread - alone).abs() < 0.01 && alone < 0.2, "{spread} against {alone}");
}

#[test]
#[ignore = "needs nats-server"]
fn a_model_of_five_megabytes_trains() {
    let large = &format!("{LARGE}; training.updates=200");
    let (server, team) = (Server::new(""), Team::new(2, &config(large)));
    let summary = conclude(team.start(&server.url(), "--out result"));
    assert!(
        std::fs::metadata(team.shell.path("result/model.safetensors")).unwrap().len() > 5_000_000
    );
    assert!(
        summary["cluster"]["network_bytes"].as_u64().unwrap() > 200 * 5_000_000 / 2,
        "{summary}"
    );
    let start = run(&format!("{large}; training.updates=0")).summary().metrics.objective.unwrap();
    assert!(
        summary["objective"].as_f64().unwrap() < start / 2.0 && summary["lapses"] == 0,
        "{summary}"
    );
}

#[test]
#[ignore = "needs nats-server"]
fn each_worker_opens_only_its_own_files_and_all_agree_on_classes_and_scaling() {
    // Each site has one class, and a feature with its own mean. The other feature is noise.
    let site = |node: usize| {
        (0..20)
            .map(|row| format!("{},{},c{node}\n", 10 * node + row % 3, row % 2))
            .collect::<String>()
    };
    let settings = "topology.kind=line; topology.nodes=3; data.test_fraction=0; model.l1=0.02; training.updates=12000";
    let (server, team) = (Server::new(""), Team::new(3, &config(settings)));
    for node in 0..3 {
        for folder in ["all".into(), format!("own-{node}")] {
            team.shell
                .write(&format!("{folder}/{node}.csv"), &format!("x,noise,label\n{}", site(node)));
        }
    }
    let summary =
        conclude(team.start(
            &server.url(),
            "--out result --trace trace-{} --set data.path=own-{}/{node}.csv",
        ));
    let alone = team.shell.json("run run.toml --json --out alone --set data.path=all/{node}.csv");
    let [spread, alone] = [&summary, &alone].map(|summary| summary["objective"].as_f64().unwrap());
    assert!(
        (spread / alone - 1.0).abs() < 0.02 && summary["train_rows"] == 60,
        "{spread} against {alone}"
    );
    let model = meshgrad::TrainedModel::load(team.shell.path("result")).unwrap();
    let predictions = model
        .predict(meshgrad::ndarray::array![[1.0, 0.0], [11.0, 0.0], [21.0, 0.0]].view())
        .unwrap();
    assert_eq!(predictions.labels().unwrap(), ["c0", "c1", "c2"]);
    assert_eq!(model.weight().unwrap().column(1).to_vec(), [0.0; 3]);
    team.shell.refuses("replay trace-0 trace-1 trace-2", 2, "the order of the updates is sound");
}

#[test]
#[ignore = "needs nats-server"]
fn two_runs_share_a_server_from_the_builder_and_each_keeps_its_own_mean() {
    let server = Server::new("");
    let case = |seed| {
        format!("{SMALL}; seed={seed}; training.average_probability=1; training.updates=3000")
    };
    // As a subject, the first name would match the second.
    let start = |(seed, name, worker)| {
        let builder = Builder::from_config(config(&format!("{}; cluster.name={name}", case(seed))));
        let builder = builder.nats([server.url()], worker, 2).threads(2);
        (seed, std::thread::spawn(|| builder.run().unwrap()))
    };
    for (seed, worker) in [(1, "a.*", 0), (1, "a.*", 1), (2, "a.b", 0), (2, "a.b", 1)].map(start) {
        let (outcome, start) =
            (worker.join().unwrap(), run(&format!("{}; training.updates=0", case(seed))));
        assert!(
            crate::rig::largest_difference(
                &parameters(outcome.model()),
                &parameters(start.model())
            ) < 1e-6
        );
        assert!(
            outcome.summary().metrics.consensus_distance < 1e-4
                && outcome.summary().warnings.is_empty()
        );
    }
}

#[test]
#[ignore = "needs nats-server"]
fn every_algorithm_and_compression_works_across_workers() {
    let server = Server::new("");
    let cases = [
        "corrected; training.compression=int8",
        "pairwise; faults.drop=0.05",
        "push",
        "synchronous",
        "local",
    ];
    let teams = cases
        .map(|case| format!("{SMALL}; training.updates=4000; training.algorithm={case}"))
        .map(|case| (Team::new(2, &config(&case)), case));
    let started: Vec<_> = (0..)
        .zip(&teams)
        .map(|(at, (team, _))| team.start(&server.url(), &format!("--set cluster.name=run{at}")))
        .collect();
    for ((_, case), workers) in teams.iter().zip(started) {
        let (spread, alone) = (
            conclude(workers)["objective"].as_f64().unwrap(),
            run(case).summary().metrics.objective.unwrap(),
        );
        assert!((spread / alone - 1.0).abs() < 0.1, "{case}: {spread} against {alone}");
    }
}

#[cfg(unix)]
#[test]
#[ignore = "needs nats-server"]
fn misfits_are_refused_by_name_and_junk_is_counted_while_the_run_goes_on() {
    let endless =
        config(&format!("{SMALL}; training.updates=unlimited; wake.slot=1ms; cluster.timeout=4s"));
    let (server, team) = (Server::new(""), Team::new(2, &endless));
    let mut workers = team.start(&server.url(), "");
    workers[0].await_log("Metrics", 2);
    let mut lone = Process::start(&mut team.command(0, &server.url(), "--set cluster.name=other"));
    lone.await_log("threads", 1);
    let other = Process::start(&mut team.command(
        1,
        &server.url(),
        "--set cluster.name=other --set model.l2=0.5",
    ));
    other.finish().assert_refused(2, "`model.l2` is 0.5 here and 0.0 there");
    Process::start(&mut team.command(1, &server.url(), ""))
        .finish()
        .assert_refused(2, "another process is worker 1");

    let header = |version: u8| [&b"MESH"[..], &[version], &[0; 37]].concat();
    for junk in [&b"junk"[..], &header(2), &header(1)] {
        server.publish("all", junk);
    }
    workers.iter_mut().for_each(|worker| worker.await_log("uses wire version 1", 1));
    workers.iter().for_each(|worker| worker.signal("INT"));
    let summary = conclude(workers);
    assert_eq!(
        (&summary["cluster"]["malformed_messages"], &summary["cluster"]["absent"]),
        (&json!(6), &json!([]))
    );
}

#[test]
#[ignore = "needs nats-server"]
fn a_worker_that_meets_wire_version_1_leaves_and_tells_the_other_its_own() {
    let (server, team) = (Server::new(""), Team::new(2, &config(SMALL)));
    let mut waiting = Process::start(&mut team.command(0, &server.url(), ""));
    waiting.await_log("threads", 1);
    // Version 1 names a mismatch if a message has the magic and is as long as its own header.
    let header = [&b"MESH\x01"[..], &[0; 37]].concat();
    let both =
        [&b"SUB meshgrad.default.all 1\r\nPUB meshgrad.default.all 42\r\n"[..], &header].concat();
    let mut heard = server.say(&both).split(b'\n').map(Result::unwrap);
    waiting.finish().assert_refused(2, "another worker uses wire version 1, and this one 3");
    let mut length = 0;
    assert!(heard.any(|line| {
        let size = String::from_utf8_lossy(&line).trim().rsplit(' ').next().unwrap().parse();
        std::mem::replace(&mut length, size.unwrap_or(0)) >= header.len()
            && line.starts_with(b"MESH\x03\0")
    }));
}

#[test]
#[ignore = "needs nats-server"]
fn divergence_ends_every_worker() {
    let (server, team) = (
        Server::new(""),
        Team::new(2, &config(&format!("{SMALL}; model.kind=lasso; training.step_size=1e6"))),
    );
    team.start(&server.url(), "")
        .into_iter()
        .for_each(|worker| worker.finish().assert_refused(1, "diverged"));
}
