//! Restores the exact zeros of an L1 model, which averaging noisy iterates blurs.

use super::evaluate::BLOCK_ROWS;
use super::sparse::Arrears;
use super::{Diverged, Model, Params};
use crate::data::{Rows, Table};

/// Each sweep reads the data twice or more; after the first, few weights are left to zero.
const SWEEPS: usize = 4;

/// Times that a sweep may halve its set of weights before giving up.
const HALVINGS: usize = 6;

impl Model {
    /// Zeroes each weight of a linear L1 model for which zero is best, given the others.
    ///
    /// It changes nothing else, and never raises the built-in objective on `table`.
    pub fn prune(&self, params: &mut Params, table: &Table) {
        if self.config.l1 == 0.0 || self.layers.len() > 1 || table.len() == 0 {
            return;
        }
        let objective = |params: &[f32]| {
            let loss = self.evaluate(params, table, 0..table.len(), None).loss;
            loss / table.len() as f64 + self.penalty(params)
        };
        let squares = mean_squares(table, self.features());
        let mut best = objective(params);
        for _ in 0..SWEEPS {
            let idle = self.idle_weights(params, table, &squares);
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
    fn idle_weights(&self, params: &[f32], table: &Table, squares: &[f64]) -> Vec<usize> {
        let Ok(gradient) = self.gradient(params, table) else { return Vec::new() };
        let mut idle = Vec::new();
        for (index, square) in self.layers[0].weights().zip(squares.iter().cycle()) {
            let (weight, curvature) =
                (f64::from(params[index]), self.criterion.curvature() * square);
            let slope_at_zero = f64::from(gradient[index]) - curvature * weight;
            if weight != 0.0 && slope_at_zero.abs() <= self.config.l1 {
                idle.push((curvature * weight * weight, index));
            }
        }
        idle.sort_by(|a, b| a.0.total_cmp(&b.0));
        idle.into_iter().map(|(_, index)| index).collect()
    }

    /// The gradient of the mean loss over all of `table`.
    pub(super) fn gradient(&self, params: &[f32], table: &Table) -> Result<Params, Diverged> {
        let mut gradient = Params::zeros(self.len());
        let rows: Vec<u32> = (0..table.len() as u32).collect();
        for (rows, targets) in rows.chunks(BLOCK_ROWS).zip(table.targets.chunks(BLOCK_ROWS)) {
            self.with_pass(table, rows, |pass| {
                pass.forward(params, &Arrears::NONE);
                pass.backward(params, targets.iter().copied(), (table.len() as f32).recip(), None)?;
                pass.descend(None, gradient.make_mut(), None, None);
                Ok(())
            })?;
        }
        Ok(gradient)
    }
}

/// Each feature's mean square.
fn mean_squares(table: &Table, features: usize) -> Vec<f64> {
    let mut squares = vec![0.0; features];
    let share = (table.len() as f64).recip();
    let mut add = |feature: usize, value: f32| squares[feature] += share * f64::from(value).powi(2);
    match &table.rows {
        Rows::Dense(rows) => rows.view().indexed_iter().for_each(|((_, j), &value)| add(j, value)),
        Rows::Sparse(rows) => {
            rows.columns.iter().zip(&rows.values).for_each(|(&j, &value)| add(j as usize, value));
        }
    }
    squares
}
