//! Restores the exact zeros of an L1 model, which averaging noisy iterates blurs.

use serde::{Deserialize, Serialize};

use super::evaluate::BLOCK_ROWS;
use super::sparse::LazyPenalty;
use super::{Diverged, Model, Params};
use crate::rows::{Rows, Table};

/// Each sweep reads the data twice or more; after the first, few weights are left to zero.
const SWEEPS: usize = 4;

/// Times that a sweep may halve its set of weights before giving up.
const HALVINGS: usize = 6;

/// What pruning needs to know of the rows. Each is a list of sums, so that rows in several
/// places can be surveyed apart.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Survey {
    Loss,
    Gradient,
    /// Each feature's values and their squares.
    Moments,
}

impl Model {
    /// Sums over the rows of `table`.
    pub fn survey(&self, survey: Survey, params: &[f32], table: &Table) -> Vec<f64> {
        match survey {
            Survey::Loss => vec![self.evaluate(params, table, 0..table.len(), None).loss],
            Survey::Moments => moments(table, self.features()).into_flattened(),
            Survey::Gradient => match self.gradient(params, table) {
                Ok(mean) => {
                    mean.iter().map(|&slope| f64::from(slope) * table.len() as f64).collect()
                }
                Err(Diverged) => vec![f64::NAN; self.len()],
            },
        }
    }

    /// Zeroes each weight of a linear L1 model for which zero is best, given the others. `survey`
    /// sums over all `rows` training rows.
    ///
    /// It changes nothing else, and never raises the built-in objective.
    pub fn prune(
        &self,
        params: &mut Params,
        rows: usize,
        survey: &dyn Fn(Survey, &Params) -> Vec<f64>,
    ) {
        if self.config.l1 == 0.0 || !self.is_linear() || rows == 0 {
            return;
        }
        let means = |what, params: &Params| -> Vec<f64> {
            survey(what, params).iter().map(|sum| sum / rows as f64).collect()
        };
        let objective = |params: &Params| means(Survey::Loss, params)[0] + self.penalty(params);
        let moments = means(Survey::Moments, params);
        let mut best = objective(params);
        for _ in 0..SWEEPS {
            let idle =
                self.idle_weights(params, &means(Survey::Gradient, params), moments.as_chunks().0);
            // Weights that are each safe to zero may not be so together, if their inputs correlate.
            let counts = (0..HALVINGS).map(|halvings| idle.len() >> halvings);
            let improved = counts.take_while(|&count| count > 0).find_map(|count| {
                let mut trial = params.clone();
                let values = trial.make_mut();
                idle[..count].iter().for_each(|&index| values[index] = 0.0);
                let reached = objective(&trial);
                (reached <= best).then_some((trial, reached))
            });
            let Some(improved) = improved else { return };
            (*params, best) = improved;
        }
    }

    /// The weights that a proximal step on each alone would zero, those of least effect first.
    fn idle_weights(&self, params: &[f32], gradient: &[f64], moments: &[[f64; 2]]) -> Vec<usize> {
        let (layer, mut idle) = (&self.layers[0], Vec::new());
        for (output, bias) in layer.biases().enumerate() {
            for (input, &[mean, square]) in moments.iter().enumerate() {
                let index = layer.index(output, input);
                let (weight, curvature) = (f64::from(params[index]), self.curvature() * square);
                // Noise in the bias tilts the slope of every feature whose mean is not zero.
                let slope = gradient[index] - mean * gradient[bias];
                if weight != 0.0 && (slope - curvature * weight).abs() <= self.config.l1 {
                    idle.push((curvature * weight * weight, index));
                }
            }
        }
        idle.sort_by(|a, b| a.0.total_cmp(&b.0));
        idle.into_iter().map(|(_, index)| index).collect()
    }

    /// The gradient of the mean loss over all of `table`.
    fn gradient(&self, params: &[f32], table: &Table) -> Result<Params, Diverged> {
        let mut gradient = Params::zeros(self.len());
        let rows: Vec<u32> = (0..table.len() as u32).collect();
        for (rows, targets) in rows.chunks(BLOCK_ROWS).zip(table.targets.chunks(BLOCK_ROWS)) {
            self.with_pass(table, rows, |pass| {
                pass.forward(params, &LazyPenalty::NONE);
                pass.backward(params, targets.iter().copied(), (table.len() as f32).recip(), None)?;
                pass.descend(None, gradient.make_mut(), None, None);
                Ok(())
            })?;
        }
        Ok(gradient)
    }
}

fn moments(table: &Table, features: usize) -> Vec<[f64; 2]> {
    let mut moments = vec![[0.0; 2]; features];
    let mut add = |feature: usize, value: f32| {
        let [sum, squares] = &mut moments[feature];
        *sum += f64::from(value);
        *squares += f64::from(value).powi(2);
    };
    match &table.rows {
        Rows::Dense(rows) => rows.view().indexed_iter().for_each(|((_, j), &value)| add(j, value)),
        Rows::Sparse(rows) => {
            rows.columns.iter().zip(&rows.values).for_each(|(&j, &value)| add(j as usize, value));
        }
    }
    moments
}
