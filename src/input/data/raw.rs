//! Rows as a reader found them, before anything is fitted to them.

use std::borrow::Cow;
use std::collections::HashMap;

use super::SparseRows;
use super::names::{loose_name, number_name};
use super::schema::{Reading, Shape};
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
    pub lines: Option<Vec<usize>>,
}

#[derive(Debug)]
pub(super) enum Features {
    /// Kept as bytes, so that images take a quarter of the room until they are scaled into place.
    Bytes(Matrix<u8>),
    Floats(Matrix<f32>),
    /// Columns are the indices as written; whether they start at 0 or 1 is settled with the schema.
    Sparse(SparseRows),
    Table {
        columns: Vec<(String, Cells)>,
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
        Self { rows, features, targets, sites: None, shape: None, files: None, lines: None }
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
            Self::Numbers(values) => Cow::Owned(
                values.iter().map(|&value| (!value.is_nan()).then(|| number_name(value))).collect(),
            ),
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
    /// Where each of `self.names` is among `known`: as written, or else in another letter case or
    /// spelling of a number.
    pub fn positions_in(&self, known: &[String]) -> Vec<Option<u32>> {
        let exact: HashMap<&str, u32> = known.iter().map(String::as_str).zip(0..).collect();
        let mut loose = HashMap::new();
        for (name, position) in known.iter().zip(0..) {
            loose
                .entry(loose_name(name))
                .and_modify(|ambiguous| *ambiguous = None)
                .or_insert(Some(position));
        }
        let find = |name: &String| {
            exact.get(name.as_str()).copied().or_else(|| *loose.get(&loose_name(name))?)
        };
        self.names.iter().map(find).collect()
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
