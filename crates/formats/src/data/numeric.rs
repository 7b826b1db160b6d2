//! The numbers of raw rows, cell by cell, whatever the format.

use super::numbers::Numbers;
use super::raw::{Cells, Features, Raw};
use super::read::sentinel;

/// A file's numeric columns: its features, and then a regression's target. Pixels have none.
pub(super) struct Numeric<'a>(pub &'a Raw);

/// Tells columns apart across files, which may order them differently.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(super) enum ColumnKey {
    Named(String),
    /// Of a matrix, from 0.
    Position(usize),
    /// Of sparse rows, as written.
    Index(usize),
    Target,
}

impl std::fmt::Display for ColumnKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Named(name) => write!(f, "column `{name}`"),
            Self::Position(position) => write!(f, "column {}", position + 1),
            Self::Index(index) => write!(f, "feature {index}"),
            Self::Target => f.write_str("the target"),
        }
    }
}

impl Numeric<'_> {
    pub fn columns(&self) -> usize {
        self.0.features.width() + 1
    }

    pub fn key(&self, column: usize) -> ColumnKey {
        match &self.0.features {
            _ if column + 1 == self.columns() => ColumnKey::Target,
            Features::Table { columns, .. } => ColumnKey::Named(columns[column].0.clone()),
            Features::Sparse(_) => ColumnKey::Index(column),
            Features::Bytes(_) | Features::Floats(_) => ColumnKey::Position(column),
        }
    }

    /// The repeated code that the reader of a table has warned of in a column, if any.
    pub fn sentinel(&self, key: &ColumnKey) -> Option<f64> {
        let Features::Table { columns, .. } = &self.0.features else { return None };
        let found = match (key, &self.0.targets) {
            (ColumnKey::Named(name), _) => {
                sentinel::find(columns.iter().find(|column| column.0 == *name)?.1.numbers()?.iter())
            }
            (ColumnKey::Target, Some(Cells::Numbers(values))) => {
                sentinel::find(values.iter().copied())
            }
            _ => None,
        };
        found.map(|(code, _)| code)
    }

    /// The features that are held a column at a time, which are a table's.
    pub fn table(&self) -> impl Iterator<Item = (usize, &Numbers)> {
        let columns = match &self.0.features {
            Features::Table { columns, .. } => &columns[..],
            _ => &[],
        };
        columns.iter().enumerate().filter_map(|(at, (_, values))| Some((at, values.numbers()?)))
    }

    /// Shows `visit` the row, the column and the value of each stored number in `rows`.
    pub fn visit(
        &self,
        rows: impl Iterator<Item = usize> + Clone,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        self.visit_rows(rows.clone(), &mut visit);
        for (column, numbers) in self.table() {
            let cells = rows.clone().map(|row| (row, numbers.get(row)));
            cells
                .filter(|cell| !cell.1.is_nan())
                .for_each(|(row, value)| visit(row, column, value));
        }
    }

    /// The same for all numbers but those of [`Self::table`].
    pub fn visit_rows(
        &self,
        rows: impl Iterator<Item = usize> + Clone,
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        let raw = self.0;
        if let Some(Cells::Numbers(values)) = &raw.targets {
            let present = rows.clone().filter(|&row| !values[row].is_nan());
            present.for_each(|row| visit(row, self.columns() - 1, values[row]));
        }
        match &raw.features {
            Features::Floats(matrix) if raw.shape.is_none() => {
                for row in rows {
                    let cells = matrix.row(row).iter().enumerate();
                    cells.for_each(|(column, &value)| visit(row, column, value.into()));
                }
            }
            Features::Sparse(sparse) => {
                for row in rows {
                    let (columns, values) = sparse.row(row);
                    let cells = columns.iter().zip(values);
                    cells.for_each(|(&column, &value)| visit(row, column as usize, value.into()));
                }
            }
            Features::Bytes(_) | Features::Floats(_) | Features::Table { .. } => {}
        }
    }
}

/// The lower middle of some values, which it reorders.
pub(super) fn median(values: &mut [f64]) -> Option<f64> {
    let middle = values.len().checked_sub(1)? / 2;
    Some(*values.select_nth_unstable_by(middle, f64::total_cmp).1)
}
