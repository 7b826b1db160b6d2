//! What a finished run leaves.

use std::sync::Arc;

use meshgrad_graph::Graph;

use crate::Config;
use crate::model::TrainedModel;
use crate::node::WaitHistogram;
use crate::runtime::metrics::{Metrics, NodeMetrics, Snapshot, Summary};
use crate::runtime::scenario::Scenario;

/// The result of a run. Clones share it.
#[derive(Clone)]
pub struct Outcome(pub(crate) Arc<Results>);

pub(crate) struct Results {
    pub summary: Summary,
    pub history: Vec<Metrics>,
    pub last: Snapshot,
    pub waits: WaitHistogram,
    pub scenario: Arc<Scenario>,
    /// The edges at the end, over all node ids.
    pub graph: Graph,
    /// The configured graph, which has the nodes' names and positions.
    pub configured: Graph,
}

impl Outcome {
    /// The final figures.
    pub fn summary(&self) -> &Summary {
        &self.0.summary
    }

    /// The mean of the nodes' models.
    pub fn model(&self) -> &TrainedModel {
        &self.0.last.model
    }

    /// The figures of the snapshots, from the start to the end.
    pub fn history(&self) -> &[Metrics] {
        &self.0.history
    }

    /// The final figures of each node.
    pub fn nodes(&self) -> &[NodeMetrics] {
        &self.0.last.nodes
    }

    /// A node's name in the graph or among the sites' files, or else its number.
    pub fn node_name(&self, node: u32) -> String {
        let name = self.0.configured.names().and_then(|names| names.get(node as usize));
        name.cloned().unwrap_or_else(|| node.to_string())
    }

    /// The settings, with those that were chosen from the data filled in.
    pub fn config(&self) -> &Config {
        &self.0.scenario.config
    }

    pub(super) fn snapshot(&self) -> &Snapshot {
        &self.0.last
    }
}

impl std::fmt::Debug for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Outcome").field("summary", self.summary()).finish_non_exhaustive()
    }
}
