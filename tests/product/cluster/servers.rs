//! Real NATS servers on loopback, and workers that use them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::Value;

use crate::rig::{Process, Shell, eventually};

pub struct Server {
    pub port: u16,
    arguments: String,
    process: Option<Process>,
    settings: Option<tempfile::NamedTempFile>,
}

impl Server {
    /// A server on a free port, with further arguments set apart by spaces.
    pub fn new(arguments: &str) -> Self {
        Self::on(free_port(), arguments)
    }

    pub fn on(port: u16, arguments: &str) -> Self {
        let mut server = Self { port, arguments: arguments.into(), process: None, settings: None };
        server.start();
        server
    }

    /// A server with this text as its config file.
    pub fn configured(settings: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, settings).unwrap();
        let mut server = Self::new(&format!("-c {}", file.path().display()));
        server.settings = Some(file);
        server
    }

    pub fn reconfigure(&self, settings: &str) {
        std::fs::write(self.settings.as_ref().unwrap(), settings).unwrap();
        self.signal("HUP");
    }

    /// Three servers that pass messages among them.
    pub fn trio(arguments: &str) -> [Self; 3] {
        let urls = [(); 3].map(|()| format!("nats://127.0.0.1:{}", free_port()));
        let routes = urls.join(",");
        let mut trio = urls.map(|own| {
            Self::new(&format!("--cluster_name trio --cluster {own} --routes {routes} {arguments}"))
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

    pub fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    pub fn log(&self) -> String {
        self.process.as_ref().unwrap().log()
    }

    /// Publishes to one worker of the default run, or to `all`, and waits until the server has it.
    pub fn publish(&self, to: &str, payload: &[u8]) {
        let head = format!("PUB meshgrad.default.{to} {}\r\n", payload.len());
        self.say(&[head.as_bytes(), payload].concat());
    }

    /// Sends one command of the NATS protocol, and returns what comes after the server has taken it.
    pub fn say(&self, command: &[u8]) -> BufReader<TcpStream> {
        let mut socket = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        socket.write_all(&[b"CONNECT {}\r\n", command, b"\r\nPING\r\n"].concat()).unwrap();
        let mut reader = BufReader::new(socket);
        assert!(reader.by_ref().split(b'\n').any(|line| line.unwrap() == b"PONG\r"));
        reader
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }
}

/// A port below those that systems hand out, so that nothing takes it while its server is down.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || std::process::id() % 100 * 100 + TRIED.fetch_add(1, Ordering::Relaxed);
    let mut ports = std::iter::repeat_with(|| (20_000 + next() % 10_000) as u16);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// Makes an authority, and a certificate for 127.0.0.1 with its key. Returns the three paths.
pub fn make_certificates(shell: &Shell) -> [String; 3] {
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    let leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    for (name, more) in [("ca", ""), ("leaf", leaf)] {
        let arguments = format!("{new} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}");
        let mut openssl = Command::new("openssl");
        let made =
            Process::start(openssl.args(arguments.split_whitespace()).current_dir(shell.path("")))
                .finish();
        assert_eq!(made.status, 0, "{}", made.stderr);
    }
    ["ca.pem", "leaf.pem", "leaf.key"].map(|name| shell.path(name).display().to_string())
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

    /// Resumes a worker from its checkpoint in `result`.
    pub fn resume(&self, worker: u32, more: &str) -> Process {
        let mut command =
            self.shell.command(&format!("resume result/checkpoint-{worker}.bin --json {more}"));
        Process::start(command.env("RUST_LOG", "debug"))
    }

    #[track_caller]
    pub fn await_checkpoint(&self, worker: u32) {
        let path = self.shell.path(&format!("result/checkpoint-{worker}.bin"));
        eventually("there is a checkpoint", || path.exists());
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
