//! How far a linear model is from its optimum: sums over rows, and the bound that they give.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::eigen::{add_multiple, dot};
use super::loss::{self, Criterion};
use super::sparse::LazyPenalty;
use super::{Loss, Model, Params};
use crate::rows::Table;

/// Rows run forward at a time, and rows whose gradients are added in `f32` before they join the sum.
const BLOCK_ROWS: usize = 64;
const ROWS_IN_F32: usize = 4096;

/// Weighted sums over rows. With the gradient they give a plane that the loss never falls below.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tangent {
    pub weight: f64,
    /// The plane's height: at the parameters for the loss's own tangent, and at zero for the plane
    /// of remembered slopes.
    pub loss: f64,
    /// Misclassified rows, unweighted.
    pub wrong: f64,
    /// Laid out as the parameters are. Empty for an MLP.
    #[serde(with = "meshgrad_base::stored::doubles")]
    pub gradient: Vec<f64>,
}

impl Tangent {
    pub fn add(&mut self, other: &Self) {
        (self.weight, self.loss) = (self.weight + other.weight, self.loss + other.loss);
        self.wrong += other.wrong;
        self.gradient.resize(self.gradient.len().max(other.gradient.len()), 0.0);
        add_multiple(&mut self.gradient, 1.0, &other.gradient);
    }

    /// Means in place of sums.
    pub fn mean(mut self) -> Self {
        self.loss /= self.weight;
        self.gradient.iter_mut().for_each(|sum| *sum /= self.weight);
        self
    }
}

/// Where the slopes of some rows come from.
#[derive(Clone, Copy)]
pub enum Slopes<'a> {
    /// The loss at these parameters.
    At(&'a [f32], Option<&'a dyn Loss>),
    /// A node's memory, from its first row on.
    Remembered(&'a [f32]),
}

impl Model {
    pub fn is_linear(&self) -> bool {
        self.layers.len() == 1 && !self.is_custom()
    }

    pub fn is_penalized(&self) -> bool {
        self.config.l1 > 0.0 || self.config.l2 > 0.0
    }

    pub fn is_least_squares(&self) -> bool {
        self.criterion == Criterion::Squared
    }

    pub fn is_hinge(&self) -> bool {
        self.criterion == Criterion::Hinge
    }

    /// Adds `rows`, each with `weight`. Slopes that are not finite make the loss NaN.
    pub fn add_tangent(
        &self,
        table: &Table,
        (rows, weight): (Range<u32>, f64),
        slopes: Slopes,
        into: &mut Tangent,
    ) {
        into.weight += weight * rows.len() as f64;
        let (first, count, rows) = (rows.start, self.outputs(), rows.collect::<Vec<_>>());
        for rows in rows.chunks(ROWS_IN_F32) {
            let mut sum = self.is_linear().then(|| Params::zeros(self.len()));
            for rows in rows.chunks(BLOCK_ROWS) {
                self.with_pass(table, rows, |pass| {
                    match slopes {
                        Slopes::At(params, own) => {
                            pass.forward(params, &LazyPenalty::NONE);
                            let targets = rows.iter().map(|&row| table.targets[row as usize]);
                            for (position, target) in targets.clone().enumerate() {
                                let (outputs, spare) = pass.row(position);
                                let class = loss::predicted_class(&outputs.as_flattened()[..count]);
                                into.wrong += f64::from(class as f32 != target);
                                let weight =
                                    weight * f64::from(table.weight(rows[position] as usize));
                                into.loss += weight * self.row_loss(outputs, target, own, spare);
                            }
                            if sum.is_some() && pass.backward(params, targets, 1.0, own).is_err() {
                                into.loss = f64::NAN;
                            }
                        }
                        Slopes::Remembered(memory) => {
                            for (position, row) in rows.iter().enumerate() {
                                let slopes = &memory[(row - first) as usize * count..][..count];
                                pass.row(position).1.as_flattened_mut()[..count]
                                    .copy_from_slice(slopes);
                                // Only the hinge's plane is of use, where this is its height at zero.
                                into.loss +=
                                    weight * f64::from(slopes.iter().map(|s| s.abs()).sum::<f32>());
                            }
                        }
                    }
                    sum.iter_mut().for_each(|sum| pass.descend(None, sum.make_mut(), None, None));
                });
            }
            if let Some(sum) = sum {
                into.gradient.resize(sum.len(), 0.0);
                into.gradient
                    .iter_mut()
                    .zip(&*sum)
                    .for_each(|(into, &x)| *into += weight * f64::from(x));
            }
        }
    }

    /// The penalties' weights on each parameter, L1 and then L2.
    pub fn penalty_weights(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        let marks = self.penalized().iter().map(|&mark| f64::from(mark));
        marks.map(|mark| (self.config.l1 * mark, self.config.l2 * mark * mark))
    }

    /// The objective's subgradient of least size, given the mean loss's `gradient`.
    pub fn steepest(&self, params: &[f64], gradient: &[f64]) -> Vec<f64> {
        let slope = |((&weight, &slope), (l1, l2)): ((&f64, &f64), (f64, f64))| match weight {
            0.0 => slope - slope.clamp(-l1, l1),
            _ => slope + l2 * weight + l1.copysign(weight),
        };
        params.iter().zip(gradient).zip(self.penalty_weights()).map(slope).collect()
    }

    /// Zeroes each weight that a proximal step would. Averages blur the zeros of an L1 model, which
    /// a node's own steps make. The features must be of size 1.
    pub fn without_idle_weights(&self, params: &Params, gradient: &[f64]) -> Params {
        let mut pruned = params.clone();
        let slopes = gradient.iter().zip(self.penalty_weights());
        for (weight, (slope, (l1, _))) in pruned.make_mut().iter_mut().zip(slopes) {
            if l1 > 0.0 && (slope - self.curvature() * f64::from(*weight)).abs() <= l1 {
                *weight = 0.0;
            }
        }
        pruned
    }

    /// A value that the optimum is not below, by duality: the least that the penalty plus a plane
    /// under the loss can be. The plane has `height` at `params` and slope `gradient`. It needs a
    /// penalty, and takes the best biases, which have none, to be within their own size plus
    /// `output_size` of these.
    pub fn lower_bound(
        &self,
        params: &[f64],
        height: f64,
        gradient: &[f64],
        output_size: f64,
    ) -> f64 {
        let biases = || self.layers[0].biases();
        let norm = |values: &[f64]| biases().map(|at| values[at].powi(2)).sum::<f64>().sqrt();
        let by_biases = biases().map(|at| gradient[at] * params[at]).sum::<f64>();
        let at_zero = height - dot(gradient, params) + by_biases
            - norm(gradient) * (output_size + norm(params));
        let weights = || {
            let all = gradient.iter().map(|slope| slope.abs()).zip(self.penalty_weights());
            all.filter(|(_, (l1, l2))| l1 + l2 > 0.0)
        };
        // A loss is never negative, so it also lies above any share of the plane. The share that the
        // L1 penalty outweighs everywhere costs nothing further.
        let share = weights().map(|(slope, (l1, _))| l1 / slope).fold(1.0, f64::min);
        let excess = weights().filter(|(slope, (l1, _))| slope > l1);
        let whole =
            at_zero - excess.map(|(slope, (l1, l2))| (slope - l1).powi(2) / l2 / 2.0).sum::<f64>();
        if height >= 0.0 { whole.max(share * at_zero) } else { whole }
    }
}
