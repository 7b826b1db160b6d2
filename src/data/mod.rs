//! Training data: readers, preprocessing, partitions and the synthetic task.

mod table;

pub(crate) use table::{DenseRows, LANES, Rows, SparseRows, Table, Task, padded_width};
