//! The sum of rows' gradients, each clipped to a largest norm.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::evaluate::BLOCK_ROWS;
use super::sparse::LazyPenalty;
use super::{Model, Params, Step, axpy};
use crate::rows::Table;

/// Norms are taken as this much larger, which is more than rounding can hide.
const ROUNDING: f64 = 1.0 + 1e-5;

impl Model {
    /// A row whose outputs or slopes are not finite adds nothing, so that no row can show by an error.
    pub fn clipped_gradient(
        &self,
        params: &[f32],
        table: &Table,
        rows: &[u32],
        clip: f32,
        step: &Step,
    ) -> Params {
        if self.is_custom() {
            return self.clipped_custom_gradient(params, table, rows, clip, step.node);
        }
        let mut sum = Params::zeros(self.len());
        let mut add = |rows: &[u32]| {
            self.with_pass(table, rows, |pass| {
                pass.forward(params, &LazyPenalty::NONE);
                pass.backward(
                    params,
                    rows.iter().map(|&row| table.targets[row as usize]),
                    1.0,
                    step.loss,
                )
                .ok()?;
                for (position, &row) in rows.iter().enumerate() {
                    let mut square_norm = 1.0;
                    table.visit(row as usize, |_, value| square_norm += f64::from(value).powi(2));
                    let norm = ROUNDING * pass.gradient_norm(position, square_norm);
                    norm.is_finite().then(|| {
                        pass.scale_slopes(position, (f64::from(clip) / norm).min(1.0) as f32)
                    })?;
                }
                pass.descend(None, sum.make_mut(), None, None);
                Some(())
            })
        };
        for block in rows.chunks(BLOCK_ROWS) {
            if add(block).is_none() {
                block.chunks(1).for_each(|row| _ = add(row));
            }
        }
        sum
    }

    /// The host's model gives only a batch's gradient, so each row is a batch.
    fn clipped_custom_gradient(
        &self,
        params: &[f32],
        table: &Table,
        rows: &[u32],
        clip: f32,
        node: u32,
    ) -> Params {
        let mut sum = Params::zeros(self.len());
        for &row in rows {
            let call = AssertUnwindSafe(|| self.custom_gradient(params, table, &[row], node));
            if let Ok(Ok(gradient)) = catch_unwind(call) {
                let square: f64 = gradient.iter().map(|&slope| f64::from(slope).powi(2)).sum();
                let share = (f64::from(clip) / (ROUNDING * square.sqrt())).min(1.0);
                axpy(sum.make_mut(), share as f32, &gradient);
            }
        }
        sum
    }
}
