//! Changes to a node that come from a check's verdict or from the host, and how it makes them.

use std::sync::Arc;

use meshgrad_learning::{Params, add_difference, axpy};
use serde::{Deserialize, Serialize};

use super::{Learner, Problem, State};

/// A change that is neither a step nor an average. A node makes it as soon as its lock is free.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Adjustment {
    /// Skips ahead in the schedule, lest its longer steps outweigh those of nodes that went on.
    pub age: Option<f64>,
    /// New parameters, for a node whose worker comes late to a run.
    pub start: Option<Params>,
    /// With this, the adjustment is made only if the node has no later tuning.
    pub tuning: Option<Arc<Tuning>>,
    /// Whether the optimizer is to forget its momentum.
    #[serde(default)]
    pub restart: bool,
    /// To be added to the tracker.
    pub shift: Option<Params>,
    /// To be added to the whole value: the way to the mean that a wave has summed.
    #[serde(default)]
    pub change: Option<Params>,
    /// The host's new vector for a node that only averages.
    #[serde(default)]
    pub vector: Option<Params>,
}

impl Adjustment {
    /// Whether one from a file or another process has the shape that `problem` needs.
    pub fn fits(&self, problem: &Problem) -> bool {
        let reference = self.tuning.iter().flat_map(|tuning| &tuning.reference);
        let factors = self
            .tuning
            .iter()
            .flat_map(|tuning| [tuning.largest_step, tuning.step_scale, tuning.penalty_weight]);
        self.start
            .iter()
            .chain(&self.vector)
            .chain(&self.change)
            .chain(reference)
            .all(|value| problem.codec.admits(value))
            && self
                .shift
                .iter()
                .all(|shift| problem.remembers_slopes() && problem.model.admits(shift))
            && factors.into_iter().all(|factor| factor.is_normal() && factor > 0.0)
    }
}

/// What convergence checks have set for all nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tuning {
    /// That of the decision that it came in.
    pub epoch: u64,
    /// A limit on the step size, and then a factor on it.
    pub largest_step: f32,
    pub step_scale: f32,
    /// How much the penalty counts against a tracker, which is 1 until nodes or rows come or go.
    pub penalty_weight: f32,
    /// Compression rounds the difference from this value, which shrinks as the run converges.
    pub reference: Option<Params>,
}

impl Tuning {
    pub fn first() -> &'static Self {
        static FIRST: Tuning = Tuning {
            epoch: 0,
            largest_step: f32::MAX,
            step_scale: 1.0,
            penalty_weight: 1.0,
            reference: None,
        };
        &FIRST
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self::first().clone()
    }
}

impl Learner {
    #[cold]
    pub(super) fn adjust(&mut self, adjustment: &Adjustment, problem: &Problem) {
        // Under a defense, nothing that another worker says of the model or the step size is taken.
        let foreign =
            adjustment.start.is_some() || adjustment.tuning.is_some() || adjustment.shift.is_some();
        let epoch = self.tuning.as_ref().map_or(0, |tuning| tuning.epoch);
        if foreign && problem.settings.defense.is_on()
            || adjustment.tuning.as_ref().is_some_and(|tuning| tuning.epoch <= epoch)
        {
            return;
        }
        self.tuning = adjustment.tuning.clone().or(self.tuning.take());
        if adjustment.restart {
            self.optimizer.restart();
        }
        if let Some(shift) = &adjustment.shift {
            axpy(&mut self.weights.make_mut()[problem.codec.channels.tracker.clone()], 1.0, shift);
        }
        if let Some(change) = &adjustment.change {
            axpy(self.weights.make_mut(), 1.0, change);
        }
        self.age = self.age.max(adjustment.age.unwrap_or(0.0));
        if let Some(start) = &adjustment.start {
            self.weights.set(start.clone());
        }
        // Adding the change keeps the estimates' sum equal to the vectors'.
        if let Some(after) = &adjustment.vector {
            let before = self.vector(problem);
            add_difference(self.weights.make_mut(), 1.0, after, &before);
            self.extra.vector = Some(after.clone());
        }
    }

    fn vector(&self, problem: &Problem) -> Params {
        self.extra.vector.clone().unwrap_or_else(|| problem.start_of(self.id))
    }
}

impl State {
    /// The node's value with the changes that still wait for its lock, but for a tracker's repair.
    pub(super) fn latest_value(&self, problem: &Problem) -> Params {
        let mut value = self.learner.value(problem);
        let waiting = self.adjustments.iter().flatten();
        for change in waiting.clone().flat_map(|adjustment| &adjustment.change) {
            axpy(value.make_mut(), 1.0, change);
        }
        if let Some(after) = waiting.rev().find_map(|adjustment| adjustment.vector.as_ref()) {
            add_difference(value.make_mut(), 1.0, after, &self.learner.vector(problem));
        }
        value
    }
}
