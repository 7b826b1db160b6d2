//! Brackets a linear model's optimum, by L-BFGS in `f64` (orthant-wise under L1).
//!
//! Each point that it visits gives an objective that the optimum is not above, and a bound that it
//! is not below. Nothing is trained with it. The caller sums over the rows, so it can be a wave.

use meshgrad_base::stored::doubles;
use serde::{Deserialize, Serialize};

use super::eigen::{add_multiple, dot};
use super::loss::Criterion;
use super::{Model, Preconditioner, Tangent};

/// Past steps that shape the next.
const MEMORY: usize = 12;
/// A step that does not lower the objective is cut to this share, and tried again.
const BACKTRACK: f64 = 0.25;
/// Near the optimum, the gradient still shrinks where the objective changes only by rounding.
const ROUNDING: f64 = 1e-13;
/// Rows in `f32` resolve no direction with less than this share of a column's variance. Taking the
/// loss to bend at least that much in every direction gives a bound without any penalty.
const LEAST_VARIANCE: f64 = 1e-12;

#[derive(Clone, Serialize, Deserialize)]
pub struct Search {
    /// Where the loss is to be summed next.
    #[serde(with = "doubles")]
    trial: Vec<f64>,
    best: Option<Point>,
    /// Steps, each with the change in the gradient over it.
    past: Vec<(Vec<f64>, Vec<f64>)>,
    length: f64,
    /// Whether the loss is the host's, of which nothing is known but that it is convex.
    own_loss: bool,
    pub evaluations: usize,
    /// The objective at the start, the lowest one found, and a value that the optimum is not below.
    pub first: f64,
    pub lowest: f64,
    pub lower_bound: Option<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Point {
    params: Vec<f64>,
    objective: f64,
    /// The gradient of all but the L1 penalty, and the least subgradient of the whole.
    smooth: Vec<f64>,
    steepest: Vec<f64>,
}

impl Search {
    pub fn new(start: &[f32], own_loss: bool) -> Self {
        Self {
            trial: start.iter().copied().map(f64::from).collect(),
            best: None,
            past: Vec::new(),
            length: 1.0,
            own_loss,
            evaluations: 0,
            first: f64::NAN,
            lowest: f64::INFINITY,
            lower_bound: None,
        }
    }

    pub fn trial(&self) -> &[f64] {
        &self.trial
    }

    /// Whether a small enough gradient proves a bound, with or without a penalty.
    pub fn bends(&self, model: &Model) -> bool {
        !self.own_loss && !model.is_hinge()
    }

    /// Takes the mean loss at the trial point, and chooses the next.
    pub fn advance(&mut self, model: &Model, rows: &Preconditioner, tangent: &Tangent) {
        let params = std::mem::take(&mut self.trial);
        let (mut objective, mut smooth) = (tangent.loss, tangent.gradient.clone());
        for ((weight, slope), (l1, l2)) in
            params.iter().zip(&mut smooth).zip(model.penalty_weights())
        {
            objective += weight.abs() * (l1 + l2 * weight.abs() / 2.0);
            *slope += l2 * weight;
        }
        let steepest = model.steepest(&params, &tangent.gradient);
        let point = Point { params, objective, smooth, steepest };
        if self.evaluations == 0 {
            self.first = objective;
        }
        self.evaluations += 1;
        self.lowest = self.lowest.min(objective);
        self.raise_bound(model, rows, &point, tangent);

        if let Some(best) = &self.best {
            let difference =
                |a: &[f64], b: &[f64]| Vec::from_iter(a.iter().zip(b).map(|(a, b)| a - b));
            let moved = difference(&point.params, &best.params);
            let turned = difference(&point.smooth, &best.smooth);
            if dot(&moved, &turned) > 0.0 {
                self.past.drain(..self.past.len().saturating_sub(MEMORY - 1));
                self.past.push((moved, turned));
            }
        }
        let best = match self.best.take() {
            Some(best)
                if objective.is_nan()
                    || objective > best.objective + ROUNDING * best.objective.abs() =>
            {
                self.length *= BACKTRACK;
                best
            }
            _ => {
                self.length = 1.0;
                point
            }
        };
        self.trial = self.step_from(&best, model, rows);
        self.best = Some(best);
    }

    fn raise_bound(
        &mut self,
        model: &Model,
        rows: &Preconditioner,
        point: &Point,
        tangent: &Tangent,
    ) {
        let mut bounds = Vec::from_iter(self.lower_bound);
        if !self.own_loss {
            bounds.push(0.0);
        }
        if self.bends(model) {
            let slopes = rows.standardized(model, &point.steepest);
            let square: f64 = slopes.iter().map(|slope| slope * slope).sum();
            bounds.push(
                point.objective - square / (2.0 * LEAST_VARIANCE * model.typical_curvature()),
            );
        }
        if model.is_penalized() {
            let (params, gradient) = rows.centered(model, &point.params, &tangent.gradient);
            let regresses = model.criterion == Criterion::Squared;
            let output_size = if regresses { (2.0 * tangent.loss.abs()).sqrt() } else { 1.0 };
            bounds.push(model.lower_bound(&params, tangent.loss, &gradient, output_size));
        }
        self.lower_bound = bounds.into_iter().filter(|bound| bound.is_finite()).reduce(f64::max);
    }

    fn step_from(&self, best: &Point, model: &Model, rows: &Preconditioner) -> Vec<f64> {
        let direction = self.two_loops(&best.steepest, model, rows);
        let mut trial = best.params.clone();
        let moves = direction.iter().zip(&best.steepest).zip(model.penalty_weights());
        for (weight, ((direction, slope), (l1, _))) in trial.iter_mut().zip(moves) {
            let side = if *weight == 0.0 { -slope } else { *weight };
            let moved = *weight - self.length * direction;
            *weight = if l1 > 0.0 && moved * side <= 0.0 { 0.0 } else { moved };
        }
        trial
    }

    fn two_loops(&self, slope: &[f64], model: &Model, rows: &Preconditioner) -> Vec<f64> {
        let (mut direction, mut parts) = (slope.to_vec(), Vec::new());
        for (moved, turned) in self.past.iter().rev() {
            let part = dot(moved, &direction) / dot(moved, turned);
            add_multiple(&mut direction, -part, turned);
            parts.push(part);
        }
        let scale = match self.past.last() {
            Some((moved, turned)) => dot(moved, turned) / dot(turned, &rows.solve(model, turned)),
            None => model.curvature().recip(),
        };
        direction = rows.solve(model, &direction).iter().map(|step| scale * step).collect();
        for ((moved, turned), part) in self.past.iter().zip(parts.iter().rev()) {
            let back = dot(turned, &direction) / dot(moved, turned);
            add_multiple(&mut direction, part - back, moved);
        }
        direction
    }

    /// If the gradient is left only in directions that `rows` drops, each feature's part in it.
    pub fn unresolved(&self, model: &Model, rows: &Preconditioner) -> Option<Vec<f64>> {
        let steepest = &self.best.as_ref().filter(|_| self.bends(model))?.steepest;
        let slopes = rows.standardized(model, steepest).mapv(|slope| slope * slope);
        let resolved = dot(steepest, &rows.solve(model, steepest));
        let by_feature = slopes.sum_axis(ndarray::Axis(0)).to_vec();
        (resolved < 1e-4 * slopes.sum()).then(|| by_feature[..model.features()].to_vec())
    }
}
