//! Collects what a network needs, and starts it.

use std::path::{Path, PathBuf};

use crossbeam_channel::Sender;

use super::checkpoint::{self, Checkpoint};
use super::launch::{Plan, launch};
use super::{Network, Outcome};
use crate::trace::Entry;
use crate::{Config, Error, Result};

/// Sets up a [`Network`]. Settings are checked when it starts.
#[derive(Default)]
#[must_use = "a builder does nothing until it is started"]
pub struct Builder {
    plan: Plan,
}

impl Builder {
    /// Starts from a config.
    pub fn from_config(config: Config) -> Self {
        Self { plan: Plan { config, ..Plan::default() } }
    }

    /// Starts from the checkpoint in `dir`, with the settings stored in it. New checkpoints go there too.
    pub fn from_checkpoint(dir: impl AsRef<Path>) -> Result<Self> {
        let dir = dir.as_ref();
        let saved = Checkpoint::read(dir)?;
        let config = saved
            .config
            .parse()
            .map_err(|error: Error| error.at(dir.join(checkpoint::FILE_NAME).display()))?;
        Ok(Self {
            plan: Plan {
                config,
                checkpoint_dir: Some(dir.into()),
                resume: Some(saved),
                ..Plan::default()
            },
        })
    }

    /// Overrides one setting, as [`Config::set`] does.
    pub fn set(mut self, assignment: &str) -> Result<Self> {
        self.plan.config.set(assignment)?;
        Ok(self)
    }

    /// Streams every update to a trace file.
    pub fn trace(mut self, path: impl Into<PathBuf>) -> Self {
        self.plan.trace = Some(path.into());
        self
    }

    /// Where checkpoints go, unless `checkpoint.dir` says otherwise. One is written on
    /// [`Network::checkpoint`], on [`Network::stop`], and every `checkpoint.every`.
    pub fn checkpoint_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.plan.checkpoint_dir = Some(dir.into());
        self
    }

    /// Whether an earlier run's trace or checkpoint may be replaced. By default that is an error.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.plan.overwrite = overwrite;
        self
    }

    /// Starts the network paused, so that a subscriber misses nothing.
    pub fn paused(mut self) -> Self {
        self.plan.paused = true;
        self
    }

    /// Sends every update to `sink`, which must keep reading until it is disconnected.
    pub(crate) fn journal(mut self, sink: Sender<Entry>) -> Self {
        self.plan.journal = Some(sink);
        self
    }

    /// Loads the graph and the data, which blocks, and starts training on threads of its own.
    pub fn start(self) -> Result<Network> {
        launch(self.plan)
    }

    /// Trains to the end, blocking this thread.
    pub fn run(mut self) -> Result<Outcome> {
        self.plan.paused = false;
        self.start()?.wait().blocking()
    }
}
