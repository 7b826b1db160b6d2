//! Collects what a network needs, and starts it.

mod faults;
mod inputs;
mod settings;
#[cfg(feature = "peers")]
mod site;
mod stream;
mod topology;

use std::path::{Path, PathBuf};

#[cfg(feature = "nats")]
use crate::cluster::join;
use crate::runtime::checkpoint::{self, Checkpoint};
use crate::runtime::launch::{Listener, Plan, launch};
use crate::runtime::{Network, Outcome};
use crate::{Config, Result, Task};
pub use faults::Faults;
pub(crate) use inputs::Inputs;
pub use topology::Topology;

/// Sets up a [`Network`]. Settings are checked when it starts.
///
/// ```
/// use meshgrad::ndarray::array;
/// use meshgrad::{ModelKind, Network, Topology};
///
/// let outcome = Network::builder()
///     .topology(Topology::line(2))
///     .model(ModelKind::Logistic)
///     .data(array![[1.0], [2.0], [8.0], [9.0]], array![0.0, 0.0, 1.0, 1.0])
///     .test_data(array![[3.0], [7.0]], array![0.0, 1.0])
///     .updates(2_000)
///     .run()?;
/// assert_eq!(outcome.summary().metrics.test_error, Some(0.0));
/// # Ok::<(), meshgrad::Error>(())
/// ```
#[derive(Default)]
#[must_use = "a builder does nothing until it is started"]
pub struct Builder {
    plan: Plan,
    inputs: Inputs,
    #[cfg(feature = "peers")]
    site: site::Extras,
}

impl Network {
    /// A builder with the default settings.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Starts from a config.
    pub fn from_config(config: Config) -> Self {
        Self { plan: Plan { config, ..Plan::default() }, ..Self::default() }
    }

    /// Starts from the checkpoint in a folder, with the settings stored in it. New checkpoints go
    /// there too. Where several workers share the folder, name the file.
    pub fn from_checkpoint(path: impl AsRef<Path>) -> Result<Self> {
        let path = checkpoint::locate(path.as_ref())?;
        let saved = Checkpoint::read(&path)?;
        let config =
            Config::from_stored(&saved.config).map_err(|error| error.at(path.display()))?;
        let (checkpoint_dir, rank) = (path.parent().map(PathBuf::from), saved.rank.clone());
        let plan = Plan { config, checkpoint_dir, rank, resume: Some(saved), ..Plan::default() };
        Ok(Self { plan, ..Self::default() })
    }

    /// Hosts share `worker`, counted from 0, of a network that `workers` processes run together.
    /// They find each other through any of the NATS `servers`, and take credentials from the
    /// environment. [`start`](Self::start) then waits for a server and then for the others, each for up to `cluster.wait`.
    #[cfg(feature = "nats")]
    pub fn nats(
        mut self,
        servers: impl IntoIterator<Item = impl Into<String>>,
        worker: u32,
        workers: u32,
    ) -> Self {
        let servers = servers.into_iter().map(Into::into).collect();
        self.plan.rank = Some(crate::runtime::Rank { servers, worker, workers });
        self
    }

    /// Overrides one setting, as [`Config::set`] does.
    pub fn set(mut self, assignment: &str) -> Result<Self> {
        self.plan.config.set(assignment)?;
        Ok(self)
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

    pub(crate) fn listener(mut self, listener: impl Listener + 'static) -> Self {
        self.plan.listener = Some(Box::new(listener));
        self
    }

    /// Loads the graph and the data, which blocks, and starts training on threads of its own.
    pub fn start(mut self) -> Result<Network> {
        if self.plan.config.sweep.is_some() {
            log::warn!(
                "this is one run, without the values in `[sweep]`; `meshgrad sweep` tries those"
            );
        }
        self.settle_stream()?;
        self.plan.supply = self.inputs.into_supply();
        if let Some(rank) = &mut self.plan.rank {
            self.plan.transport = Some(join(rank, &self.plan.config, self.plan.resume.as_ref())?);
        }
        launch(self.plan)
    }

    fn settle_stream(&mut self) -> Result<()> {
        if let Some((_, task)) = self.inputs.stream {
            self.prepare_stream(task)?;
            self.suit_a_service(task == Task::Regression);
        }
        Ok(())
    }

    /// Like [`start`](Self::start), but keeps its checkpoints in `dir`, and goes on from the one
    /// that is there, if any. This is how a service restarts without losing its model.
    ///
    /// A checkpoint is refused, and left as it is, if it is damaged or if the data, the graph or
    /// another setting that shapes the saved state differs from this builder's.
    pub fn start_or_resume(mut self, dir: impl Into<PathBuf>) -> Result<Network> {
        let dir = dir.into();
        let path = checkpoint::path(&dir, self.plan.rank.as_ref());
        self.plan.resume = Checkpoint::find(&path)?;
        if let Some(saved) = &self.plan.resume {
            let stored = Config::from_stored(&saved.config);
            self.plan.config.inherit(&stored.map_err(|error| error.at(path.display()))?)?;
        }
        self.plan.config.checkpoint.dir = None;
        self.checkpoint_dir(dir).start()
    }

    /// Trains to the end, blocking this thread.
    pub fn run(mut self) -> Result<Outcome> {
        #[cfg(feature = "peers")]
        if self.plan.config.peer.is_some() {
            return self.start_site()?.wait().blocking();
        }
        self.plan.paused = false;
        self.start()?.wait().blocking()
    }
}

#[cfg(not(feature = "nats"))]
fn join(
    _: &mut crate::runtime::Rank,
    _: &Config,
    _: Option<&Checkpoint>,
) -> Result<std::sync::Arc<dyn crate::runtime::Transport>> {
    Err(crate::Error::config("the checkpoint is a worker's, and needs meshgrad's `nats` feature"))
}
