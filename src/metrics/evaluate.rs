//! From the nodes' reports to a snapshot: the mean model, its errors and the summed counters.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{Metrics, NodeMetrics, NodeState, Snapshot};
use crate::config::Weighting;
use crate::data::{Table, Task};
use crate::model::{self, Params, Tally, TrainedModel};
use crate::node::{Counts, Report, Rules, Waits};
use crate::protocol::NodeId;
use crate::{Error, ErrorKind, Result};

/// What a snapshot looks at while training goes on: rows for the mean model, and nodes and rows
/// for the nodes' own models. That puts an error within about 0.01 of its true value.
pub(crate) const SAMPLED_ROWS: usize = 2_000;
pub(super) const SAMPLED_NODES: usize = 16;
pub(super) const SAMPLED_NODE_ROWS: usize = 250;

/// The nodes' own models are evaluated at the end for at most this many multiplications, about a second.
const FINAL_NODE_WORK: f64 = 2e10;

/// Everything that the shards reported at about one moment.
pub(crate) struct Gathered {
    /// Ascending.
    pub reports: Vec<Report>,
    pub departed: Vec<(NodeId, Counts)>,
    pub waits: Waits,
    pub slot: u64,
    pub seconds: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Precision {
    Sampled,
    /// The mean model on all rows.
    Full,
    /// Also the nodes' own models on all rows, and exact zeros in an L1 model.
    Final,
}

pub(crate) struct Evaluator(pub Arc<Rules>);

impl Evaluator {
    /// The mean of the models of the nodes that are up, and each one's distance from it.
    pub fn consensus<'a>(
        &self,
        reports: &'a [Report],
    ) -> Result<(Vec<&'a Report>, Params, Vec<f32>)> {
        let all_down = reports.iter().all(|report| report.down);
        let up: Vec<_> = reports.iter().filter(|report| all_down || !report.down).collect();
        let (mean, distances) =
            model::consensus(&up.iter().map(|report| report.params.clone()).collect::<Vec<_>>());
        if distances.iter().all(|distance| distance.is_finite()) {
            return Ok((up, mean, distances));
        }
        let size = |report: &Report| {
            report.params.iter().map(|value| value.abs()).max_by(f32::total_cmp).unwrap_or(0.0)
        };
        Err(self.diverged(
            up.iter().max_by(|a, b| size(a).total_cmp(&size(b))).map_or(0, |report| report.id),
        ))
    }

    pub fn diverged(&self, node: NodeId) -> Error {
        let (data, training) = (&self.0.data, &self.0.config.training);
        let safe = self.0.model.default_step(&data.stats, training.batch_size, training.momentum);
        let suggested = training.step_size.map_or(safe, |size| safe.min(size / 10.0));
        let message = format_args!(
            "node {node} diverged: its parameters are no longer finite; try a smaller `training.step_size`, such as {suggested:.1e}"
        );
        Error::new(ErrorKind::Diverged, message)
    }

    pub fn export(&self, params: Params) -> TrainedModel {
        TrainedModel::new(self.0.model.clone(), params, self.0.schema.clone())
    }

    pub fn snapshot(&self, gathered: &Gathered, precision: Precision) -> Result<Snapshot> {
        let Rules { model, data, config, hooks, .. } = &*self.0;
        let (up, mut mean, distances) = self.consensus(&gathered.reports)?;
        if precision == Precision::Final && hooks.loss.is_none() && data.train.len() > 0 {
            model.prune(&mut mean, &data.train);
        }
        let most_rows = if precision == Precision::Sampled { SAMPLED_ROWS } else { usize::MAX };
        let classifies = data.task != Task::Regression;
        let (train, loss) = self.training_loss(&mean, most_rows);
        let test = data
            .test
            .as_ref()
            .map(|test| model.evaluate(&mean, test, 0..test.len().min(most_rows), None));
        let errors = data
            .test
            .as_ref()
            .filter(|_| classifies)
            .map_or_else(Vec::new, |test| self.node_errors(&up, test, precision));

        let mut nodes: Vec<_> = gathered.reports.iter().map(describe).collect();
        let position = |id| gathered.reports.partition_point(|report| report.id < id);
        up.iter().zip(&distances).for_each(|(report, &distance)| {
            nodes[position(report.id)].distance = Some(distance.into())
        });
        errors.iter().for_each(|&(id, error)| nodes[position(id)].test_error = Some(error));
        nodes.extend(
            gathered
                .departed
                .iter()
                .map(|(id, counts)| NodeMetrics { state: NodeState::Left, ..counted(*id, counts) }),
        );
        nodes.sort_by_key(|node| node.node);

        let counts = || {
            gathered
                .reports
                .iter()
                .map(|report| &report.counts)
                .chain(gathered.departed.iter().map(|left| &left.1))
        };
        let total = |count: fn(&Counts) -> u64| counts().map(count).sum::<u64>();
        let metrics = Metrics {
            updates: total(|counts| counts.gradient_steps + counts.averages),
            gradient_steps: total(|counts| counts.gradient_steps),
            averages: total(|counts| counts.averages),
            conflicts: total(|counts| counts.conflicts),
            messages: total(|counts| counts.messages),
            bytes: total(|counts| counts.bytes),
            lapses: total(|counts| counts.lapses),
            crashes: total(|counts| counts.crashes),
            seconds: gathered.seconds,
            virtual_seconds: gathered.slot as f64 * config.wake.slot_length().as_secs_f64(),
            consensus_distance: distances.iter().map(|&distance| f64::from(distance)).sum(),
            objective: loss.map(|loss| loss + model.penalty(&mean)),
            train_error: train.error().filter(|_| classifies),
            test_error: test.and_then(|test| test.error()).filter(|_| classifies),
            node_test_error: (!errors.is_empty())
                .then(|| errors.iter().map(|error| error.1).sum::<f64>() / errors.len() as f64),
            test_rmse: test.and_then(|test| test.rmse()).filter(|_| !classifies),
            test_r2: test.and_then(|test| test.r_squared()).filter(|_| !classifies),
            lock_wait_p50: gathered.waits.quantile(0.5),
            lock_wait_p99: gathered.waits.quantile(0.99),
            lock_wait_max: gathered.waits.quantile(1.0),
        };
        Ok(Snapshot { metrics, nodes: nodes.into(), model: self.export(mean) })
    }

