//! Real NATS servers on loopback, and workers that use them.

use std::net::TcpListener;
use std::process::Command;

use serde_json::Value;

use crate::rig::{Process, Shell};

pub struct Server {
    pub port: u16,
    arguments: String,
    process: Option<Process>,
}

impl Server {
    /// A server on a free port, with further arguments set apart by spaces.
    pub fn new(arguments: &str) -> Self {
        let mut server = Self { port: free_port(), arguments: arguments.into(), process: None };
        server.start();
        server
    }

    /// Three servers that pass messages among them.
    pub fn trio() -> [Self; 3] {
        let urls = [(); 3].map(|()| format!("nats://127.0.0.1:{}", free_port()));
        let routes = urls.join(",");
        let mut trio = urls.map(|own| {
            Self::new(&format!("--cluster_name trio --cluster {own} --routes {routes}"))
        });
        trio.iter_mut()
            .flat_map(|server| &mut server.process)
            .for_each(|server| server.await_log("Route connection created", 2));
        trio
    }

    pub fn start(&mut self) {
        let arguments = format!("-a 127.0.0.1 -p {} {}", self.port, self.arguments);
        let process =
            Process::start(Command::new("nats-server").args(arguments.split_whitespace()));
        self.process.insert(process).await_log("Server is ready", 1);
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// The workers of one run, which share a scratch folder with `run.toml` in it.
pub struct Team {
    pub shell: Shell,
    size: u32,
}

impl Team {
    pub fn new(size: u32, config: &meshgrad::Config) -> Self {
        let shell = Shell::new();
        shell.write("run.toml", &config.to_toml());
        Self { shell, size }
    }

    pub fn command(&self, worker: u32, url: &str, more: &str) -> Command {
        let mut command = self.shell.command(&format!(
            "run run.toml --json --nats {url} --worker {worker}/{} {more}",
            self.size
        ));
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("NATS_")) {
            command.env_remove(name);
        }
        command.env("RUST_LOG", "debug");
        command
    }

    /// Starts every worker, the last first. `{}` in `more` stands for its index.
    pub fn start(&self, url: &str, more: &str) -> Vec<Process> {
        let start = |worker: u32| {
            Process::start(&mut self.command(worker, url, &more.replace("{}", &worker.to_string())))
        };
        let mut workers: Vec<_> = (0..self.size).rev().map(start).collect();
        workers.reverse();
        workers
    }
}

/// Waits for workers that must all succeed and agree, and returns the first one's summary.
#[track_caller]
pub fn conclude(workers: Vec<Process>) -> Value {
    let mut summaries: Vec<_> = workers.into_iter().map(|worker| worker.finish().json()).collect();
    for summary in &summaries {
        assert_eq!(summary["consensus_distance"], summaries[0]["consensus_distance"]);
    }
    summaries.remove(0)
}
