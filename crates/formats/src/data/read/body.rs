//! Collects the rows of a table's body, without the comments in it and the notes below it.

use std::collections::HashSet;

use meshgrad_base::names::{loose_name, some_of};
use meshgrad_base::notation::counted;
use meshgrad_learning::schema::missing::Missing;
use meshgrad_learning::schema::{Column, Layout};

use super::Request;
use super::batch::Batch;
use super::dates::DATE_WORDS;
use super::number::{Evidence, excerpt, parse_either};
use super::outline::Outline;
use super::records::{Record, TABS, WHOLE_LINE};
use super::sheet::{Sheet, SheetColumn};
use super::store::Store;
use crate::data::numbers::Numbers;
use crate::data::raw::{Lines, Remarks};
use crate::data::{ColumnRef, DataConfig};
use crate::{Error, Result};

/// A last row that starts with one of these sums up the table, and is no sample.
const TOTALS: [&str; 6] = ["total", "totals", "grand total", "sum", "average", "mean"];
/// The most rows of notes and totals that may follow a table.
const MAX_FOOTER_ROWS: usize = 10;
/// After this many cells, and each time that the rows have doubled, columns of numbers stop being
/// held as text.
const TEXT_CELLS: usize = 1 << 17;
/// From this many cells on, 16 MiB as `f64`, a table's numbers are held in 32 bits.
const LARGE_CELLS: usize = 1 << 21;
/// The rows to come are estimated from the first lines, and believed up to this factor.
const MOST_GROWTH: usize = 256;

pub(super) struct Body<'a> {
    sheet: Sheet,
    outline: &'a Outline,
    config: &'a DataConfig,
    every_row: bool,
    /// For each column, whether the spelling of its cells matters.
    as_text: Vec<bool>,
    expected_rows: usize,
    /// The count of rows at which the columns are next compacted.
    review: usize,
    /// Rows that may be a footer wait here until a later row shows that they are not.
    waiting: Vec<Record<'static>>,
    passed_over: Vec<usize>,
    /// Lines without a value, which in a table of one column are rows if another row follows.
    empty_lines: Vec<usize>,
    empty_rows: Vec<usize>,
}

impl<'a> Body<'a> {
    pub fn new(
        outline: &'a Outline,
        request: &'a Request,
        as_text: &HashSet<usize>,
        expected_rows: usize,
    ) -> Self {
        let heading = |index| {
            outline.header.as_ref().and_then(|names| names.get(index)).map_or("", String::as_str)
        };
        let columns = (0..outline.width).map(|index| SheetColumn::named(heading(index))).collect();
        let mut sheet = Sheet::new(columns, outline.header.is_some(), Lines::default());
        sheet.separator = match outline.separator {
            WHOLE_LINE => None,
            TABS => Some('\t'),
            mark => Some(mark as char),
        };
        for column in &mut sheet.columns {
            if let Store::Texts(texts) = &mut column.store {
                texts.thorough = request.config.has_first_rules();
            }
        }
        let spelled = spelled_columns(&sheet, outline, request);
        Self {
            as_text: spelled
                .into_iter()
                .enumerate()
                .map(|(index, spelled)| spelled || as_text.contains(&index))
                .collect(),
            sheet,
            outline,
            config: request.config,
            every_row: request.wants_every_row(),
            expected_rows,
            review: TEXT_CELLS.div_ceil(outline.width),
            waiting: Vec::new(),
            passed_over: Vec::new(),
            empty_lines: Vec::new(),
            empty_rows: Vec::new(),
        }
    }

    pub fn add(&mut self, record: &mut Record) -> Result<()> {
        let outline = self.outline;
        if record.line < outline.first_line {
            return Ok(());
        }
        if record.reach() == 0 {
            return self.add_empty(record);
        }
        if outline.separator == b'\t'
            && !self.fits(record)
            && record.filled().count() == outline.least_width
        {
            // A second tab lines up a short cell.
            record.cells.retain(|cell| !cell.is_empty());
        }
        let is_comment = record.has_comment_mark()
            && !self.must_keep(record)
            && (!self.fits(record) || record.cells[0].starts_with("# ") || self.is_note(record));
        if self.repeats_header(record) || is_comment {
            self.passed_over.push(record.line);
        } else if self.waiting.len() < MAX_FOOTER_ROWS && (self.is_note(record) || is_total(record))
        {
            self.waiting.push(record.to_owned());
        } else {
            for earlier in std::mem::take(&mut self.waiting) {
                self.push(&earlier)?;
            }
            self.push(record)?;
        }
        Ok(())
    }

