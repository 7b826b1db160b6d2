//! Prepared rows and their targets, laid out as the kernels read them.

use meshgrad_base::thread;
use ndarray::{Array1, ArrayView2, ArrayViewMut2, s};
use serde::{Deserialize, Serialize};

use super::pages;

/// Every node holds a dense weight for each feature, so more would not fit even a small network.
pub const MAX_FEATURES: usize = 1 << 24;
/// Rows are addressed by `u32`.
pub const MAX_ROWS: usize = u32::MAX as usize;
/// Three times the classes of ImageNet-21k; more distinct labels are identifiers or measurements.
pub const MAX_CLASSES: usize = 1 << 16;

/// Floats in a cache line, and in the widest vector. Dense rows are a whole number of these.
pub const LANES: usize = 16;

/// Whether no value is NaN or infinite. It never stops early, so it vectorizes.
pub fn all_finite(values: &[f32]) -> bool {
    values.iter().fold(true, |finite, value| finite & value.is_finite())
}

/// Floats in a dense row: the features, a constant 1 for the bias, then zeros.
pub const fn padded_width(features: usize) -> usize {
    (features + 1).next_multiple_of(LANES)
}

/// What the targets mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    /// Each target is a class index below this count.
    Classes(usize),
    /// Each target is a number in the data's own unit.
    Regression,
}

impl std::fmt::Display for Task {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Classes(count) => write!(f, "{count} classes"),
            Self::Regression => f.write_str("a number as the target"),
        }
    }
}

/// Rows with one target each.
#[derive(Debug)]
pub struct Table {
    pub rows: Rows,
    pub targets: Vec<f32>,
    /// How much each row counts, the mean row of all nodes counting once. Empty if all count alike.
    pub weights: Vec<f32>,
    /// What is added to each row's output. Empty if nothing is.
    pub offsets: Vec<f32>,
}

impl Table {
    pub fn new(rows: Rows, targets: Vec<f32>) -> Self {
        Self { rows, targets, weights: Vec::new(), offsets: Vec::new() }
    }

    /// A dense table of zeros, to be filled in place.
    pub fn zeros(rows: usize, features: usize) -> Self {
        Self::new(Rows::Dense(DenseRows::zeros(rows, features)), vec![0.0; rows])
    }

    #[inline(always)]
    pub fn weight(&self, row: usize) -> f32 {
        self.weights.get(row).copied().unwrap_or(1.0)
    }

    #[inline(always)]
    pub fn offset(&self, row: usize) -> f32 {
        self.offsets.get(row).copied().unwrap_or(0.0)
    }

    /// A table of other `rows`, which stand for these in the given order.
    pub fn with_rows(&self, rows: Rows, order: impl Iterator<Item = usize> + Clone) -> Self {
        let pick =
            |values: &[f32]| order.clone().filter_map(|row| values.get(row).copied()).collect();
        Self {
            rows,
            targets: pick(&self.targets),
            weights: pick(&self.weights),
            offsets: pick(&self.offsets),
        }
    }

    #[expect(clippy::len_without_is_empty, reason = "no caller would ask")]
    pub fn len(&self) -> usize {
        self.targets.len()
    }

    /// A copy of the given rows, in the given order.
    pub fn select(&self, order: &[usize]) -> Self {
        let rows = match &self.rows {
            Rows::Dense(rows) => {
                let mut copy = DenseRows::zeros(order.len(), rows.features);
                for (place, &row) in order.iter().enumerate() {
                    copy.row_mut(place).copy_from_slice(&rows.padded(row)[..rows.features]);
                }
                Rows::Dense(copy)
            }
            Rows::Sparse(rows) => {
                let mut copy = SparseRows::empty(rows.features);
                for (columns, values) in order.iter().map(|&row| rows.row(row)) {
                    copy.push(columns.iter().copied().zip(values.iter().copied()));
                }
                Rows::Sparse(copy)
            }
        };
        self.with_rows(rows, order.iter().copied())
    }

    /// The same as `select` with an order of all the rows, but without a copy of dense ones.
    pub fn reordered(mut self, order: &[usize]) -> Self {
        let Rows::Dense(rows) = &mut self.rows else { return self.select(order) };
        let mut destinations = vec![0; order.len()];
        order.iter().zip(0..).for_each(|(&row, place)| destinations[row] = place);
        rows.permute(destinations);
        let rows = std::mem::replace(&mut self.rows, Rows::Sparse(SparseRows::empty(0)));
        self.with_rows(rows, order.iter().copied())
    }

    pub fn features(&self) -> usize {
        match &self.rows {
            Rows::Dense(rows) => rows.features,
            Rows::Sparse(rows) => rows.features,
        }
    }
}

#[derive(Debug)]
pub enum Rows {
    Dense(DenseRows),
    Sparse(SparseRows),
}

/// Padded rows that each start on a cache line.
#[derive(Debug)]
pub struct DenseRows {
    values: Array1<f32>,
    features: usize,
}

