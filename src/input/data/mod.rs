//! Training data: readers, preprocessing, partitions and the synthetic task.

mod arrays;
mod binding;
mod classes;
mod dataset;
mod encode;
mod files;
mod fit;
mod levels;
pub(crate) mod limits;
mod matching;
mod missing;
mod moments;
mod names;
mod numbers;
mod numeric;
mod outliers;
mod owners;
mod pages;
mod partition;
mod prepare;
mod raw;
mod read;
mod schema;
mod settings;
mod site_scales;
mod split;
mod summary;
mod survey;
mod synthetic;
mod table;
#[cfg(test)]
pub(super) mod tests;
mod time;
mod users;
mod withhold;

pub use arrays::SparseMatrix;
pub(crate) use arrays::{Arrays, Pair, TrainArrays, empty, from_arrays, require_a_target_a_row};
pub(crate) use dataset::{Dataset, Stats, Want};
pub(crate) use files::Unseen;
pub(crate) use matching::FeatureSource;
pub(crate) use names::some_of;
pub(crate) use schema::Schema;
pub(crate) use settings::{
    ColumnRef, DataConfig, DataKind, Dates, Format, NODE_PLACEHOLDER, Partition, Scale, Storage,
};
pub(crate) use summary::Summary;
pub(crate) use survey::{ReadAhead, Survey, survey};
pub(crate) use synthetic::Synthetic;
pub use table::Task;
pub(crate) use table::{DenseRows, LANES, Rows, SparseRows, Table, all_finite, padded_width};
pub(crate) use withhold::{Declared, Withhold};

use crate::Result;

/// Generates or reads the data that a checked config describes, and shares it among the nodes.
pub(crate) fn load(config: &DataConfig, want: &Want) -> Result<Dataset> {
    match config.kind() {
        DataKind::Synthetic => synthetic::generate(config, want),
        DataKind::File => files::load(config, want),
    }
}
