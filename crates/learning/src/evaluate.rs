//! Loss, errors and penalty of given parameters.

use std::iter::{FusedIterator, Sum};
use std::ops::{Add, AddAssign};

use serde::{Deserialize, Serialize};

use super::Model;
use super::loss::{self, Loss};
use super::simd::Line;
use super::sparse::LazyPenalty;
use crate::rows::{Table, Task};

/// Rows run forward at a time: enough to hide fetching the first, and still in the L2 cache.
pub(super) const BLOCK_ROWS: usize = 64;

/// Sums over evaluated rows. Tallies of disjoint rows add up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub rows: f64,
    pub loss: f64,
    /// Misclassified rows; zero in a regression.
    pub wrong: f64,
    /// This and the sums of targets are zero in a classification.
    pub squared_error: f64,
    pub target_sum: f64,
    pub target_square_sum: f64,
}

impl Tally {
    pub fn mean_loss(&self) -> Option<f64> {
        self.mean(self.loss)
    }

    /// The share of rows that were misclassified.
    pub fn error(&self) -> Option<f64> {
        self.mean(self.wrong)
    }

    pub fn rmse(&self) -> Option<f64> {
        self.mean(self.squared_error).map(f64::sqrt)
    }

    /// The share of the targets' variance that is explained, if they vary.
    pub fn r_squared(&self) -> Option<f64> {
        let spread = self.target_square_sum - self.target_sum * self.mean(self.target_sum)?;
        // Equal targets leave a spread of rounding error, not zero.
        let varies = spread > 1e-13 * self.target_square_sum;
        varies.then(|| 1.0 - self.squared_error / spread)
    }

    fn mean(&self, sum: f64) -> Option<f64> {
        (self.rows > 0.0).then(|| sum / self.rows)
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            rows: self.rows + other.rows,
            loss: self.loss + other.loss,
            wrong: self.wrong + other.wrong,
            squared_error: self.squared_error + other.squared_error,
            target_sum: self.target_sum + other.target_sum,
            target_square_sum: self.target_square_sum + other.target_square_sum,
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), Add::add)
    }
}

/// Takes a row's number, its padded outputs, and spare lines of the same length.
pub(super) type Visitor<'a> = dyn FnMut(usize, &[Line], &mut [Line]) + 'a;

impl Model {
    /// Sums the loss, without penalties, and the errors over `rows` of `table`.
    pub fn evaluate(
        &self,
        params: &[f32],
        table: &Table,
        rows: impl Iterator<Item = usize>,
        loss: Option<&dyn Loss>,
    ) -> Tally {
        let (mut tally, count) = (Tally::default(), self.outputs());
        self.visit_outputs(params, table, &mut rows.fuse(), &mut |row, outputs, spare| {
            let target = table.targets[row];
            tally.rows += 1.0;
            tally.loss +=
                f64::from(table.weight(row)) * self.row_loss(outputs, target, loss, spare);
            if self.task == Task::Regression {
                let target = f64::from(target);
                tally.squared_error +=
                    (f64::from(self.criterion.prediction(outputs[0][0])) - target).powi(2);
                tally.target_sum += target;
                tally.target_square_sum += target * target;
            } else {
                let class = loss::predicted_class(&outputs.as_flattened()[..count]);
                tally.wrong += f64::from(class as f32 != target);
            }
        });
        tally
    }

    /// Shows `visit` the number and the outputs of each row of `table`.
    pub fn for_each_output(
        &self,
        params: &[f32],
        table: &Table,
        mut visit: impl FnMut(usize, &[f32]),
    ) {
        self.visit_outputs(params, table, &mut (0..table.len()), &mut |row, lines, _| {
            visit(row, &lines.as_flattened()[..self.outputs()]);
        });
    }

    /// One row's loss, times its class's weight. `spare` is as long as `outputs`.
    #[inline]
    pub(super) fn row_loss(
        &self,
        outputs: &[Line],
        target: f32,
        own: Option<&dyn Loss>,
        spare: &mut [Line],
    ) -> f64 {
        let loss = match own {
            None => self.criterion.value(self.kernel, outputs, self.outputs(), target, spare),
            Some(own) => f64::from(loss::call(own, outputs, self.outputs(), target, spare)),
        };
        loss * f64::from(self.class_weight(target))
    }

    /// Runs `rows` forward in blocks, and shows `visit` each one's outputs.
    pub fn visit_outputs(
        &self,
        params: &[f32],
        table: &Table,
        rows: &mut dyn FusedIterator<Item = usize>,
        visit: &mut Visitor,
    ) {
        if self.is_custom() {
            return self.visit_predictions(params, table, &rows.collect::<Vec<_>>(), visit);
        }
        let mut block = [0; BLOCK_ROWS];
        loop {
            let filled =
                block.iter_mut().zip(&mut *rows).map(|(slot, row)| *slot = row as u32).count();
            if filled == 0 {
                return;
            }
            self.with_pass(table, &block[..filled], |pass| {
                pass.forward(params, &LazyPenalty::NONE);
                for (position, &row) in block[..filled].iter().enumerate() {
                    let (outputs, spare) = pass.row(position);
                    visit(row as usize, outputs, spare);
                }
            });
        }
    }

    /// `l2/2 * |w|^2 + l1 * |w|_1`, biases left out.
    pub fn penalty(&self, params: &[f32]) -> f64 {
        let (l1, l2) = (self.config.l1, self.config.l2);
        if l1 == 0.0 && l2 == 0.0 {
            return 0.0;
        }
        let sizes = params.iter().zip(self.penalized()).map(|(w, mark)| f64::from(w * mark).abs());
        sizes.map(|size| size * (l1 + 0.5 * l2 * size)).sum()
    }
}
