//! The `[training]` table: the algorithm, its step sizes and when to stop.

use meshgrad_base::setting::{
    CountOr, Keyword, Span, require, require_positive, require_probability, require_time,
};
use meshgrad_learning::Compression;
use serde::{Deserialize, Serialize};

use super::Algorithm;
use crate::Result;

/// The length of the paper's runs.
const DEFAULT_UPDATES: u64 = 40_000;

/// An objective summed from `f32` outputs is no more exact than this.
const FINEST_TOLERANCE: f64 = 1e-8;

/// Each thread keeps a batch of fresh rows in memory.
const LARGEST_BATCH: usize = 65_536;

/// What `training.updates` may be in place of a count.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Limit {
    #[default]
    Unlimited,
    /// Until the run has converged.
    Auto,
}

impl Keyword for Limit {
    const WORDS: &'static [(&'static str, Self)] =
        &[("unlimited", Self::Unlimited), ("auto", Self::Auto)];
}

/// Which statistics of the pooled rows are used to even out their directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Precondition {
    /// The mean and the covariance.
    Full,
    /// Each feature's mean and variance.
    Diagonal,
    None,
}

/// How a gradient becomes a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum UpdateRule {
    #[default]
    Sgd,
    Adam,
}

/// How the step size falls with a node's count of gradient steps, `k`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Schedule {
    /// `step_size`
    Constant,
    /// `step_size / sqrt(1 + k / decay_steps)`
    #[serde(alias = "1/sqrt(k)", alias = "sqrt")]
    InverseSqrt,
    /// `step_size / (1 + k / decay_steps)`
    #[default]
    #[serde(alias = "1/k")]
    Inverse,
    /// `step_size * (1 - k / decay_steps)`, down to a hundredth of `step_size`
    Linear,
}

/// What counts equally in the objective.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Weighting {
    /// Every row, as if the data were pooled.
    #[default]
    Rows,
    /// Every node, however many rows it has, as in the paper.
    Nodes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TrainingConfig {
    pub algorithm: Algorithm,
    /// Completed gradient steps plus completed averages, over all nodes.
    pub updates: Option<CountOr<Limit>>,
    /// How far above its optimum, relative to it, the objective of a converged run may be.
    pub tolerance: f64,
    pub time_limit: Option<Span>,
    /// The run stops once its model is at or below any of these.
    pub target_error: Option<f64>,
    pub target_objective: Option<f64>,
    pub target_consensus: Option<f64>,
    pub average_probability: f64,
    pub batch_size: usize,
    pub step_size: Option<f64>,
    pub schedule: Schedule,
    /// Chosen from the size of the network when absent.
    pub decay_steps: Option<f64>,
    pub optimizer: UpdateRule,
    pub momentum: f64,
    pub weighting: Weighting,
    /// Whether a node that wakes less often takes longer steps.
    pub rate_correction: bool,
    /// The strength of the drift correction; chosen from the graph when absent.
    pub gain: Option<f64>,
    pub compression: Compression,
    /// Under `auto` and `tracking`, as much as the rows allow when absent. Otherwise none.
    pub precondition: Option<Precondition>,
}

impl Default for TrainingConfig {
    fn default() -> Self {
        Self {
            algorithm: Algorithm::default(),
            updates: None,
            tolerance: 1e-3,
            time_limit: None,
            target_error: None,
            target_objective: None,
            target_consensus: None,
            average_probability: 0.5,
            batch_size: 1,
            step_size: None,
            schedule: Schedule::default(),
            decay_steps: None,
            optimizer: UpdateRule::Sgd,
            momentum: 0.0,
            weighting: Weighting::default(),
            rate_correction: true,
            gain: None,
            compression: Compression::None,
            precondition: None,
        }
    }
}

impl TrainingConfig {
    /// The update count that ends the run. A time limit alone lifts the default.
    pub fn budget(&self) -> Option<u64> {
        match self.updates {
            Some(updates) => updates.count(),
            None => self.time_limit.is_none().then_some(DEFAULT_UPDATES),
        }
    }

    pub fn until_converged(&self) -> bool {
        self.updates == Some(CountOr::Word(Limit::Auto))
    }

    pub fn has_target(&self) -> bool {
        self.target_error.or(self.target_objective).or(self.target_consensus).is_some()
    }

    pub(super) fn check(&self) -> Result<()> {
        require_probability("training.average_probability", self.average_probability)?;
        require_time("training.time_limit", self.time_limit)?;
        require(
            (FINEST_TOLERANCE..=1.0).contains(&self.tolerance),
            "training.tolerance",
            self.tolerance,
            format_args!("{FINEST_TOLERANCE:e} to 1"),
        )?;
        let batch_fits = (1..=LARGEST_BATCH).contains(&self.batch_size);
        require(
            batch_fits,
            "training.batch_size",
            self.batch_size,
            format_args!("1 to {LARGEST_BATCH}"),
        )?;
        self.decay_steps.map_or(Ok(()), |steps| require_positive("training.decay_steps", steps))?;
        require(
            (0.0..1.0).contains(&self.momentum),
            "training.momentum",
            self.momentum,
            "at least 0 and less than 1",
        )?;
        require(
            self.momentum == 0.0 || self.optimizer == UpdateRule::Sgd,
            "training.momentum",
            "set, but Adam has its own",
            "0",
        )?;
        self.step_size.map_or(Ok(()), |size| require_positive("training.step_size", size))?;
        self.gain.map_or(Ok(()), |gain| {
            require((0.0..=1.0).contains(&gain), "training.gain", gain, "0 to 1")
        })?;
        let targets = [
            ("training.target_error", self.target_error),
            ("training.target_objective", self.target_objective),
            ("training.target_consensus", self.target_consensus),
        ];
        targets.into_iter().try_for_each(|(key, target)| {
            target.map_or(Ok(()), |target| {
                require(target.is_finite(), key, target, "a finite number")
            })
        })
    }
}
