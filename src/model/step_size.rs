//! Step sizes that follow from the size of the data's rows.

use super::Model;
use crate::data::Stats;

impl Model {
    /// The first step size of a decaying schedule.
    pub fn default_step(&self, stats: &Stats, batch: usize, momentum: f64) -> f64 {
        let _ = batch;
        (0.25 / self.curvature(stats, stats.mean_square_norm)).min(self.stable_step(stats))
            * (1.0 - momentum)
    }

    /// The largest step size that is still safe.
    pub fn stable_step(&self, stats: &Stats) -> f64 {
        2.0 / self.curvature(stats, stats.max_square_norm)
    }

    /// How sharply the objective bends on a row with this squared norm.
    fn curvature(&self, stats: &Stats, square_norm: f64) -> f64 {
        let units: usize = self.layers[1..].iter().map(|layer| layer.inputs).sum();
        let gain = self.hidden_gain(stats).powi(2 * (self.layers.len() as i32 - 1));
        let norm = square_norm * (1.0 + units as f64 / stats.mean_square_norm);
        self.criterion.curvature() * gain * norm + self.config.l2
    }
}
