//! Gradient tracking around any optimizer, for a model whose slopes cannot be remembered row by row.
//!
//! A node keeps a running mean of its own steps, and adds each change in it to its tracker. Averages
//! mix the trackers and keep their sum, so each comes to hold the network's mean step. After each
//! step, the node swaps its own mean step for that one.

use meshgrad_learning::Params;

use super::{Local, Optimizer, StepError};
use crate::node::{Batch, OwnState, Problem, Value};

/// The running mean spans about 20 steps, which averages out the noise of sampling.
const RENEWAL: f32 = 0.05;

/// With each step, a tracker moves this share of the way to its node's own mean. That brings the
/// trackers' sum back after a crash, a join or a departure.
const FADE: f32 = 0.0025;

pub(in crate::node) struct Tracker {
    inner: Box<dyn Optimizer>,
    mean_step: Params,
}

impl Tracker {
    pub fn around(inner: Box<dyn Optimizer>, problem: &Problem) -> Self {
        Self { inner, mean_step: Params::zeros(problem.model.len()) }
    }
}

impl Optimizer for Tracker {
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError> {
        let (model, channels) = (&local.problem.model, &local.problem.codec.channels);
        let before = model.value(local.weights);

        let mut whole = before.clone();
        local.weights.set(Params::copy_of(&before[..channels.tracker.start]));
        // A panic in the host's code must not leave the node without its tracker.
        let inner = std::panic::AssertUnwindSafe(|| self.inner.step(local, batch));
        let stepped = std::panic::catch_unwind(inner);
        let after = model.value(local.weights);
        local.weights.set(before.clone());
        match stepped {
            // A node without rows still follows its tracker.
            Ok(Ok(()) | Err(StepError::NoData)) => {}
            Ok(Err(error)) => return Err(error),
            Err(panic) => std::panic::resume_unwind(panic),
        }

        let (values, tracker) = whole.make_mut().split_at_mut(channels.tracker.start);
        values.copy_from_slice(&after);
        // Means are by the mean node's steps, so corrections add up to zero whatever the wake rates.
        let interval = local.interval;
        let [renewal, fade] = [RENEWAL, FADE].map(|rate| 1.0 - (-rate * interval).exp());
        let means = self.mean_step.make_mut().iter_mut().zip(tracker);
        for ((value, before), (own, tracked)) in values.iter_mut().zip(before.iter()).zip(means) {
            let change = renewal * ((*value - before) / interval - *own);
            let correction = *tracked - *own;
            *value += interval * correction;
            *own += change;
            *tracked += change - fade * correction;
        }
        local.weights.set(whole);
        Ok(())
    }

    fn save(&self, state: &mut OwnState) {
        self.inner.save(state);
        state.insert("mean_step".into(), Value::Params(self.mean_step.clone()));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        self.inner.load(state)?;
        let Value::Params(mean) = state.remove("mean_step")? else { return None };
        (mean.len() == self.mean_step.len()).then(|| self.mean_step = mean)
    }
}
