//! Tells a header from a row of data.

use std::borrow::Cow;
use std::collections::HashSet;

use meshgrad_base::names::loose_name;

use super::judge::Judge;
use crate::data::raw::Remarks;
use crate::data::read::date;
use crate::data::read::number::{excerpt, parse_either};
use crate::data::read::records::Record;
use crate::data::read::separator::MIN_SAMPLE_ROWS;
use crate::{Error, Result};

impl Judge<'_> {
    /// The first row, up to the first with data, that holds an expected name.
    pub fn named_row(&self) -> Option<usize> {
        let rows = &self.sample.rows;
        let names: HashSet<_> = self.hints.names.iter().map(|name| loose_name(name)).collect();
        let last = rows
            .iter()
            .position(|row| self.is_full(row) && self.is_data(row))
            .unwrap_or(MIN_SAMPLE_ROWS);
        let holds_name = |index: usize| {
            let mut cells = rows[index].cells.iter().enumerate();
            cells.any(|(column, cell)| {
                parse_either(cell).is_none()
                    && names.contains(&loose_name(cell))
                    && !self.recurs(index, column)
            })
        };
        // Names that are numbers show nothing alone, so the row must hold little else.
        let repeats_names = |index: usize| {
            let cells: HashSet<_> = rows[index].filled().map(loose_name).collect();
            self.hints.reading.is_some_and(|reading| reading.header)
                && cells.len() == rows[index].filled().count()
                && cells.intersection(&names).count() * 2 > names.len().max(cells.len()).max(2)
        };
        (0..rows.len().min(last + 1)).find(|&index| {
            self.is_full(&rows[index]) && (holds_name(index) || repeats_names(index))
        })
    }

    /// Whether the row is blank above the numbers that R and pandas give their rows, and has a new
    /// text above each other column.
    fn heads_row_names(&self, index: usize) -> bool {
        let cells = &self.sample.rows[index].cells;
        let is_name =
            |column: usize| !self.hints.is_missing(&cells[column]) && !self.recurs(index, column);
        self.hints.training
            && !self.hints.first_rules
            && cells[0].is_empty()
            && self.numeric[0]
            && (1..self.reach).all(is_name)
    }

    pub fn is_header(&self, index: usize, remarks: &mut Remarks) -> bool {
        let row = &self.sample.rows[index];
        let (numbers, texts) = self.tally(row);
        let (is_header, doubt) = if !self.numeric.contains(&true) {
            let is_date = |row: &Record, column| {
                row.cells.get(column).is_some_and(|cell: &Cow<str>| date::parse(cell).is_some())
            };
            let dated = self
                .sample
                .rows
                .get(index + 1)
                .and_then(|next| (0..row.reach()).find(|&column| is_date(next, column)));
            if let Some(column) = dated.filter(|&column| {
                !self.hints.first_rules && !self.hints.is_missing(&row.cells[column])
            }) {
                return !is_date(row, column);
            }
            let fresh = (0..row.reach()).filter(|&column| !self.recurs(index, column)).count();
            (self.hints.training && fresh == row.reach(), "no column holds numbers")
        } else if numbers == 0 && (texts > 0 || self.heads_row_names(index)) {
            return true;
        } else {
            (
                texts > numbers || self.counts_columns(index) || self.is_axis(index),
                "it holds numbers",
            )
        };
        if is_header {
            remarks.warn(format!(
                "line {} is taken for the header, though {doubt}; set `data.header` to be sure",
                row.line
            ));
        } else if let Some(text) = self.lone_text(index).filter(|_| self.hints.training) {
            remarks.warn(format!(
                "line {} is taken for data, though {} occurs in no row near it; set `data.header` to be sure",
                row.line,
                excerpt(text)
            ));
        }
        is_header
    }

    /// Whether a table of text has one cell fewer in this row, and no value of it in a later one.
    pub fn is_short_header(&self, index: usize) -> bool {
        let (row, later) = (&self.sample.rows[index], &self.sample.rows[index + 1..]);
        !self.numeric.contains(&true)
            && row.cells.len() + 1 == self.reach
            && later.iter().map(|later| &later.cells[0]).collect::<HashSet<_>>().len()
                == later.len()
            && (1..self.reach).any(|column| self.recurs(index + 1, column))
            && !later
                .iter()
                .any(|later| later.cells[1..].iter().any(|cell| row.cells.contains(cell)))
    }

    /// The names in a row that is too short or long for the table, yet looks like its header.
    pub fn misfit_header(&self, row: &Record, first: &Record) -> Result<Option<Vec<String>>> {
        let (cells, width) = (row.reach(), self.reach);
        if self.fits(row)
            || cells < 2
            || cells * 2 < width
            || row.filled().any(|cell| parse_either(cell).is_some())
        {
            return Ok(None);
        }
        let names = row.cells.iter().map(|cell| cell.to_string());
        let body = || self.sample.rows.iter().filter(|later| later.line >= first.line);
        let row_names = body().map(|later| &later.cells[0]).collect::<HashSet<_>>().len()
            == body().count()
            && (!self.numeric[0] || body().all(|later| later.cells[0].parse::<u64>().is_ok()));
        match row.cells[0].as_ref() {
            // NumPy writes its header as a comment.
            "#" | "%" if cells == width + 1 => Ok(Some(names.skip(1).collect())),
            _ if row.has_comment_mark() => Ok(None),
            // R writes no name above its row names.
            _ if cells + 1 == width && row_names => {
                Ok(Some([String::new()].into_iter().chain(names).collect()))
            }
            _ => Err(Error::input(format_args!(
                "line {} looks like a header of {cells} names, but the rows have {width} cells; \
                 correct it, or pass over it with `data.skip_lines`",
                row.line
            ))),
        }
    }
}
