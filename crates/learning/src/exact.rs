//! A linear model's loss and gradient in `f64`, on the rows as the user's model sees them.
//! Certificates rest on these sums, and on no kernel that trains.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, ArrayViewMut1, aview1};

use super::loss::{Criterion, half_deviance, sign};
use super::{Loss, Model, Tangent, WeightedRows};
use crate::rows::{Rows, Table};

/// Dense rows widened at a time.
const BLOCK_ROWS: usize = 128;

impl Model {
    /// Adds the loss and its gradient at `point`, which is laid out as the parameters are.
    pub fn add_exact_tangent(
        &self,
        table: &Table,
        (rows, weight): WeightedRows,
        point: &[f64],
        own: Option<&dyn Loss>,
        into: &mut Tangent,
    ) {
        into.weight += weight * rows.len() as f64;
        into.gradient.resize(self.len(), 0.0);
        let (layer, rows) = (&self.layers[0], rows.start as usize..rows.end as usize);
        let mut to_slopes = |row: usize, outputs: ArrayViewMut1<f64>| {
            let target = table.targets[row];
            let outputs = outputs.into_slice().expect("a row's outputs are contiguous");
            let weight = weight * f64::from(self.row_weight(table, row));
            outputs[0] += f64::from(table.offset(row));
            into.loss += weight * self.exact_loss(outputs, target, own);
            outputs.iter_mut().for_each(|slope| *slope *= weight);
        };
        let Rows::Dense(dense) = &table.rows else {
            let mut outputs = Array1::zeros(layer.outputs);
            for row in rows {
                for (output, bias) in outputs.iter_mut().zip(layer.biases()) {
                    *output = point[bias];
                }
                table.visit(row, |feature, value| {
                    for (at, output) in outputs.iter_mut().enumerate() {
                        *output += f64::from(value) * point[layer.index(at, feature)];
                    }
                });
                to_slopes(row, outputs.view_mut());
                let mut add = |feature, value: f32| {
                    for (at, slope) in outputs.iter().enumerate() {
                        into.gradient[layer.index(at, feature)] += f64::from(value) * slope;
                    }
                };
                table.visit(row, &mut add);
                add(layer.inputs, 1.0);
            }
            return;
        };
        // A padded row has the bias's input after its features.
        let shape = (layer.outputs, layer.inputs + 1);
        let weights =
            Array2::from_shape_fn(shape, |(output, input)| point[layer.index(output, input)]);
        let mut gradient = Array2::zeros(shape);
        for first in rows.clone().step_by(BLOCK_ROWS) {
            let mut block = Array2::zeros((BLOCK_ROWS.min(rows.end - first), shape.1));
            for (mut wide, row) in block.outer_iter_mut().zip(first..) {
                wide.zip_mut_with(&aview1(&dense.padded(row)[..shape.1]), |wide, &x| {
                    *wide = x.into()
                });
            }
            let mut outputs = Array2::zeros((block.nrows(), shape.0));
            general_mat_mul(1.0, &block, &weights.t(), 0.0, &mut outputs);
            for (outputs, row) in outputs.outer_iter_mut().zip(first..) {
                to_slopes(row, outputs);
            }
            general_mat_mul(1.0, &outputs.t(), &block, 1.0, &mut gradient);
        }
        for ((output, input), slope) in gradient.indexed_iter() {
            into.gradient[layer.index(output, input)] += slope;
        }
    }

    /// One row's loss. Its slopes replace the `outputs`.
    pub(super) fn exact_loss(
        &self,
        outputs: &mut [f64],
        target: f32,
        own: Option<&dyn Loss>,
    ) -> f64 {
        if let Some(own) = own {
            let narrow = aview1(outputs).mapv(|output| output as f32);
            let mut slopes = Array1::zeros(outputs.len());
            let loss = own.evaluate(narrow.view(), target, slopes.view_mut());
            outputs.iter_mut().zip(slopes).for_each(|(output, slope)| *output = slope.into());
            return loss.into();
        }
        match self.criterion {
            Criterion::Squared => {
                outputs[0] -= f64::from(target);
                outputs[0].powi(2) / 2.0
            }
            Criterion::Poisson { .. } => {
                let loss = half_deviance(outputs[0], target.into());
                outputs[0] = outputs[0].exp() - f64::from(target);
                loss
            }
            Criterion::Logistic => {
                let side = f64::from(sign(0, 1, target));
                let margin = side * outputs[0];
                outputs[0] = -side / (1.0 + margin.exp());
                (-margin).max(0.0) + (-margin.abs()).exp().ln_1p()
            }
            Criterion::Softmax => {
                let top = outputs.iter().copied().fold(f64::MIN, f64::max);
                let below_top = top - outputs[target as usize];
                outputs.iter_mut().for_each(|output| *output = (*output - top).exp());
                let total: f64 = outputs.iter().sum();
                outputs.iter_mut().for_each(|odds| *odds /= total);
                outputs[target as usize] -= 1.0;
                total.ln() + below_top
            }
            Criterion::Hinge => {
                let (count, mut loss) = (outputs.len(), 0.0);
                for (at, output) in outputs.iter_mut().enumerate() {
                    let side = f64::from(sign(at, count, target));
                    let shortfall = 1.0 - side * *output;
                    // Unlike `max`, `clamp` keeps a NaN.
                    loss += shortfall.clamp(0.0, f64::INFINITY);
                    *output = if shortfall > 0.0 { -side } else { 0.0 };
                }
                loss
            }
        }
    }
}
