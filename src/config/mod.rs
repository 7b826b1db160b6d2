//! Settings: read from TOML, overridden key by key, and checked once before a run starts.

mod choose;
mod defaults;
mod execution;
mod inputs;
mod membership;
mod parse;
mod peer;
mod released;
mod terms;

use std::path::Path;
use std::str::FromStr;

use meshgrad_base::setting::{Check, CountOr};
use meshgrad_formats::data::{DataConfig, NODE_PLACEHOLDER, ReadAhead};
use meshgrad_graph::TopologyConfig;
use meshgrad_learning::ModelConfig;
use serde::{Deserialize, Serialize};

use crate::engine::{self, FaultsConfig, RuntimeConfig};
use crate::node::{
    self, DefenseConfig, PrivacyConfig, ProtocolConfig, StreamConfig, TrainingConfig, WakeConfig,
};
use crate::{Error, Result};
pub(crate) use defaults::CHOSEN_KEYS;
pub(crate) use execution::{CheckpointConfig, ClusterConfig, SnapshotsConfig};
pub(crate) use membership::MembershipConfig;
use parse::Origin;
pub use peer::Neighbor;
pub(crate) use peer::{LONGEST_SITE_NAME, PeerConfig};
pub(crate) use terms::Terms;
pub(crate) use terms::dotted;

/// The settings of a run. The default is the paper's setting.
///
/// ```
/// let mut config: meshgrad::Config = "[topology]\nkind = 'ring'".parse()?;
/// config.set("training.updates=1000")?;
/// assert!(config.to_toml().contains("updates = 1000"));
/// # Ok::<(), meshgrad::Error>(())
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub(crate) seed: u64,
    pub(crate) topology: TopologyConfig,
    pub(crate) data: DataConfig,
    pub(crate) model: ModelConfig,
    pub(crate) training: TrainingConfig,
    pub(crate) wake: WakeConfig,
    pub(crate) runtime: RuntimeConfig,
    pub(crate) protocol: ProtocolConfig,
    pub(crate) faults: FaultsConfig,
    pub(crate) defense: DefenseConfig,
    pub(crate) privacy: Option<PrivacyConfig>,
    pub(crate) membership: MembershipConfig,
    pub(crate) snapshots: SnapshotsConfig,
    pub(crate) stream: StreamConfig,
    pub(crate) checkpoint: CheckpointConfig,
    pub(crate) cluster: ClusterConfig,
    pub(crate) peer: Option<PeerConfig>,
    /// Read by sweeps alone.
    pub(crate) sweep: Option<toml::Table>,
    #[serde(skip)]
    origin: Origin,
    #[serde(skip)]
    pub(crate) read_ahead: ReadAhead,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 1,
            topology: TopologyConfig::default(),
            data: DataConfig::default(),
            model: ModelConfig::default(),
            training: TrainingConfig::default(),
            wake: WakeConfig::default(),
            runtime: RuntimeConfig::default(),
            protocol: ProtocolConfig::default(),
            faults: FaultsConfig::default(),
            defense: DefenseConfig::default(),
            privacy: None,
            membership: MembershipConfig::default(),
            snapshots: SnapshotsConfig::default(),
            stream: StreamConfig::default(),
            checkpoint: CheckpointConfig::default(),
            cluster: ClusterConfig::default(),
            peer: None,
            sweep: None,
            origin: Origin::default(),
            read_ahead: ReadAhead::default(),
        }
    }
}

