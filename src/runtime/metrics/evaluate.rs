//! From the nodes' reports to a snapshot: the mean model, its errors and the summed counters.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use meshgrad_learning::rows::{Table, Task};
use meshgrad_learning::{Params, Survey, Tally};
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::counts::FinalCounts;
use super::{Assessment, Metrics, NodeMetrics, NodeState, Snapshot};
use crate::engine::ShardReport;
use crate::model::TrainedModel;
use crate::node::{Counts, Problem, Report, WaitHistogram, Weighting};
use crate::runtime::scenario::Scenario;
use crate::runtime::verdict;
use crate::{Error, ErrorKind, Result};

/// What a snapshot looks at while training goes on: rows for the mean model, and nodes and rows
/// for the nodes' own models. That puts an error within about 0.01 of its true value.
pub(crate) const SAMPLED_ROWS: usize = 2_000;
pub(super) const SAMPLED_NODES: usize = 16;
/// Shared out among the sampled nodes, so that a small network's figure is no noisier.
pub(super) const SAMPLED_NODE_ROWS: usize = 4_000;

/// The nodes' own models are evaluated at the end for at most this many multiplications, about a second.
const FINAL_NODE_WORK: f64 = 2e10;

/// Everything that the shards reported at about one moment.
#[derive(Default)]
pub(crate) struct Gathered {
    /// Ascending.
    pub reports: Vec<Report>,
    pub departed: Vec<(NodeId, Counts)>,
    pub waits: WaitHistogram,
    pub slot: u64,
    pub seconds: f64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Precision {
    Sampled,
    /// The mean model on all rows.
    Full,
    /// Also the nodes' own models on all rows, and exact zeros in an L1 model.
    Final,
}

/// The mean of the models of some nodes.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Center {
    pub params: Params,
    pub nodes: usize,
    /// Their mean place in the step schedule.
    pub age: f64,
}

impl Gathered {
    pub fn updates(&self) -> u64 {
        let left = self.departed.iter().map(|left| &left.1);
        let counts = self.reports.iter().map(|report| &report.counts).chain(left);
        counts.map(|counts| counts.gradient_steps + counts.averages).sum()
    }

    /// Joins the parts of a process's shards.
    pub fn of(parts: Vec<ShardReport>) -> Self {
        let reports = Vec::with_capacity(parts.iter().map(|part| part.reports.len()).sum());
        let mut all = Self { reports, ..Self::default() };
        for part in parts {
            all.reports.extend(part.reports);
            all.waits.merge(&part.waits);
            all.slot = all.slot.max(part.slot);
        }
        all.reports.sort_by_key(|report| report.id);
        all
    }
}

/// How some nodes stand against the mean model.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub nodes: Vec<NodeMetrics>,
    /// What they think of their neighbors, who may be of any worker.
    distrust: Vec<(NodeId, f32)>,
    lapses: u64,
    waits: WaitHistogram,
    slot: u64,
}

impl Standing {
    /// The counts alone, which need no mean.
    pub fn counted(gathered: &Gathered) -> Self {
        let mut nodes: Vec<_> = gathered.reports.iter().map(describe).collect();
        let left = gathered.departed.iter();
        nodes.extend(
            left.clone()
                .map(|(id, counts)| NodeMetrics { state: NodeState::Left, ..counted(*id, counts) }),
        );
        let counts =
            gathered.reports.iter().map(|report| &report.counts).chain(left.map(|left| &left.1));
        let lapses = counts.map(|counts| counts.lapses).sum();
        let distrust =
            gathered.reports.iter().flat_map(|report| &report.distrust).copied().collect();
        Self { nodes, distrust, lapses, waits: gathered.waits.clone(), slot: gathered.slot }
    }
}

/// How the mean model does on the rows of one process.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Scores {
    train: Tally,
    test: Tally,
    /// A weighted sum of mean losses, and the sum of its weights.
    loss: (f64, f64),
    counts: Option<Box<FinalCounts>>,
}

/// A snapshot is made in steps, so that each can be spread over the workers of a network.
pub(crate) struct Evaluator(pub Arc<Scenario>);

