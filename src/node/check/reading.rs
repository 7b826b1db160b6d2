//! One look at a network in its own coordinates and in `f32`: enough to steer it, and to tell when a
//! certificate is worth taking.

use meshgrad_learning::rows::Task;
use meshgrad_learning::{Params, Tangent, dot};
use serde::{Deserialize, Serialize};

use super::sums::Sums;
use super::widened;
use crate::node::Problem;

/// A regression's objective counts as zero below this share of the targets' own variance, which is
/// about where `f32` parameters stop improving it.
const EXACT_FIT: f64 = 1e-7;

#[derive(Serialize, Deserialize)]
pub(super) struct Reading {
    pub nodes: Sums,
    pub members: f64,
    pub mean: Params,
    /// Of the mean loss at `mean`, on rows of this total weight.
    pub tangent: Tangent,
    /// For an MLP with held-out rows, their mean loss alone.
    pub objective: f64,
    /// The norm of the objective's least subgradient.
    pub slope: f64,
    /// By duality, a value that the optimum is not below.
    pub lower_bound: Option<f64>,
    /// Another, if the optimum is no farther from the mean than zero is.
    pub likely_bound: Option<f64>,
    /// About how much worse the nodes' own models are than their mean.
    pub disagreement: f64,
}

impl Reading {
    /// `None` if there is nothing to judge by.
    pub fn new(
        nodes: Sums,
        members: f64,
        mean: Params,
        rows: Sums,
        problem: &Problem,
    ) -> Option<Self> {
        let model = problem.step_model();
        let has_gradient = rows.tangent.gradient.len() == model.len();
        if rows.void || rows.tangent.weight <= 0.0 || model.is_linear() && !has_gradient {
            return None;
        }
        let tangent = rows.tangent.mean();
        let held_out =
            problem.preconditioned.as_ref().is_some_and(|view| view.validation.is_some());
        let mut reading = Self {
            objective: tangent.loss + if held_out { 0.0 } else { model.penalty(&mean) },
            disagreement: disagreement(problem, rows.spread / members),
            slope: 0.0,
            lower_bound: None,
            likely_bound: None,
            nodes,
            members,
            mean,
            tangent,
        };
        if model.is_linear() && reading.objective.is_finite() {
            reading.bound(problem);
        }
        Some(reading)
    }

    /// The mean of the nodes' parameters, and then of their trackers if those were summed.
    pub fn mean_value(&self) -> Params {
        let trackers = self.nodes.trackers.iter().map(|sum| (sum / self.members) as f32);
        Params::copy_of(&Vec::from_iter(self.mean.iter().copied().chain(trackers)))
    }

    fn bound(&mut self, problem: &Problem) {
        let (model, mean) = (problem.step_model(), widened(&self.mean));
        let (height, gradient) = self.plane(problem, &mean);
        let steepest = model.steepest(&mean, &gradient);
        self.slope = dot(&steepest, &steepest).sqrt();
        let output_size = match problem.data.task {
            Task::Regression if problem.hooks.loss.is_some() => problem.data.stats.target_spread(),
            Task::Regression => (2.0 * self.tangent.loss).sqrt(),
            Task::Classes(_) => 1.0,
        };
        if model.is_penalized() {
            let bound = model.lower_bound(&mean, height, &gradient, output_size);
            self.lower_bound = bound.is_finite().then_some(bound);
        }
        let reach = dot(&mean, &mean).sqrt() + output_size;
        self.likely_bound =
            Some(self.objective - (self.tangent.loss - height) - self.slope * reach);
    }

    /// The height at the mean and the slope of a plane under the loss. The hinge's own tangent jumps
    /// about at the optimum, so there it is the plane of the slopes that the nodes remember.
    fn plane(&self, problem: &Problem, mean: &[f64]) -> (f64, Vec<f64>) {
        if problem.hooks.loss.is_some() || self.nodes.tangent.gradient.is_empty() {
            return (self.tangent.loss, self.tangent.gradient.clone());
        }
        let Tangent { loss, gradient, .. } = self.nodes.tangent.clone().mean();
        (loss + dot(&gradient, mean), gradient)
    }
}

/// About how much worse nodes' models are than their mean, given their mean square distance from it.
pub(crate) fn disagreement(problem: &Problem, spread: f64) -> f64 {
    let (model, view) = (problem.step_model(), problem.preconditioned.as_ref());
    let stats = view.map_or(problem.data.stats, |view| view.stats);
    let curvature =
        view.map_or(1.0, |view| view.curvature / model.curvature()) * model.typical_curvature();
    curvature * stats.mean_square_norm / (model.features() + 1) as f64 * spread / 2.0
}

/// How far `objective` is above `optimum`, relative to the latter.
pub(crate) fn relative_gap(problem: &Problem, objective: f64, optimum: f64) -> f64 {
    let floor = match problem.data.task {
        Task::Regression if problem.hooks.loss.is_none() => {
            EXACT_FIT * problem.data.stats.target_spread().powi(2)
        }
        _ => 0.0,
    };
    // An optimum of the other sign could be anywhere down to zero.
    let size = if objective * optimum > 0.0 { optimum.abs().min(objective.abs()) } else { 0.0 };
    (objective - optimum).max(0.0) / size.max(floor).max(f64::MIN_POSITIVE)
}
