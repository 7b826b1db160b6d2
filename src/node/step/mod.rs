//! A gradient step, as a stack of parts that do not name each other.
//!
//! 1. [`Gradients`] come from a batch of rows, or are clipped and noised.
//! 2. They are in the coordinates of [`Problem::step_model`], which may be preconditioned.
//! 3. An [`Update`] turns a gradient into a step: SGD with or without momentum, or Adam.
//! 4. A strategy may wrap that in a drift correction or a [`Tracker`].
//!
//! Two optimizers do the first three at once, since they work row by row: that of tracking with
//! remembered slopes, and that of a stream in moving coordinates.

mod adam;
mod gradients;
mod tracker;

use meshgrad_learning::{Loss, Params, Step, Weights};
use meshgrad_protocol::NodeId;

use super::source::Source;
use super::stream::Online;
use super::{Batch, OwnState, Problem, Sampler, Tuning, UpdateRule};
pub(super) use gradients::{Gradients, choose_gradients};
pub(super) use tracker::Tracker;

/// A multiple of a vector to add to a step's direction.
pub(super) type Shift<'a> = Option<(f32, &'a [f32])>;

/// Why a gradient step was not taken.
#[derive(Debug)]
pub(crate) enum StepError {
    NoData,
    Diverged,
    /// The host program's code failed.
    Failed(String),
}

/// What an optimizer that remembers its rows tells a convergence check.
#[derive(Clone, Debug)]
pub(crate) struct Memory {
    /// One for each row and output.
    pub slopes: Params,
    /// The largest step size that those rows are sure to bear.
    pub largest_step: f64,
}

impl StepError {
    pub(super) fn bad_sample(error: crate::Error) -> Self {
        Self::Failed(format!("its sampler gave a bad sample: {error}"))
    }
}

pub(crate) trait Optimizer: Send {
    /// On an error the parameters stay as they were.
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError>;

    /// How fast it learns from averages, if it does.
    fn gain(&self) -> Option<f64> {
        None
    }

    /// An average turned the value `granted` into `mean`. All its members get the same `weight`:
    /// the gain over the leader's step size.
    fn averaged(&mut self, _weight: f32, _granted: &[f32], _mean: &[f32]) {}

    /// Forgets its momentum.
    fn restart(&mut self) {}

    fn memory(&self) -> Option<Box<Memory>> {
        None
    }

    fn save(&self, _state: &mut OwnState) {}

    /// `None` if `state` is not what [`Self::save`] writes.
    fn load(&mut self, _state: &mut OwnState) -> Option<()> {
        Some(())
    }
}

/// An optimizer that works with any source of gradients.
pub(super) trait Update: Optimizer {
    fn shifted_step(
        &mut self,
        local: &mut Local,
        batch: &mut Batch,
        shift: Shift,
    ) -> Result<(), StepError>;
}

pub(super) fn update(problem: &Problem) -> Box<dyn Update> {
    match problem.settings.training.optimizer {
        UpdateRule::Sgd => Box::new(Sgd),
        UpdateRule::Adam => Box::new(adam::Adam::new(problem)),
    }
}

/// The optimizer of a strategy that adds nothing to a step.
pub(super) fn optimizer(problem: &Problem) -> Box<dyn Optimizer> {
    match problem.settings.stream.memory {
        Some(memory) => Box::new(Online::new(memory, problem)),
        None => update(problem),
    }
}

/// Stochastic gradient descent. A node's weights hold its velocity.
struct Sgd;

impl Optimizer for Sgd {
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError> {
        self.shifted_step(local, batch, None)
    }
}

impl Update for Sgd {
    #[inline(always)]
    fn shifted_step(
        &mut self,
        local: &mut Local,
        batch: &mut Batch,
        shift: Shift,
    ) -> Result<(), StepError> {
        local.problem.gradients.descend(local, batch, shift)
    }
}

/// What one step works on.
pub(crate) struct Local<'a> {
    pub node: NodeId,
    pub problem: &'a Problem,
    pub weights: &'a mut Weights,
    pub source: &'a mut Source,
    pub loss: Option<&'a dyn Loss>,
    pub sampler: Option<&'a mut Box<dyn Sampler>>,
    /// The node's place in the step schedule, and its share of the objective.
    pub age: f64,
    pub share: f32,
    /// How many steps of the mean node this one stands for.
    pub interval: f32,
    pub tuning: &'a Tuning,
}

impl<'a> Local<'a> {
    #[inline(always)]
    pub fn step_size(&self) -> f32 {
        let rate = if self.problem.settings.training.rate_correction { self.interval } else { 1.0 };
        let scheduled = self.problem.scheduled_step(self.age, || self.source.seen());
        self.problem.weighted_step(scheduled, self.share * rate) * self.tuning.step_scale
    }

    #[inline(always)]
    fn step<'s>(&self, size: f32, shift: Shift<'s>) -> Step<'s>
    where
        'a: 's,
    {
        let momentum = self.problem.settings.training.momentum as f32;
        Step { size, momentum, shift, loss: self.loss, node: self.node }
    }

    /// What a gradient that is not finite means.
    #[cold]
    fn diverged(&self) -> StepError {
        match self.problem.model.is_custom() {
            true => {
                StepError::Failed("its model gave a loss or gradient that is not finite".into())
            }
            false => StepError::Diverged,
        }
    }
}
