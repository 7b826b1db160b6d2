//! The paper's method with a drift correction: a vector that each node adds to its gradient,
//! learned from how far its own steps carry it from its neighbors.

use meshgrad_learning::{Params, add_difference, axpy};

use super::{Graph, NodeId, Optimizer, OwnState, Problem, Properties, Strategy, TrainingConfig};
use crate::node::step::{self, Local, StepError, Update};
use crate::node::{Batch, Value};

/// The share of the gain by which a correction fades with each step. Averages keep the
/// corrections' sum at zero; fading brings it back there after a crash or a departure.
const FADE: f32 = 0.05;

/// A correction is a running mean of a node's drift, and the gain is its rate: 20 steps are
/// enough to average out the sampling noise, and few enough to follow the model as it moves.
const GAIN: f64 = 0.05;

/// Each average corrects this share of the drift since the last one, at most. More would overshoot.
const SHARE_PER_AVERAGE: f64 = 0.2;

#[derive(Default)]
pub(super) struct Corrected;

impl Strategy for Corrected {
    fn properties(&self) -> Properties {
        Properties { corrects: true, ..Properties::LOCKING }
    }

    fn tune(&self, training: &mut TrainingConfig, graph: &Graph) {
        let fewest = (0..graph.nodes() as u32).map(|node| graph.degree(node)).min().unwrap_or(0);
        let averaging = training.average_probability;
        let steps_between_averages = (1.0 - averaging) / (averaging * (fewest + 1) as f64);
        // Momentum lengthens every step, the correction's part too.
        let gain = GAIN.min(SHARE_PER_AVERAGE / steps_between_averages) * (1.0 - training.momentum);
        training.gain.get_or_insert(gain);
    }

    fn optimizer(&self, _: NodeId, problem: &Problem) -> Box<dyn Optimizer> {
        let gain = problem.settings.training.gain.expect("the gain was tuned");
        Box::new(Correction {
            update: step::update(problem),
            vector: Params::zeros(problem.model.len()),
            gain,
        })
    }
}

struct Correction {
    update: Box<dyn Update>,
    vector: Params,
    gain: f64,
}

impl Optimizer for Correction {
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError> {
        let scale = 1.0 / local.share;
        match self.update.shifted_step(local, batch, Some((scale, &self.vector))) {
            // The corrections cancel only if every node follows its own, data or not.
            Err(StepError::NoData) => {
                let mut value = local.problem.model.value(local.weights);
                axpy(value.make_mut(), -local.step_size() * scale, &self.vector);
                local.weights.set(value);
            }
            stepped => stepped?,
        }
        let kept = (-FADE * self.gain as f32 * local.interval).exp();
        self.vector.make_mut().iter_mut().for_each(|value| *value *= kept);
        Ok(())
    }

    fn gain(&self) -> Option<f64> {
        Some(self.gain)
    }

    fn averaged(&mut self, weight: f32, granted: &[f32], mean: &[f32]) {
        add_difference(self.vector.make_mut(), weight, granted, mean);
    }

    fn save(&self, state: &mut OwnState) {
        self.update.save(state);
        state.insert("correction".into(), Value::Params(self.vector.clone()));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        self.update.load(state)?;
        let Value::Params(vector) = state.remove("correction")? else { return None };
        (vector.len() == self.vector.len()).then(|| self.vector = vector)
    }
}
