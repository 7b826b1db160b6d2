//! The arguments by which commands take a config.

use std::path::{Path, PathBuf};

use meshgrad::Config;

#[derive(clap::Args)]
pub struct Settings {
    /// A TOML config; an empty file is the paper's setting
    pub config: PathBuf,
    #[command(flatten)]
    pub overrides: Overrides,
}

#[derive(clap::Args)]
pub struct Overrides {
    /// Override a key, such as --set topology.kind=ring; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub assignments: Vec<String>,
}

impl Settings {
    pub fn load(&self) -> meshgrad::Result<Config> {
        self.overrides.load(Some(&self.config))
    }
}

impl Overrides {
    /// The config at `path`, or the default one, with these overrides.
    pub fn load(&self, path: Option<&Path>) -> meshgrad::Result<Config> {
        let mut config = path.map_or_else(|| Ok(Config::default()), Config::load)?;
        self.assignments.iter().try_for_each(|assignment| config.set(assignment))?;
        Ok(config)
    }
}