impl Config {
    /// Reads a TOML file. Paths in it are relative to the file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut config =
            parse::parse(&meshgrad_formats::source::read_text(path)?.text, Some(path.into()))?;
        config.rebase(&config.folder()?);
        Ok(config)
    }

    /// Overrides one key, given as `table.key=value`. The value is TOML, and text needs no quotes.
    /// A relative path is looked for in the working folder first, and then beside the config file.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        let hint = || Error::config("write it as key=value, such as training.updates=1000");
        let set = assignment.split_once('=').ok_or_else(hint).and_then(|(key, text)| {
            let (key, text) = (key.trim(), text.trim());
            let here = Path::new(
                text.trim_matches(['"', '\'']).split(NODE_PLACEHOLDER).next().unwrap_or(text),
            );
            let here = here.exists()
                || here.parent().is_some_and(Path::exists) && text.contains(NODE_PLACEHOLDER);
            // A name that looks like a number, such as a column called 2024, is still a name.
            let mut changed = parse::with_value(self, key, parse::loose_value(text))
                .or_else(|error| parse::with_value(self, key, text.into()).map_err(|_| error))?;
            changed.rebase(&if here { working_folder()? } else { self.folder()? });
            Ok(changed)
        });
        *self = set.map_err(|error| error.at(assignment))?;
        Ok(())
    }

    /// Every setting as TOML, defaults included, but for those that a run will choose from its data.
    pub fn to_toml(&self) -> String {
        // Only a path that is not Unicode or a number beyond 63 bits fails, and `check` refuses both.
        self.written().unwrap_or_default()
    }

    /// The neighbors that `[peer]` lists, if it makes this process a site.
    pub fn neighbors(&self) -> Option<&[Neighbor]> {
        Some(&self.peer.as_ref()?.neighbors)
    }

    /// Overrides one dotted key. Paths are relative to the config file.
    pub(crate) fn set_value(&mut self, key: &str, value: toml::Value) -> Result<()> {
        *self = parse::with_value(self, key, value)?;
        self.rebase(&self.folder()?);
        Ok(())
    }

    /// The same settings, with those filled in whose default follows from other settings.
    pub(crate) fn normalized(&self) -> Self {
        let mut config = Self { topology: self.topology.resolved(), sweep: None, ..self.clone() };
        let budget = self.training.budget().map_or_else(CountOr::default, CountOr::Count);
        config.training.updates.get_or_insert(budget);
        config.data.kind = Some(self.data.kind());
        config
    }

    /// Checks all that can be checked without the graph.
    pub(crate) fn check(&self) -> Result<()> {
        toml::to_string(self).map_err(|cause| {
            Error::config(format_args!("the settings cannot be stored: {cause}"))
        })?;
        let checks = [
            self.topology.check(),
            self.data.check(),
            self.model.check(),
            self.node_settings().check(),
            self.engine_settings().check(),
            self.membership.check(),
            self.checkpoint.check(),
            self.cluster.check(),
            self.peer.as_ref().map_or(Ok(()), PeerConfig::check),
        ];
        checks.into_iter().collect()
    }

    pub(crate) fn node_settings(&self) -> node::Settings {
        node::Settings {
            seed: self.seed,
            training: self.training.clone(),
            wake: self.wake.clone(),
            protocol: self.protocol.clone(),
            stream: self.stream.clone(),
            liars: self.faults.liars.clone(),
            defense: self.defense.clone(),
            privacy: self.privacy.clone(),
        }
    }

    pub(crate) fn engine_settings(&self) -> engine::Settings {
        engine::Settings { runtime: self.runtime.clone(), faults: self.faults.clone() }
    }

    /// Checks the settings that name nodes.
    pub(crate) fn check_nodes(&self, nodes: usize) -> Result<()> {
        self.wake.check_nodes(nodes)?;
        self.faults.check_nodes(nodes)?;
        self.membership.check_nodes(nodes)
    }

    /// Whether `key`, or any key in the table of that name, was written or set.
    pub(crate) fn spells_out(&self, key: &str) -> bool {
        let Origin { lines, overridden, .. } = &self.origin;
        lines.keys().any(|written| is_within(written, key))
            || overridden.iter().any(|set| is_within(set, key) || is_within(key, set))
    }

    /// Adds the file and line of the key that `error` is about.
    pub(crate) fn locate(&self, error: Error) -> Error {
        self.origin.locate(error)
    }

    fn folder(&self) -> Result<std::path::PathBuf> {
        let folder = self.origin.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        if folder.is_absolute() { Ok(folder.into()) } else { Ok(working_folder()?.join(folder)) }
    }

    fn rebase(&mut self, base: &Path) {
        self.topology.rebase(base);
        self.data.rebase(base);
        if let Some(peer) = &mut self.peer {
            peer.key = peer.key.take().map(|path| base.join(path));
        }
        self.model.start_from = self.model.start_from.take().map(|path| base.join(path));
        self.checkpoint.dir = self.checkpoint.dir.take().map(|dir| base.join(dir));
    }
}

/// Reads TOML text. Paths in it are relative to the working folder.
impl FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut config = parse::parse(text, None)?;
        config.rebase(&working_folder()?);
        Ok(config)
    }
}

/// Whether a dotted `key` is `table` or lies in it.
pub(crate) fn is_within(key: &str, table: &str) -> bool {
    key.strip_prefix(table).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn working_folder() -> Result<std::path::PathBuf> {
    std::env::current_dir()
        .map_err(|cause| Error::input(format_args!("cannot find the working folder: {cause}")))
}
