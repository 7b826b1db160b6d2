//! Works out from a table's first rows where it starts and whether it has a header.

use std::borrow::Cow;
use std::collections::HashSet;

use meshgrad_base::names::loose_name;
use meshgrad_learning::schema::missing::Missing;
use meshgrad_learning::schema::{Reading, missing};

use super::date;
use super::number::{excerpt, parse_either};
use super::records::Record;
use super::separator::{MIN_SAMPLE_ROWS, Sample, choose_separator};
use crate::data::raw::Remarks;
use crate::{Error, Result};

/// A run of column names such as 2019, 2020, 2021 starts in this range.
const YEARS: std::ops::Range<f64> = 1900.0..2100.0;
/// It takes this many rows to show that the first is unlike the rest, which one in so many may be
/// like.
const TELLING_ROWS: usize = 10;

/// What is known about a table before it is read.
#[derive(Clone, Copy)]
pub(super) struct Hints<'a> {
    pub separator: Option<char>,
    /// How the training table was read, if this is another.
    pub reading: Option<&'a Reading>,
    pub header: Option<bool>,
    /// Names that the header would hold.
    pub names: &'a [String],
    /// Only a training table without numbers is taken to have a header that holds none of `names`.
    pub training: bool,
    /// Each row is to get a prediction.
    pub every_row: bool,
    pub first_rules: bool,
    /// The text is only the table's first lines.
    pub cut: bool,
    pub missing: Missing<'a>,
}

impl Hints<'_> {
    fn is_missing(&self, cell: &str) -> bool {
        self.missing.in_numbers(cell) || (missing::is_word(cell) && !self.first_rules)
    }
}

/// The shape of a table.
#[derive(Debug)]
pub(super) struct Outline {
    pub separator: u8,
    pub width: usize,
    /// A row may stop after this many cells, since the columns after them are empty.
    pub least_width: usize,
    pub header: Option<Vec<String>>,
    /// The header holds an expected name.
    pub named: bool,
    /// The rows start at this line, or at the next that is not blank.
    pub first_line: usize,
    /// The line of the first row, if that has a number wherever the others do.
    pub first_numbers: Option<usize>,
    pub starts_with_numbers: bool,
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
            let present = || cells(column).filter(|cell| !hints.is_missing(cell));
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
            .filter(|&(cell, &numeric)| numeric && !self.hints.is_missing(cell));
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

    /// A text in row `index` that is new to a column whose other values all recur, or are numbers.
    fn lone_text(&self, index: usize) -> Option<&str> {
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

    /// Whether the row's numbers are unlike the others in the ways of wavelengths, doses or ages that
    /// name columns. No one sign is enough.
    fn is_axis(&self, index: usize) -> bool {
        let rows = &self.sample.rows[index..];
        let number = |row: &Record, column: usize| parse_either(row.cells.get(column)?);
        let columns: Vec<_> = (0..self.sample.width)
            .filter(|&column| self.numeric[column] && number(&rows[0], column).is_some())
            .collect();
        if self.hints.first_rules || rows.len() <= TELLING_ROWS || columns.len() < 2 {
            return false;
        }
        let numbers = |row| columns.iter().filter_map(|&column| number(row, column)).collect();
        let numbers: Vec<Vec<f64>> =
            rows.iter().map(numbers).filter(|row: &Vec<_>| row.len() == columns.len()).collect();
        let (first, later) = (&numbers[0], &numbers[1..]);
        let only_first = |test: &dyn Fn(&[f64]) -> bool| {
            test(first) && later.iter().filter(|row| test(row)).count() * 2 < later.len()
        };
        let ordered =
            |row: &[f64]| row.is_sorted_by(|a, b| a < b) || row.is_sorted_by(|a, b| a > b);
        let even = |row: &[f64]| {
            let step = row[1] - row[0];
            row.len() > 2
                && step != 0.0
                && row.windows(2).all(|pair| ((pair[1] - pair[0]) / step - 1.0).abs() < 0.01)
        };
        let is_outside = |column: usize| {
            let (low, high) = later.iter().fold((f64::MAX, f64::MIN), |(low, high), row| {
                (low.min(row[column]), high.max(row[column]))
            });
            !(low - (high - low)..=high + (high - low)).contains(&first[column])
        };
        let whole = |row: &[f64]| row.iter().all(|value| value.fract() == 0.0);
        let outside =
            (0..columns.len()).filter(|&column| is_outside(column)).count() * 2 > columns.len();
        let long = columns.len() > 4;
        let signs = [
            outside,
            self.lone_text(index).is_some(),
            only_first(&even) && (long || only_first(&whole)),
            long && only_first(&ordered),
        ];
        !later.is_empty() && ordered(first) && signs.iter().filter(|&&sign| sign).count() >= 2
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

    fn is_header(&self, index: usize, remarks: &mut Remarks) -> bool {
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
    fn is_short_header(&self, index: usize) -> bool {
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
            if named.is_none()
                && hints.header != Some(false)
                && (judge.is_data(&rows[start]) || judge.is_short_header(above)) =>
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
        let could_be_row =
            |row: &Record| hints.every_row && judge.fits(row) && judge.tally(row).1 == 0;
        let stray = |&index: &usize| {
            !rows[index].has_comment_mark()
                && (judge.is_data(&rows[index]) || familiar(index) || could_be_row(&rows[index]))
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
    let first_line = match first.checked_sub(1) {
        Some(above) if header.is_some() => rows[above].line + 1,
        Some(_) => rows[first].line,
        None => line,
    };
    let first_numbers =
        rows.get(first).filter(|row| judge.is_full(row) && matches!(judge.tally(row), (1.., 0)));
    Ok(Outline {
        separator: sample.separator,
        width: sample.width,
        least_width: judge.reach,
        header,
        named: named.is_some(),
        first_line,
        first_numbers: first_numbers.map(|row| row.line),
        starts_with_numbers: judge.numeric[0],
    })
}
