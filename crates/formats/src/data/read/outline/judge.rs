//! Compares one of a table's first rows with the others.

use std::collections::HashSet;

use super::Hints;
use crate::data::read::number::parse_either;
use crate::data::read::records::Record;
use crate::data::read::separator::Sample;

/// It takes this many rows to show that the first is unlike the rest, which one in so many may be
/// like.
pub(super) const TELLING_ROWS: usize = 10;

/// Judges rows against the rest of the sample.
pub(super) struct Judge<'a> {
    pub sample: &'a Sample<'a>,
    pub hints: &'a Hints<'a>,
    pub numeric: Vec<bool>,
    /// Columns with anything in them, and the cells up to the last of these.
    used: usize,
    pub reach: usize,
}

impl<'a> Judge<'a> {
    pub fn new(sample: &'a Sample<'a>, hints: &'a Hints<'a>) -> Self {
        let cells = |column: usize| {
            sample.regular().map(move |row| &*row.cells[column]).filter(|cell| !cell.is_empty())
        };
        let is_numeric = |column| {
            let present = || cells(column).filter(|cell| !hints.is_missing(cell));
            let numbers = present().filter(|cell| parse_either(cell).is_some()).count();
            numbers > 0 && numbers * 2 >= present().count()
        };
        let used = (0..sample.width).filter(|&column| cells(column).next().is_some()).count();
        let reach = sample.regular().map(Record::reach).max().unwrap_or(1);
        Self { sample, hints, numeric: (0..sample.width).map(is_numeric).collect(), used, reach }
    }

    pub fn fits(&self, row: &Record) -> bool {
        row.cells.len() >= self.reach && row.reach() <= self.sample.width
    }

    /// A title in a spreadsheet's export is as wide as the table, but fills only a cell or two.
    pub fn is_full(&self, row: &Record) -> bool {
        self.fits(row) && row.filled().count() * 2 > self.used
    }

    /// How many of the row's cells in numeric columns are numbers, and how many are text.
    pub fn tally(&self, row: &Record) -> (usize, usize) {
        let cells = row
            .cells
            .iter()
            .zip(&self.numeric)
            .filter(|&(cell, &numeric)| numeric && !self.hints.is_missing(cell));
        let numbers = cells.clone().filter(|(cell, _)| parse_either(cell).is_some()).count();
        (numbers, cells.count() - numbers)
    }

    pub fn is_data(&self, row: &Record) -> bool {
        let (numbers, texts) = self.tally(row);
        numbers > texts
    }

    /// Whether the value in this column of row `index` also occurs in a later row that is no copy
    /// of it.
    pub fn recurs(&self, index: usize, column: usize) -> bool {
        let row = &self.sample.rows[index].cells;
        self.sample.rows[index + 1..]
            .iter()
            .any(|later| later.cells.get(column) == Some(&row[column]) && later.cells != *row)
    }

    /// A text in row `index` that is new to a column whose other values all recur, or are numbers.
    pub fn lone_text(&self, index: usize) -> Option<&str> {
        let (row, later) = (&self.sample.rows[index], &self.sample.rows[index + 1..]);
        let is_lone = |&column: &usize| {
            let cell = &row.cells[column];
            let values: HashSet<_> = later.iter().filter_map(|row| row.cells.get(column)).collect();
            parse_either(cell).is_none()
                && !self.hints.is_missing(cell)
                && !values.contains(cell)
                && (self.numeric[column] || values.len() * TELLING_ROWS <= later.len())
        };
        (0..row.reach()).find(is_lone).map(|column| &*row.cells[column])
    }
}
