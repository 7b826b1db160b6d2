//! The mean and covariance of rows, summed so that workers can pool them and get the same bits.

use std::ops::Range;

use meshgrad_base::thread;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, s};
use serde::{Deserialize, Serialize};

use crate::rows::{Rows, Table};

/// Rows multiplied at a time. Their products are exact in `f64`, and this few are added in order,
/// so the sums do not depend on whether the processor fuses the two.
const BLOCK_ROWS: usize = 256;

/// Columns multiplied at a time, so that most of the matrix below its diagonal is skipped.
const BAND: usize = 128;

/// Rows are summed in up to so many shares of at least so many, each by any core.
const MOST_SHARES: usize = 16;
const LEAST_SHARE: usize = 8192;

/// Some rows of a table, and how much each counts.
pub type WeightedRows = (Range<u32>, f64);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moments {
    pub weight: f64,
    /// Of each feature, and then of the target.
    pub mean: Vec<f64>,
    /// Weighted sums of squared distances from `mean`.
    squares: Vec<f64>,
    /// The features whose covariance is kept, ascending.
    pub block: Vec<usize>,
    /// The same sums for each pair of those, on and above the diagonal.
    products: Vec<f64>,
}

impl Moments {
    pub fn of(table: &Table, parts: &[WeightedRows], block: &[usize]) -> Self {
        let weighted = |(rows, weight): &WeightedRows| rows.clone().zip(std::iter::repeat(*weight));
        let rows = Vec::from_iter(parts.iter().flat_map(weighted));
        // Sparse rows would spend their time merging. The cuts must not depend on the cores.
        let dense = block.len() == table.features() || matches!(table.rows, Rows::Dense(_));
        let share = rows.len().div_ceil(if dense { MOST_SHARES } else { 1 }).max(LEAST_SHARE);
        let of = |rows| Self::of_rows(table, rows, block);
        let shares = thread::map(rows.chunks(share), rows.len() * table.features(), of);
        let merged = shares.into_iter().reduce(|mut all, share| {
            all.merge(&share).expect("they are of one table");
            all
        });
        merged.unwrap_or_else(|| of(&[]))
    }

    fn of_rows(table: &Table, rows: &[(u32, f64)], block: &[usize]) -> Self {
        let features = table.features();
        let weight: f64 = rows.iter().map(|(_, weight)| weight).sum();
        let mut mean = sum_terms(table, rows, &vec![0.0; features + 1], |distance| distance);
        mean.iter_mut().for_each(|sum| *sum /= weight.max(f64::MIN_POSITIVE));
        let mut squares = sum_terms(table, rows, &mean, |distance| distance * distance);
        if let Rows::Sparse(_) = table.rows {
            // Their zeros were not visited.
            let visited = sum_terms(table, rows, &mean, |_| 1.0);
            let zeros = visited.iter().zip(&mean).map(|(seen, mean)| (weight - seen) * mean * mean);
            squares.iter_mut().zip(zeros).for_each(|(sum, zeros)| *sum += zeros.max(0.0));
        }

        let mut products = vec![0.0; block.len().pow(2)];
        if !block.is_empty() {
            let sums = ArrayViewMut2::from_shape((block.len(), block.len()), &mut products);
            add_products(sums.expect("it is square"), table, rows, &mean, block);
        }
        Self { weight, mean, squares, block: block.into(), products }
    }

    /// Adds other rows' moments. `None` if they are of another shape.
    pub fn merge(&mut self, other: &Self) -> Option<()> {
        let shape = |of: &Self| [&of.mean, &of.squares, &of.products].map(Vec::len);
        if shape(self) != shape(other) || self.block != other.block {
            return None;
        }
        let total = (self.weight + other.weight).max(f64::MIN_POSITIVE);
        let apart: Vec<_> = other.mean.iter().zip(&self.mean).map(|(a, b)| a - b).collect();
        let (pairs, block) = (self.weight * other.weight / total, &self.block);
        for (at, apart) in apart.iter().enumerate() {
            self.mean[at] += apart * (other.weight / total);
            self.squares[at] += other.squares[at] + pairs * apart * apart;
        }
        for (at, (sum, other)) in self.products.iter_mut().zip(&other.products).enumerate() {
            *sum += other + pairs * apart[block[at / block.len()]] * apart[block[at % block.len()]];
        }
        self.weight += other.weight;
        Some(())
    }

