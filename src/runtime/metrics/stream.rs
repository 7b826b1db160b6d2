//! What became of the samples that the host program pushed, and how well they were predicted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::Task;
use crate::node::{Account, Problem, RunningError};

/// The state of a service. A worker reports on its own nodes.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct StreamMetrics {
    /// The figures of all nodes together.
    pub total: SampleMetrics,
    /// The figures of each node that has been given samples.
    pub nodes: Arc<BTreeMap<u32, SampleMetrics>>,
    /// The time since the latest checkpoint was written, if there is one.
    pub checkpoint_age: Option<Duration>,
}

/// Figures of the samples of one node, or of all. Counts go on across a resume.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SampleMetrics {
    /// Samples that a push accepted.
    pub accepted: u64,
    /// Samples that were malformed, or found the queue full.
    pub refused: u64,
    /// Samples that wait in the queue.
    pub queued: u64,
    /// Samples that were taken from the queue, or from a stream's sampler.
    pub taken: u64,
    /// Those of them that lay too far from the rest to be scored or learned from.
    pub outliers: u64,
    /// The error on recent samples, each predicted by its node before it was learned from: the
    /// share that were wrong, or for regression the root mean squared error.
    pub running_error: Option<f64>,
    /// Over all samples taken but the outliers: the wrong predictions, or the squared errors. Two
    /// snapshots give the mean error between them.
    pub error_sum: f64,
}

impl StreamMetrics {
    pub(crate) fn of(problem: &Problem, checkpoint_age: Option<Duration>) -> Self {
        let error = |running: RunningError| match problem.data.task {
            Task::Regression => running.mean().map(f64::sqrt),
            Task::Classes(_) => running.mean(),
        };
        let describe = |(node, Account { accepted, refused, queued, intake, running })| {
            let (taken, outliers, error_sum) = (intake.taken, intake.outliers, intake.error_sum);
            let running_error = error(running);
            (
                node,
                SampleMetrics {
                    accepted,
                    refused,
                    queued,
                    taken,
                    outliers,
                    running_error,
                    error_sum,
                },
            )
        };
        let nodes: BTreeMap<_, _> = problem.queues.accounts().into_iter().map(describe).collect();
        let sum = |count: fn(&SampleMetrics) -> u64| nodes.values().map(count).sum();
        let total = SampleMetrics {
            accepted: sum(|node| node.accepted),
            refused: sum(|node| node.refused),
            queued: sum(|node| node.queued),
            taken: sum(|node| node.taken),
            outliers: sum(|node| node.outliers),
            running_error: error(problem.queues.totals().running),
            error_sum: nodes.values().fold(0.0, |sum, node| sum + node.error_sum),
        };
        Self { total, nodes: Arc::new(nodes), checkpoint_age }
    }
}
