//! Reads delimited text into a sheet, a block at a time.

use std::collections::HashSet;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use meshgrad_base::thread;
use meshgrad_learning::schema::Schema;
use meshgrad_learning::schema::missing::Missing;

use super::Request;
use super::body::Body;
use super::outline::{Hints, Outline, outline};
use super::records::{BLANKS, Record, Records, TABS, WHOLE_LINE};
use super::sheet::Sheet;
use crate::Result;
use crate::blocks::Blocks;
use crate::data::raw::Remarks;
use crate::data::{ColumnRef, DataConfig};
use crate::encoding::Expected;
use crate::source::Input;

/// A table's outline is told from this many lines, or if they are very long, from `HEAD_BYTES` and
/// at least `LEAST_HEAD_LINES` lines.
const HEAD_LINES: usize = 2000;
const HEAD_BYTES: usize = 2 << 20;
const LEAST_HEAD_LINES: usize = 50;
/// Each of a model's names is sought in the text, so only this many are.
const MOST_KNOWN_NAMES: usize = 200;

impl Sheet {
    /// The table in a text file of any encoding.
    pub fn of_text(input: Input, request: &Request, remarks: &mut Remarks) -> Result<Self> {
        let config = request.config;
        let known = request.schema.into_iter().flat_map(Schema::names);
        let names: Vec<_> = known.filter(|name| !name.is_ascii()).take(MOST_KNOWN_NAMES).collect();
        let expected = Expected {
            stated: config
                .encoding
                .as_ref()
                .and_then(|label| Encoding::for_label(label.as_bytes())),
            legacy: config.has_first_rules().then_some(WINDOWS_1252),
            names: &names,
        };
        let mut read =
            |encoding| Self::of_decoded(&input, encoding, config.separator, request, remarks);
        let detected = match input.starts_as_utf8(expected)?.then(|| read(UTF_8)) {
            Some(Ok(sheet)) => return Ok(sheet),
            Some(Err(error)) => Some(input.detect(expected)?)
                .filter(|found| found.encoding != UTF_8)
                .ok_or(error)?,
            None => input.detect(expected)?,
        };
        let mut doubt = None;
        match detected.remark() {
            Some(guess) if detected.guessed.is_some() => {
                let remedy = "set `data.encoding` or save the file as UTF-8";
                let warning = format!("{guess}; if that is wrong, {remedy}");
                remarks.warn(warning.clone());
                doubt = Some(warning);
            }
            remark => remarks.notes.extend(remark),
        }
        let sheet =
            Self::of_decoded(&input, detected.encoding, config.separator, request, remarks)?;
        Ok(Self { doubt, ..sheet })
    }

    /// A large table's columns turn into numbers as they are read. If text turns up in one after
    /// all, the table is read once more with that column kept as text.
    pub fn of_decoded(
        input: &Input,
        encoding: &'static Encoding,
        separator: Option<char>,
        request: &Request,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let mut reader = Reader { request, separator, size: input.len(), as_text: HashSet::new() };
        loop {
            let mut said = Remarks::default();
            let (sheet, failed) = reader.read(input.blocks(encoding)?, &mut said)?;
            if failed.is_empty() {
                remarks.notes.extend(said.notes);
                remarks.warnings.extend(said.warnings);
                return Ok(sheet);
            }
            let again = !reader.as_text.is_empty();
            reader.as_text.extend(if again { (0..sheet.columns.len()).collect() } else { failed });
        }
    }
}

fn named_columns(config: &DataConfig) -> impl Iterator<Item = &str> {
    let DataConfig { target, column, ignore, categorical, .. } = config;
    target.iter().chain(column).chain(ignore).chain(categorical).filter_map(ColumnRef::name)
}

struct Reader<'a> {
    request: &'a Request<'a>,
    separator: Option<char>,
    /// In bytes.
    size: usize,
    as_text: HashSet<usize>,
}

