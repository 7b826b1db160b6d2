//! The figures of a run, at one moment and at its end.

mod assessment;
mod cost;
mod counts;
mod evaluate;
mod prometheus;
mod stream;
mod warnings;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::TrainedModel;
use crate::node::TrainingConfig;
pub(crate) use assessment::Assessment;
pub(crate) use cost::Cost;
pub(crate) use evaluate::{Center, Scores, Standing};
pub(crate) use evaluate::{Evaluator, Gathered, Precision};
pub use stream::{SampleMetrics, StreamMetrics};

/// A network's figures at one moment: one row of `metrics.csv`. What does not apply is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Metrics {
    /// Completed gradient steps plus completed averages.
    pub updates: u64,
    /// Completed gradient steps.
    pub gradient_steps: u64,
    /// Completed averages.
    pub averages: u64,
    /// Lock requests and gradient steps that found a lock taken, and waited.
    pub conflicts: u64,
    /// Messages sent between nodes, repeats and acknowledgements included.
    pub messages: u64,
    /// The size of those messages in the wire format.
    pub bytes: u64,
    /// Wall-clock time spent training, without set-up, pauses and the last evaluation.
    pub seconds: f64,
    /// The slot clock, at `wake.slot` a slot, or 1 ms when free-running.
    pub virtual_seconds: f64,
    /// The sum over nodes of their Euclidean distance from the mean model.
    pub consensus_distance: f64,
    /// The mean model's loss on the training rows, plus its penalties.
    pub objective: Option<f64>,
    /// The share of training rows that the mean model gets wrong.
    pub train_error: Option<f64>,
    /// The share of test rows that the mean model gets wrong.
    pub test_error: Option<f64>,
    /// The mean of the test errors of the nodes' own models.
    pub node_test_error: Option<f64>,
    /// For regression, the mean model's root mean squared error on the test rows.
    pub test_rmse: Option<f64>,
    /// For regression, the mean model's R² on the test rows.
    pub test_r2: Option<f64>,
    /// The median time from the start of an average to its commit, in seconds.
    pub lock_wait_p50: Option<f64>,
    /// The 99th percentile of that time.
    pub lock_wait_p99: Option<f64>,
    /// The longest such time.
    pub lock_wait_max: Option<f64>,
    /// Grants taken back after a crash or a lease's end.
    pub lapses: u64,
    /// Injected crashes.
    pub crashes: u64,
    /// A bound on how far the objective is above its optimum, relative to it. Until the run
    /// ends, it is that of the nodes' last check.
    pub optimality_gap: Option<f64>,
}

impl Metrics {
    pub(crate) fn meets_target(&self, training: &TrainingConfig) -> bool {
        let pairs = [
            (self.test_error.or(self.test_rmse).or(self.train_error), training.target_error),
            (self.objective, training.target_objective),
            (Some(self.consensus_distance), training.target_consensus),
        ];
        self.updates > 0
            && pairs.into_iter().any(|(value, target)| {
                value.zip(target).is_some_and(|(value, target)| value <= target)
            })
    }
}

/// One node's figures: one row of `nodes.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeMetrics {
    /// Its index in the graph.
    pub node: u32,
    /// Its number of neighbors.
    pub degree: u32,
    /// Gradient steps that it took.
    pub gradient_steps: u64,
    /// Averages that it led.
    pub averages: u64,
    /// Requests and steps that found its lock taken.
    pub conflicts: u64,
    /// Messages that it sent.
    pub messages: u64,
    /// Their size in the wire format.
    pub bytes: u64,
    /// Training rows that it holds.
    pub rows: u64,
    /// Its mean wait for the locks of an average, in seconds.
    pub lock_wait: Option<f64>,
    /// Its Euclidean distance from the mean model, unless it is down or has left.
    pub distance: Option<f64>,
    /// The test error of its own model, if it was among those evaluated.
    pub test_error: Option<f64>,
    /// How often it crashed.
    pub crashes: u64,
    /// Whether it takes part.
    pub state: NodeState,
    /// At the end of a run, the test rows that belong to it.
    pub own_test_rows: u64,
    /// The mean model's error on those rows; for regression, its root mean squared error.
    pub own_test_error: Option<f64>,
    /// Under a defense, the share of the way to its values that its median neighbor declined to go.
    pub suspicion: Option<f64>,
    /// In a private run, the epsilon that its steps have spent.
    pub epsilon: Option<f64>,
    /// The standard deviation of its noise, in units of `privacy.clip`.
    pub noise_multiplier: Option<f64>,
    /// The chance that one of its rows is in a step's batch.
    pub sampling_rate: Option<f64>,
}

