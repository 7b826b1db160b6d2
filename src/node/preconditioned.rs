//! The stored rows as nodes step on them when they are preconditioned.

use std::ops::Range;

use meshgrad_formats::data::Dataset;
use meshgrad_learning::rows::{Stats, Table, Task};
use meshgrad_learning::{Model, Preconditioner};

/// An MLP holds out one training row in this many to tell when to stop. Of few rows it holds out
/// twice as many, and of very few none, since they would tell no more than chance.
const VALIDATION_STRIDE: u32 = 10;
const FEW_ROWS: usize = 500;
const FEWEST_ROWS: usize = 50;
/// A step that takes a row twice as far as its own optimum leaves its error no larger.
const REACH: f64 = 2.0;

pub(crate) struct Preconditioned {
    pub preconditioner: Preconditioner,
    /// The run's objective, for parameters in these coordinates.
    pub model: Model,
    pub table: Table,
    /// Each node's rows in `table`: those that it steps on, and those that a model is judged by.
    pub training: Vec<Range<u32>>,
    pub validation: Option<Vec<Range<u32>>>,
    /// The same in every worker, but for the largest row.
    pub stats: Stats,
    /// A bound on the second derivative of the loss in use, and on that of the penalty.
    pub curvature: f64,
    penalty_curvature: f64,
    /// About how many of the mean node's steps a change in the gradient takes to reach all trackers.
    pub lag: f64,
    /// The share of the values that are stored, in all workers' rows.
    pub density: f64,
    /// Whether nodes track the exact gradient, from a slope for each row.
    pub remembers_slopes: bool,
    /// Whether each check also brings all nodes to their mean, since the graph mixes too slowly.
    pub averages_by_waves: bool,
}

impl Preconditioned {
    /// All that choices are made from, without the rows.
    pub fn new(
        preconditioner: Preconditioner,
        model: &Model,
        data: &Dataset,
        curvature: f64,
    ) -> Self {
        let model = preconditioner.model(model);
        let center = f64::from(preconditioner.target_center());
        let Stats { target_mean, target_size, .. } = data.stats;
        let square = target_size.powi(2) - center * (2.0 * target_mean - center);
        let stats = Stats {
            mean_square_norm: preconditioner.mean_square_norm,
            max_square_norm: preconditioner.mean_square_norm,
            target_mean: target_mean - center,
            target_size: if data.task == Task::Regression { square.max(0.0).sqrt() } else { 1.0 },
        };
        let penalty_curvature = model.penalty_weights().map(|(_, l2)| l2).fold(0.0, f64::max);
        Self {
            preconditioner,
            model,
            table: Table::zeros(0, data.features),
            training: Vec::new(),
            validation: None,
            stats,
            curvature,
            penalty_curvature,
            lag: 1.0,
            density: 1.0,
            remembers_slopes: false,
            averages_by_waves: false,
        }
    }

    /// Adds the copy of the rows that nodes step on. Before `rules` 3, few rows were all trained on.
    pub fn add_rows(&mut self, data: &Dataset, rules: u32) {
        let rows = data.train_rows().unwrap_or(0);
        let holds_out =
            !self.model.is_linear() && rows >= if rules < 3 { FEW_ROWS } else { FEWEST_ROWS };
        let stride = if rows < FEW_ROWS { VALIDATION_STRIDE / 2 } else { VALIDATION_STRIDE };
        let mut order = Vec::new();
        let mut select = |held_out: bool| {
            let chosen = |row: &u32| (holds_out && row % stride == 1) == held_out;
            let ranges = data.shards.iter().map(|shard| {
                let first = order.len() as u32;
                order.extend(shard.clone().filter(chosen));
                first..order.len() as u32
            });
            ranges.collect::<Vec<_>>()
        };
        (self.training, self.validation) = (select(false), holds_out.then(|| select(true)));
        self.table = self.preconditioner.apply(&data.train, &order);
        self.stats.max_square_norm = Stats::of(&self.table).max_square_norm;
    }

    /// Roughly what a tracked step takes. In a wide model, each value of a sparse row misses the cache.
    pub fn step_nanos(&self, batch: f64) -> f64 {
        let len = self.model.len() as f64;
        let value = if self.density < 1.0 && len > 3e4 { 8.0 } else { 1.0 / 6.0 };
        150.0 + len / 4.0 + batch * (40.0 + len * self.density * value)
    }

    /// The step size that tracking bears. `noise` is the squared norm of a row times the rows that it
    /// stands in for, and `moment` the largest eigenvalue of the rows' second moment, both as
    /// weighted in the objective.
    pub fn stable_step(&self, noise: f64, moment: f64) -> f64 {
        (self.curvature * (noise / REACH + moment) + self.penalty_curvature).recip()
    }
}
