//! What the runtime needs of the other workers, when a network is spread over several processes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Incident;
use super::auto::Statistics;
use super::convergence::{Query, Sums, Verdict};
use crate::engine::{Coordinator, Remote};
use crate::input::data;
use crate::input::topology::Graph;
use crate::learning::Params;
use crate::node::Directory;
use crate::runtime::metrics::{Gathered, Precision, Snapshot, StopReason, WorkerSummary};
use crate::runtime::scenario::Scenario;
use crate::{Config, Error, Result};

/// One worker's place in a network of several.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rank {
    /// Without credentials, once the worker has connected.
    pub servers: Vec<String>,
    pub worker: u32,
    pub workers: u32,
}

/// Something about the other workers that the supervisor must act on.
pub(crate) enum TransportEvent {
    /// The run is over, for this worker at least.
    End(Result<StopReason>),
    Incident(Incident),
}

/// How a worker enters its network.
pub(crate) struct Placement {
    /// The worker of each node, and which of them this is.
    pub placement: Arc<[u32]>,
    pub worker: u32,
    /// Whether each worker holds only the rows of its own nodes.
    pub private_rows: bool,
    /// For new nodes in a run that is under way: the parameters and the age to start from.
    pub head_start: Option<(Params, f64)>,
}

/// A worker's shards, once they exist.
pub(crate) struct LocalShards {
    pub scenario: Arc<Scenario>,
    pub coordinator: Arc<Coordinator>,
    pub directory: Directory,
    /// The updates in the checkpoint that it resumes from.
    pub past_updates: u64,
    /// Updates between snapshots, and for a slow run, the seconds between them at most.
    pub snapshot_every: Option<u64>,
    pub snapshot_period: Option<f64>,
    pub supervisor: Box<dyn Fn(TransportEvent) + Send + Sync>,
}

/// The calls come in the order given, and may block for as long as live workers take to answer.
pub(crate) trait Transport: Send + Sync {
    /// Finds the others, and returns which nodes live here.
    fn meet(&self, config: &Config, graph: &Graph) -> Result<Vec<bool>>;
    /// Trades summaries of private rows.
    fn agree(&self, own: data::Summary) -> Result<Vec<data::Summary>>;
    /// Trades their statistics in the same way, for runs that need any.
    fn pool(&self, own: Statistics) -> Result<Vec<Statistics>> {
        Ok(vec![own])
    }
    /// The other workers' answers to a question of a convergence check.
    fn query(&self, _query: &Query) -> Vec<Sums> {
        Vec::new()
    }
    /// The last snapshot, with the verdict of the one worker that takes it for all.
    fn conclude(&self, own: &Gathered, _judge: &dyn Fn() -> Verdict) -> Result<Snapshot> {
        self.snapshot(own, Precision::Final)
    }
    /// Makes sure that all run the same thing.
    fn enter(&self, scenario: &Arc<Scenario>, resumed: bool) -> Result<Placement>;
    fn remote(&self, scenario: &Arc<Scenario>, shards: usize) -> Remote;
    /// Opens the remote, and waits until training may begin.
    fn begin(&self, local: LocalShards) -> Result<()>;

    /// Whether this worker should take a periodic snapshot now.
    fn snapshot_due(&self) -> bool;
    /// Evaluates the whole network, given this worker's part of it.
    fn snapshot(&self, own: &Gathered, precision: Precision) -> Result<Snapshot>;

    /// This worker is at rest for good: waits for those that end with it.
    fn drain(&self, reason: StopReason);
    /// This worker's figures, unless it ended because the others were out of reach.
    fn summary(&self) -> Result<WorkerSummary>;
    /// Says goodbye, with the error that ended this worker if one did.
    fn leave(&self, failure: Option<&Error>);
}
