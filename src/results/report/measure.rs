//! The figures of a snapshot that reports plot and tabulate.

use meshgrad_base::notation::Unit;

use super::plot::Axis;
use crate::Metrics;

/// One figure of a snapshot, and how to show it.
#[derive(Clone, Copy)]
pub(crate) struct Measure {
    /// For file names.
    pub slug: &'static str,
    pub label: &'static str,
    pub unit: Unit,
    pub log: bool,
    read: fn(&Metrics) -> Option<f64>,
}

impl Measure {
    pub const UPDATES: Self =
        Self::new("updates", "Updates", Unit::Plain, |m| Some(m.updates as f64));
    pub const GRADIENT_STEPS: Self =
        Self::new("steps", "Gradient steps", Unit::Plain, |m| Some(m.gradient_steps as f64));
    pub const WALL_TIME: Self =
        Self::new("wall-time", "Wall time", Unit::Seconds, |m| Some(m.seconds));
    pub const VIRTUAL_TIME: Self =
        Self::new("virtual-time", "Virtual time", Unit::Seconds, |m| Some(m.virtual_seconds));
    pub const BYTES: Self = Self::new("bytes", "Bytes sent", Unit::Bytes, |m| Some(m.bytes as f64));
    pub const MESSAGES: Self =
        Self::new("messages", "Messages sent", Unit::Plain, |m| Some(m.messages as f64));
    pub const CONFLICTS: Self =
        Self::new("conflicts", "Conflicts", Unit::Plain, |m| Some(m.conflicts as f64));
    pub const TEST_ERROR: Self = Self::new("error", "Test error", Unit::Exact, |m| m.test_error);
    pub const TEST_RMSE: Self = Self::new("error", "Test RMSE", Unit::Plain, |m| m.test_rmse);
    pub const TRAIN_ERROR: Self =
        Self::new("error", "Training error", Unit::Exact, |m| m.train_error);
    pub const NODE_ERROR: Self =
        Self::new("node-error", "Test error of own models", Unit::Exact, |m| m.node_test_error);
    pub const OBJECTIVE: Self = Self::new("objective", "Objective", Unit::Plain, |m| m.objective);
    pub const CONSENSUS: Self = Self {
        log: true,
        ..Self::new("consensus", "Consensus distance", Unit::Plain, |m| Some(m.consensus_distance))
    };
    pub const GAP: Self =
        Self { log: true, ..Self::new("gap", "Optimality gap", Unit::Exact, |m| m.optimality_gap) };
    pub const MEDIAN_WAIT: Self = Self::new("p50", "Median", Unit::Seconds, |m| m.lock_wait_p50);
    pub const LONG_WAIT: Self =
        Self::new("p99", "99th percentile", Unit::Seconds, |m| m.lock_wait_p99);

    const fn new(
        slug: &'static str,
        label: &'static str,
        unit: Unit,
        read: fn(&Metrics) -> Option<f64>,
    ) -> Self {
        Self { slug, label, unit, log: false, read }
    }

    pub fn logarithmic(mut self) -> Self {
        self.log = true;
        self
    }

    /// The most telling error that any of these snapshots has.
    pub fn error<'a>(rows: impl Iterator<Item = &'a Metrics> + Clone) -> Option<Self> {
        [Self::TEST_ERROR, Self::TEST_RMSE, Self::TRAIN_ERROR]
            .into_iter()
            .find(|measure| rows.clone().any(|row| measure.of(row).is_some()))
    }

    pub fn of(self, metrics: &Metrics) -> Option<f64> {
        (self.read)(metrics).filter(|value| value.is_finite())
    }

    /// This figure against `x`, over the snapshots that have both.
    pub fn against(self, x: Self, history: &[Metrics]) -> Vec<(f64, f64)> {
        history.iter().filter_map(|row| x.of(row).zip(self.of(row))).collect()
    }

    pub fn axis(self) -> Axis {
        Axis::new(self.label, self.unit).log(self.log)
    }

    /// The file name and the caption of a plot against `x`.
    pub fn titles(self, x: Self) -> (String, String) {
        let caption = format!("{} against {}", self.label, x.label.to_lowercase());
        (format!("{}-by-{}", self.slug, x.slug), caption)
    }
}
