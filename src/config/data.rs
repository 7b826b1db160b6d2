//! The `[data]` table: where rows come from, how they are prepared and how nodes share them.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::data::limits::{MAX_CLASSES, MAX_FEATURES, MAX_IMAGE_SIDE, MAX_ROWS};
use crate::{Error, Result};

/// In `path` and `labels`, this stands for each node's name or number.
pub(crate) const NODE_PLACEHOLDER: &str = "{node}";

/// Where the rows come from, how they are prepared and how the nodes share them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataConfig {
    /// Synthetic rows or files. When absent: files if `path` or `paths` is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<DataKind>,

    /// Synthetic: features in a row.
    pub features: usize,
    /// Synthetic: classes. When absent: 10, or 2 for a logistic model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub classes: Option<usize>,
    /// Synthetic: rows stored at each node. When absent, nodes draw a fresh sample for each step.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows_per_node: Option<usize>,
    /// Synthetic: how many nodes' distributions the test set mixes. When absent: the node count.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub population: Option<usize>,
    /// Synthetic: rows in the test set. When absent: 10,000, or fewer if they are very wide.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_rows: Option<usize>,
    /// Synthetic: non-zero features in a row, which makes the stored rows sparse.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nonzeros: Option<usize>,

    /// The data file or image folder. With `{node}` in it, each node reads its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<PathBuf>,
    /// One file a node, in node order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<PathBuf>,
    /// The targets, when they are in a file of their own, as with IDX and .npy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub labels: Option<PathBuf>,
    /// The test set. When absent, `test_fraction` of the rows are held out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_path: Option<PathBuf>,
    /// The targets of `test_path`, when they are in a file of their own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_labels: Option<PathBuf>,
    /// The share of rows held out at random for testing; 0 means no test set.
    pub test_fraction: f64,
    /// The files' format. When absent, it is recognized by content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<Format>,

    /// The column to predict. When absent: the one named like `target` or `label`, or else the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<ColumnRef>,
    /// Columns to leave out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ignore: Vec<ColumnRef>,
    /// Columns to one-hot encode even though they hold numbers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub categorical: Vec<ColumnRef>,
    /// The cell values that mean "missing", besides an empty cell. When absent: `NA`, `?`, `null` and the like.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing: Option<Vec<String>>,
    /// Whether a table's first row names the columns. When absent, it is told from the content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<bool>,
    /// What separates cells; a space stands for any run of blanks. When absent, it is told from the content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub separator: Option<char>,
    /// The decimal mark, `.` or `,`. When absent, it is told from the content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decimal: Option<char>,
    /// Lines to pass over before a table. When absent, title rows are recognized.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skip_lines: Option<usize>,
    /// Shrinks or stretches images to a square with this many pixels a side.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resize: Option<usize>,

    /// How features are scaled. When absent, it follows from the format.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scale: Option<Scale>,
    /// How rows are held in memory. When absent: sparse if they are wide and mostly zero.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,

    /// How the training rows are shared out. When absent: by `column` if that is set, else `iid`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition: Option<Partition>,
    /// The concentration of the `dirichlet` and `unequal` partitions; smaller is more uneven.
    pub alpha: f64,
    /// Label shards that each node gets in the `shards` partition.
    pub shards_per_node: usize,
    /// Each node's relative share of the rows, for the `iid`, `sorted` and `unequal` partitions.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sizes: Vec<f64>,
    /// The column that names each row's node in the `column` partition.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<ColumnRef>,
}

/// The origin of the rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DataKind {
    /// The built-in task, with a different distribution at each node.
    Synthetic,
    /// The user's files.
    File,
}

/// A data file's format. Any of them may be gzipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Format {
    /// A table with any separator.
    #[serde(alias = "tsv")]
    Csv,
    /// Sparse rows of `label index:value ...`.
    #[serde(alias = "svmlight")]
    Libsvm,
    /// The binary arrays of MNIST.
    Idx,
    /// One NumPy array.
    Npy,
    /// An archive of NumPy arrays.
    Npz,
    /// A folder or tar archive with one folder of images a class.
    Images,
}

/// A scaling of the features, fitted on the training rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scale {
    /// Each numeric column gets mean 0 and variance 1.
    Standard,
    /// All features are divided by the one largest absolute value.
    Max,
    /// Each column is divided by its own largest absolute value.
    ColumnMax,
    /// Features stay as they are.
    None,
}

/// The layout of rows in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Storage {
    /// Every value, zero or not.
    Dense,
    /// Only the non-zero values.
    Sparse,
}

