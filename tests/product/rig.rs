//! Short ways to set up and run what the tests look at.

use std::path::{Path, PathBuf};

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use meshgrad::{Builder, Config, Outcome};

pub const ENGINES: [&str; 4] = [
    "runtime.engine=simulator",
    "runtime.threads=1",
    "runtime.threads=2",
    "runtime.threads=2; runtime.delivery=mailbox",
];

/// The default config with overrides, which are set apart by semicolons.
pub fn config(overrides: &str) -> Config {
    let mut config = Config::default();
    overrides
        .split(';')
        .filter(|part| !part.trim().is_empty())
        .for_each(|part| config.set(part).unwrap());
    config
}

pub fn builder(overrides: &str) -> Builder {
    Builder::from_config(config(overrides))
}

pub fn run(overrides: &str) -> Outcome {
    builder(overrides).run().unwrap_or_else(|error| panic!("{overrides}: {error}"))
}

/// A linear model's weights, and then its biases.
pub fn parameters(model: &meshgrad::TrainedModel) -> Vec<f32> {
    model.weight().unwrap().into_iter().chain(model.bias().unwrap()).collect()
}

pub fn largest_difference(a: &[f32], b: &[f32]) -> f32 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).max_by(f32::total_cmp).unwrap()
}

/// This deadline is far off: it only turns a hang into a failure.
const DEADLINE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(2);

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < DEADLINE, "still waiting until {what}");
        std::thread::sleep(POLL);
    }
}

pub const HEART_OPTIMUM: f64 = 0.369596;

/// Overrides for the logistic model on heart_scale that [`HEART_OPTIMUM`] belongs to.
pub fn heart() -> String {
    format!("{}; model.kind=logistic; model.l2=0.01", whole_table("heart_scale"))
}

/// The shipped Fashion-MNIST config, with the files where they are here.
pub fn fashion() -> Config {
    let mut config =
        Config::load(concat!(env!("CARGO_MANIFEST_DIR"), "/configs/fashion-mnist.toml")).unwrap();
    let files = [
        ("path", "train-images-idx3"),
        ("labels", "train-labels-idx1"),
        ("test_path", "t10k-images-idx3"),
        ("test_labels", "t10k-labels-idx1"),
    ];
    for (key, name) in files {
        let path = real_file("MESHGRAD_FASHION", &format!("{name}-ubyte.gz"));
        config.set(&format!("data.{key}={}", path.display())).unwrap();
    }
    config
}

/// A file under the folder that an environment variable names.
pub fn real_file(variable: &str, name: &str) -> PathBuf {
    Path::new(&std::env::var_os(variable).unwrap_or_else(|| panic!("set {variable}"))).join(name)
}

/// Overrides that train on all rows of a public table, unscaled.
pub fn whole_table(name: &str) -> String {
    let path = real_file("MESHGRAD_DATA", &format!("tables/{name}"));
    format!("data.path={}; data.test_fraction=0; data.scale=none", path.display())
}

/// The `meshgrad` command, run in a scratch folder of its own.
pub struct Shell(tempfile::TempDir);

pub struct Ran {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Shell {
    /// The folder starts with an empty `empty.toml`.
    pub fn new() -> Self {
        let shell = Self(tempfile::tempdir().unwrap());
        shell.write("empty.toml", "");
        shell
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The arguments are set apart by spaces.
    pub fn command(&self, arguments: &str) -> std::process::Command {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_meshgrad"));
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path())
            .env_remove("RUST_LOG");
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        self.command(arguments).output().unwrap().into()
    }

    /// Starts the command in the background.
    pub fn spawn(&self, arguments: &str) -> Process {
        Process::start(&mut self.command(arguments))
    }

    /// Runs a command that must fail with `status`, and say `cause`.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, status: i32, cause: &str) {
        self.run(arguments).assert_refused(status, cause);
    }

    /// Runs a command that must succeed, and reads what it prints as JSON.
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        self.run(arguments).json()
    }
}

impl Ran {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.status, 0, "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn assert_refused(&self, status: i32, cause: &str) {
        assert!(
            self.status == status && self.stderr.contains(cause),
            "{cause}: status {}, {}",
            self.status,
            self.stderr
        );
    }
}

/// A process that is killed when this is dropped, so that a failed test leaves none behind.
pub struct Process {
    child: Child,
    /// Files, since a pipe that nobody reads would stall the process.
    streams: [tempfile::NamedTempFile; 2],
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let streams = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let [out, log] = streams.each_ref().map(|file| file.reopen().unwrap());
        let child = command.stdin(Stdio::null()).stdout(out).stderr(log).spawn();
        Self { child: child.unwrap_or_else(|cause| panic!("{command:?}: {cause}")), streams }
    }

    /// Its stderr so far.
    pub fn log(&self) -> String {
        self.stream(1)
    }

    /// Waits until its stderr has `text` so many times.
    #[track_caller]
    pub fn await_log(&mut self, text: &str, times: usize) {
        eventually(text, || {
            let ended = self.child.try_wait().unwrap().is_some();
            let found = self.log().matches(text).count() >= times;
            assert!(found || !ended, "it ended without {text:?}: {}", self.log());
            found
        });
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Waits for so many more snapshots, which it logs with `RUST_LOG=debug`.
    #[track_caller]
    pub fn await_snapshots(&mut self, more: usize) {
        self.await_log("Metrics {", self.log().matches("Metrics {").count() + more);
    }

    /// Its exit status if it has ended, which is -1 if a signal did that.
    pub fn status(&mut self) -> Option<i32> {
        Some(self.child.try_wait().unwrap()?.code().unwrap_or(-1))
    }

    #[track_caller]
    pub fn finish(self) -> Ran {
        self.finish_within(DEADLINE)
    }

    #[track_caller]
    pub fn finish_within(mut self, limit: Duration) -> Ran {
        let began = Instant::now();
        loop {
            if let Some(status) = self.status() {
                return Ran { status, stdout: self.stream(0), stderr: self.log() };
            }
            assert!(began.elapsed() < limit, "it does not end: {}", self.log());
            std::thread::sleep(POLL);
        }
    }

    fn stream(&self, which: usize) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.streams[which]).unwrap()).into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            status: output.status.code().unwrap_or(-1),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }
}

/// With this for `checkpoint_every`, a run writes one at its end alone.
pub const HOUR: std::time::Duration = std::time::Duration::from_secs(3600);
