//! Adam. Its moments stay at their node.

use meshgrad_learning::AdamState;

use super::{Local, Optimizer, Shift, StepError, Update};
use crate::node::{Batch, OwnState, Problem, Value};

pub(super) struct Adam(AdamState);

impl Adam {
    pub fn new(problem: &Problem) -> Self {
        Self(AdamState::new(&problem.model))
    }
}

impl Update for Adam {
    fn shifted_step(
        &mut self,
        local: &mut Local,
        batch: &mut Batch,
        shift: Shift,
    ) -> Result<(), StepError> {
        let gradient = local.problem.gradients.next(local, batch)?;
        let (model, step) = (local.problem.step_model(), local.step(gradient.step_size, shift));
        let stepped = model.adam_step(&gradient.values, &mut self.0, local.weights, &step);
        stepped.map_err(|_| StepError::Diverged)
    }
}

impl Optimizer for Adam {
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError> {
        self.shifted_step(local, batch, None)
    }

    fn save(&self, state: &mut OwnState) {
        state.insert("first_moment".into(), Value::Params(self.0.first.clone()));
        state.insert("second_moment".into(), Value::Params(self.0.second.clone()));
        state.insert("adam_steps".into(), Value::Count(self.0.steps));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let [Some(Value::Params(first)), Some(Value::Params(second)), Some(Value::Count(steps))] =
            ["first_moment", "second_moment", "adam_steps"].map(|name| state.remove(name))
        else {
            return None;
        };
        let fits = first.len() == self.0.first.len() && second.len() == first.len();
        fits.then(|| self.0 = AdamState { first, second, steps })
    }
}
