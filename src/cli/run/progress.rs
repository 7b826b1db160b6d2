//! The progress bar, which shows only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use meshgrad::{Metrics, Network};

use crate::text;

pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(network: &Network) -> Self {
        let (bar, template) = match network.progress() {
            (_, Some(total)) => (
                ProgressBar::new(total),
                "{bar:24} {human_pos}/{human_len} updates, {eta} left  {wide_msg}",
            ),
            (_, None) => {
                (ProgressBar::no_length(), "{spinner} {human_pos} updates in {elapsed}  {wide_msg}")
            }
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        Self(bar.with_style(style).with_finish(ProgressFinish::AndClear))
    }

    pub fn advance(&self, network: &Network) {
        self.0.set_position(network.progress().0);
    }

    pub fn show(&self, metrics: &Metrics) {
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
}
