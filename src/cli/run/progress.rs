//! The progress bar, which shows only on a terminal.

use indicatif::ProgressBar;
use meshgrad::{Metrics, Network};

use super::View;
use crate::text;

pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(network: &Network) -> Self {
        let total = network.progress().1;
        let template = match total {
            Some(_) => "{bar:24} {human_pos}/{human_len} updates, {eta} left  {wide_msg}",
            None => "{spinner} {human_pos} updates in {elapsed}  {wide_msg}",
        };
        Self(crate::progress::bar(total, template))
    }
}

impl View for Progress {
    fn show(&mut self, metrics: Metrics) {
        let figures = [
            ("objective", metrics.objective),
            ("error", metrics.test_error),
            ("consensus", Some(metrics.consensus_distance)),
        ];
        let figures = figures
            .iter()
            .filter_map(|(name, value)| Some(format!("{name} {}", text::figure((*value)?, 3))));
        self.0.set_message(figures.collect::<Vec<_>>().join("  "));
    }

    fn refresh(&mut self, network: &Network) -> bool {
        self.0.set_position(network.progress().0);
        true
    }
}
