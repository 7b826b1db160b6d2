//! Short ways to set up and run what the tests look at.

use std::path::{Path, PathBuf};

use meshgrad::{Builder, Config, Outcome};

pub const ENGINES: [&str; 3] =
    ["runtime.engine=simulator", "runtime.threads=1", "runtime.threads=2"];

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
#[cfg(feature = "cli")]
pub struct Shell(tempfile::TempDir);

#[cfg(feature = "cli")]
pub struct Ran {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

#[cfg(feature = "cli")]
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

    /// Runs a command that must succeed, and reads what it prints as JSON.
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        let ran = self.run(arguments);
        assert_eq!(ran.status, 0, "{arguments}: {}", ran.stderr);
        serde_json::from_str(&ran.stdout).unwrap()
    }
}

#[cfg(feature = "cli")]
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
