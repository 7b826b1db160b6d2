//! Rows as a reader found them, before anything is fitted to them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use meshgrad_base::names::{number_name, positions};
use meshgrad_learning::rows::SparseRows;
use meshgrad_learning::schema::{Reading, Shape, missing};

use super::numbers::{self, Numbers};
use super::time::Times;
use crate::{Error, Result};

/// One file's rows, in the file's order and units.
#[derive(Debug)]
pub(super) struct Raw {
    pub rows: usize,
    pub features: Features,
    pub targets: Option<Cells>,
    /// The partition column.
    pub sites: Option<Coded>,
    /// Set when each row is an image.
    pub shape: Option<Shape>,
    /// Each row's file, when rows are image files.
    pub files: Option<Vec<String>>,
    /// Each row's line in the file, when it is a table.
    pub lines: Option<Lines>,
    /// Empty unless `data.weight` and `data.offset` name columns.
    pub weights: Vec<f32>,
    pub offsets: Vec<f32>,
}

#[derive(Debug)]
pub(super) enum Features {
    /// Kept as bytes, so that images take a quarter of the room until they are scaled into place.
    Bytes(Matrix<u8>),
    Floats(Matrix<f32>),
    /// Columns are the indices as written; whether they start at 0 or 1 is settled with the schema.
    Sparse(SparseRows),
    Table {
        columns: Vec<(String, Values)>,
        reading: Reading,
    },
}

/// Rows of equal width, end to end.
#[derive(Debug, PartialEq)]
pub(super) struct Matrix<T> {
    pub values: Vec<T>,
    pub width: usize,
}

/// One value a row.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cells {
    /// NaN marks a missing value.
    Numbers(Vec<f64>),
    Names(Coded),
}

/// One of a table's columns of features.
#[derive(Clone, Debug)]
pub(super) enum Values {
    /// With the words, beyond the usual ones, that stood for a missing number.
    Numbers {
        numbers: Numbers,
        words: BTreeSet<String>,
    },
    /// If `doubtful`, the name `NA` may yet turn out to mean "missing".
    Names {
        coded: Coded,
        doubtful: bool,
    },
    Times(Times),
    /// Codes that hardly ever repeat, which are not kept.
    Identifiers,
}

/// Where each row is in its file.
#[derive(Clone, Debug, Default)]
pub(super) struct Lines {
    /// The format has no lines, so its rows are counted instead.
    counted: bool,
    rows: usize,
    /// The first row of each run of rows that follow line by line, and its line.
    runs: Vec<(usize, usize)>,
}

/// Text values, each stored once.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Coded {
    pub names: Vec<String>,
    /// Each row's index into `names`, unless its value is missing.
    pub codes: Vec<Option<u32>>,
}

/// What the user should know about how the data was read.
#[derive(Debug, Default)]
pub(super) struct Remarks {
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Raw {
    pub fn new(rows: usize, features: Features, targets: Option<Cells>) -> Self {
        Self {
            rows,
            features,
            targets,
            sites: None,
            shape: None,
            files: None,
            lines: None,
            weights: Vec::new(),
            offsets: Vec::new(),
        }
    }

    /// The name of a table's target column.
    pub fn target_name(&self) -> Option<&str> {
        let Features::Table { reading, .. } = &self.features else { return None };
        reading.target.as_deref()
    }

    /// Attaches targets that were stored apart from the features.
    pub fn set_targets(&mut self, targets: Cells) -> Result<()> {
        if targets.len() != self.rows {
            let (count, rows) = (targets.len(), self.rows);
            return Err(Error::input(format_args!(
                "there are {count} targets for {rows} rows; do they belong together?"
            )));
        }
        self.targets = Some(targets);
        Ok(())
    }
}

impl Features {
    /// Values in a row; for sparse rows, one past the largest index.
    pub fn width(&self) -> usize {
        match self {
            Self::Bytes(matrix) => matrix.width,
            Self::Floats(matrix) => matrix.width,
            Self::Sparse(rows) => rows.features,
            Self::Table { columns, .. } => columns.len(),
        }
    }
}

impl Values {
    pub fn numbers(&self) -> Option<&Numbers> {
        let Self::Numbers { numbers, .. } = self else { return None };
        Some(numbers)
    }

    pub fn count_missing(&self) -> usize {
        match self {
            Self::Numbers { numbers, .. } => numbers.iter().filter(|value| value.is_nan()).count(),
            Self::Names { coded, doubtful } => {
                let marks =
                    if *doubtful { coded.missing_marks() } else { vec![false; coded.names.len()] };
                coded
                    .codes
                    .iter()
                    .filter(|code| code.is_none_or(|code| marks[code as usize]))
                    .count()
            }
            Self::Times(times) => times.seconds(None).iter().filter(|value| value.is_nan()).count(),
            Self::Identifiers => 0,
        }
    }

    /// Moves each row to its place.
    pub fn permute(&mut self, places: &[u32]) {
        match self {
            Self::Numbers { numbers, .. } => numbers.permute(places),
            Self::Names { coded, .. } => numbers::permute(&mut coded.codes, places),
            Self::Times(times) => {
                times.readings.iter_mut().for_each(|(_, seconds)| numbers::permute(seconds, places))
            }
            Self::Identifiers => {}
        }
    }