    /// The tally over evenly spaced training rows, and the mean loss under the run's weighting.
    pub fn training_loss(&self, params: &[f32], most_rows: usize) -> (Tally, Option<f64>) {
        let Rules { model, data, config, hooks, .. } = &*self.0;
        let stride = data.train.len().div_ceil(most_rows).max(1);
        let pooled =
            model.evaluate(params, &data.train, (0..data.train.len()).step_by(stride), None);
        let by_nodes = config.training.weighting == Weighting::Nodes;
        if data.fresh.is_some() || !(by_nodes || hooks.loss.is_some()) {
            return (pooled, pooled.mean_loss().filter(|_| hooks.loss.is_none()));
        }
        // A user's loss that panics here costs only this figure.
        let weighted = catch_unwind(AssertUnwindSafe(|| {
            let (mut sum, mut weights) = (0.0, 0.0);
            for (node, shard) in (0..).zip(&data.shards).filter(|(_, shard)| !shard.is_empty()) {
                let loss = hooks.loss.as_ref().map(|make| make(node));
                let rows = (shard.start as usize..shard.end as usize).step_by(stride);
                let weight = if by_nodes { 1.0 } else { shard.len() as f64 };
                sum += weight
                    * model.evaluate(params, &data.train, rows, loss.as_deref()).mean_loss()?;
                weights += weight;
            }
            (weights > 0.0).then(|| sum / weights)
        }));
        (pooled, weighted.ok().flatten())
    }

    /// The test errors of the own models of evenly spaced nodes.
    fn node_errors(
        &self,
        up: &[&Report],
        test: &Table,
        precision: Precision,
    ) -> Vec<(NodeId, f64)> {
        let model = &self.0.model;
        let (nodes, rows) = match precision {
            Precision::Final => {
                let work = test.len() as f64 * model.len().max(1024) as f64;
                (((FINAL_NODE_WORK / work) as usize).max(2 * SAMPLED_NODES), test.len())
            }
            _ => (SAMPLED_NODES, SAMPLED_NODE_ROWS.min(test.len())),
        };
        let nodes = nodes.min(up.len());
        let errors = (0..nodes).filter_map(|at| {
            // Each node gets other rows, so that the sample's luck averages out.
            let (report, first) = (up[at * up.len() / nodes], at * rows);
            let rows = (first..first + rows).map(|row| row % test.len());
            Some((report.id, model.evaluate(&report.params, test, rows, None).error()?))
        });
        errors.collect()
    }
}

fn describe(report: &Report) -> NodeMetrics {
    let state = if report.down { NodeState::Down } else { NodeState::Up };
    NodeMetrics {
        degree: report.degree,
        rows: report.rows,
        state,
        ..counted(report.id, &report.counts)
    }
}

fn counted(node: NodeId, counts: &Counts) -> NodeMetrics {
    NodeMetrics {
        node,
        gradient_steps: counts.gradient_steps,
        averages: counts.averages,
        conflicts: counts.conflicts,
        messages: counts.messages,
        bytes: counts.bytes,
        crashes: counts.crashes,
        lock_wait: (counts.averages > 0)
            .then(|| counts.wait_nanos as f64 / counts.averages as f64 / 1e9),
        ..NodeMetrics::default()
    }
}
