//! The mean and covariance of rows, summed so that workers can pool them and get the same bits.

use std::ops::Range;

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, s};
use serde::{Deserialize, Serialize};

use crate::input::data::{Rows, Table};

/// Rows multiplied at a time. Their products are exact in `f64`, and this few are added in order,
/// so the sums do not depend on whether the processor fuses the two.
const BLOCK_ROWS: usize = 256;

/// Columns multiplied at a time, so that most of the matrix below its diagonal is skipped.
const BAND: usize = 128;

/// Some rows of a table, and how much each counts.
pub(crate) type WeightedRows = (Range<u32>, f64);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Moments {
    pub weight: f64,
    /// Of each feature, and then of the target.
    pub mean: Vec<f64>,
    /// Weighted sums of squared distances from `mean`.
    squares: Vec<f64>,
    /// The same for each pair of features, on and above the diagonal; empty unless asked for.
    products: Vec<f64>,
}

impl Moments {
    pub fn of(table: &Table, parts: &[WeightedRows], with_products: bool) -> Self {
        let features = table.features();
        let rows =
            || parts.iter().flat_map(|(rows, weight)| rows.clone().map(|row| (row, *weight)));
        let each_value = |visit: &mut dyn FnMut(usize, f64, f64)| {
            for (row, weight) in rows() {
                table.visit(row as usize, |feature, value| visit(feature, value.into(), weight));
                visit(features, table.targets[row as usize].into(), weight);
            }
        };
        let weight: f64 = rows().map(|(_, weight)| weight).sum();
        let mut mean = vec![0.0; features + 1];
        each_value(&mut |at, value, share| mean[at] += share * value);
        mean.iter_mut().for_each(|sum| *sum /= weight.max(f64::MIN_POSITIVE));
        let (mut squares, mut visited) = (vec![0.0; features + 1], vec![0.0; features + 1]);
        each_value(&mut |at, value, share| {
            squares[at] += share * (value - mean[at]).powi(2);
            visited[at] += share;
        });
        // The zeros of sparse rows were not visited.
        let zeros =
            visited.iter().zip(&mean).map(|(visited, mean)| (weight - visited) * mean * mean);
        squares.iter_mut().zip(zeros).for_each(|(sum, zeros)| *sum += zeros.max(0.0));

        let mut products = Vec::new();
        if with_products {
            products = vec![0.0; features * features];
            let sums = ArrayViewMut2::from_shape((features, features), &mut products);
            add_products(sums.expect("it is square"), table, &rows().collect::<Vec<_>>(), &mean);
        }
        Self { weight, mean, squares, products }
    }

    /// Adds other rows' moments. `None` if they are of another shape.
    pub fn merge(&mut self, other: &Self) -> Option<()> {
        let shape = |of: &Self| [&of.mean, &of.squares, &of.products].map(Vec::len);
        (shape(self) == shape(other)).then_some(())?;
        let total = (self.weight + other.weight).max(f64::MIN_POSITIVE);
        let apart: Vec<_> = other.mean.iter().zip(&self.mean).map(|(a, b)| a - b).collect();
        let (pairs, features) = (self.weight * other.weight / total, apart.len() - 1);
        for (at, apart) in apart.iter().enumerate() {
            self.mean[at] += apart * (other.weight / total);
            self.squares[at] += other.squares[at] + pairs * apart * apart;
        }
        for (at, (sum, other)) in self.products.iter_mut().zip(&other.products).enumerate() {
            *sum += other + pairs * apart[at / features] * apart[at % features];
        }
        self.weight += other.weight;
        Some(())
    }

    /// Of a feature, or of the target after them.
    pub fn variance(&self, at: usize) -> f64 {
        self.squares[at] / self.weight
    }

    /// Of the features, if their products were summed.
    pub fn covariance(&self) -> Option<Array2<f64>> {
        let features = self.mean.len() - 1;
        let sums = ArrayView2::from_shape((features, features), &self.products).ok()?;
        Some(Array2::from_shape_fn(sums.dim(), |(a, b)| sums[[a.min(b), a.max(b)]] / self.weight))
    }
}

fn add_products(mut sums: ArrayViewMut2<f64>, table: &Table, rows: &[(u32, f64)], mean: &[f64]) {
    let features = table.features();
    for rows in rows.chunks(BLOCK_ROWS) {
        let mut block = Array2::zeros((rows.len(), features));
        for (mut into, &(row, weight)) in block.outer_iter_mut().zip(rows) {
            let (into, root) = (into.as_slice_mut().expect("rows are contiguous"), weight.sqrt());
            table.visit(row as usize, |feature, value| into[feature] = f64::from(value));
            let centered = |value: f64, mean: f64| f64::from(((value - mean) * root) as f32);
            into.iter_mut().zip(mean).for_each(|(value, &mean)| *value = centered(*value, mean));
        }
        for first in (0..features).step_by(BAND) {
            let band = first..features.min(first + BAND);
            let (left, right) = (block.slice(s![.., band.clone()]), block.slice(s![.., first..]));
            general_mat_mul(1.0, &left.t(), &right, 1.0, &mut sums.slice_mut(s![band, first..]));
        }
    }
}

impl Table {
    /// Shows `visit` each stored feature of a row.
    #[inline]
    pub(crate) fn visit(&self, row: usize, mut visit: impl FnMut(usize, f32)) {
        match &self.rows {
            Rows::Dense(rows) => {
                let values = rows.padded(row)[..rows.features()].iter().enumerate();
                values.for_each(|(feature, &value)| visit(feature, value));
            }
            Rows::Sparse(rows) => {
                let (columns, values) = rows.row(row);
                columns.iter().zip(values).for_each(|(&at, &value)| visit(at as usize, value));
            }
        }
    }
}
