//! Training data: readers, preprocessing, partitions and the synthetic task.

mod dataset;
pub(crate) mod limits;
mod schema;
pub(crate) mod source;
mod synthetic;
mod table;

use std::fmt::Display;

pub(crate) use dataset::{Dataset, Stats, Want};
pub(crate) use schema::Schema;
pub(crate) use synthetic::Synthetic;
pub(crate) use table::{DenseRows, LANES, Rows, SparseRows, Table, Task, padded_width};

use crate::config::{DataConfig, DataKind};
use crate::{Error, Result};

/// What one worker tells the others about its rows.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Summary {}

/// Prepared rows to predict from.
#[derive(Debug)]
pub(crate) struct Unseen {
    /// One row for each of the file's, in order. The target of a row that is not `known` is 0.
    pub table: Table,
    /// Whether the file has targets at all.
    pub labelled: bool,
    /// For each row, whether it has a target that the model could predict.
    pub known: Vec<bool>,
    pub warnings: Vec<String>,
}

impl Schema {
    /// Reads a file and prepares its rows as the training rows were.
    pub fn read(
        &self,
        path: &std::path::Path,
        _labels: Option<&std::path::Path>,
    ) -> Result<Unseen> {
        Err(Error::reading(path, "this build has no file readers"))
    }
}

/// Generates or reads the data that a checked config describes, and shares it among the nodes.
pub(crate) fn load(config: &DataConfig, want: &Want) -> Result<Dataset> {
    match config.kind() {
        DataKind::Synthetic => synthetic::generate(config, want),
        DataKind::File => Err(Error::input("this build has no file readers")),
    }
}

/// No rows, for nodes that are fed by streams or by a user's sampler.
pub(crate) fn empty(features: usize, task: Task, nodes: usize) -> Dataset {
    Dataset::new(Schema::plain(features, task), Table::zeros(0, features), vec![0; nodes], None)
}

/// The first few items, for a message.
fn some_of<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 12;
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
