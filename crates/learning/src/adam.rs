//! Adam: a step for each parameter, in units of the recent size of its own gradient.

use super::simd::NEGLIGIBLE;
use super::{Diverged, Model, Params, Step, Weights, all_finite};

/// The usual rates at which the two moments decay.
const FIRST_DECAY: f32 = 0.9;
const SECOND_DECAY: f32 = 0.999;
const EPSILON: f32 = 1e-8;

/// Running means of one node's gradients and of their squares.
pub struct AdamState {
    pub first: Params,
    pub second: Params,
    pub steps: u64,
}

impl AdamState {
    pub fn new(model: &Model) -> Self {
        Self { first: Params::zeros(model.len()), second: Params::zeros(model.len()), steps: 0 }
    }
}

impl Model {
    /// The L2 penalty is part of the gradient, so the objective is that of plain descent. The step's
    /// shift bypasses the moments.
    pub fn adam_step(
        &self,
        gradient: &[f32],
        state: &mut AdamState,
        weights: &mut Weights,
        step: &Step,
    ) -> Result<(), Diverged> {
        if !(all_finite(gradient) && step.size.is_finite()) {
            return Err(Diverged);
        }
        state.steps += 1;
        let first_share = 1.0 - FIRST_DECAY.powf(state.steps as f32);
        let second_share = 1.0 - SECOND_DECAY.powf(state.steps as f32);
        let (l1, l2) = (self.config.l1 as f32, self.config.l2 as f32);
        let mut params = self.value(weights);
        let values = params.make_mut();
        if let Some((scale, shift)) = step.shift {
            super::axpy(values, -step.size * scale, shift);
        }
        let moments = state.first.make_mut().iter_mut().zip(state.second.make_mut());
        let slopes = gradient.iter().zip(self.penalized());
        for ((value, (first, second)), (slope, mark)) in values.iter_mut().zip(moments).zip(slopes)
        {
            let slope = slope + l2 * mark * mark * *value;
            *first = flushed(FIRST_DECAY * *first + (1.0 - FIRST_DECAY) * slope);
            *second = flushed(SECOND_DECAY * *second + (1.0 - SECOND_DECAY) * slope * slope);
            let rate = step.size / ((*second / second_share).sqrt() + EPSILON);
            let moved = *value - rate * *first / first_share;
            *value = (moved.abs() - rate * l1 * mark).max(0.0).copysign(moved);
        }
        weights.set(params);
        Ok(())
    }
}

/// The moments of a dead unit would decay into subnormal numbers, which are slow.
fn flushed(value: f32) -> f32 {
    if value.abs() < NEGLIGIBLE { 0.0 } else { value }
}