    /// Of a feature, or of the target after them.
    pub fn variance(&self, at: usize) -> f64 {
        self.squares[at] / self.weight
    }

    /// Of the features in the block, if there are any.
    pub fn covariance(&self) -> Option<Array2<f64>> {
        let size = Some(self.block.len()).filter(|&size| size > 0)?;
        let sums = ArrayView2::from_shape((size, size), &self.products).ok()?;
        Some(Array2::from_shape_fn(sums.dim(), |(a, b)| sums[[a.min(b), a.max(b)]] / self.weight))
    }
}

/// For each feature and then the target, the weighted sum of a `term` of its distance from `center`.
fn sum_terms(
    table: &Table,
    rows: &[(u32, f64)],
    center: &[f64],
    term: impl Fn(f64) -> f64,
) -> Vec<f64> {
    let (features, mut sums) = (table.features(), vec![0.0; center.len()]);
    for &(row, weight) in rows {
        let (row, sums, center) = (row as usize, &mut sums[..=features], &center[..=features]);
        let mut add = |at: usize, x: f32| sums[at] += weight * term(f64::from(x) - center[at]);
        table.visit(row, &mut add);
        add(features, table.targets[row]);
    }
    sums
}

fn add_products(
    mut sums: ArrayViewMut2<f64>,
    table: &Table,
    rows: &[(u32, f64)],
    mean: &[f64],
    chosen: &[usize],
) {
    let features = chosen.len();
    let mean: Vec<_> = chosen.iter().map(|&feature| mean[feature]).collect();
    for rows in rows.chunks(BLOCK_ROWS) {
        let mut block = Array2::zeros((rows.len(), features));
        for (mut into, &(row, weight)) in block.outer_iter_mut().zip(rows) {
            let (into, root) = (into.as_slice_mut().expect("rows are contiguous"), weight.sqrt());
            table.read(row as usize, chosen, into);
            let centered = |value: f64, mean: f64| f64::from(((value - mean) * root) as f32);
            into.iter_mut().zip(&mean).for_each(|(value, &mean)| *value = centered(*value, mean));
        }
        for first in (0..features).step_by(BAND) {
            let band = first..features.min(first + BAND);
            let (left, right) = (block.slice(s![.., band.clone()]), block.slice(s![.., first..]));
            general_mat_mul(1.0, &left.t(), &right, 1.0, &mut sums.slice_mut(s![band, first..]));
        }
    }
}

impl Table {
    /// Writes the `chosen` features of a row, which are ascending, over zeros.
    pub(super) fn read(&self, row: usize, chosen: &[usize], into: &mut [f64]) {
        if chosen.len() == self.features() {
            return self.visit(row, |feature, value| into[feature] = value.into());
        }
        self.visit(row, |feature, value| {
            if let Ok(at) = chosen.binary_search(&feature) {
                into[at] = value.into();
            }
        });
    }

    /// Shows `visit` each stored feature of a row.
    #[inline]
    pub fn visit(&self, row: usize, mut visit: impl FnMut(usize, f32)) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_of_many_rows_add_up_to_the_moments_of_all() {
        let rows = 3 * LEAST_SHARE;
        let mut table = Table::zeros(rows, 2);
        let Rows::Dense(dense) = &mut table.rows else { panic!("zeros are dense") };
        (0..rows).for_each(|row| dense.row_mut(row).copy_from_slice(&[row as f32, -(row as f32)]));
        let moments = Moments::of(&table, &[(0..100, 0.5), (100..rows as u32, 0.5)], &[0, 1]);
        let (rows, covariance) = (rows as f64, moments.covariance().unwrap());
        let variance = (rows * rows - 1.0) / 12.0;
        assert_eq!((moments.weight, moments.mean[0]), (rows / 2.0, (rows - 1.0) / 2.0));
        for found in [moments.variance(1), covariance[[0, 0]], -covariance[[1, 0]]] {
            assert!((found / variance - 1.0).abs() < 1e-6, "{found} for {variance}");
        }
    }
}