/// A way to share the training rows among the nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Partition {
    /// At random.
    Iid,
    /// In runs of rows sorted by target.
    Sorted,
    /// Each class in proportions drawn from a Dirichlet distribution.
    Dirichlet,
    /// A few random runs of sorted rows a node.
    Shards,
    /// At random, in shares of unequal size.
    Unequal,
    /// By the value of a column.
    Column,
}

/// A table's column, by name or by position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a column's name, or its position counted from 1")]
pub enum ColumnRef {
    /// Counted from 1, or back from -1 for the last column.
    Position(i64),
    /// The name in the header, in any letter case.
    Name(String),
}

impl ColumnRef {
    pub(crate) fn name(&self) -> Option<&str> {
        let Self::Name(name) = self else { return None };
        Some(name)
    }
}

impl From<&str> for ColumnRef {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

impl fmt::Display for ColumnRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Position(position) => write!(formatter, "{position}"),
            Self::Name(name) => write!(formatter, "{name:?}"),
        }
    }
}

impl Default for DataConfig {
    fn default() -> Self {
        Self {
            kind: None,
            features: 50,
            classes: None,
            rows_per_node: None,
            population: None,
            test_rows: None,
            nonzeros: None,
            path: None,
            paths: Vec::new(),
            labels: None,
            test_path: None,
            test_labels: None,
            test_fraction: 0.2,
            format: None,
            target: None,
            ignore: Vec::new(),
            categorical: Vec::new(),
            missing: None,
            header: None,
            separator: None,
            decimal: None,
            skip_lines: None,
            resize: None,
            scale: None,
            storage: None,
            partition: None,
            alpha: 0.5,
            shards_per_node: 2,
            sizes: Vec::new(),
            column: None,
        }
    }
}

fn require(holds: bool, message: impl fmt::Display) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::config(message)) }
}

impl DataConfig {
    /// The origin of the rows, whether stated or implied.
    pub fn kind(&self) -> DataKind {
        self.kind.unwrap_or(if self.names_files() { DataKind::File } else { DataKind::Synthetic })
    }

    /// The partition, whether stated or implied.
    pub fn partition(&self) -> Partition {
        self.partition.unwrap_or(if self.column.is_some() {
            Partition::Column
        } else {
            Partition::Iid
        })
    }

    /// Whether each node reads a file of its own.
    pub(crate) fn file_per_node(&self) -> bool {
        !self.paths.is_empty()
            || self.path.iter().any(|path| path.to_string_lossy().contains(NODE_PLACEHOLDER))
    }

    fn names_files(&self) -> bool {
        self.path.is_some() || !self.paths.is_empty()
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.check_ranges()?;
        self.check_files()?;
        self.check_columns()?;
        self.check_partition()
    }

    fn check_ranges(&self) -> Result<()> {
        for (key, value, least, most) in [
            ("features", Some(self.features), 1, MAX_FEATURES),
            ("classes", self.classes, 2, MAX_CLASSES),
            ("rows_per_node", self.rows_per_node, 1, MAX_ROWS),
            ("population", self.population, 1, u32::MAX as usize),
            ("test_rows", self.test_rows, 0, MAX_ROWS),
            ("nonzeros", self.nonzeros, 1, self.features),
            ("resize", self.resize, 1, MAX_IMAGE_SIDE),
            ("shards_per_node", Some(self.shards_per_node), 1, MAX_CLASSES),
        ] {
            let value = value.unwrap_or(least);
            require(
                (least..=most).contains(&value),
                format_args!("`data.{key}` is {value}; use a number from {least} to {most}"),
            )?;
        }
        require(
            (0.0..1.0).contains(&self.test_fraction),
            format_args!(
                "`data.test_fraction` is {}; use at least 0 and less than 1, such as 0.2",
                self.test_fraction
            ),
        )?;
        require(
            self.nonzeros.is_none() || self.rows_per_node.is_some(),
            "`data.nonzeros` applies to stored rows; set `data.rows_per_node` too",
        )
    }

