//! The small tables on how a run is carried out, from `[wake]` to `[cluster]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::setting::{Auto, CountOr, Span, require, require_time};

/// Rarer wakes would let slot counts overflow.
const RAREST_WAKE: f64 = 1e-9;

/// Each thread keeps a mail batch for every other one.
const MOST_THREADS: u64 = 1024;

/// A queue's memory is reserved when its node gets its first sample.
const LONGEST_QUEUE: usize = 1 << 20;

/// What a slot stands for when the wall clock does not pace it.
const NOMINAL_SLOT: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a list with one number a node")]
pub(crate) enum PerNode {
    All(f64),
    Each(Vec<f64>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct WakeConfig {
    /// The chance that a node wakes in a slot.
    pub probability: PerNode,
    /// The wall-clock length of a slot; free-running when absent.
    pub slot: Option<Span>,
}

impl Default for WakeConfig {
    fn default() -> Self {
        Self { probability: PerNode::All(0.05), slot: None }
    }
}

impl WakeConfig {
    fn listed(&self) -> &[f64] {
        match &self.probability {
            PerNode::All(probability) => std::slice::from_ref(probability),
            PerNode::Each(probabilities) => probabilities,
        }
    }

    pub fn mean(&self) -> f64 {
        self.listed().iter().sum::<f64>() / self.listed().len() as f64
    }

    /// A node beyond the list, which joined later, wakes at the mean rate.
    pub fn of(&self, node: u32) -> f64 {
        self.listed().get(node as usize).copied().unwrap_or_else(|| self.mean())
    }

    pub fn slot_length(&self) -> Duration {
        self.slot.map_or(NOMINAL_SLOT, |slot| slot.0)
    }

    pub(super) fn check(&self) -> Result<()> {
        require(!self.listed().is_empty(), "wake.probability", "empty", "a number, or one a node")?;
        for &probability in self.listed() {
            let remedy = format_args!("a probability from {RAREST_WAKE:e} to 1");
            require(
                (RAREST_WAKE..=1.0).contains(&probability),
                "wake.probability",
                probability,
                remedy,
            )?;
        }
        require_time("wake.slot", self.slot)
    }

    pub(super) fn check_nodes(&self, nodes: usize) -> Result<()> {
        let PerNode::Each(listed) = &self.probability else { return Ok(()) };
        require(
            listed.len() == nodes,
            "wake.probability",
            format_args!("a list of {} numbers", listed.len()),
            format_args!("one number, or one for each of the {nodes} nodes"),
        )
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RuntimeConfig {
    pub engine: Engine,
    pub threads: CountOr<Auto>,
    /// How often a node whose loss or sampler panicked is restarted before it only relays.
    pub restarts: u32,
}

impl Default for RuntimeConfig {
    fn default() -> Self {
        Self { engine: Engine::default(), threads: CountOr::default(), restarts: 3 }
    }
}

impl RuntimeConfig {
    pub(super) fn check(&self) -> Result<()> {
        let threads = self.threads.count().unwrap_or(1);
        let remedy = format_args!("1 to {MOST_THREADS}, or \"auto\"");
        require((1..=MOST_THREADS).contains(&threads), "runtime.threads", threads, remedy)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ProtocolConfig {
    /// Off is the unsafe baseline: averages overwrite whatever happened since they read.
    pub locking: bool,
}

impl Default for ProtocolConfig {
    fn default() -> Self {
        Self { locking: true }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SnapshotsConfig {
    /// Updates between snapshots. With 0, only the first and the last are taken.
    pub every: CountOr<Auto>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct StreamConfig {
    /// Samples that may wait for a node before a push is refused.
    pub queue: usize,
    /// The latest samples that a node keeps and goes on drawing from.
    pub window: usize,
}

impl Default for StreamConfig {
    fn default() -> Self {
        Self { queue: 1024, window: 4096 }
    }
}

impl StreamConfig {
    pub(super) fn check(&self) -> Result<()> {
        require(
            (1..=LONGEST_QUEUE).contains(&self.queue),
            "stream.queue",
            self.queue,
            format_args!("1 to {LONGEST_QUEUE}"),
        )?;
        require(
            (1..=u32::MAX as usize).contains(&self.window),
            "stream.window",
            self.window,
            "1 to 4 billion",
        )
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CheckpointConfig {
    pub every: Option<Span>,
    /// Where checkpoints go; the result folder when absent.
    pub dir: Option<PathBuf>,
}

impl CheckpointConfig {
    pub(super) fn check(&self) -> Result<()> {
        require_time("checkpoint.every", self.every)
    }
}

/// Subjects have a limited length, and each byte of a name may take three.
const LONGEST_RUN_NAME: usize = 64;

/// Heartbeats come eight times in a timeout, and timers are no finer than a millisecond.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClusterConfig {
    /// Sets a run apart from others on the same servers.
    pub name: String,
    /// How long a worker that starts waits to hear of the others.
    pub wait: Span,
    /// The silence after which a worker counts as absent.
    pub timeout: Span,
    /// How long a worker waits for a server to come back before it gives up.
    pub outage: Span,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        let [wait, timeout, outage] =
            [30, 2, 120].map(|seconds| Span(Duration::from_secs(seconds)));
        Self { name: "default".into(), wait, timeout, outage }
    }
}

impl ClusterConfig {
    pub(super) fn check(&self) -> Result<()> {
        let (length, remedy) = (self.name.len(), format_args!("1 to {LONGEST_RUN_NAME}"));
        require(
            (1..=LONGEST_RUN_NAME).contains(&length),
            "cluster.name",
            format_args!("{length} bytes long"),
            remedy,
        )?;
        let (timeout, remedy) = (self.timeout.0, format_args!("at least {SHORTEST_TIMEOUT:?}"));
        require(
            timeout >= SHORTEST_TIMEOUT,
            "cluster.timeout",
            format_args!("{timeout:?}"),
            remedy,
        )?;
        require_time("cluster.outage", Some(self.outage))
    }
}
