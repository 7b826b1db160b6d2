//! The `[data]` table: where rows come from, how they are prepared and how nodes share them.

mod check;

use std::path::{Path, PathBuf};

pub use meshgrad_base::setting::ColumnRef;
use meshgrad_learning::schema::Scale;
use serde::{Deserialize, Serialize};

use crate::bytes;

/// In `path` and `labels`, this stands for each node's name or number.
pub const NODE_PLACEHOLDER: &str = "{node}";

/// Where the rows come from, how they are prepared and how the nodes share them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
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

    /// The data file or image folder. With `{node}` in it, each node reads its own. `-` is standard
    /// input.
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
    /// Whether each class, and each site of `column`, gives up that same share of its rows. When
    /// absent: yes under the `auto` and `tracking` algorithms.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stratify: Option<bool>,
    /// The files' format. When absent, it is recognized by content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<Format>,
    /// A workbook's sheet, by name or position. When absent: the one with the most cells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sheet: Option<ColumnRef>,
    /// The sheet of `test_path`. When absent: `sheet` if it has that, or else the one with the
    /// training table's columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_sheet: Option<ColumnRef>,

    /// The column to predict. When absent: the one named like `target` or `label`, or else the
    /// last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<ColumnRef>,
    /// Columns to leave out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ignore: Vec<ColumnRef>,
    /// Columns to one-hot encode even though they hold numbers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub categorical: Vec<ColumnRef>,
    /// The cell values that mean "missing", besides an empty cell. When absent: `NA`, `?`, `null`
    /// and the like.
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "texts_or_numbers")]
    pub missing: Option<Vec<String>>,
    /// Whether a table's first row names the columns. When absent, it is told from the content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub header: Option<bool>,
    /// What separates cells; a space stands for any run of blanks. When absent, it is told from the
    /// content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub separator: Option<char>,
    /// The decimal mark, `.` or `,`. When absent, it is told from the content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decimal: Option<char>,
    /// Lines to pass over before a table. When absent, title rows are recognized.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skip_lines: Option<usize>,
    /// Lines to pass over in `test_path`. When absent: `skip_lines`, unless it would take rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_skip_lines: Option<usize>,
    /// The revision of the rules by which files become rows. Stored work keeps the one that it began
    /// under. When absent, the latest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rules: Option<u32>,
    /// A text value with fewer rows at a site stays there. When absent: 5.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_count: Option<u64>,
    /// The columns with each row's frequency weight, and with the offset of its output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<String>,
    /// A text file's encoding, such as `windows-1251` or `shift_jis`. When absent, it is told from the
    /// content.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    /// Whether dates and times become features, and how `01/02/2024` is read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dates: Option<Dates>,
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

/// Lets `missing = [-999]` stand for `["-999"]`.
fn texts_or_numbers<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<Option<Vec<String>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a text or a number")]
    enum Mark {
        Text(String),
        Number(f64),
    }
    let text = |mark| match mark {
        Mark::Text(text) => text,
        Mark::Number(number) => number.to_string(),
    };
    Ok(Option::<Vec<Mark>>::deserialize(from)?.map(|marks| marks.into_iter().map(text).collect()))
}

/// The origin of the rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DataKind {
    /// The built-in task, with a different distribution at each node.
    Synthetic,
    /// The user's files.
    File,
}

/// A data file's format. Any of them may be compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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
    /// Weka's table with declared types.
    Arff,
    /// Records, one object a line, an object of columns, or LEAF's data by user.
    #[serde(alias = "jsonl", alias = "ndjson", alias = "leaf")]
    Json,
    /// Apache Parquet.
    Parquet,
    /// Apache Arrow's file or stream format.
    #[serde(alias = "feather")]
    Arrow,
    /// An Excel or OpenDocument workbook.
    #[serde(alias = "excel", alias = "xlsx", alias = "xlsb", alias = "xls", alias = "ods")]
    Spreadsheet,
}

/// The reading of a table's dates and times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dates {
    /// The order of day and month is told from the content.
    Auto,
    /// `01/02/03` is the first of February 2003.
    DayFirst,
    /// `01/02/03` is the second of January 2003.
    MonthFirst,
    /// `01/02/03` is the third of February 2001.
    YearFirst,
    /// Dates and times are text like any other.
    Text,
}

/// The layout of rows in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Storage {
    /// Every value, zero or not.
    Dense,
    /// Only the non-zero values.
    Sparse,
}

/// A way to share the training rows among the nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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
            stratify: None,
            format: None,
            sheet: None,
            test_sheet: None,
            target: None,
            ignore: Vec::new(),
            categorical: Vec::new(),
            missing: None,
            header: None,
            separator: None,
            decimal: None,
            skip_lines: None,
            test_skip_lines: None,
            rules: None,
            min_count: None,
            weight: None,
            offset: None,
            encoding: None,
            dates: None,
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

    pub fn rules(&self) -> u32 {
        self.rules.unwrap_or(3)
    }

    /// Whether tables are read by the first rules, even where those were mistaken.
    pub fn has_first_rules(&self) -> bool {
        self.rules == Some(1)
    }

    /// Whether each node reads a file of its own.
    pub fn file_per_node(&self) -> bool {
        !self.paths.is_empty()
            || self.path.iter().any(|path| path.to_string_lossy().contains(NODE_PLACEHOLDER))
    }

    /// How a message refers to the data.
    pub fn source(&self) -> String {
        let path = self.path.as_ref().or(self.paths.first());
        path.map_or("the data".into(), |path| format!("the data ({})", path.display()))
    }

    pub fn names_files(&self) -> bool {
        self.path.is_some() || !self.paths.is_empty()
    }

    pub fn rebase(&mut self, base: &Path) {
        let single = [&mut self.path, &mut self.labels, &mut self.test_path, &mut self.test_labels];
        for path in single.into_iter().flatten().chain(&mut self.paths) {
            *path = bytes::resolve(base, path);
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
}
