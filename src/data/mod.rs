//! Training data: readers, preprocessing, partitions and the synthetic task.

mod arrays;
mod dataset;
mod encode;
mod files;
mod fit;
pub(crate) mod limits;
mod names;
mod partition;
mod prepare;
mod raw;
mod read;
mod schema;
pub(crate) mod source;
mod summary;
mod synthetic;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use arrays::{Arrays, TrainArrays, from_arrays};
pub(crate) use dataset::{Dataset, Stats, Want};
pub(crate) use files::Unseen;
pub(crate) use schema::Schema;
pub(crate) use summary::Summary;
pub(crate) use synthetic::Synthetic;
pub(crate) use table::{DenseRows, LANES, Rows, SparseRows, Table, Task, padded_width};

use self::names::some_of;
use crate::Result;
use crate::config::{DataConfig, DataKind};

/// Generates or reads the data that a checked config describes, and shares it among the nodes.
pub(crate) fn load(config: &DataConfig, want: &Want) -> Result<Dataset> {
    match config.kind() {
        DataKind::Synthetic => synthetic::generate(config, want),
        DataKind::File => files::load(config, want),
    }
}

/// No rows, for nodes that are fed by streams or by a user's sampler.
pub(crate) fn empty(features: usize, task: Task, nodes: usize) -> Dataset {
    Dataset::new(Schema::plain(features, task), Table::zeros(0, features), vec![0; nodes], None)
}
