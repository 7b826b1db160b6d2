//! A gradient step on scaled rows, in which no row's influence is unbounded.

use super::Coordinates;
use super::coordinates::unit_stats;
use crate::loss::Criterion;
use crate::rows::{Rows, Stats, Table};
use crate::{Diverged, Loss, Model, Weights};

/// A row with more than this many times the usual squared norm counts for less in proportion.
/// Least squares has the wider limit, since weighting rows moves its optimum more.
const LEVERAGE: f32 = 1.0;
const LEVERAGE_OF_SQUARES: f32 = 4.0;

/// A residual counts as at most this many times the usual one, as in Huber's loss...
const RESIDUAL_LIMIT: f64 = 6.0;
/// ...but in full up to this share of the targets' spread, or a perfect fit would never learn again.
const LEAST_RESIDUAL_LIMIT: f64 = 0.25;
/// The usual residual is a running mean over about 20 steps.
const RESIDUAL_RATE: f64 = 0.05;

/// Limited rows let a linear classifier take longer steps than stored rows do, and heavy-tailed
/// columns, whose usual values are small beside their spread, need them.
const CLASSIFIER_GAIN: f64 = 3.0;

pub struct ScaledStep<'a> {
    pub coordinates: &'a Coordinates<'a>,
    pub loss: Option<&'a dyn Loss>,
    /// The step size for rows of these sizes.
    pub size: &'a dyn Fn(Stats) -> f64,
    /// The running root mean square of a regression's residuals, or zero at first.
    pub residual: &'a mut f64,
}

impl Model {
    /// The step size for scaled rows, where the user has chosen none.
    pub fn default_scaled_step(&self, stats: &Stats, batch: usize) -> f64 {
        let gains = self.layers.len() == 1 && self.criterion != Criterion::Squared;
        self.default_step(stats, batch, 0.0) * if gains { CLASSIFIER_GAIN } else { 1.0 }
    }

    /// Like [`Self::step`], on dense rows that are in the step's coordinates.
    pub fn step_scaled(
        &self,
        weights: &mut Weights,
        table: &Table,
        rows: &[u32],
        step: ScaledStep,
    ) -> Result<(), Diverged> {
        let Rows::Dense(dense) = &table.rows else { unreachable!("samples are dense") };
        let squares = self.criterion == Criterion::Squared;
        let limit =
            (self.features() + 1) as f32 * if squares { LEVERAGE_OF_SQUARES } else { LEVERAGE };
        let square_norm =
            |&row: &u32| dense.padded(row as usize).iter().map(|x| x * x).sum::<f32>();
        let norms: Vec<_> = rows.iter().map(square_norm).collect();
        let usual = norms.iter().map(|norm| norm.min(limit)).sum::<f32>() / rows.len() as f32;
        let size = (step.size)(unit_stats(usual.into())) as f32;

        let largest = match *step.residual {
            _ if !squares || step.loss.is_some() => f64::INFINITY,
            0.0 => f64::INFINITY,
            usual => {
                (RESIDUAL_LIMIT * usual).max(LEAST_RESIDUAL_LIMIT * step.coordinates.target_spread)
            }
        };
        let params = self.value(weights);
        self.with_pass(table, rows, |pass| {
            pass.forward(&params, weights.lazy());
            let targets = rows.iter().map(|&row| table.targets[row as usize]);
            pass.output_slopes(targets.clone(), -size / rows.len() as f32, step.loss)?;
            let mut sum = 0.0;
            for (position, (target, norm)) in targets.zip(norms).enumerate() {
                let (outputs, slopes) = pass.row(position);
                let residual = (f64::from(outputs[0][0]) - f64::from(target)).abs();
                sum += residual.min(largest).powi(2);
                let weight = (limit / norm).min(1.0) * (largest / residual).min(1.0) as f32;
                slopes.as_flattened_mut()[..self.outputs()]
                    .iter_mut()
                    .for_each(|slope| *slope *= weight);
            }
            let rate = if *step.residual == 0.0 { 1.0 } else { RESIDUAL_RATE };
            *step.residual =
                ((1.0 - rate) * step.residual.powi(2) + rate * sum / rows.len() as f64).sqrt();
            pass.propagate(&params);
            drop(params);
            self.descend(pass, weights, size);
            Ok(())
        })
    }
}
