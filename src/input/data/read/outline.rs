//! Works out from a table's first rows what separates its cells, where it starts and whether it has
//! a header.

use std::collections::{BTreeMap, HashSet};

use super::number::{Missing, parse_either};
use super::records::{BLANKS, Record, Records, WHOLE_LINE};
use crate::input::data::names::loose_name;
use crate::input::data::raw::Remarks;
use crate::{Error, Result};

/// In order of preference: a comma is the likeliest of them to be part of a value.
const SEPARATORS: [u8; 4] = [b'\t', b';', b'|', b','];
/// The rows that are looked at: far more than any title block has.
const SAMPLE_ROWS: usize = 500;
/// Wide tables are judged from fewer rows, of about this many cells in all, but at least
/// `MIN_SAMPLE_ROWS`.
const SAMPLE_CELLS: usize = 50_000;
const MIN_SAMPLE_ROWS: usize = 20;
/// Numbers in a thousand cells that show a split on blanks to be right.
const MOSTLY_NUMBERS: usize = 700;
/// A run of column names such as 2019, 2020, 2021 starts in this range.
const YEARS: std::ops::Range<f64> = 1900.0..2100.0;

/// What is known about a table before it is read.
#[derive(Clone, Copy)]
pub(super) struct Hints<'a> {
    pub separator: Option<char>,
    /// A separator to consider besides the usual ones.
    pub likely_separator: Option<char>,
    pub header: Option<bool>,
    /// Names that the header would hold.
    pub names: &'a [String],
    /// Whether a table without numbers may be taken to have a header that holds none of `names`.
    pub guess_text_header: bool,
    pub missing: Missing<'a>,
}

/// The shape of a table.
#[derive(Debug)]
pub(super) struct Outline {
    pub separator: u8,
    pub width: usize,
    /// A row may stop after this many cells, since the columns after them are empty.
    pub least_width: usize,
    pub header: Option<Vec<String>>,
    /// The line of the first data row.
    pub first_line: usize,
}

/// The first rows, as one separator splits them.
struct Sample<'a> {
    separator: u8,
    rows: Vec<Record<'a>>,
    /// The most common width, and how many rows have it.
    width: usize,
    agreeing: usize,
    failure: Option<Error>,
}

impl<'a> Sample<'a> {
    fn new(text: &'a str, line: usize, separator: u8) -> Self {
        let mut sample = Self { separator, rows: Vec::new(), width: 1, agreeing: 0, failure: None };
        let (mut widths, mut seen, mut cells) = (BTreeMap::<usize, (usize, usize)>::new(), 0, 0);
        for record in Records::new(text, separator, line) {
            let Ok(record) = record.map_err(|error| sample.failure = Some(error)) else { break };
            if !record.has_comment_mark() && record.cells.len() > 1 {
                let (count, last_line) = widths.entry(record.cells.len()).or_default();
                (*count, *last_line) = (*count + 1, record.line);
            }
            seen += usize::from(!record.has_comment_mark());
            cells += record.cells.len();
            sample.rows.push(record);
            if seen == SAMPLE_ROWS
                || (cells >= SAMPLE_CELLS && sample.rows.len() >= MIN_SAMPLE_ROWS)
            {
                break;
            }
        }
        if let Some((&width, &(agreeing, _))) = widths.iter().max_by_key(|&(_, votes)| votes) {
            (sample.width, sample.agreeing) = (width, agreeing);
        }
        sample
    }

    fn regular(&self) -> impl Iterator<Item = &Record<'a>> {
        self.rows.iter().filter(|row| row.cells.len() == self.width)
    }

    /// Whether the separator splits most rows, from the first regular one on.
    fn is_plausible(&self) -> bool {
        let body = self
            .rows
            .iter()
            .filter(|row| !row.has_comment_mark())
            .skip_while(|row| row.cells.len() != self.width);
        self.agreeing > 0
            && body.clone().filter(|row| row.cells.len() > 1).count() * 2 > body.count()
    }

    /// Numbers in a thousand cells.
    fn numbers(&self) -> usize {
        let cells = || self.regular().flat_map(Record::filled);
        1000 * cells().filter(|cell| parse_either(cell).is_some()).count() / cells().count().max(1)
    }
}

