//! What a convergence check asks of each process, and the sums that it gets. No row is among them.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use meshgrad_learning::{Moments, Params, Slopes, Tangent, add_multiple, distance};
use serde::{Deserialize, Serialize};

use crate::engine::{Command, Coordinator};
use crate::node::{Adjustment, Report, Tuning};
use crate::runtime::scenario::Scenario;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Query {
    /// Reads the nodes. The queries that follow are about the nodes as they were then.
    Nodes,
    /// The loss on their rows at these parameters, and how far from them the nodes are.
    Rows(Params),
    /// The mean and variance of each feature in their rows.
    Moments,
    Adjust(Arc<Adjustment>),
}

/// An answer to a [`Query`]. Those of several processes add up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sums {
    /// Nodes whose rows count, and those of them that are up.
    pub nodes: f64,
    pub up: f64,
    /// The threads that read them, each at a moment of its own.
    pub threads: usize,
    /// Nodes that hold other rows than were stored for them.
    pub fed: f64,
    /// The parameters of the nodes that are up, and the trackers of all.
    pub params: Vec<f64>,
    pub trackers: Vec<f64>,
    /// The squares of the reciprocals of the step sizes that the nodes' rows bear.
    pub steepness: f64,
    /// The latest tuning that any node has, and the epoch of the oldest.
    pub latest: Tuning,
    pub oldest: Option<u64>,
    /// Of the remembered slopes, or of the loss.
    pub tangent: Tangent,
    /// Squared distances of the nodes that are up.
    pub spread: f64,
    pub moments: Option<Moments>,
}

impl Sums {
    /// Stands for answers that were not waited for, and makes the check count for nothing.
    pub fn void() -> Self {
        let tangent = Tangent { loss: f64::NAN, ..Tangent::default() };
        Self { nodes: f64::NAN, fed: f64::NAN, tangent, ..Self::default() }
    }

    /// Whether an answer to `query` from another process has the shape that `scenario` needs.
    pub fn fits(&self, query: &Query, scenario: &Scenario) -> bool {
        let (model, all) = (scenario.model.len(), scenario.codec.len());
        let lengths = if matches!(query, Query::Nodes) { [model, all - model] } else { [0; 2] };
        [self.params.len(), self.trackers.len()] == lengths
    }

    pub fn add(mut self, other: Self) -> Self {
        (self.nodes, self.up) = (self.nodes + other.nodes, self.up + other.up);
        (self.fed, self.spread) = (self.fed + other.fed, self.spread + other.spread);
        (self.steepness, self.threads) =
            (self.steepness + other.steepness, self.threads + other.threads);
        add_multiple(&mut self.params, 1.0, &other.params);
        add_multiple(&mut self.trackers, 1.0, &other.trackers);
        self.oldest = self.oldest.into_iter().chain(other.oldest).min();
        self.latest = std::cmp::max_by_key(self.latest, other.latest, |tuning| tuning.epoch);
        self.tangent.add(&other.tangent);
        self.moments.iter_mut().zip(&other.moments).for_each(|(sum, other)| _ = sum.merge(other));
        self
    }
}

impl Query {
    /// Whether one that came from another process has the shape that `scenario` needs.
    pub fn fits(&self, scenario: &Scenario) -> bool {
        match self {
            Self::Rows(params) => scenario.model.admits(params),
            Self::Adjust(adjustment) => adjustment.fits(scenario),
            Self::Nodes | Self::Moments => true,
        }
    }

    /// The answer for the nodes of this process, which gave `reports`.
    pub fn answer(&self, scenario: &Scenario, reports: &[Report], shards: &Coordinator) -> Sums {
        // A node that will come back is waited for; its tracker is still part of the sum.
        let crashes = &scenario.config.faults.crashes;
        let lost = |id| crashes.iter().any(|crash| crash.node == id && crash.lasts.is_none());
        let counted = || reports.iter().filter(|report| !(report.down && lost(report.id)));
        let all_down = counted().all(|report| report.down);
        let up = || counted().filter(|report| all_down || !report.down);
        let mut sums =
            Sums { nodes: counted().count() as f64, up: up().count() as f64, ..Sums::default() };
        let (model, table, len) = (scenario.step_model(), scenario.rows(), scenario.model.len());
        let weighted =
            |report: &Report| (judged_rows(scenario, report), scenario.row_weight(report.id));
        match self {
            Self::Nodes => {
                let add = |sum: &mut [f64], values: &[f32]| {
                    sum.iter_mut().zip(values).for_each(|(sum, &value)| *sum += f64::from(value));
                };
                (sums.params, sums.trackers) =
                    (vec![0.0; len], vec![0.0; scenario.codec.len() - len]);
                up().for_each(|report| add(&mut sums.params, &report.params));
                sums.threads = shards.shards();
                for report in counted() {
                    add(&mut sums.trackers, &report.params[len..]);
                    sums.fed += f64::from(report.rows != scenario.rows_of(report.id).len() as u64);
                    if let Some(memory) = &report.memory {
                        sums.steepness += memory.largest_step.powi(-2);
                        model.add_tangent(
                            table,
                            weighted(report),
                            Slopes::Remembered(&memory.slopes),
                            &mut sums.tangent,
                        );
                    }
                }
                let tunings =
                    || counted().map(|report| report.tuning.as_deref().unwrap_or(Tuning::first()));
                sums.oldest = tunings().map(|tuning| tuning.epoch).min();
                sums.latest =
                    tunings().max_by_key(|tuning| tuning.epoch).cloned().unwrap_or_default();
            }
            Self::Rows(params) => {
                let distances = up().map(|report| f64::from(distance(&report.params, params)));
                sums.spread = distances.map(|distance| distance * distance).sum();
                for report in counted().filter(|report| !judged_rows(scenario, report).is_empty()) {
                    // A host's loss that panics here costs only this check.
                    let added = catch_unwind(AssertUnwindSafe(|| {
                        let loss = scenario.hooks.loss.as_ref().map(|make| make(report.id));
                        let slopes = Slopes::At(params, loss.as_deref());
                        model.add_tangent(table, weighted(report), slopes, &mut sums.tangent);
                    }));
                    sums.tangent.loss += if added.is_ok() { 0.0 } else { f64::NAN };
                }
            }
            Self::Moments => {
                sums.moments =
                    Some(Moments::of(table, &counted().map(weighted).collect::<Vec<_>>(), false));
            }
            Self::Adjust(adjustment) => shards.broadcast(|| Command::Adjust(adjustment.clone())),
        }
        sums
    }
}

/// The rows of a node that a model is judged by: those held out, if any are.
fn judged_rows(scenario: &Scenario, report: &Report) -> Range<u32> {
    match scenario.preconditioned.as_ref().and_then(|view| view.validation.as_ref()) {
        Some(held_out) => held_out.get(report.id as usize).cloned().unwrap_or_default(),
        None => scenario.rows_of(report.id),
    }
}
