//! Works out from a table's first rows where it starts and whether it has a header.

mod header;
mod judge;
mod numeric_header;

use meshgrad_learning::schema::missing::Missing;
use meshgrad_learning::schema::{Reading, missing};

use self::judge::Judge;
use super::records::Record;
use super::separator::choose_separator;
use crate::data::raw::Remarks;
use crate::{Error, Result};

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
    let top = match named {
        Some(row) => Top::with_header(&judge, row, remarks),
        None => Top::find(&judge, remarks)?,
    };
    if top.titles > 0 {
        remarks.note(format!(
            "title or comment rows above line {} are passed over",
            rows[top.titles].line
        ));
    }
    let first_line = match top.first.checked_sub(1) {
        Some(above) if top.header.is_some() => rows[above].line + 1,
        Some(_) => rows[top.first].line,
        None => line,
    };
    let first_numbers = rows
        .get(top.first)
        .filter(|row| judge.is_full(row) && matches!(judge.tally(row), (1.., 0)));
    Ok(Outline {
        separator: sample.separator,
        width: sample.width,
        least_width: judge.reach,
        header: top.header,
        named: named.is_some(),
        first_line,
        first_numbers: first_numbers.map(|row| row.line),
        starts_with_numbers: judge.numeric[0],
    })
}

/// What stands above a table's data, in rows of the sample.
struct Top {
    titles: usize,
    header: Option<Vec<String>>,
    /// The first row of data.
    first: usize,
}

impl Top {
    /// For a table in which no row holds an expected name.
    fn find(judge: &Judge, remarks: &mut Remarks) -> Result<Self> {
        let (rows, stated) = (&judge.sample.rows, judge.hints.header);
        let start = first_full_row(judge)?;
        if let Some(above) = start.checked_sub(1)
            && stated != Some(false)
            && (judge.is_data(&rows[start]) || judge.is_short_header(above))
            && let Some(names) = judge.misfit_header(&rows[above], &rows[start])?
        {
            return Ok(Self { titles: above, header: Some(names), first: start });
        }
        if stated.unwrap_or_else(|| judge.is_header(start, remarks)) {
            Ok(Self::with_header(judge, start, remarks))
        } else {
            Ok(Self::without_header(judge, start))
        }
    }

    fn with_header(judge: &Judge, row: usize, remarks: &mut Remarks) -> Self {
        let rows = &judge.sample.rows;
        let mut names: Vec<_> = rows[row].cells.iter().map(|cell| cell.to_string()).collect();
        names[0] = names[0].strip_prefix("# ").unwrap_or(&names[0]).to_owned();
        let mut first = row + 1;
        if let Some(units) = rows.get(first).filter(|row| matches!(judge.tally(row), (0, 2..))) {
            remarks.warn(format!(
                "line {} is left out: it looks like units or a second header",
                units.line
            ));
            first += 1;
        }
        Self { titles: row, header: Some(names), first }
    }

    /// Rows with values above the first `full` row are data too, with cells missing or astray.
    fn without_header(judge: &Judge, full: usize) -> Self {
        let rows = &judge.sample.rows;
        let familiar = |index: usize| {
            (0..rows[index].reach())
                .any(|column| !rows[index].cells[column].is_empty() && judge.recurs(index, column))
        };
        let could_be_row =
            |row: &Record| judge.hints.every_row && judge.fits(row) && judge.tally(row).1 == 0;
        let stray = |&index: &usize| {
            !rows[index].has_comment_mark()
                && (judge.is_data(&rows[index]) || familiar(index) || could_be_row(&rows[index]))
        };
        let first = (0..full).find(stray).unwrap_or(full);
        Self { titles: first, header: None, first }
    }
}

/// Without a full row, it is the first that fits the table.
fn first_full_row(judge: &Judge) -> Result<usize> {
    let rows = &judge.sample.rows;
    // Of comments, only the one right above the data can be the header.
    let is_comment = |index: usize| {
        rows[index].has_comment_mark()
            && rows.get(index + 1).is_some_and(|next| !(judge.is_full(next) && judge.is_data(next)))
            && judge.numeric.contains(&true)
    };
    (0..rows.len())
        .find(|&index| judge.is_full(&rows[index]) && !is_comment(index))
        .or_else(|| rows.iter().position(|row| judge.fits(row)))
        .ok_or_else(|| Error::input("there are no rows in the file"))
}
