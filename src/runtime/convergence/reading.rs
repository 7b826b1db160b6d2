//! One look at a network: its mean model's objective, and what can be said of the optimum.

use meshgrad_learning::rows::Task;
use meshgrad_learning::{Moments, Params, Tangent, dot};

use super::{Ask, Query, Sums};
use crate::runtime::scenario::Scenario;

/// A regression's objective counts as zero below this share of the targets' own variance, which is
/// about where `f32` parameters stop improving it.
const EXACT_FIT: f64 = 1e-7;

/// Rounding leaves whitened rows' eigenvalues a little off 1. Far from the optimum, ignoring that
/// would put a bound well above it.
const LEAST_EIGENVALUE: f64 = 0.99;

/// A search may take this many multiplications, about a second, in so many passes over the rows.
const SEARCH_WORK: f64 = 1e10;
const SEARCH_PASSES: std::ops::RangeInclusive<usize> = 6..=60;

pub(super) struct Reading {
    pub nodes: Sums,
    pub mean: Params,
    /// Of the mean loss at `mean`, on rows of this total weight.
    pub tangent: Tangent,
    /// For an MLP with held-out rows, their mean loss alone.
    pub objective: f64,
    /// The norm of the objective's least subgradient.
    pub slope: f64,
    /// A value that the optimum is certainly not below.
    pub lower_bound: Option<f64>,
    /// About how much worse the nodes' own models are than their mean.
    pub disagreement: f64,
}

impl Reading {
    /// `None` if there is nothing to judge by: nodes hold rows that were not stored, or a worker came
    /// or went in the meantime.
    pub fn take(scenario: &Scenario, ask: Ask) -> Option<Self> {
        let (model, nodes) = (scenario.step_model(), ask(Query::Nodes));
        let mean: Vec<_> = nodes.params.iter().map(|sum| (sum / nodes.up) as f32).collect();
        let mean =
            Some(Params::copy_of(&mean)).filter(|mean| model.admits(mean) && nodes.fed == 0.0)?;
        let rows = Some(ask(Query::Rows(mean.clone()))).filter(|rows| rows.nodes == nodes.nodes)?;
        let tangent = Some(rows.tangent).filter(|sums| sums.weight > 0.0)?.mean();
        let view = scenario.preconditioned.as_ref();
        let held_out = view.is_some_and(|view| view.validation.is_some());
        let objective = tangent.loss + if held_out { 0.0 } else { model.penalty(&mean) };

        let stats = view.map_or(scenario.data.stats, |view| view.stats);
        let curvature =
            view.map_or(1.0, |view| view.curvature / model.curvature()) * model.typical_curvature();
        let input_size = stats.mean_square_norm / (model.features() + 1) as f64;
        let disagreement = curvature * input_size * rows.spread / nodes.up / 2.0;
        let mut reading =
            Self { nodes, mean, tangent, objective, slope: 0.0, lower_bound: None, disagreement };
        if model.is_linear() && objective.is_finite() {
            reading.bound(scenario);
        }
        Some(reading)
    }

    fn bound(&mut self, scenario: &Scenario) {
        let (model, own_loss) = (scenario.step_model(), scenario.hooks.loss.is_some());
        let (height, gradient) = self.plane(scenario);
        let steepest = model.steepest(&self.mean, &gradient);
        self.slope = dot(&steepest, &steepest).sqrt();
        let whitened =
            scenario.preconditioned.as_ref().is_some_and(|view| view.preconditioner.whitens());
        let all_rows = (self.tangent.weight / scenario.nodes as f64 - 1.0).abs() < 1e-9;
        // Whitened least squares has the identity for its Hessian.
        let exact = scenario.data.task == Task::Regression && whitened && all_rows && !own_loss;
        let bounds = [
            exact.then(|| self.objective - self.slope.powi(2) / 2.0 / LEAST_EIGENVALUE),
            model.is_penalized().then(|| {
                model.lower_bound(&self.mean, height, &gradient, self.output_size(scenario))
            }),
            (!own_loss).then_some(0.0),
        ];
        self.lower_bound =
            bounds.into_iter().flatten().filter(|bound| bound.is_finite()).reduce(f64::max);
    }

    /// The height at the mean and the slope of a plane under the loss. The hinge's own tangent jumps
    /// about at the optimum, so there it is the plane of the slopes that the nodes remember.
    fn plane(&self, scenario: &Scenario) -> (f64, Vec<f64>) {
        let built_in_hinge = scenario.model.is_hinge() && scenario.hooks.loss.is_none();
        if !built_in_hinge || self.nodes.tangent.gradient.is_empty() {
            return (self.tangent.loss, self.tangent.gradient.clone());
        }
        let Tangent { loss, gradient, .. } = self.nodes.tangent.clone().mean();
        let rise: f64 =
            gradient.iter().zip(&*self.mean).map(|(slope, &x)| slope * f64::from(x)).sum();
        (loss + rise, gradient)
    }

    /// How large a change of the outputs is still a small one.
    fn output_size(&self, scenario: &Scenario) -> f64 {
        match scenario.data.task {
            Task::Regression if scenario.hooks.loss.is_some() => {
                scenario.data.stats.target_spread()
            }
            Task::Regression => (2.0 * self.tangent.loss).sqrt(),
            Task::Classes(_) => 1.0,
        }
    }

    /// How far the objective is above its optimum at most, if the optimum is no farther from the
    /// mean than the mean is from zero. Only preconditioned rows give that distance a meaning.
    pub fn gap_within_reach(&self, scenario: &Scenario) -> Option<f64> {
        scenario.preconditioned.as_ref().filter(|_| scenario.model.is_linear())?;
        let size = self.mean.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>().sqrt();
        let under_the_loss = self.tangent.loss - self.plane(scenario).0;
        Some(under_the_loss + self.slope * (size + self.output_size(scenario)))
    }

    /// The lowest objective that a short search from the mean finds. It ends once below `enough`.
    pub fn search(&self, scenario: &Scenario, ask: Ask, enough: f64) -> Option<f64> {
        let (model, data) = (scenario.step_model(), &scenario.data);
        let pass = data.train_rows()? as f64 * model.len() as f64 * data.density();
        let passes =
            ((SEARCH_WORK / pass) as usize).clamp(*SEARCH_PASSES.start(), *SEARCH_PASSES.end());
        let moments: Moments = ask(Query::Moments).moments?;
        model.search(&self.mean, &moments, (passes, enough), |params| {
            // Parameters that overflowed are no better than any others.
            let params = if model.admits(params) { params } else { &self.mean };
            let rows = Some(ask(Query::Rows(params.clone())))
                .filter(|rows| rows.nodes == self.nodes.nodes)?;
            Some(rows.tangent.mean())
        })
    }
}

/// How far `objective` is above `optimum`, relative to the latter.
pub(super) fn relative_gap(scenario: &Scenario, objective: f64, optimum: f64) -> f64 {
    let floor = match scenario.data.task {
        Task::Regression if scenario.hooks.loss.is_none() => {
            EXACT_FIT * scenario.data.stats.target_spread().powi(2)
        }
        _ => 0.0,
    };
    // An optimum of the other sign could be anywhere down to zero.
    let size = if objective * optimum > 0.0 { optimum.abs().min(objective.abs()) } else { 0.0 };
    (objective - optimum).max(0.0) / size.max(floor).max(f64::MIN_POSITIVE)
}
