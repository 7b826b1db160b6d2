//! A short search from a model for a lower objective, by L-BFGS (orthant-wise under L1).
//!
//! What it finds proves that the model is at least that far from its optimum. Nothing is trained
//! with it.

use super::eigen::{add_multiple, dot};
use super::{Model, Moments, Params, Tangent};

/// Past steps that shape the next. More gain little in so short a search.
const MEMORY: usize = 12;

/// A step that does not lower the objective is cut to this share, and tried again.
const BACKTRACK: f64 = 0.25;

impl Model {
    /// The lowest objective found in `evaluations` calls of `mean_tangent`, or the first that is
    /// below `enough`. `moments` are those of the rows, with which the search scales its steps.
    pub fn search(
        &self,
        start: &[f32],
        moments: &Moments,
        (evaluations, enough): (usize, f64),
        mut mean_tangent: impl FnMut(&Params) -> Option<Tangent>,
    ) -> Option<f64> {
        let mut evaluate = |params: &Params| {
            let Tangent { loss, gradient, .. } = mean_tangent(params)?;
            let pairs = params.iter().zip(self.penalty_weights()).zip(&gradient);
            let smooth = pairs.map(|((&w, (_, l2)), slope)| slope + l2 * f64::from(w));
            Some((
                loss + self.penalty(params),
                smooth.collect::<Vec<_>>(),
                self.steepest(params, &gradient),
            ))
        };
        let mut params = Params::copy_of(start);
        let (mut objective, mut smooth, mut steepest) = evaluate(&params)?;
        let (mut past, mut length) = (Vec::<(Vec<f64>, Vec<f64>)>::new(), 1.0);
        for _ in 1..evaluations {
            if objective < enough {
                break;
            }
            let direction = self.two_loops(&steepest, &past, moments);
            let mut trial = params.clone();
            let moves = direction.iter().zip(&steepest).zip(self.penalty_weights());
            for (weight, ((direction, slope), (l1, _))) in trial.make_mut().iter_mut().zip(moves) {
                let side = if *weight == 0.0 { -slope } else { f64::from(*weight) };
                let moved = f64::from(*weight) - length * direction;
                *weight = if l1 > 0.0 && moved * side <= 0.0 { 0.0 } else { moved as f32 };
            }
            let (reached, new_smooth, new_steepest) = evaluate(&trial)?;
            let moved: Vec<_> = trial.iter().zip(&*params).map(|(a, b)| f64::from(a - b)).collect();
            let turned: Vec<_> = new_smooth.iter().zip(&smooth).map(|(a, b)| a - b).collect();
            if dot(&moved, &turned) > 0.0 {
                past.drain(..past.len().saturating_sub(MEMORY - 1));
                past.push((moved, turned));
            }
            if reached < objective {
                (params, objective, smooth, steepest) = (trial, reached, new_smooth, new_steepest);
                length = 1.0;
            } else {
                length *= BACKTRACK;
            }
        }
        Some(objective)
    }

    fn two_loops(
        &self,
        slope: &[f64],
        past: &[(Vec<f64>, Vec<f64>)],
        moments: &Moments,
    ) -> Vec<f64> {
        let mut direction = slope.to_vec();
        let parts = past.iter().rev().map(|(moved, turned)| {
            let part = dot(moved, &direction) / dot(moved, turned);
            add_multiple(&mut direction, -part, turned);
            part
        });
        let parts: Vec<_> = parts.collect();
        let scale = past.last().map_or(self.criterion.curvature().recip(), |(moved, turned)| {
            dot(moved, turned) / dot(turned, &self.standardized(turned, moments))
        });
        direction = self.standardized(&direction, moments).iter().map(|x| scale * x).collect();
        for ((moved, turned), part) in past.iter().zip(parts.iter().rev()) {
            let back = dot(turned, &direction) / dot(moved, turned);
            add_multiple(&mut direction, part - back, moved);
        }
        direction
    }

    /// The step that `slope` would give on centered features of unit variance.
    fn standardized(&self, slope: &[f64], moments: &Moments) -> Vec<f64> {
        let (layer, mut step) = (&self.layers[0], slope.to_vec());
        let (mut weights, marks) = (layer.weights(), self.penalized());
        for bias in layer.biases() {
            for (feature, at) in weights.by_ref().take(layer.inputs).enumerate() {
                let ridge =
                    self.config.l2 * f64::from(marks[at]).powi(2) / self.typical_curvature();
                let (mean, spread) = (moments.mean[feature], moments.variance(feature) + ridge);
                let constant = spread <= 1e-12 * mean * mean;
                step[at] = if constant { 0.0 } else { (slope[at] - mean * slope[bias]) / spread };
                step[bias] -= mean * step[at];
            }
        }
        step
    }
}
