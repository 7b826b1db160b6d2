//! Rough costs, in nanoseconds of one core, from which snapshots are spaced and threads counted.
//! They follow from the settings alone, so that a simulator run does not depend on the machine.

use meshgrad_graph::Graph;

use super::evaluate::{SAMPLED_NODE_ROWS, SAMPLED_NODES, SAMPLED_ROWS};
use crate::node::Problem;

/// Snapshots may take this share of a run...
const SNAPSHOT_SHARE: f64 = 0.02;
/// ...or, so that a short run still has curves, this long in all...
const SNAPSHOT_ALLOWANCE: f64 = 12e6;
/// ...but a plot needs no more than this many.
const MOST_SNAPSHOTS: u64 = 200;

/// Nodes with more parameters than this among them wait for memory at every update.
const CACHED_FLOATS: f64 = 4e6;

#[derive(Clone, Copy)]
pub(crate) struct Cost {
    /// One update's arithmetic, the part of it that is spent on means, and its messages.
    pub arithmetic: f64,
    pub means: f64,
    pub messaging: f64,
    pub snapshot: f64,
}

impl Cost {
    pub fn of(problem: &Problem, graph: &Graph) -> Self {
        let (len, data) = (problem.model.len() as f64, &problem.data);
        let density = data.density();
        let mean_degree = 2.0 * graph.edge_count() as f64 / graph.nodes() as f64;
        let row = 15.0 + density * len / 30.0;
        let draw = if data.fresh.is_some() { 6.0 * data.features as f64 } else { 0.0 };
        let misses = if problem.nodes as f64 * (len + 150.0) > CACHED_FLOATS { 600.0 } else { 0.0 };
        let step = 50.0
            + density * len / 12.0
            + (2.0 * row + draw) * problem.settings.training.batch_size as f64;
        let step = match problem.preconditioned.as_ref().filter(|_| problem.remembers_slopes()) {
            Some(view) => view.step_nanos(problem.settings.training.batch_size as f64),
            None => step,
        };
        let averaging = problem.average_probability;
        let means = averaging * (mean_degree + 2.0) * problem.codec.len() as f64 / 24.0;
        let test = data.test.as_ref().map_or(0, |test| test.len());
        let evaluated = data.train.len().min(SAMPLED_ROWS)
            + test.min(SAMPLED_ROWS)
            + SAMPLED_NODE_ROWS.min(test * problem.nodes.min(SAMPLED_NODES));
        Self {
            arithmetic: (1.0 - averaging) * step + means + misses,
            means,
            messaging: 45.0 * (1.0 + 3.0 * mean_degree * averaging),
            snapshot: 30e3 + evaluated as f64 * row + problem.nodes as f64 * (400.0 + len / 2.0),
        }
    }

    pub fn update(&self) -> f64 {
        self.arithmetic + self.messaging
    }

    /// Updates between default snapshots.
    pub fn snapshot_spacing(&self, budget: Option<u64>) -> u64 {
        let by_share = self.snapshot / SNAPSHOT_SHARE / self.update();
        let Some(budget) = budget else { return round_up(by_share as u64) };
        let by_allowance = budget as f64 * self.snapshot / SNAPSHOT_ALLOWANCE;
        round_up((by_share.min(by_allowance) as u64).max(budget / MOST_SNAPSHOTS))
    }

    /// Seconds between default snapshots of a paced run, whose updates may be few.
    pub fn snapshot_period(&self) -> f64 {
        (self.snapshot / SNAPSHOT_SHARE / 1e9).max(1.0)
    }
}

/// The next of 1, 2, 3, 4, 5, 10, 20, 30...
fn round_up(count: u64) -> u64 {
    let decade = 10u64.pow(count.max(1).ilog10());
    [1, 2, 3, 4, 5, 10]
        .map(|step| decade.saturating_mul(step))
        .into_iter()
        .find(|&round| round >= count)
        .unwrap_or(count)
}
