//! The drift correction: a vector that each node adds to its gradient, learned from how far its
//! own steps carry it from its neighbors.

use serde::{Deserialize, Serialize};

use crate::config::TrainingConfig;
use crate::input::topology::Graph;
use crate::learning::{Params, add_difference};

/// The share of the gain by which a correction fades with each step. Averages keep the
/// corrections' sum at zero; fading brings it back there after a crash or a departure.
const FADE: f32 = 0.05;

/// A correction is a running mean of a node's drift, and the gain is its rate: 20 steps are
/// enough to average out the sampling noise, and few enough to follow the model as it moves.
const GAIN: f64 = 0.05;

/// Each average corrects this share of the drift since the last one, at most. More would overshoot.
const SHARE_PER_AVERAGE: f64 = 0.2;

pub(super) fn default_gain(graph: &Graph, training: &TrainingConfig) -> f64 {
    let fewest =
        (0..graph.nodes() as u32).map(|node| graph.neighbors(node).len()).min().unwrap_or(0);
    let averaging = training.average_probability;
    let steps_between_averages = (1.0 - averaging) / (averaging * (fewest + 1) as f64);
    // Momentum lengthens every step, the correction's part too.
    GAIN.min(SHARE_PER_AVERAGE / steps_between_averages) * (1.0 - training.momentum)
}

#[derive(Serialize, Deserialize)]
pub(super) struct Correction(Params);

impl Correction {
    pub fn new(len: usize) -> Self {
        Self(Params::zeros(len))
    }

    pub fn vector(&self) -> &[f32] {
        &self.0
    }

    /// Every member of an average does this with the same `pull`, so the changes sum to zero.
    pub fn learn(&mut self, pull: f32, granted: &[f32], mean: &[f32]) {
        add_difference(self.0.make_mut(), pull, granted, mean);
    }

    pub fn fade(&mut self, gain: f32, steps: f32) {
        let kept = (-FADE * gain * steps).exp();
        self.0.make_mut().iter_mut().for_each(|value| *value *= kept);
    }
}
