//! What the runtime needs of the other workers, when a network is spread over several processes.

use std::sync::Arc;

use meshgrad_formats::data;
use meshgrad_graph::Graph;
use meshgrad_learning::Params;
use serde::{Deserialize, Serialize};

use super::auto::Statistics;

use super::{Incident, RunId};
use crate::engine::{Coordinator, Remote};
use crate::node::Directory;
use crate::runtime::metrics::{
    Gathered, Metrics, NodeMetrics, Precision, Snapshot, StopReason, Summary,
};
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
    /// The figures of a periodic snapshot that another worker took.
    Snapshot(Box<Metrics>),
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

pub(crate) struct SitePlace<'a> {
    pub graph: &'a Graph,
    pub own: data::OwnSite<'a>,
    /// Its slowest link, as measured so far.
    pub link: LinkSpeed,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct LinkSpeed {
    pub round_trip_nanos: f64,
    pub byte_nanos: f64,
}

impl LinkSpeed {
    pub fn slowest(self, other: Self) -> Self {
        Self {
            round_trip_nanos: self.round_trip_nanos.max(other.round_trip_nanos),
            byte_nanos: self.byte_nanos.max(other.byte_nanos),
        }
    }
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

/// The calls come in the order given, but for `stop` and `abandon`. They may block while live workers
/// answer, up to a deadline.
pub(crate) trait Transport: Send + Sync {
    /// Present if this process is one site, whose graph and place in it follow from who is there.
    fn site(&self) -> Option<SitePlace<'_>> {
        None
    }

    /// Finds the others, and returns which nodes live here.
    fn meet(&self, config: &Config, graph: &Graph) -> Result<Vec<bool>>;
    /// The edges between any two workers.
    fn crossing_edges(&self, graph: &Graph) -> usize;
    /// Trades summaries of private rows.
    fn agree(&self, own: data::Summary) -> Result<Vec<data::Summary>>;
    /// Trades their statistics in the same way, for runs that need any.
    fn pool(&self, own: Statistics) -> Result<Vec<Statistics>>;
    /// Makes sure that all run the same thing. A worker that resumes has `saved` remote nodes.
    fn enter(&self, scenario: &Scenario, saved: Option<&[NodeMetrics]>) -> Result<Placement>;
    fn remote(&self, scenario: &Scenario, shards: usize) -> Remote;
    /// Opens the remote, and waits until training may begin as part of a run.
    fn begin(&self, local: LocalShards) -> Result<RunId>;

    /// Whether this worker should take a periodic snapshot now.
    fn snapshot_due(&self) -> bool;
    /// Evaluates the whole network, given this worker's part of it. An outage or a stop is an error.
    fn snapshot(&self, own: &Gathered, precision: Precision) -> Result<Snapshot>;
    /// Gives the others a row of the history, in case one of them comes to write the results.
    fn share(&self, row: &Metrics);
    /// The counts of the other workers' nodes as last heard, ascending.
    fn remote_nodes(&self) -> Vec<NodeMetrics>;

    /// What the others told of their rows, for a checkpoint.
    fn set_up(&self) -> Vec<u8> {
        Vec::new()
    }

    /// This worker was told to stop, so its checkpoint must not wait long for anybody.
    fn stop(&self);
    /// Nobody wants a result, so every wait ends.
    fn abandon(&self);

    /// This worker is at rest for good: waits for those that end with it.
    fn drain(&self, reason: StopReason);
    /// The last snapshot, with the verdict of the one worker that takes it for all.
    fn conclude(&self, own: &Gathered) -> Result<Snapshot>;
    /// Adds what only it knows, unless the run ended because the others were out of reach.
    fn complete(&self, summary: &mut Summary) -> Result<()>;

    /// Says goodbye, with the error that ended this worker if one did.
    fn leave(&self, failure: Option<&Error>);
}
