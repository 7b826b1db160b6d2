//! The settings that an engine follows, and the `[runtime]` table among them.

use meshgrad_base::setting::{Auto, Check, CountOr, require};
use serde::{Deserialize, Serialize};

use super::FaultsConfig;
use crate::Result;

/// Each thread keeps a batch of envelopes for every other one.
const MOST_THREADS: u64 = 1024;

#[derive(Clone)]
pub(crate) struct Settings {
    pub runtime: RuntimeConfig,
    pub faults: FaultsConfig,
}

impl Check for Settings {
    fn check(&self) -> Result<()> {
        self.runtime.check().and(self.faults.check())
    }
}

/// What drives the nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Engine {
    /// An actix actor for each node, on one or more threads.
    #[default]
    Actors,
    /// One seeded event queue in virtual time: the same config gives the same bits.
    Simulator,
}

/// How wakes and envelopes reach a node's actor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Delivery {
    #[default]
    Direct,
    Mailbox,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RuntimeConfig {
    pub engine: Engine,
    pub delivery: Delivery,
    pub threads: CountOr<Auto>,
    /// How often a node whose loss or sampler panicked is restarted before it only relays.
    pub restarts: u32,
}

impl Default for RuntimeConfig {
    fn default() -> Self {
        let (engine, delivery, threads) = Default::default();
        Self { engine, delivery, threads, restarts: 3 }
    }
}

impl RuntimeConfig {
    fn check(&self) -> Result<()> {
        let possible = (self.engine, self.delivery) != (Engine::Simulator, Delivery::Mailbox);
        let remedy = "\"direct\" with the simulator, which has no actors and so no mailboxes";
        require(possible, "runtime.delivery", "\"mailbox\"", remedy)?;
        let threads = self.threads.count().unwrap_or(1);
        let remedy = format_args!("1 to {MOST_THREADS}, or \"auto\"");
        require((1..=MOST_THREADS).contains(&threads), "runtime.threads", threads, remedy)
    }
}
