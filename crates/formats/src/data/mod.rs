//! Training data: readers, preprocessing, partitions and the synthetic task.

mod arrays;
mod binding;
mod dataset;
mod encode;
mod files;
mod fit;
mod levels;
pub mod limits;
mod names;
mod numbers;
mod numeric;
mod occurring;
mod outliers;
mod owners;
mod partition;
mod prepare;
mod raw;
mod read;
mod roles;
mod settings;
mod site;
mod site_files;
mod site_scales;
mod split;
mod summary;
mod survey;
mod synthetic;
#[cfg(test)]
pub(super) mod tests;
mod time;
mod users;
mod withhold;

pub use arrays::SparseMatrix;
pub use arrays::{Arrays, Pair, TrainArrays, empty, from_arrays, require_a_target_a_row};
pub use dataset::{Dataset, Want};
pub use files::{Unseen, read_unseen};
pub(crate) use read::records::{Record, Records};
pub use roles::SITE_COLUMN;
pub use settings::{
    ColumnRef, DataConfig, DataKind, Dates, Format, NODE_PLACEHOLDER, Partition, Storage,
};
pub use site::OwnSite;
pub use summary::Summary;
pub use survey::{ReadAhead, Survey, survey};
pub use synthetic::Synthetic;
pub use withhold::{Declared, Withhold};

use crate::Result;

/// Generates or reads the data that a checked config describes, and shares it among the nodes.
pub fn load(config: &DataConfig, want: &Want) -> Result<Dataset> {
    match config.kind() {
        DataKind::Synthetic => synthetic::generate(config, want),
        DataKind::File => files::load(config, want),
    }
}