impl DenseRows {
    pub fn zeros(rows: usize, features: usize) -> Self {
        let mut rows = Self::unwritten(rows, features);
        rows.set_bias();
        rows
    }

    /// Rows that `fill` writes, `block` at a time and on every core. It is told the first one's index.
    pub fn build(
        (rows, features): (usize, usize),
        block: usize,
        fill: impl Fn(usize, ArrayViewMut2<f32>) + Sync,
    ) -> Self {
        let (mut dense, width) = (Self::unwritten(rows, features), padded_width(features));
        let blocks = dense.flat_mut().chunks_mut(block * width).enumerate();
        thread::map(blocks, rows * width, |(index, values)| {
            let padded = ArrayViewMut2::from_shape((values.len() / width, width), values);
            let mut padded = padded.expect("rows are whole");
            padded.column_mut(features).fill(1.0);
            fill(index * block, padded.slice_move(s![.., ..features]));
        });
        dense
    }

    /// Zeros without their bias input, which take up no memory until they are written.
    pub fn unwritten(rows: usize, features: usize) -> Self {
        let width = padded_width(features);
        let mut values = vec![0.0f32; rows * width + LANES];
        pages::prefer_huge(&mut values);
        let values = Array1::from(values);
        let skip = values.as_ptr().align_offset(LANES * size_of::<f32>()) % LANES;
        Self { values: values.slice_move(s![skip..skip + rows * width]), features }
    }

    pub fn set_bias(&mut self) {
        let (features, width) = (self.features, padded_width(self.features));
        self.flat_mut().chunks_exact_mut(width).for_each(|row| row[features] = 1.0);
    }

    /// Moves each row to its destination.
    fn permute(&mut self, mut destinations: Vec<u32>) {
        let width = padded_width(self.features);
        let values = self.flat_mut();
        // Each swap puts a row in its place. Sweeping lets the cache misses of many swaps overlap,
        // where following one cycle to its end would wait for each.
        let mut moved = true;
        while std::mem::take(&mut moved) {
            for from in 0..destinations.len() {
                let to = destinations[from] as usize;
                if to != from {
                    let (before, after) = values.split_at_mut(from.max(to) * width);
                    before[from.min(to) * width..][..width].swap_with_slice(&mut after[..width]);
                    destinations.swap(from, to);
                    moved = true;
                }
            }
        }
    }

    fn flat_mut(&mut self) -> &mut [f32] {
        self.values.as_slice_mut().expect("rows are contiguous")
    }

    pub fn features(&self) -> usize {
        self.features
    }

    /// All padded rows, end to end.
    #[inline]
    pub fn flat(&self) -> &[f32] {
        self.values.as_slice().expect("rows are contiguous")
    }

    /// One row with its bias input and padding.
    #[inline]
    pub fn padded(&self, row: usize) -> &[f32] {
        let width = padded_width(self.features);
        &self.flat()[row * width..][..width]
    }

    /// One row's features alone.
    pub fn row_mut(&mut self, row: usize) -> &mut [f32] {
        let width = padded_width(self.features);
        &mut self.values.as_slice_mut().expect("rows are contiguous")[row * width..]
            [..self.features]
    }

    /// The same for each row from `first` on.
    pub fn rows_mut(&mut self, first: usize) -> impl Iterator<Item = &mut [f32]> {
        let (features, width) = (self.features, padded_width(self.features));
        let rows = self.flat_mut()[first * width..].chunks_exact_mut(width);
        rows.map(move |row| &mut row[..features])
    }

    /// The features as a matrix, without padding.
    pub fn view(&self) -> ArrayView2<'_, f32> {
        let width = padded_width(self.features);
        ArrayView2::from_shape((self.values.len() / width, width), self.flat())
            .expect("rows are whole")
            .slice_move(s![.., ..self.features])
    }
}

/// Compressed sparse rows. Columns ascend within a row; the bias input is not stored.
#[derive(Debug)]
pub struct SparseRows {
    pub features: usize,
    /// Where each row starts in `columns` and `values`, and where the last one ends.
    pub starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub values: Vec<f32>,
}

impl SparseRows {
    pub fn empty(features: usize) -> Self {
        Self { features, starts: vec![0], columns: Vec::new(), values: Vec::new() }
    }

    /// Appends a row, given as its columns with their values.
    pub fn push(&mut self, row: impl Iterator<Item = (u32, f32)>) {
        for (column, value) in row {
            self.columns.push(column);
            self.values.push(value);
        }
        self.starts.push(self.values.len());
    }

    pub fn append(&mut self, more: &Self) {
        self.starts.extend(more.starts[1..].iter().map(|start| start + self.values.len()));
        self.columns.extend(&more.columns);
        self.values.extend(&more.values);
    }

    #[inline]
    pub fn row(&self, row: usize) -> (&[u32], &[f32]) {
        let span = self.starts[row]..self.starts[row + 1];
        (&self.columns[span.clone()], &self.values[span])
    }
}
