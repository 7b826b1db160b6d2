//! A table's cells as text, column by column, with the rows around the table taken away.

use std::collections::HashSet;

use super::Request;
use super::number::{Missing, excerpt, parse_either};
use super::outline::{Hints, Outline, outline};
use super::records::{BLANKS, Record, Records, WHOLE_LINE};
use crate::input::data::names::loose_name;
use crate::input::data::raw::Remarks;
use crate::input::data::{ColumnRef, some_of};
use crate::input::source::{Input, Text};
use crate::{Error, Result};

/// A last row that starts with one of these sums up the table, and is no sample.
const TOTALS: [&str; 6] = ["total", "totals", "grand total", "sum", "average", "mean"];
/// The most rows of notes and totals that may follow a table.
const MAX_FOOTER_ROWS: usize = 10;

#[derive(Debug)]
pub(super) struct Sheet {
    pub columns: Vec<SheetColumn>,
    /// Each row's line in the file.
    pub lines: Vec<usize>,
    pub header: bool,
    pub separator: Option<char>,
}

#[derive(Debug, Default)]
pub(super) struct SheetColumn {
    /// Unlike any other column's, in any letter case.
    pub name: String,
    /// The name in the header, which may be empty or repeat.
    pub heading: String,
    /// In the file, from 1.
    pub position: usize,
    /// Declared by the file to hold categories.
    pub categorical: bool,
    text: String,
    ends: Vec<u32>,
}

impl SheetColumn {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The cell as text, for matching rows by it.
    pub fn text(&self, row: usize) -> std::borrow::Cow<'_, str> {
        self.cell(row).into()
    }

    pub fn push(&mut self, cell: &str) -> Result<()> {
        self.text.push_str(cell);
        let end = u32::try_from(self.text.len())
            .map_err(|_| Error::input("a column holds over 4 GiB; split the file"))?;
        self.ends.push(end);
        Ok(())
    }

    pub fn is_blank(&self) -> bool {
        self.heading.is_empty() && self.text.is_empty()
    }

    pub fn cell(&self, row: usize) -> &str {
        &self.text[row.checked_sub(1).map_or(0, |above| self.ends[above] as usize)
            ..self.ends[row] as usize]
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        (0..self.ends.len()).map(|row| self.cell(row))
    }
}

impl Sheet {
    pub fn new(mut columns: Vec<SheetColumn>, header: bool, separator: Option<char>) -> Self {
        let mut taken = HashSet::new();
        for (column, position) in columns.iter_mut().zip(1..) {
            let heading = &column.heading;
            let mut name =
                if heading.is_empty() { format!("column {position}") } else { heading.clone() };
            while !taken.insert(loose_name(&name)) {
                name = format!("{name} (column {position})");
            }
            (column.name, column.position) = (name, position);
        }
        Self { columns, lines: Vec::new(), header, separator }
    }

    fn empty(width: usize, header: Option<&[String]>, separator: Option<char>) -> Self {
        let heading = |index| header.and_then(|names| names.get(index)).map_or("", String::as_str);
        let columns = (0..width).map(|index| SheetColumn::named(heading(index))).collect();
        Self::new(columns, header.is_some(), separator)
    }

    /// The table in a text file of any encoding.
    pub fn of_text(input: Input, request: &Request, remarks: &mut Remarks) -> Result<Self> {
        let Text { text, notes } = input.decode(request.config.encoding.as_deref())?;
        remarks.notes.extend(notes);
        Self::parse(&text, request.config.separator, request, remarks)
    }

    /// A matrix as a table without a header, in which NaN is a missing cell.
    pub fn of_numbers(values: &[f64], width: usize) -> Result<Self> {
        let mut sheet = Self::empty(width, None, Some(','));
        for row in values.chunks(width) {
            sheet.lines.push(sheet.lines.len() + 1);
            for (column, value) in sheet.columns.iter_mut().zip(row) {
                column.push(&if value.is_nan() { String::new() } else { format!("{value:e}") })?;
            }
        }
        Ok(sheet)
    }

    pub fn parse(
        text: &str,
        separator: Option<char>,
        request: &Request,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let config = request.config;
        let named = config
            .target
            .iter()
            .chain(&config.column)
            .chain(&config.ignore)
            .chain(&config.categorical);
        let names: Vec<_> = match request.reading() {
            Some(reading) => reading.names.clone(),
            None => named.filter_map(ColumnRef::name).map(str::to_owned).collect(),
        };
        let mut hints = Hints {
            separator,
            likely_separator: request.reading().and_then(|reading| reading.separator),
            header: config.header,
            names: &names,
            guess_text_header: request.schema.is_none(),
            missing: Missing(config.missing.as_deref()),
        };
        let skip_lines = config.skip_lines.unwrap_or(0);
        let mut line = skip_lines.saturating_add(1);
        let mut text = text.splitn(line, '\n').nth(skip_lines).unwrap_or_default();
        // Excel honors a first line such as `sep=;`.
        let (first, rest) = text.split_once('\n').unwrap_or_default();
        if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator] =
            *first.trim_matches('"').as_bytes()
        {
            hints.separator = hints.separator.or(Some(separator as char));
            (text, line) = (rest, line + 1);
        }
        let outline = outline(text, line, &hints, remarks)?;
        let separator = Some(outline.separator as char).filter(|_| outline.separator != WHOLE_LINE);
        let mut sheet = Self::empty(outline.width, outline.header.as_deref(), separator);
        let records = Records::new(text, outline.separator, line);
        sheet.fill(
            records.filter(|record| !matches!(record, Ok(row) if row.line < outline.first_line)),
            &outline,
            remarks,
        )?;