    /// Gives back the memory of all rows from `rows` on.
    pub fn release(&mut self, rows: usize) {
        match self {
            Self::Numbers { numbers, .. } => numbers.release(rows),
            Self::Names { coded, .. } => numbers::release(&mut coded.codes, rows),
            Self::Times(times) => {
                times.readings.iter_mut().for_each(|(_, seconds)| numbers::release(seconds, rows))
            }
            Self::Identifiers => {}
        }
    }
}

impl Lines {
    /// For a format without lines.
    pub fn counting(rows: usize) -> Self {
        Self { counted: true, rows, runs: vec![(0, 1)] }
    }

    pub fn len(&self) -> usize {
        self.rows
    }

    pub fn push(&mut self, line: usize) {
        if self.runs.last().is_none_or(|&(row, start)| start + (self.rows - row) != line) {
            self.runs.push((self.rows, line));
        }
        self.rows += 1;
    }

    /// Such as `line 7`.
    pub fn place(&self, row: usize) -> String {
        let (first, line) = self.runs[self.runs.partition_point(|&(first, _)| first <= row) - 1];
        format!("{} {}", if self.counted { "row" } else { "line" }, line + (row - first))
    }
}

impl FromIterator<usize> for Lines {
    fn from_iter<I: IntoIterator<Item = usize>>(numbers: I) -> Self {
        let mut lines = Self::default();
        numbers.into_iter().for_each(|line| lines.push(line));
        lines
    }
}

impl<T> Matrix<T> {
    pub fn row(&self, row: usize) -> &[T] {
        &self.values[row * self.width..][..self.width]
    }
}

impl Cells {
    pub fn len(&self) -> usize {
        match self {
            Self::Numbers(values) => values.len(),
            Self::Names(coded) => coded.codes.len(),
        }
    }

    pub fn is_missing(&self, row: usize) -> bool {
        match self {
            Self::Numbers(values) => values[row].is_nan(),
            Self::Names(coded) => coded.codes[row].is_none(),
        }
    }

    /// The values as names. Numbers get their shortest spelling, so that `+1` and `1.0` are one
    /// name.
    pub fn coded(&self) -> Cow<'_, Coded> {
        match self {
            Self::Names(coded) => Cow::Borrowed(coded),
            Self::Numbers(values) => Cow::Owned(Coded::of_numbers(values.iter().copied())),
        }
    }
}

impl<S: AsRef<str>> FromIterator<Option<S>> for Coded {
    fn from_iter<I: IntoIterator<Item = Option<S>>>(values: I) -> Self {
        let (mut names, mut known) = (Vec::new(), HashMap::<String, u32>::new());
        let mut code = |name: &str| {
            known.get(name).copied().unwrap_or_else(|| {
                known.insert(name.to_owned(), names.len() as u32);
                names.push(name.to_owned());
                names.len() as u32 - 1
            })
        };
        let codes = values.into_iter().map(|value| value.map(|name| code(name.as_ref()))).collect();
        Self { names, codes }
    }
}

impl Coded {
    /// Each number's name is its shortest spelling; NaN is missing.
    pub fn of_numbers(values: impl Iterator<Item = f64>) -> Self {
        let (mut names, mut known) = (Vec::new(), BTreeMap::new());
        let mut code = |value: f64| {
            *known.entry((value + 0.0).to_bits()).or_insert_with(|| {
                names.push(number_name(value));
                names.len() as u32 - 1
            })
        };
        let codes = values.map(|value| (!value.is_nan()).then(|| code(value))).collect();
        Self { names, codes }
    }

    /// For each name, whether it is a mark such as `NA` that the other names show to be no code.
    pub fn missing_marks(&self) -> Vec<bool> {
        let names = || self.names.iter().map(String::as_str);
        names()
            .map(|name| missing::may_be_code(name) && !missing::is_code_among(name, names()))
            .collect()
    }

    /// Makes the cells missing whose name is marked in `gone`.
    pub fn remove(&mut self, gone: &[bool]) {
        if gone.contains(&true) {
            let name =
                |code: u32| Some(&self.names[code as usize]).filter(|_| !gone[code as usize]);
            *self = self.codes.iter().map(|&code| name(code?)).collect();
        }
    }

    /// Where each of `self.names` is among `known`.
    pub fn positions_in(&self, known: &[String]) -> Vec<Option<u32>> {
        positions(&self.names, known)
    }
}

impl Remarks {
    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    /// Runs `work`, and puts `place` before whatever it remarks or fails with.
    pub fn about<T>(
        &mut self,
        place: &str,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut inner = Self::default();
        let result = work(&mut inner).map_err(|error| error.at(place));
        self.notes.extend(inner.notes.iter().map(|note| format!("{place}: {note}")));
        self.warnings.extend(inner.warnings.iter().map(|warning| format!("{place}: {warning}")));
        result
    }
}