impl Reader<'_> {
    /// The table, and the columns that should have stayed text.
    fn read(&self, mut blocks: Blocks, remarks: &mut Remarks) -> Result<(Sheet, Vec<usize>)> {
        let config = self.request.config;
        let own_skip = config.test_skip_lines.filter(|_| self.request.schema.is_some());
        let skip = own_skip.or(config.skip_lines).unwrap_or(0);
        let mut text = String::new();
        while !blocks.ended()
            && blocks.lines().saturating_sub(skip)
                < if text.len() < HEAD_BYTES { HEAD_LINES } else { LEAST_HEAD_LINES }
        {
            blocks.read(&mut text)?;
        }
        let expected_rows =
            (self.size as f64 / text.len().max(1) as f64 * blocks.lines() as f64) as usize;

        let names: Vec<_> = match self.request.reading() {
            Some(reading) => reading.names.clone(),
            None => named_columns(config).map(str::to_owned).collect(),
        };
        let hints = Hints {
            separator: self.separator,
            reading: self.request.reading(),
            header: config.header,
            names: &names,
            training: self.request.schema.is_none(),
            every_row: self.request.wants_every_row(),
            first_rules: config.has_first_rules(),
            missing: Missing(config.missing.as_deref()),
            cut: !blocks.ended(),
        };
        let shared = own_skip.is_none() && (!hints.training || config.file_per_node());
        let skip = if shared { own_title_lines(&text, skip, hints, remarks) } else { skip };
        let (start, line, outline) = table_after(&text, skip, hints, remarks)?;
        text.drain(..start);

        let mut body = Body::new(&outline, self.request, &self.as_text, expected_rows);
        let unread = Unread { text, line, separator: outline.separator };
        thread::read_ahead(blocks, self.size, |blocks| unread.add_all(blocks, &mut body))?;
        let (sheet, failed) = body.finish(remarks)?;
        let separator = match outline.separator {
            WHOLE_LINE => "one a line".to_owned(),
            BLANKS => "separated by blanks".to_owned(),
            TABS => "separated by runs of tabs".to_owned(),
            b'\t' => "separated by tabs".to_owned(),
            mark => format!("separated by `{}`", mark as char),
        };
        let (rows, columns, header) =
            (sheet.lines.len(), outline.least_width, if sheet.header { "a" } else { "no" });
        remarks.note(format!(
            "a table of {rows} rows and {columns} columns, {separator}, with {header} header"
        ));
        Ok((sheet, failed))
    }
}

/// Text whose rows have yet to be added to the table, and the line that it starts on.
struct Unread {
    text: String,
    line: usize,
    separator: u8,
}

impl Unread {
    /// Adds its rows, and then those of the `blocks` that follow it.
    fn add_all(
        mut self,
        blocks: &mut dyn Iterator<Item = Result<String>>,
        body: &mut Body,
    ) -> Result<()> {
        let mut left = self.add(body, true)?;
        let mut take = || Vec::from_iter(blocks.take(thread::AHEAD));
        let mut next = take();
        while !next.is_empty() {
            let blocks = next;
            let size = blocks.iter().flatten().map(String::len).sum();
            let batches = thread::map(&blocks, size, |block| body.read_batch(block.as_ref().ok()?));
            // Taking these now gives the thread that makes them work while this one is alone.
            next = take();
            for (block, batch) in blocks.iter().zip(batches) {
                if let Some(batch) = batch.filter(|it| left == 0 && body.takes(it, self.line)) {
                    self.line = body.add_batch(batch, self.line)?;
                    continue;
                }
                self.text.push_str(block.as_ref().map_err(Clone::clone)?);
                // An open quote is searched again from its start, so the text must grow by a factor.
                if self.text.len() > 2 * left {
                    left = self.add(body, true)?;
                }
            }
        }
        self.add(body, false).map(drop)
    }

    /// Adds its whole rows, and returns the bytes left. It is `cut` if more text may follow.
    fn add(&mut self, body: &mut Body, cut: bool) -> Result<usize> {
        let mut records = Records::new(&self.text, self.separator, self.line).cut(cut);
        let mut record = Record::default();
        while records.read(&mut record)? {
            body.add(&mut record)?;
        }
        let left;
        (left, self.line) = records.rest();
        self.text.drain(..self.text.len() - left);
        Ok(left)
    }
}

/// The byte and the line at which the text goes on after `skip` lines, and the table there.
fn table_after(
    whole: &str,
    skip: usize,
    mut hints: Hints,
    remarks: &mut Remarks,
) -> Result<(usize, usize, Outline)> {
    let mut line = skip.saturating_add(1);
    let mut text = whole.splitn(line, '\n').nth(skip).unwrap_or_default();
    // Excel honors a first line such as `sep=;`.
    let (first, rest) = text.split_once('\n').unwrap_or_default();
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator] =
        *first.trim_matches('"').as_bytes()
    {
        hints.separator = hints.separator.or(Some(separator as char));
        (text, line) = (rest, line + 1);
    }
    Ok((whole.len() - text.len(), line, outline(text, line, &hints, remarks)?))
}

/// The lines to skip in one of several files that share `data.skip_lines`, and may not share the
/// title that it was set for.
fn own_title_lines(text: &str, skip: usize, hints: Hints, remarks: &mut Remarks) -> usize {
    if skip == 0 || hints.first_rules {
        return skip;
    }
    let after =
        |skip| table_after(text, skip, hints, &mut Remarks::default()).ok().map(|found| found.2);
    let has_header =
        |outline: &Outline| outline.named || (hints.header.is_none() && outline.header.is_some());
    let Some(whole) = after(0).filter(|_| !after(skip).as_ref().is_some_and(has_header)) else {
        return skip;
    };
    match whole.first_numbers {
        _ if whole.named => {
            remarks.note("`data.skip_lines` is not applied, as it would pass over the header");
            0
        }
        Some(line) if line <= skip && hints.training => {
            remarks.warn(format!(
                "`data.skip_lines` passes over line {line}, which looks like a row of the table"
            ));
            skip
        }
        Some(line) if line <= skip => {
            remarks.warn(format!(
                "`data.skip_lines` is not applied, as line {line} looks like a row of the table; set \
                 `data.test_skip_lines` to be sure"
            ));
            0
        }
        _ => skip,
    }
}