impl Evaluator {
    pub fn snapshot(&self, gathered: &Gathered, precision: Precision) -> Result<Snapshot> {
        let mean = self.center(&gathered.reports)?.params;
        let standing = self.standing(gathered, &mean, precision);
        let model = self.model(gathered, &mean, precision, &|_, _| Vec::new());
        let scores = self.scores(&model, precision);
        let mut snapshot = self.combine(model.clone(), vec![standing], &[scores], gathered);
        if precision == Precision::Final {
            verdict::apply(
                &mut snapshot,
                &model,
                gathered,
                &|point| gathered.exact_tangent(point, &self.0),
                &self.0,
            );
        }
        Ok(snapshot)
    }

    /// The nodes that an experiment measures: the honest ones that are up.
    fn up<'a>(&self, reports: &'a [Report]) -> Vec<&'a Report> {
        let honest = reports.iter().filter(|report| self.0.settings.attack_of(report.id).is_none());
        let all_down = honest.clone().all(|report| report.down);
        honest.filter(|report| all_down || !report.down).collect()
    }

    /// One model for several, each of so many nodes: their mean, or under a defense their median.
    pub fn merge(&self, models: &[(f64, &Params)]) -> Params {
        if let [(_, only)] = *models {
            return only.clone();
        }
        match self.0.settings.defense.is_on() {
            true => meshgrad_learning::median(&Vec::from_iter(models.iter().map(|model| model.1))),
            false => meshgrad_learning::exact_mean(models),
        }
    }

    /// The model of the nodes that are up. A defense must do without knowing who lies. Where there is
    /// none, liars are left out, and the model of liars alone counts for no node.
    pub fn center(&self, reports: &[Report]) -> Result<Center> {
        let mut up = match self.0.settings.defense.is_on() {
            true => reports.iter().filter(|report| !report.down).collect(),
            false => self.up(reports),
        };
        let nodes = up.len();
        up.extend(reports.iter().filter(|_| nodes == 0));
        let params = self.merge(&Vec::from_iter(up.iter().map(|report| (1.0, &report.params))));
        if meshgrad_learning::all_finite(&params) {
            let age = up.iter().map(|report| report.age).sum::<f64>() / up.len() as f64;
            return Ok(Center { params, nodes, age });
        }
        let size = |report: &Report| {
            report.params.iter().map(|value| value.abs()).max_by(f32::total_cmp).unwrap_or(0.0)
        };
        let largest = up.iter().max_by(|a, b| size(a).total_cmp(&size(b)));
        Err(self.diverged(largest.map_or(0, |report| report.id)))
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
        match &self.0.subset {
            Some(subset) => {
                let params = subset.widen(&self.0.model, &params);
                TrainedModel::new(subset.whole.clone(), params, self.0.schema.clone())
            }
            None => self.0.classes.export(params),
        }
    }

    pub fn standing(&self, gathered: &Gathered, mean: &Params, precision: Precision) -> Standing {
        let (data, up) = (&self.0.data, self.up(&gathered.reports));
        let mut standing = Standing::counted(gathered);
        let nodes = &mut standing.nodes;
        if let Some(privacy) = &self.0.privacy {
            nodes.iter_mut().for_each(|node| node.epsilon = Some(privacy.epsilon(node.node)));
        }
        let position = |id| gathered.reports.partition_point(|report| report.id < id);
        for report in &up {
            nodes[position(report.id)].distance = Some(
                meshgrad_learning::distance(&report.params, &mean[..self.0.model.len()]).into(),
            );
        }
        if let Some(test) = data.test.as_ref().filter(|_| data.task != Task::Regression) {
            for (id, error) in self.node_errors(&up, test, precision) {
                nodes[position(id)].test_error = Some(error);
            }
        }
        standing
    }

    /// The model that a `mean` stands for. At the end it is the nodes' own result if they have one,
    /// and otherwise gets its exact zeros, for which `elsewhere` surveys other workers' rows.
    pub fn model(
        &self,
        gathered: &Gathered,
        mean: &Params,
        precision: Precision,
        elsewhere: &dyn Fn(Survey, &Params) -> Vec<Vec<f64>>,
    ) -> Params {
        if let Some(result) = gathered.result().filter(|_| precision == Precision::Final) {
            return result;
        }
        let mut mean = self.0.plain(mean);
        let Problem { model, data, hooks, .. } = &*self.0.problem;
        let survey = |what, params: &Params| {
            let mut sums = model.survey(what, params, &data.train);
            for theirs in elsewhere(what, params) {
                sums.iter_mut().zip(theirs).for_each(|(sum, theirs)| *sum += theirs);
            }
            sums
        };
        // Pruning reads the rows, which a private run has put away.
        if precision == Precision::Final && hooks.loss.is_none() && self.0.privacy.is_none() {
            model.prune(&mut mean, data.train_rows().unwrap_or(data.train.len()), &survey);
        }
        mean
    }

    pub fn scores(&self, mean: &[f32], precision: Precision) -> Scores {
        let Problem { model, data, .. } = &*self.0.problem;
        let most_rows = if precision == Precision::Sampled { SAMPLED_ROWS } else { usize::MAX };
        let stride = data.train.len().div_ceil(most_rows).max(1);
        let train = model.evaluate(mean, &data.train, (0..data.train.len()).step_by(stride), None);
        let test = data
            .test
            .as_ref()
            .map(|test| model.evaluate(mean, test, 0..test.len().min(most_rows), None));
        Scores {
            train,
            test: test.unwrap_or_default(),
            loss: self.loss(mean, train, stride).unwrap_or_default(),
            counts: (precision == Precision::Final).then(|| FinalCounts::of(&self.0, mean).into()),
        }
    }

    pub fn combine(
        &self,
        mean: Params,
        standings: Vec<Standing>,
        scores: &[Scores],
        own: &Gathered,
    ) -> Snapshot {
        let (config, Problem { model, data, .. }) = (&self.0.config, &*self.0.problem);
        let merged = standings.into_iter().reduce(|mut all, standing| {
            all.nodes.extend(standing.nodes);
            all.distrust.extend(standing.distrust);
            all.waits.merge(&standing.waits);
            Standing {
                lapses: all.lapses + standing.lapses,
                slot: all.slot.max(standing.slot),
                ..all
            }
        });
        let Standing { mut nodes, mut distrust, lapses, waits, slot } = merged.unwrap_or_default();
        nodes.sort_by_key(|node| node.node);
        for (node, privacy) in nodes.iter_mut().zip(self.0.privacy.iter().cycle()) {
            let accountant = &privacy.accountant;
            // A worker that is absent may be training on out of sight.
            node.epsilon.get_or_insert_with(|| accountant.epsilon(privacy.ledger.budget));
            (node.noise_multiplier, node.sampling_rate) =
                (Some(accountant.noise_multiplier), Some(accountant.sampling_rate));
        }
        distrust.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        for views in distrust.chunk_by(|a, b| a.0 == b.0) {
            let (node, median) = views[(views.len() - 1) / 2];
            if let Ok(at) = nodes.binary_search_by_key(&node, |node| node.node) {
                nodes[at].suspicion = Some(median.into());
            }
        }
        let train: Tally = scores.iter().map(|scores| scores.train).sum();
        let test: Tally = scores.iter().map(|scores| scores.test).sum();
        let mean_of = |(sum, weights): (f64, f64)| (weights > 0.0).then(|| sum / weights);
        let add = |a: (f64, f64), b: (f64, f64)| (a.0 + b.0, a.1 + b.1);
        let loss = mean_of(scores.iter().map(|scores| scores.loss).fold((0.0, 0.0), add));
        let errors = nodes.iter().filter_map(|node| Some((node.test_error?, 1.0)));

        let classifies = data.task != Task::Regression;
        let total = |count: fn(&NodeMetrics) -> u64| nodes.iter().map(count).sum::<u64>();
        let metrics = Metrics {
            updates: total(|node| node.gradient_steps + node.averages),
            gradient_steps: total(|node| node.gradient_steps),
            averages: total(|node| node.averages),
            conflicts: total(|node| node.conflicts),
            messages: total(|node| node.messages),
            bytes: total(|node| node.bytes),
            crashes: total(|node| node.crashes),
            lapses,
            seconds: own.seconds,
            virtual_seconds: slot as f64 * config.wake.slot_length().as_secs_f64(),
            consensus_distance: nodes.iter().filter_map(|node| node.distance).sum(),
            objective: loss.map(|loss| loss + model.penalty(&mean)),
            train_error: train.error().filter(|_| classifies),
            test_error: test.error().filter(|_| classifies),
            node_test_error: mean_of(errors.fold((0.0, 0.0), add)),
            test_rmse: test.rmse().filter(|_| !classifies),
            test_r2: test.r_squared().filter(|_| !classifies),
            lock_wait_p50: waits.quantile(0.5),
            lock_wait_p99: waits.quantile(0.99),
            lock_wait_max: waits.quantile(1.0),
            optimality_gap: own.decision().and_then(|decision| decision.gap),
        };
        let counts = FinalCounts::sum(scores.iter().filter_map(|scores| scores.counts.as_deref()));
        let assessment =
            counts.map(|counts| Assessment::of(&self.0, &counts, [train, test], &mut nodes));
        let assessment = assessment.unwrap_or_default().into();
        Snapshot {
            metrics,
            nodes: nodes.into(),
            model: self.export(mean),
            stream: Default::default(),
            assessment,
        }
    }

    /// [`Scores::loss`] under the run's weighting, given the built-in loss over the pooled rows.
    fn loss(&self, params: &[f32], pooled: Tally, stride: usize) -> Option<(f64, f64)> {
        let (config, Problem { model, data, hooks, .. }) = (&self.0.config, &*self.0.problem);
        let by_nodes = config.training.weighting == Weighting::Nodes;
        let own_loss = hooks.loss.is_some() || model.is_custom();
        if data.fresh.is_some() || !(by_nodes || own_loss) {
            let rows = data.train.len() as f64;
            return pooled.mean_loss().filter(|_| !own_loss).map(|loss| (rows * loss, rows));
        }
        // A user's loss that panics here costs only this figure.
        let weighted = catch_unwind(AssertUnwindSafe(|| {
            let (mut sum, mut weights) = (0.0, 0.0);
            for (node, shard) in (0..).zip(&data.shards).filter(|(_, shard)| !shard.is_empty()) {
                let loss = hooks.loss.as_ref().map(|make| make(node));
                let rows = (shard.start as usize..shard.end as usize).step_by(stride);
                let weight = if by_nodes { 1.0 } else { shard.len() as f64 };
                sum += weight
                    * match model.is_custom() {
                        true => {
                            model.custom_loss(params, &data.train, &Vec::from_iter(rows), node)?
                        }
                        false => model
                            .evaluate(params, &data.train, rows, loss.as_deref())
                            .mean_loss()?,
                    };
                weights += weight;
            }
            Some((sum, weights))
        }));
        weighted.ok().flatten()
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
            // What a row costs a custom model is unknown.
            Precision::Final if !model.is_custom() => {
                let work = test.len() as f64 * model.len().max(1024) as f64;
                (((FINAL_NODE_WORK / work) as usize).max(2 * SAMPLED_NODES), test.len())
            }
            _ => {
                let share = SAMPLED_NODE_ROWS / up.len().clamp(1, SAMPLED_NODES);
                (SAMPLED_NODES, share.min(test.len()))
            }
        };
        let nodes = nodes.min(up.len());
        let error = |at: usize| {
            // Each node gets other rows, so that the sample's luck averages out.
            let (report, first) = (up[at * up.len() / nodes], at * rows);
            let rows = (first..first + rows).map(|row| row % test.len());
            Some((
                report.id,
                model.evaluate(&self.0.plain(&report.params), test, rows, None).error()?,
            ))
        };
        // Until the end the cores are the nodes', and a host's model may not expect other threads.
        let shared = precision == Precision::Final && !model.is_custom();
        let size = if shared { nodes * rows * model.len() } else { 0 };
        meshgrad_base::thread::map(0..nodes, size, error).into_iter().flatten().collect()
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
