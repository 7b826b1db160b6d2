//! Turns a sheet's text columns into numbers or names.

use std::collections::HashSet;

use super::number::{self, Evidence, Missing, excerpt};
use super::sheet::{Sheet, SheetColumn};
use crate::input::data::raw::{Cells, Coded, Remarks};
use crate::{Error, Result};

/// A column with this many different numbers in it is no list of categories, even if most of its
/// cells are text.
const TELLING_NUMBERS: usize = 20;

/// What a column is expected to hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expect {
    Numbers,
    /// Numbers if all are, so that `1` and `1.0` are one name, and otherwise text.
    Names,
    /// Whichever most cells are. Some text among numbers is an error, not a reason to one-hot
    /// encode them.
    Either,
}

/// Reads the cells of one sheet.
pub(super) struct Typist<'a> {
    lines: Vec<usize>,
    missing: Missing<'a>,
    separator: Option<char>,
    stated: Option<char>,
    /// What the whole sheet shows, or else what the training table did.
    pub decimal: Option<char>,
    /// By position in the file, from 0.
    evidence: Vec<Evidence>,
}

impl<'a> Typist<'a> {
    pub fn new(
        sheet: &Sheet,
        missing: Missing<'a>,
        stated: Option<char>,
        likely: Option<char>,
    ) -> Self {
        let mut evidence =
            vec![Evidence::default(); sheet.columns.last().map_or(0, |column| column.position)];
        for column in sheet.columns.iter().filter(|_| stated.is_none()) {
            evidence[column.position - 1] = Evidence::of(column.cells());
        }
        let decimal = stated.or(Evidence::pooled(&evidence).mark()).or(likely);
        Self {
            lines: sheet.lines.clone(),
            missing,
            separator: sheet.separator,
            stated,
            decimal,
            evidence,
        }
    }

    pub fn place(&self, column: &SheetColumn, row: usize) -> String {
        let heading = if column.heading.is_empty() {
            String::new()
        } else {
            format!(" (`{}`)", column.heading)
        };
        format!("line {}, column {}{heading}", self.lines[row], column.position)
    }

    pub fn cells(
        &self,
        column: &SheetColumn,
        expect: Expect,
        remarks: &mut Remarks,
    ) -> Result<Cells> {
        let evidence = self.evidence[column.position - 1];
        let known = self.stated.or(evidence.mark()).or(self.decimal);
        let decimal = known.unwrap_or('.');
        let (mut numbers, mut texts, mut first_text) = (0, 0, None);
        let mut values = Vec::with_capacity(self.lines.len());
        for (row, cell) in column.cells().enumerate() {
            let value = if self.missing.in_text(cell) {
                Some(f64::NAN)
            } else {
                number::parse(cell, decimal)
            };
            match value {
                Some(value) => numbers += usize::from(!value.is_nan()),
                None if self.missing.in_numbers(cell) && expect != Expect::Names => {}
                None => (texts, first_text) = (texts + 1, first_text.or(Some(row))),
            }
            values.push(value.unwrap_or(f64::NAN));
        }

        if let Some(row) = first_text {
            let varied = || {
                values.iter().map(|value| value.to_bits()).collect::<HashSet<_>>().len()
                    > TELLING_NUMBERS
            };
            let coded: Coded = column
                .cells()
                .map(|cell| Some(cell).filter(|cell| !self.missing.in_text(cell)))
                .collect();
            let mostly_numbers = numbers > texts || (self.few_texts(&coded, decimal) && varied());
            if expect == Expect::Names || (expect == Expect::Either && !mostly_numbers) {
                return Ok(Cells::Names(coded));
            }
            let remedy = match expect {
                _ if row == 0 && texts == 1 => {
                    "correct it, or set `data.header = true` if this line names the columns"
                }
                Expect::Either => {
                    "correct it, list it in `data.missing`, or list the column in \
                     `data.categorical` or `data.ignore`"
                }
                _ => "correct it, or list it in `data.missing`",
            };
            let (place, cell) = (self.place(column, row), excerpt(column.cell(row)));
            return Err(Error::input(format_args!(
                "{place}: {cell} is not a number, but the column holds numbers; {remedy}"
            )));
        }
        for (row, &value) in values.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
            number::in_range(value).map_err(|error| error.at(self.place(column, row)))?;
        }
        if let Some(row) = evidence.ambiguous.filter(|_| known.is_none()) {
            self.weigh_ambiguity(column, row, remarks)?;
        }
        Ok(Cells::Numbers(values))
    }

    /// Whether the text among the numbers is a word or two, such as `unknown`.
    fn few_texts(&self, coded: &Coded, decimal: char) -> bool {
        coded.names.iter().filter(|name| number::parse(name, decimal).is_none()).nth(2).is_none()
    }

    /// Nothing in the file shows whether a cell such as `1,234` has a fraction or thousands.
    fn weigh_ambiguity(
        &self,
        column: &SheetColumn,
        row: usize,
        remarks: &mut Remarks,
    ) -> Result<()> {
        let (place, cell) = (self.place(column, row), column.cell(row));
        match (self.separator, cell.contains(',')) {
            (Some(','), true) => remarks.warn(format!(
                "{place}: the comma in `{cell}` is taken to group thousands; set `data.decimal` to \
                 be sure"
            )),
            (Some(';'), _) | (_, true) => {
                return Err(Error::input(format_args!(
                    "{place}: `{cell}` is ambiguous, as its mark may start a fraction or group \
                     thousands; set `data.decimal` to \".\" or \",\""
                )));
            }
            _ => {}
        }
        Ok(())
    }
}
