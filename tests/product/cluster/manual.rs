//! The commands in the deployment page, as they are written there.

use std::process::Command;

use super::servers::{Server, free_port};
use crate::rig::{Process, Shell, eventually};

const PAGE: &str = include_str!("../../../docs/reference/deployment.md");

/// Runs `script` in the folder of `shell`, with this build of the command first on the path.
fn sh(shell: &Shell, script: &str) -> Process {
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_meshgrad"));
    let path = format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut sh = Command::new("sh");
    Process::start(sh.args(["-c", script]).current_dir(shell.path("")).env("PATH", path))
}

#[test]
#[ignore = "needs nats-server"]
fn the_first_example_works_even_if_the_server_comes_last() {
    let example = PAGE.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let (servers, workers): (Vec<_>, Vec<_>) =
        example.lines().partition(|line| line.starts_with("nats-server"));
    assert_eq!(servers, ["nats-server -a 127.0.0.1 &"]);
    let (shell, port) = (Shell::new(), free_port());
    let script = workers.join("\n").replace("4222", &port.to_string());
    let mut running = sh(&shell, &format!("set -e\n{script}\nwait"));
    running.await_log("waiting up to 30s for NATS", 3);
    let _server = Server::on(port, "");
    let ran = running.finish();
    assert!(ran.status == 0 && !ran.stderr.contains("\nerror: "), "{}", ran.stderr);
    assert!(shell.read("results/summary.json").contains("\"absent\": []"));
}

#[test]
#[ignore = "needs nats-server"]
fn the_units_command_starts_a_worker_and_resumes_it_after_a_stop() {
    let (shell, server) = (Shell::new(), Server::new(""));
    shell.write("net.toml", &crate::rig::config(super::PACED).to_toml());
    let command = PAGE.split("ExecStart=/bin/sh -c '").nth(1).unwrap().split('\'').next().unwrap();
    let command = command.replace("\\\n", " ").replace("/etc/meshgrad/", "");
    let command = "export RUST_LOG=debug; ".to_owned()
        + &command.replace("tls://nats.example.com:4222", &server.url());
    let summaries = [(); 2].map(|()| {
        let mut workers = ["0", "1", "2"].map(|index| sh(&shell, &command.replace("%i", index)));
        workers[0].await_snapshots(2);
        workers.iter().for_each(|worker| worker.signal("TERM"));
        eventually("all end", || workers.iter_mut().all(|worker| worker.status().is_some()));
        assert_eq!(workers.map(|worker| worker.finish().status), [0; 3]);
        serde_json::from_str::<meshgrad::Summary>(&shell.read("results/summary.json")).unwrap()
    });
    assert_eq!(summaries[0].run_id, summaries[1].run_id);
    assert!(summaries[0].metrics.updates < summaries[1].metrics.updates);
}
