//! The drift correction: a vector that each node adds to its gradient, learned from how far its
//! own steps carry it from its neighbors.

use serde::{Deserialize, Serialize};

use crate::model::{Params, axpy};
use crate::topology::Graph;

/// The share of the gain by which a correction fades with each step. Averages keep the
/// corrections' sum at zero; fading brings it back there after a crash or a departure.
const FADE: f32 = 0.05;

pub(super) fn default_gain(graph: &Graph) -> f64 {
    let degree = 2.0 * graph.edge_count() as f64 / graph.nodes() as f64;
    0.06 / (1.0 + degree).powi(2)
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
        let correction = self.0.make_mut();
        axpy(correction, pull, granted);
        axpy(correction, -pull, mean);
    }

    pub fn fade(&mut self, gain: f32, steps: f32) {
        let kept = (-FADE * gain * steps).exp();
        self.0.make_mut().iter_mut().for_each(|value| *value *= kept);
    }
}
