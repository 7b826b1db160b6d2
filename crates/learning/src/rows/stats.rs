//! How large the rows of a table are.

use serde::{Deserialize, Serialize};

use super::{Rows, Table};

/// The size of the training rows, which step sizes and start values follow. Norms include the bias
/// input.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub mean_square_norm: f64,
    pub max_square_norm: f64,
    pub target_mean: f64,
    /// The root mean square of the targets.
    pub target_size: f64,
}

impl Stats {
    /// The standard deviation of the targets.
    pub fn target_spread(&self) -> f64 {
        (self.target_size.powi(2) - self.target_mean.powi(2)).max(0.0).sqrt()
    }

    /// With no rows to measure, features are taken to have unit variance.
    pub fn of(table: &Table) -> Self {
        if table.len() == 0 {
            let norm = table.features() as f64 + 1.0;
            return Self {
                mean_square_norm: norm,
                max_square_norm: norm,
                target_mean: 0.0,
                target_size: 1.0,
            };
        }
        let (mut sum, mut max) = (0.0, 0.0_f64);
        for row in 0..table.len() {
            let norm = match &table.rows {
                Rows::Dense(rows) => square_norm(rows.padded(row)),
                Rows::Sparse(rows) => square_norm(rows.row(row).1) + 1.0,
            };
            sum += norm;
            max = max.max(norm);
        }
        let rows = table.len() as f64;
        let target_mean = table.targets.iter().map(|&target| f64::from(target)).sum::<f64>() / rows;
        let target_size = (square_norm(&table.targets) / rows).sqrt();
        Self { mean_square_norm: sum / rows, max_square_norm: max, target_mean, target_size }
    }
}

/// Keeps several sums so that the loop vectorizes.
fn square_norm(values: &[f32]) -> f64 {
    let mut sums = [0.0; 8];
    let (blocks, rest) = values.as_chunks::<8>();
    let mut add = |block: &[f32]| {
        sums.iter_mut().zip(block).for_each(|(sum, &x)| *sum += f64::from(x) * f64::from(x))
    };
    blocks.iter().for_each(|block| add(block));
    add(rest);
    sums.iter().sum()
}
