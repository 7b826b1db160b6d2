//! The small tables on how a run is recorded and spread: `[snapshots]`, `[checkpoint]` and `[cluster]`.

use std::path::PathBuf;
use std::time::Duration;

use meshgrad_base::setting::{Auto, CountOr, Span, require, require_time};
use serde::{Deserialize, Serialize};

use crate::Result;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SnapshotsConfig {
    /// Updates between snapshots. With 0, only the first and the last are taken.
    pub every: CountOr<Auto>,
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
    /// For each worker, the names or numbers of its nodes. When empty, the graph is cut where few
    /// edges cross.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<Vec<toml::Value>>,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        let [wait, timeout, outage] =
            [30, 2, 120].map(|seconds| Span(Duration::from_secs(seconds)));
        Self { name: "default".into(), wait, timeout, outage, nodes: Vec::new() }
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
