//! The progress bar, which shows only on a terminal.

use indicatif::ProgressBar;
use meshgrad::{Metrics, Network};

use super::View;
use crate::text;

/// The steps of the bar of a run that goes on until it has converged.
const STEPS: u64 = 1000;

pub struct Progress {
    bar: ProgressBar,
    /// The tolerance, if the run ends on reaching it.
    tolerance: Option<f64>,
    way: String,
}

impl Progress {
    pub fn new(network: &Network) -> Self {
        let settings = serde_json::to_value(network.config()).unwrap_or_default();
        let (training, linear) = (&settings["training"], settings["model"]["kind"] != "mlp");
        let tolerance =
            training["tolerance"].as_f64().filter(|_| training["updates"] == "auto" && linear);
        let (total, template) = match (network.progress().1, tolerance) {
            (_, Some(_)) => (Some(STEPS), "{bar:24} {elapsed}  {wide_msg}"),
            (None, _) => (None, "{spinner} {human_pos} updates in {elapsed}  {wide_msg}"),
            (total, _) => {
                (total, "{bar:24} {human_pos}/{human_len} updates, {eta} left  {wide_msg}")
            }
        };
        Self { bar: crate::progress::bar(total, template), tolerance, way: String::new() }
    }
}

impl View for Progress {
    fn show(&mut self, metrics: Metrics) {
        if let Some((gap, tolerance)) = metrics.optimality_gap.zip(self.tolerance) {
            // The gap falls by a steady factor, so its logarithm tells how much of the way is done.
            let done = (gap.ln() / tolerance.min(0.5).ln()).clamp(0.0, 1.0);
            self.bar.set_position(self.bar.position().max((done * STEPS as f64) as u64));
            let [gap, tolerance] = [gap, tolerance].map(|share| text::figure(100.0 * share, 2));
            self.way = format!("within {gap}% of the optimum, to reach {tolerance}%  ");
        }
        let figures = [
            ("objective", metrics.objective),
            ("error", metrics.test_error),
            ("consensus", Some(metrics.consensus_distance)),
        ];
        let figures = figures
            .iter()
            .filter_map(|(name, value)| Some(format!("{name} {}", text::figure((*value)?, 3))));
        self.bar.set_message(self.way.clone() + &figures.collect::<Vec<_>>().join("  "));
    }

    fn refresh(&mut self, network: &Network) -> bool {
        if self.tolerance.is_none() {
            self.bar.set_position(network.progress().0);
        }
        true
    }
}