        let separator = match outline.separator {
            WHOLE_LINE => "one a line".to_owned(),
            BLANKS => "separated by blanks".to_owned(),
            b'\t' => "separated by tabs".to_owned(),
            mark => format!("separated by `{}`", mark as char),
        };
        let (rows, columns, header) =
            (sheet.lines.len(), outline.least_width, if sheet.header { "a" } else { "no" });
        remarks.note(format!(
            "a table of {rows} rows and {columns} columns, {separator}, with {header} header"
        ));
        Ok(sheet)
    }

    /// Drops the empty columns that trailing separators make, but keeps at least `least` columns.
    pub fn trim(&mut self, least: usize) {
        let used =
            self.columns.iter().rposition(|column| !column.is_blank()).map_or(0, |last| last + 1);
        self.columns.truncate(used.max(least));
    }

    fn fill<'a>(
        &mut self,
        records: impl Iterator<Item = Result<Record<'a>>>,
        outline: &Outline,
        remarks: &mut Remarks,
    ) -> Result<()> {
        // Rows that may be a footer wait here until a later row shows that they are not.
        let mut waiting = Vec::new();
        let mut passed_over = Vec::new();
        for record in records {
            let record = record?;
            let repeats_header =
                outline.header.as_ref().is_some_and(|names| record.cells == *names);
            let is_comment = record.has_comment_mark()
                && (!fits(&record, outline)
                    || record.cells[0].starts_with("# ")
                    || is_note(&record, outline));
            if repeats_header || is_comment {
                passed_over.push(record.line);
            } else if waiting.len() < MAX_FOOTER_ROWS
                && (is_note(&record, outline) || is_total(&record))
            {
                waiting.push(record);
            } else {
                waiting
                    .drain(..)
                    .chain([record])
                    .try_for_each(|record| self.push(&record, outline))?;
            }
        }
        // A value that the rows above hold too is data, whatever it says.
        let recurs = |record: &Record| {
            let mut cells =
                self.columns.iter().zip(&record.cells).filter(|(_, cell)| !cell.is_empty());
            cells.next().is_some_and(|(column, first)| column.cells().any(|cell| cell == first))
        };
        let data = if self.lines.is_empty() {
            waiting.len()
        } else {
            waiting.iter().rposition(recurs).map_or(0, |last| last + 1)
        };
        waiting.drain(..data).try_for_each(|record| self.push(&record, outline))?;
        for footer in waiting {
            let start = excerpt(footer.filled().next().unwrap_or_default());
            remarks.warn(format!(
                "line {} ({start}) is left out: it looks like a note or total below the table",
                footer.line
            ));
        }
        if !passed_over.is_empty() {
            remarks.warn(format!(
                "lines left out as comments or repeats of the header: {}",
                some_of(passed_over)
            ));
        }
        Ok(())
    }

    fn push(&mut self, record: &Record, outline: &Outline) -> Result<()> {
        if !fits(record, outline) {
            let (found, width) = (record.cells.len(), outline.width);
            let remedy = if found < width {
                "add the missing cells, which may be empty"
            } else {
                "quote any cell that holds the separator"
            };
            return Err(Error::input(format_args!(
                "line {}, column {}: the row has {found} cells, but the table has {width} columns; \
                 {remedy}, or set `data.separator` if it is not {:?}",
                record.line,
                found.min(width) + 1,
                outline.separator as char
            )));
        }
        self.lines.push(record.line);
        let cells = record.cells.iter().map(|cell| &**cell).chain(std::iter::repeat(""));
        self.columns.iter_mut().zip(cells).try_for_each(|(column, cell)| column.push(cell))
    }
}

fn fits(record: &Record, outline: &Outline) -> bool {
    record.cells.len() >= outline.least_width && record.reach() <= outline.width
}

/// Text alone in the first cell of a wider table.
fn is_note(record: &Record, outline: &Outline) -> bool {
    outline.least_width > 1 && record.reach() == 1 && parse_either(&record.cells[0]).is_none()
}

fn is_total(record: &Record) -> bool {
    let first = record.filled().next().unwrap_or_default().trim_end_matches(':');
    TOTALS.iter().any(|word| word.eq_ignore_ascii_case(first))
}
