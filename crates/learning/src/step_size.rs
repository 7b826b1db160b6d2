//! Step sizes that follow from the size of the data's rows, so that users need not tune one.

use super::Model;
use super::loss::Criterion;
use crate::rows::Stats;

/// The network for which the constants below were chosen. In a larger one the nodes' noise cancels
/// further, but they also drift apart further, so the step stays as it is.
pub(super) const REFERENCE_NODES: usize = 30;

/// Gradient steps, over a network of up to that size, after which the step size has halved.
const DECAY_STEPS: f64 = 24_000.0;

/// The most that one step may move the outputs of its own row, per unit of slope. Beyond a thousand
/// features, the square-root rule would mostly memorize single rows.
const MAX_REACH: f64 = 32.0;

/// Batches remove noise but not curvature or drift, which soon limit the step instead.
const MAX_BATCH_GROWTH: f64 = 2.0;

/// How far above the default a loss with a bounded slope still trains well.
const HEADROOM: f64 = 8.0;

/// The share of its bound that the curvature of a classifier's loss has on the mean row.
const TYPICAL_SHARE: f64 = 0.2;

/// Nothing is known of a custom model's curvature, so it gets the usual cautious guess.
const CUSTOM_STEP: f64 = 0.01;

impl Model {
    /// Says how many nodes average their steps, if not the paper's 30. Fewer get smaller steps.
    pub fn shared_by(self, nodes: usize) -> Self {
        Self { nodes: nodes.clamp(1, REFERENCE_NODES), ..self }
    }

    /// A bound on the built-in loss's second derivative by its outputs.
    pub fn curvature(&self) -> f64 {
        self.criterion.curvature() * self.count_size
    }

    /// What that derivative comes to on the mean row near an optimum, where most rows are well
    /// classified.
    pub fn typical_curvature(&self) -> f64 {
        self.curvature()
            * match self.criterion {
                Criterion::Squared => 1.0,
                Criterion::Poisson { .. } => 0.5,
                _ => TYPICAL_SHARE,
            }
    }

    /// The first step size of a decaying schedule.
    pub fn default_step(&self, stats: &Stats, batch: usize, momentum: f64) -> f64 {
        if self.is_custom() {
            return CUSTOM_STEP;
        }
        let (batch, crowd) = (batch as f64, self.nodes as f64 / REFERENCE_NODES as f64);
        // A step moves the mean model by its share, so fewer nodes reach as far with smaller steps.
        let growth = (batch * crowd).min(crowd.sqrt() * batch.sqrt().min(MAX_BATCH_GROWTH));
        let step = self.step_of_reach(self.reach() * growth, stats, stats.mean_square_norm);
        step.min(self.stable_step(stats)) * (1.0 - momentum)
    }

    /// A node's own steps after which the default schedule has halved the step size.
    pub fn default_decay_steps(&self) -> f64 {
        DECAY_STEPS / self.nodes as f64
    }

    /// The largest step size that is still safe; never below [`Self::default_step`].
    pub fn stable_step(&self, stats: &Stats) -> f64 {
        if self.is_custom() {
            return f64::INFINITY;
        }
        let step = |reach, square_norm| self.step_of_reach(reach, stats, square_norm);
        if self.criterion != Criterion::Squared {
            return step(HEADROOM * self.reach(), stats.mean_square_norm);
        }
        // A reach over 2 magnifies a row's error. A rare large row may have more, because averaging
        // spreads its overshoot over the network before it is drawn again.
        let outlier_reach = (self.nodes as f64 / 2.0).max(1.0);
        step(1.5, stats.mean_square_norm).min(step(outlier_reach, stats.max_square_norm))
    }

    /// How far the default step moves the outputs of a typical row, per unit of slope.
    ///
    /// Squared error takes a share of the way to the target. The other losses have bounded slopes,
    /// and get the classic distance to the optimum over the gradient's norm, where that distance
    /// grows with the square root of the number of inputs.
    fn reach(&self) -> f64 {
        let inputs: usize = self.layers.iter().map(|layer| layer.inputs + 1).sum();
        let reach = (inputs as f64).sqrt().min(MAX_REACH);
        match self.criterion {
            Criterion::Softmax | Criterion::Logistic => reach,
            // Its slope is 1 where cross-entropy's is about a half.
            Criterion::Hinge => reach / 2.0,
            Criterion::Squared => 0.5,
            Criterion::Poisson { .. } => 0.1 / self.count_size,
        }
    }

    /// The step size that has `reach` on a row with this squared norm.
    fn step_of_reach(&self, reach: f64, stats: &Stats, square_norm: f64) -> f64 {
        // Hidden units are inputs too: they start with mean square 1, and grow with the row.
        let units: usize = self.layers[1..].iter().map(|layer| layer.inputs).sum();
        let square_norm = square_norm * (1.0 + units as f64 / stats.mean_square_norm);
        let gain = self.hidden_gain(stats).powi(2 * (self.layers.len() as i32 - 1));
        // No step lets the L2 penalty take a weight past zero.
        (gain * square_norm / reach + self.config.l2).recip()
    }
}
