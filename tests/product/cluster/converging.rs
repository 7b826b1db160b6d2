//! Workers that are given no training settings reach the optimum together, and say so.

use serde_json::{Value, json};

use super::servers::{Server, Team, conclude};
use crate::rig::{HEART_OPTIMUM, Process, config, heart};

#[track_caller]
fn assert_converged(summary: &Value, optimum: f64) {
    let ending = [&summary["converged"], &summary["stopped_by"], &summary["cluster"]["absent"]];
    assert_eq!(ending, [&json!(true), &json!("converged"), &json!([])], "{summary}");
    assert!((summary["objective"].as_f64().unwrap() / optimum - 1.0).abs() < 1.1e-3, "{summary}");
}

#[test]
#[ignore = "needs nats-server and MESHGRAD_DATA"]
fn three_workers_converge_on_heart_scale() {
    let (server, team) = (Server::new(""), Team::new(3, &config(&heart())));
    assert_converged(&conclude(team.start(&server.url(), "")), HEART_OPTIMUM);
}

#[test]
#[ignore = "needs nats-server"]
fn workers_with_their_own_files_converge_though_one_is_killed_and_returns() {
    let (server, team) = (Server::new(""), Team::new(3, &config("")));
    let settings = "topology = { kind = 'ring', nodes = 6 }\nmodel = { kind = 'logistic', l2 = 0.01 }\n\
                    data = { path = 'site-{node}.csv', test_fraction = 0 }\n";
    team.shell.write("run.toml", settings);
    for node in 0..6 {
        let row = |row: usize| {
            let (x, y) = (node + row % 5, (7 * row + node) % 11);
            format!("{x},{},{}\n", 100 * y, ["no", "yes"][usize::from(x + y + row % 7 > 12)])
        };
        team.shell.write(
            &format!("site-{node}.csv"),
            &format!("x,y,label\n{}", (0..40).map(row).collect::<String>()),
        );
    }
    let pooled = team.shell.json("run run.toml --json --set training.tolerance=1e-5");

    // The others must not give it up and converge without it before it is back.
    let paced =
        "--out result --set wake.slot=200us --set checkpoint.every=20ms --set cluster.timeout=8s";
    let mut workers: Vec<Process> = team.start(&server.url(), paced);
    team.await_checkpoint(2);
    drop(workers.pop());
    workers.push(team.resume(2, ""));
    assert_converged(&conclude(workers), pooled["objective"].as_f64().unwrap());
}

#[test]
#[ignore = "needs nats-server"]
fn workers_learn_from_more_rows_between_averages_than_one_process() {
    let settings = "topology.nodes=8; data.features=100; data.rows_per_node=1000; \
                    training.algorithm=auto; training.updates=100";
    let (server, team) = (Server::new(""), Team::new(2, &config(settings)));
    conclude(team.start(&server.url(), "--out workers"));
    // Its links acknowledge messages too, so only the traffic differs.
    team.shell.json("run run.toml --json --set faults.drop=0.01 --out process");
    let [workers, process] = ["workers", "process"].map(|folder| {
        let chosen: toml::Table =
            team.shell.read(&format!("{folder}/config.toml")).parse().unwrap();
        let averaging = chosen["training"]["average_probability"].as_float().unwrap();
        let batch = chosen["training"]["batch_size"].as_integer().unwrap();
        batch as f64 * (1.0 - averaging) / averaging
    });
    assert!(workers >= 4.0 * process, "{workers} and {process} rows an average");
}

#[test]
#[ignore = "needs nats-server"]
fn the_second_releases_workers_resume_and_converge() {
    let (server, shell) = (super::servers::Server::new(""), crate::rig::Shell::new());
    let resume = |worker: u32| {
        let file = format!("checkpoint-{worker}.bin");
        let fixture = crate::release::second::fixture(&format!("workers/{file}"));
        std::fs::copy(fixture, shell.path(&file)).unwrap();
        let more =
            format!("--nats {} --worker {worker}/2 --set training.updates=auto", server.url());
        shell.spawn(&format!("resume {file} --json {more}"))
    };
    let summary = super::servers::conclude(vec![resume(0), resume(1)]);
    assert_eq!(summary["converged"], true);
    assert!(summary["objective"].as_f64().unwrap() < 0.134462, "{summary}");
}