fn choose_separator<'a>(text: &'a str, line: usize, hints: &Hints) -> Sample<'a> {
    if let Some(separator) = hints.separator {
        return Sample::new(text, line, separator as u8);
    }
    let likely = hints.likely_separator.filter(char::is_ascii).map(|mark| mark as u8);
    let samples =
        likely.into_iter().chain(SEPARATORS).map(|separator| Sample::new(text, line, separator));
    let rank = |sample: &Sample| (sample.agreeing, sample.numbers());
    let marked = samples.filter(Sample::is_plausible).rev().max_by_key(rank);
    // Blanks also occur inside values, so they must do clearly better than a mark.
    let blanks =
        Some(Sample::new(text, line, BLANKS)).filter(Sample::is_plausible).filter(|blanks| {
            match &marked {
                Some(marked) => {
                    let least = if blanks.agreeing > marked.agreeing { 0 } else { MOSTLY_NUMBERS };
                    blanks.agreeing >= marked.agreeing
                        && blanks.numbers() > marked.numbers().max(least)
                }
                None => true,
            }
        });
    blanks.or(marked).unwrap_or_else(|| Sample::new(text, line, WHOLE_LINE))
}

/// Judges rows against the rest of the sample.
struct Judge<'a> {
    sample: &'a Sample<'a>,
    hints: &'a Hints<'a>,
    numeric: Vec<bool>,
    /// Columns with anything in them, and the cells up to the last of these.
    used: usize,
    reach: usize,
}

impl<'a> Judge<'a> {
    fn new(sample: &'a Sample<'a>, hints: &'a Hints<'a>) -> Self {
        let cells = |column: usize| {
            sample.regular().map(move |row| &*row.cells[column]).filter(|cell| !cell.is_empty())
        };
        let is_numeric = |column| {
            let present = || cells(column).filter(|cell| !hints.missing.in_numbers(cell));
            let numbers = present().filter(|cell| parse_either(cell).is_some()).count();
            numbers > 0 && numbers * 2 >= present().count()
        };
        let used = (0..sample.width).filter(|&column| cells(column).next().is_some()).count();
        let reach = sample.regular().map(Record::reach).max().unwrap_or(1);
        Self { sample, hints, numeric: (0..sample.width).map(is_numeric).collect(), used, reach }
    }

    fn fits(&self, row: &Record) -> bool {
        row.cells.len() >= self.reach && row.reach() <= self.sample.width
    }

    /// A title in a spreadsheet's export is as wide as the table, but fills only a cell or two.
    fn is_full(&self, row: &Record) -> bool {
        self.fits(row) && row.filled().count() * 2 > self.used
    }

    /// How many of the row's cells in numeric columns are numbers, and how many are text.
    fn tally(&self, row: &Record) -> (usize, usize) {
        let cells = row
            .cells
            .iter()
            .zip(&self.numeric)
            .filter(|&(cell, &numeric)| numeric && !self.hints.missing.in_numbers(cell));
        let numbers = cells.clone().filter(|(cell, _)| parse_either(cell).is_some()).count();
        (numbers, cells.count() - numbers)
    }

    fn is_data(&self, row: &Record) -> bool {
        let (numbers, texts) = self.tally(row);
        numbers > texts
    }

    /// Whether the value in this column of row `index` also occurs in a later row that is no copy
    /// of it.
    fn recurs(&self, index: usize, column: usize) -> bool {
        let row = &self.sample.rows[index].cells;
        self.sample.rows[index + 1..]
            .iter()
            .any(|later| later.cells.get(column) == Some(&row[column]) && later.cells != *row)
    }

    /// The first row, up to the first with data, that holds an expected name.
    fn named_row(&self) -> Option<usize> {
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
        (0..rows.len().min(last + 1)).find(|&index| self.is_full(&rows[index]) && holds_name(index))
    }

    /// Whether the row's numbers count up by one as column names do: years, or the 0, 1, 2 that
    /// pandas writes.
    fn counts_columns(&self, index: usize) -> bool {
        let numbers =
            |row: &Record| row.filled().filter_map(|cell| cell.parse().ok()).collect::<Vec<f64>>();
        let counts = |values: &[f64]| {
            values.len() >= 2 && values.windows(2).all(|pair| pair[1] == pair[0] + 1.0)
        };
        let (values, Some(next)) =
            (numbers(&self.sample.rows[index]), self.sample.rows.get(index + 1).map(numbers))
        else {
            return false;
        };
        let unlike_data =
            values.len() >= 4 || next.iter().filter(|value| value.fract() != 0.0).count() >= 2;
        let whole = self.sample.rows[index].filled().all(|cell| !cell.contains('.'));
        whole
            && counts(&values)
            && !counts(&next)
            && (YEARS.contains(&values[0]) || (values[0] == 0.0 && unlike_data))
    }

