//! How a node takes a gradient step, and what it carries from one to the next.

use meshgrad_learning::{Loss, Params, Step, Weights};
use meshgrad_protocol::NodeId;

use super::source::Source;
use super::{Batch, OwnState, Problem, Sampler, Tuning};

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

    fn memory(&self) -> Option<Box<Memory>> {
        None
    }

    fn save(&self, _state: &mut OwnState) {}

    /// `None` if `state` is not what [`Self::save`] writes.
    fn load(&mut self, _state: &mut OwnState) -> Option<()> {
        Some(())
    }
}

/// Stochastic gradient descent, which keeps nothing.
pub(crate) struct Sgd;

impl Optimizer for Sgd {
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError> {
        local.descend(None, batch)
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

impl Local<'_> {
    #[inline(always)]
    pub fn step_size(&self) -> f32 {
        let rate = if self.problem.settings.training.rate_correction { self.interval } else { 1.0 };
        let scheduled = self.problem.scheduled_step(self.age, || self.source.seen());
        self.problem.weighted_step(scheduled, self.share * rate) * self.tuning.step_scale
    }

    /// Draws a batch, and steps against its gradient plus `shift`.
    #[inline(always)]
    pub fn descend(
        &mut self,
        shift: Option<(f32, &[f32])>,
        batch: &mut Batch,
    ) -> Result<(), StepError> {
        let drawn = self.source.draw(self.node, self.sampler.as_deref_mut(), self.problem, batch);
        let (table, rows) = drawn.map_err(StepError::bad_sample)?;
        if rows.is_empty() {
            return Err(StepError::NoData);
        }
        self.source.score(self.node, self.weights, table, self.problem);
        let momentum = self.problem.settings.training.momentum as f32;
        let step =
            Step { size: self.step_size(), momentum, shift, loss: self.loss, node: self.node };
        let model = self.problem.step_model();
        model.step(self.weights, table, rows, &step).map_err(|_| match model.is_custom() {
            true => {
                StepError::Failed("its model gave a loss or gradient that is not finite".into())
            }
            false => StepError::Diverged,
        })
    }
}