    /// Reads a later block, if [`Self::add`] would take each of its rows as it is.
    pub fn read_batch<'b>(&self, block: &'b str) -> Option<Batch<'b>> {
        Batch::read(block, self.outline.separator, &self.sheet, self.missing(), |record| {
            record.reach() > 1
                && self.fits(record)
                && !(record.has_comment_mark() || self.repeats_header(record) || is_total(record))
        })
    }

    /// Whether a batch that starts on `line` can stand for its rows, given those added since.
    pub fn takes(&self, batch: &Batch, line: usize) -> bool {
        line >= self.outline.first_line
            && self.waiting.is_empty()
            && self.sheet.lines.len() + batch.rows() < self.review
            && batch.suits(&self.sheet)
    }

    /// Returns the line after the batch.
    pub fn add_batch(&mut self, batch: Batch, line: usize) -> Result<usize> {
        batch.append_to(&mut self.sheet, line)
    }

    fn repeats_header(&self, record: &Record) -> bool {
        self.outline.header.as_ref().is_some_and(|names| record.cells == *names)
    }

    /// Whoever asks for predictions counts on one for each row, even a row without values.
    fn add_empty(&mut self, record: &Record) -> Result<()> {
        if self.every_row && self.fits(record) {
            if self.waiting.is_empty() {
                return self.push(record);
            }
            self.waiting.push(record.to_owned());
        } else if self.every_row && self.outline.width == 1 {
            self.empty_lines.push(record.line);
        }
        Ok(())
    }

    fn fits(&self, record: &Record) -> bool {
        record.cells.len() >= self.outline.least_width && record.reach() <= self.outline.width
    }

    /// A row to predict for may start with any text where the other rows do.
    fn must_keep(&self, record: &Record) -> bool {
        self.every_row && self.fits(record) && !self.outline.starts_with_numbers
    }

    /// Text alone in the first cell of a wider table.
    fn is_note(&self, record: &Record) -> bool {
        self.outline.least_width > 1
            && record.reach() == 1
            && parse_either(&record.cells[0]).is_none()
            && !(self.every_row && self.fits(record) && self.missing().in_numbers(&record.cells[0]))
            && !self.must_keep(record)
    }

    fn missing(&self) -> Missing<'a> {
        Missing(self.config.missing.as_deref())
    }

    fn push(&mut self, record: &Record) -> Result<()> {
        if !self.fits(record) {
            return Err(self.misfit(record));
        }
        for line in std::mem::take(&mut self.empty_lines) {
            self.push(&Record { line, cells: vec!["".into()] })?;
        }
        if record.reach() == 0 {
            self.empty_rows.push(record.line);
        }
        self.sheet.lines.push(record.line);
        let missing = self.missing();
        for (index, column) in self.sheet.columns.iter_mut().enumerate() {
            let cell = record.cells.get(index).map_or("", |cell| cell);
            match &mut column.store {
                Store::Numbers(parsed) => parsed.push(cell, missing),
                Store::Texts(texts) => texts.push(cell)?,
            }
        }
        if self.sheet.lines.len() == self.review {
            self.compact();
        }
        Ok(())
    }

    fn misfit(&self, record: &Record) -> Error {
        let (found, width) = (record.cells.len(), self.outline.width);
        let remedy = if found < width {
            "add the missing cells, which may be empty"
        } else {
            "quote any cell that holds the separator"
        };
        Error::input(format_args!(
            "line {}, column {}: the row has {}, but the table has {width} columns; \
             {remedy}, or set `data.separator` if it is not {:?}",
            record.line,
            found.min(width) + 1,
            counted(found, "cell"),
            self.sheet.separator.unwrap_or('\n')
        ))
    }

    fn compact(&mut self) {
        let (missing, sheet) = (self.missing(), &mut self.sheet);
        let was_large = sheet.large;
        sheet.large =
            self.review * sheet.columns.len() >= LARGE_CELLS && !self.config.has_first_rules();
        let evidence: Vec<_> = sheet.columns.iter().map(SheetColumn::evidence).collect();
        let pooled = Evidence::pooled(&evidence).mark();
        // Room for all rows at once spares the allocator from moving each column again and again.
        let room = (self.expected_rows + self.expected_rows / 8).min(self.review * MOST_GROWTH);
        for ((column, evidence), &as_text) in
            sheet.columns.iter_mut().zip(evidence).zip(&self.as_text)
        {
            let mut fresh = !was_large;
            if let (Store::Texts(texts), false) = (&column.store, as_text)
                && let known = self.config.decimal.or(evidence.mark()).or(pooled)
                && let Some(parsed) = texts.parsed(known, sheet.separator, missing)
            {
                (column.store, fresh) = (Store::Numbers(parsed), true);
            }
            if let (Store::Numbers(parsed), true) = (&mut column.store, sheet.large && fresh) {
                parsed.numbers = Numbers::narrow(parsed.numbers.iter(), room);
            }
        }
        self.review *= 2;
    }

    /// The table, and the columns that should have stayed text.
    pub fn finish(mut self, remarks: &mut Remarks) -> Result<(Sheet, Vec<usize>)> {
        // A value that the rows above hold too is data, whatever it says.
        let recurs = |record: &Record| {
            let mut cells =
                self.sheet.columns.iter().zip(&record.cells).filter(|(_, cell)| !cell.is_empty());
            cells.next().is_some_and(|(column, first)| {
                self.missing().in_numbers(first)
                    || matches!(&column.store, Store::Texts(texts) if texts.entries().any(|cell| cell == first))
            })
        };
        let data = if self.sheet.lines.len() == 0 {
            self.waiting.len()
        } else {
            self.waiting.iter().rposition(recurs).map_or(0, |last| last + 1)
        };
        let footers = self.waiting.split_off(data);
        std::mem::take(&mut self.waiting).iter().try_for_each(|record| self.push(record))?;
        for (line, start) in
            footers.iter().filter_map(|footer| Some((footer.line, footer.filled().next()?)))
        {
            remarks.warn(format!(
                "line {line} ({}) is left out: it looks like a note or total below the table",
                excerpt(start)
            ));
        }
        if !self.passed_over.is_empty() {
            remarks.warn(format!(
                "lines left out as comments or repeats of the header: {}",
                some_of(self.passed_over)
            ));
        }
        if !self.empty_rows.is_empty() {
            remarks.warn(format!(
                "lines without any value, which still get a prediction each: {}",
                some_of(self.empty_rows)
            ));
        }
        let failed = |&index: &usize| matches!(&self.sheet.columns[index].store, Store::Numbers(parsed) if parsed.failed);
        let failed = (0..self.sheet.columns.len()).filter(failed).collect();
        Ok((self.sheet, failed))
    }
}