/// How the mean model does on the test rows of one class: one row of `class_metrics.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClassMetrics {
    /// The class.
    pub name: String,
    /// The test rows that are of it.
    pub test_rows: u64,
    /// The share of the rows predicted to be of it that are, if any is predicted to be.
    pub precision: Option<f64>,
    /// The share of its rows that are predicted to be, if it has any.
    pub recall: Option<f64>,
}

/// Test rows of two classes that got about the same probability.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CalibrationBin {
    /// Their number.
    pub rows: u64,
    /// Their mean probability of the second class.
    pub predicted: f64,
    /// The share of them that are of it.
    pub observed: f64,
}

/// Whether a node takes part in training.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// It does.
    #[default]
    Up,
    /// It has crashed and not come back, and is left out of the mean model.
    Down,
    /// It has left the network.
    Left,
}

/// A network at one moment. While it trains, each node is read at a slightly different time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The figures of the whole network.
    pub metrics: Metrics,
    /// The figures of each node, ascending.
    pub nodes: Arc<[NodeMetrics]>,
    /// The mean of the nodes' models.
    pub model: TrainedModel,
    /// The figures of the samples that were pushed.
    pub stream: StreamMetrics,
    /// Empty but in a run's last snapshot.
    pub(crate) assessment: Arc<Assessment>,
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StopReason {
    /// It completed `training.updates`.
    #[default]
    Updates,
    /// It reached `training.time_limit`.
    TimeLimit,
    /// A snapshot met a target.
    Target,
    /// It was told to stop, by a call or a signal.
    Requested,
    /// Its objective came within `training.tolerance` of the optimum, or an MLP stopped improving.
    Converged,
    /// It was to go on until it converged, and was given up. A warning says why.
    Stalled,
}

/// The result of a run in figures: `summary.json`, and what `run --json` prints.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Summary {
    /// Tells this run from any other. Its workers share it, and it outlasts a resume.
    pub run_id: Option<String>,
    /// Nodes in the network at the end.
    pub nodes: usize,
    /// Edges between them.
    pub edges: usize,
    /// Stored training rows; `None` when nodes draw fresh samples.
    pub train_rows: Option<usize>,
    /// Features after preprocessing.
    pub features: usize,
    /// The last snapshot's figures, taken on all rows.
    #[serde(flatten)]
    pub metrics: Metrics,
    /// Updates over training time.
    pub updates_per_second: Option<f64>,
    /// Training threads.
    pub threads: usize,
    /// Why the run ended.
    pub stopped_by: StopReason,
    /// Whether the objective is within `training.tolerance` of its optimum, where that can be
    /// judged.
    pub converged: Option<bool>,
    /// What the user may want to correct, and incidents during the run.
    pub warnings: Vec<String>,
    /// Present when the network was spread over several processes.
    pub cluster: Option<WorkerSummary>,
    /// With two classes, the area under the mean model's ROC curve on the test rows.
    pub test_auc: Option<f64>,
    /// Each class in the model's order; empty for regression, and without test rows.
    pub classes: Vec<ClassMetrics>,
    /// Counts of test rows, with a row for each true class and a column for each predicted one, in
    /// the order of `classes`. There is none for more than 1,000 classes.
    pub confusion: Option<Vec<Vec<u64>>>,
    /// In a private run, the largest epsilon that any node has spent.
    pub epsilon: Option<f64>,
    /// The waves by which the nodes checked their progress. Those of a check that was cut short
    /// are left out.
    pub waves: u64,
    /// How many nodes have led a check to its end.
    pub wave_leaders: usize,
    /// At a site, the names of the sites whose rows the model is of.
    pub sites: Vec<String>,
    /// The sites that some site lists, and that were not there at the end.
    pub missing_sites: Vec<String>,
    /// At a site, whether `sites` are all of them, or at least `peer.quorum`.
    pub has_quorum: Option<bool>,
    /// With two classes, the test rows in tenths by their probability.
    pub calibration: Vec<CalibrationBin>,
    /// With `model.inference`, the coefficients and their standard errors.
    pub inference: Option<crate::Inference>,
}

/// How a run across several workers looked from one of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WorkerSummary {
    /// This worker's index.
    pub worker: u32,
    /// The number of workers.
    pub workers: u32,
    /// The worker that is to write the results: the first of those that were present.
    pub reporter: u32,
    /// Workers that were absent at the end. Their nodes are left out of the mean model.
    pub absent: Vec<u32>,
    /// Whether all others were absent, so that the model is of this worker's nodes alone.
    pub alone: bool,
    /// Messages that the workers published, heartbeats and snapshots included.
    pub network_messages: u64,
    /// The size of their payloads.
    pub network_bytes: u64,
    /// Messages that the workers received, found malformed and dropped.
    pub malformed_messages: u64,
}