    fn is_header(&self, index: usize, remarks: &mut Remarks) -> bool {
        let row = &self.sample.rows[index];
        let (numbers, texts) = self.tally(row);
        let (is_header, doubt) = if !self.numeric.contains(&true) {
            let fresh = (0..row.reach()).filter(|&column| !self.recurs(index, column)).count();
            (self.hints.guess_text_header && fresh == row.reach(), "no column holds numbers")
        } else if texts > 0 && numbers == 0 {
            return true;
        } else {
            (texts > numbers || self.counts_columns(index), "it holds numbers")
        };
        if is_header {
            remarks.warn(format!(
                "line {} is taken for the header, though {doubt}; set `data.header` to be sure",
                row.line
            ));
        }
        is_header
    }

    /// The names in a row that is too short or long for the table, yet looks like its header.
    fn misfit_header(&self, row: &Record, first: &Record) -> Result<Option<Vec<String>>> {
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
            && (!self.numeric[0] || first.cells[0] == "1");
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

/// `line` is the number of the first line of `text`.
pub(super) fn outline(
    text: &str,
    line: usize,
    hints: &Hints,
    remarks: &mut Remarks,
) -> Result<Outline> {
    let sample = choose_separator(text, line, hints);
    if let Some(failure) = sample.failure {
        return Err(failure);
    }
    let (rows, judge) = (&sample.rows, Judge::new(&sample, hints));
    let named = judge.named_row().filter(|_| hints.header != Some(false));
    // Of comments, only the one right above the data can be the header.
    let is_comment = |index: usize| {
        rows[index].has_comment_mark()
            && rows.get(index + 1).is_some_and(|next| !(judge.is_full(next) && judge.is_data(next)))
            && judge.numeric.contains(&true)
    };
    let start = (named.or_else(|| {
        (0..rows.len()).find(|&index| judge.is_full(&rows[index]) && !is_comment(index))
    }))
    .or_else(|| rows.iter().position(|row| judge.fits(row)))
    .ok_or_else(|| Error::input("there are no rows in the file"))?;

    let (mut header, mut first, mut titles) = (None, start, start);
    let misfit = match start.checked_sub(1) {
        Some(above)
            if named.is_none() && hints.header != Some(false) && judge.is_data(&rows[start]) =>
        {
            judge.misfit_header(&rows[above], &rows[start])?
        }
        _ => None,
    };
    if misfit.is_some() {
        (header, titles) = (misfit, start - 1);
    } else if hints.header.unwrap_or_else(|| named.is_some() || judge.is_header(start, remarks)) {
        let mut names: Vec<_> = rows[start].cells.iter().map(|cell| cell.to_string()).collect();
        names[0] = names[0].strip_prefix("# ").unwrap_or(&names[0]).to_owned();
        header = Some(names);
        first += 1;
        if let Some(units) = rows.get(first).filter(|row| matches!(judge.tally(row), (0, 2..))) {
            remarks.warn(format!(
                "line {} is left out: it looks like units or a second header",
                units.line
            ));
            first += 1;
        }
    } else {
        // Rows with values above the first full row are data too, with cells missing or astray.
        let familiar = |index: usize| {
            (0..rows[index].reach())
                .any(|column| !rows[index].cells[column].is_empty() && judge.recurs(index, column))
        };
        let stray = |&index: &usize| {
            !rows[index].has_comment_mark() && (judge.is_data(&rows[index]) || familiar(index))
        };
        first = (0..start).find(stray).unwrap_or(start);
        titles = first;
    }
    if titles > 0 {
        remarks.note(format!(
            "title or comment rows above line {} are passed over",
            rows[titles].line
        ));
    }
    let first_line = rows.get(first).map_or(usize::MAX, |row| row.line);
    Ok(Outline {
        separator: sample.separator,
        width: sample.width,
        least_width: judge.reach,
        header,
        first_line,
    })
}