    fn check_files(&self) -> Result<()> {
        match self.kind() {
            DataKind::File => require(
                self.names_files(),
                "`data.kind` is \"file\" but no file is named; set `data.path`",
            ),
            DataKind::Synthetic => require(
                !self.names_files(),
                "`data.kind` is \"synthetic\" but a data file is named; use kind = \"file\", or remove the path",
            ),
        }?;
        require(
            self.path.is_none() || self.paths.is_empty(),
            "`data.path` and `data.paths` are both set; keep one",
        )?;
        require(
            self.names_files() || (self.labels.is_none() && self.test_path.is_none()),
            "`data.path` is missing, though `data.labels` or `data.test_path` is set; name the training file",
        )?;
        require(
            self.test_labels.is_none() || self.test_path.is_some(),
            "`data.test_labels` is set without `data.test_path`; name the file of test features too",
        )?;
        require(
            self.labels.iter().all(|path| {
                path.to_string_lossy().contains(NODE_PLACEHOLDER) == self.file_per_node()
            }),
            "`data.labels` must hold `{node}` when each node has its own file, and only then",
        )
    }

    fn check_columns(&self) -> Result<()> {
        for (key, columns) in [
            ("target", self.target.as_slice()),
            ("column", self.column.as_slice()),
            ("ignore", &self.ignore),
            ("categorical", &self.categorical),
        ] {
            require(
                !columns.contains(&ColumnRef::Position(0)),
                format_args!(
                    "`data.{key}` is 0, but columns count from 1; use 1 for the first and -1 for the last"
                ),
            )?;
        }
        require(
            self.separator.is_none_or(|mark| {
                mark.is_ascii() && !mark.is_alphanumeric() && !"\"\n\r".contains(mark)
            }),
            "`data.separator` must be an ASCII punctuation mark, a tab or a space, such as \";\" or \"\\t\"",
        )?;
        require(
            matches!(self.decimal, None | Some('.' | ',')),
            "`data.decimal` must be \".\" or \",\"",
        )
    }

    fn check_partition(&self) -> Result<()> {
        let partition = self.partition();
        require(
            self.alpha > 0.0 && self.alpha.is_finite(),
            format_args!("`data.alpha` is {}; use a positive number, such as 0.5", self.alpha),
        )?;
        require(
            partition != Partition::Column || self.column.is_some(),
            "`data.partition` is \"column\" but `data.column` is not set; name the column that holds each row's node",
        )?;
        require(
            !self.file_per_node() || (partition == Partition::Iid && self.sizes.is_empty()),
            "`data.partition`, `data.column` and `data.sizes` do not apply when each node has its own file; remove them",
        )?;
        if self.sizes.is_empty() {
            return Ok(());
        }
        require(
            matches!(partition, Partition::Iid | Partition::Sorted | Partition::Unequal),
            "`data.sizes` applies to the \"iid\", \"sorted\" and \"unequal\" partitions only; remove it",
        )?;
        require(
            self.sizes.iter().all(|&size| size >= 0.0)
                && self.sizes.iter().sum::<f64>().is_normal(),
            "`data.sizes` must be finite shares, none negative and not all zero, such as [1, 1, 8]",
        )
    }

    pub(crate) fn rebase(&mut self, base: &Path) {
        let single = [&mut self.path, &mut self.labels, &mut self.test_path, &mut self.test_labels];
        for path in single.into_iter().flatten().chain(&mut self.paths) {
            *path = base.join(&*path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_implies_files_and_survives_a_round_trip() {
        let config: DataConfig =
            toml::from_str("path = 'a.csv'\ntarget = -1\nignore = ['id', 2]").unwrap();
        assert_eq!(
            (config.kind(), DataConfig::default().kind()),
            (DataKind::File, DataKind::Synthetic)
        );
        assert_eq!(
            toml::from_str::<DataConfig>(&toml::to_string(&config).unwrap()).unwrap(),
            config
        );
    }

    #[test]
    fn each_mistake_names_its_key() {
        DataConfig::default().check().unwrap();
        for (settings, key) in [
            ("features = 0", "features"),
            ("classes = 1", "classes"),
            ("test_fraction = nan", "test_fraction"),
            ("test_fraction = 1.0", "test_fraction"),
            ("alpha = -1.0", "alpha"),
            ("nonzeros = 5", "nonzeros"),
            ("kind = 'file'", "kind"),
            ("kind = 'synthetic'\npath = 'a'", "kind"),
            ("target = 0", "target"),
            ("partition = 'column'", "partition"),
            ("path = '{node}.csv'\npartition = 'sorted'", "partition"),
            ("path = '{node}.npy'\nlabels = 'y.npy'", "labels"),
            ("sizes = [0.0, 0.0]", "sizes"),
            ("separator = 'x'", "separator"),
        ] {
            let message =
                toml::from_str::<DataConfig>(settings).unwrap().check().unwrap_err().to_string();
            assert!(message.starts_with(&format!("`data.{key}`")), "{settings}: {message}");
        }
    }
}
