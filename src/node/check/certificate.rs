//! Proves that a linear model is within the tolerance of its optimum, or that it is not. It judges
//! the very parameters that are exported, in `f64`, on the plain rows.

use meshgrad_learning::{Params, Search, Tangent};
use serde::{Deserialize, Serialize};

use super::relative_gap;
use crate::node::Problem;

/// The typical error of rounding to `f32`, as a share of the value.
const ROUNDING: f64 = 3e-8;
/// A search may always take this many multiplications, within these passes over the rows.
const SEARCH_WORK: f64 = 1e9;
const FEWEST_PASSES: usize = 4;
const MOST_PASSES: usize = 400;
/// Where a small gradient proves nothing, more passes than this would not help.
const MOST_PASSES_WITHOUT_PROOF: usize = 30;
/// What a node's part in a wave costs beside its rows, in multiplications.
const NODE_WORK: f64 = 2e4;

#[derive(Serialize, Deserialize)]
pub(crate) struct Certificate {
    pub model: Params,
    search: Search,
    /// A bound that was known before.
    known: Option<f64>,
    most_passes: usize,
    /// The search ends once the model is known to be this far above its optimum, relative to it.
    far: f64,
}

/// What a certificate comes to.
pub(crate) enum Finding {
    Within,
    /// It is at least this far above the optimum, relative to it.
    Beyond(f64),
    /// See [`Reason::Rounding`](super::Reason::Rounding).
    Rounding(Vec<usize>),
    Open,
}

impl Certificate {
    /// It may take `passes` over the rows, or more if they are cheap.
    pub fn new(
        model: Params,
        known: Option<f64>,
        passes: usize,
        far: f64,
        problem: &Problem,
    ) -> Self {
        let search = Search::new(&model, problem.hooks.loss.is_some());
        let (data, len) = (&problem.data, problem.model.len() as f64);
        let rows = data.train_rows().unwrap_or(0) as f64 * len * data.density();
        let pass = rows + problem.nodes as f64 * (NODE_WORK + 20.0 * len);
        let most =
            if search.bends(&problem.model) { MOST_PASSES } else { MOST_PASSES_WITHOUT_PROOF };
        let most_passes = passes.max((SEARCH_WORK / pass) as usize).clamp(FEWEST_PASSES, most);
        Self { model, search, known, most_passes, far }
    }

    /// Where the loss is to be summed next.
    pub fn trial(&self) -> &[f64] {
        self.search.trial()
    }

    /// Takes the sums over all rows at the trial point. `None` if it needs another.
    pub fn advance(&mut self, sums: Tangent, problem: &Problem) -> Option<Finding> {
        if sums.weight <= 0.0 || sums.gradient.len() != problem.model.len() {
            return Some(Finding::Open);
        }
        let (model, rows) = (&problem.model, problem.search_coordinates());
        self.search.advance(model, rows, &sums.mean());
        let Search { first, lowest, evaluations, .. } = self.search;
        if !first.is_finite() {
            return Some(Finding::Open);
        }
        let (tolerance, least_gap) =
            (problem.settings.training.tolerance, relative_gap(problem, first, lowest));
        if self.gap(problem).is_some_and(|gap| gap <= tolerance) {
            return Some(Finding::Within);
        }
        let (rounding, features) = self.rounding(problem);
        if relative_gap(problem, first + 2.0 * rounding, first) > tolerance {
            return Some(Finding::Rounding(features));
        }
        if least_gap <= self.far && evaluations < self.most_passes {
            return None;
        }
        if least_gap > tolerance {
            return Some(Finding::Beyond(least_gap));
        }
        Some(match self.search.unresolved(model, rows) {
            Some(parts) => Finding::Rounding(largest(&parts)),
            None => Finding::Open,
        })
    }

    pub fn lowest(&self) -> f64 {
        self.search.lowest
    }

    pub fn lower_bound(&self) -> Option<f64> {
        self.known.into_iter().chain(self.search.lower_bound).reduce(f64::max)
    }

    /// A bound on how far the model is above its optimum, relative to it.
    pub fn gap(&self, problem: &Problem) -> Option<f64> {
        self.gap_above(self.lower_bound()?, problem)
    }

    pub fn gap_above(&self, optimum: f64, problem: &Problem) -> Option<f64> {
        let gap = relative_gap(problem, self.search.first + self.rounding(problem).0, optimum);
        (self.search.first.is_finite() && gap < 1e6).then_some(gap)
    }

    /// How much it may add to the objective that rows are rounded to `f32`, and the features at fault.
    fn rounding(&self, problem: &Problem) -> (f64, Vec<usize>) {
        let sizes = problem.search_coordinates().output_sizes(&problem.model, &self.model);
        let features: f64 = sizes.iter().sum();
        let regresses = problem.model.is_least_squares();
        let target = if regresses { problem.data.stats.target_size.powi(2) } else { 0.0 };
        let rise = problem.model.curvature() / 2.0 * ROUNDING.powi(2) * (features + target);
        (rise, if features > target { largest(&sizes) } else { Vec::new() })
    }
}

/// The places of the values that are of the size of the largest.
fn largest(values: &[f64]) -> Vec<usize> {
    let top = values.iter().copied().fold(0.0, f64::max);
    (0..values.len()).filter(|&at| values[at] > top / 10.0).collect()
}