fn is_total(record: &Record) -> bool {
    let first = record.filled().next().unwrap_or_default().trim_end_matches(':');
    TOTALS.iter().any(|word| word.eq_ignore_ascii_case(first))
}

/// For each column, whether its cells may be names or dates even if they look like numbers.
fn spelled_columns(sheet: &Sheet, outline: &Outline, request: &Request) -> Vec<bool> {
    let listed = || request.config.categorical.iter().chain(&request.config.column);
    let mut names: HashSet<_> = listed().filter_map(ColumnRef::name).map(loose_name).collect();
    let mut unmatched = false;
    if let Some(Layout::Table { columns, reading }) = request.schema.map(|schema| &schema.layout) {
        let spelled = || columns.iter().filter(|column| !matches!(column, Column::Number { .. }));
        names.extend(spelled().map(|column| loose_name(column.name())));
        unmatched = !(sheet.header && reading.header) && spelled().next().is_some();
    }
    let is_listed = |column: &SheetColumn| {
        let back = column.position as i64 - outline.least_width as i64 - 1;
        listed()
            .any(|listed| [column.position as i64, back].map(ColumnRef::Position).contains(listed))
    };
    let is_spelled = |column: &SheetColumn| {
        unmatched
            || is_listed(column)
            || names.contains(&loose_name(&column.name))
            || column.is_called(&DATE_WORDS)
    };
    sheet.columns.iter().map(is_spelled).collect()
}
