//! Prepared rows and their targets, as the kernels read them.

pub(crate) mod pages;
mod stats;
mod table;

pub use stats::Stats;
pub use table::{
    DenseRows, LANES, MAX_CLASSES, MAX_FEATURES, MAX_ROWS, Rows, SparseRows, Table, Task,
    all_finite, padded_width,
};
