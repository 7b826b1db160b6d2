//! Works out from a table's first rows what separates its cells.

use std::collections::BTreeMap;

use super::number::parse_either;
use super::outline::Hints;
use super::records::{BLANKS, Record, Records, TABS, TOO_WIDE, WHOLE_LINE};
use crate::Error;

/// In order of preference: a comma is the likeliest of them to be part of a value.
const SEPARATORS: [u8; 4] = [b'\t', b';', b'|', b','];
/// The rows that are looked at: far more than any title block has.
const SAMPLE_ROWS: usize = 500;
/// Wide tables are judged from fewer rows, of about this many cells in all, but at least
/// `MIN_SAMPLE_ROWS`.
const SAMPLE_CELLS: usize = 50_000;
pub(super) const MIN_SAMPLE_ROWS: usize = 20;
/// Numbers in a thousand cells that show a split on blanks to be right.
const MOSTLY_NUMBERS: usize = 700;

/// The first rows, as one separator splits them.
pub(super) struct Sample<'a> {
    pub separator: u8,
    pub rows: Vec<Record<'a>>,
    /// The most common width, and how many rows have it.
    pub width: usize,
    agreeing: usize,
    pub failure: Option<Error>,
}

impl<'a> Sample<'a> {
    fn new(text: &'a str, line: usize, separator: u8, cut: bool) -> Self {
        let mut sample = Self { separator, rows: Vec::new(), width: 1, agreeing: 0, failure: None };
        let (mut widths, mut seen, mut cells) = (BTreeMap::<usize, (usize, usize)>::new(), 0, 0);
        for record in Records::new(text, separator, line).cut(cut) {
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

    pub fn regular(&self) -> impl Iterator<Item = &Record<'a>> {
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

    fn is_too_wide(&self) -> bool {
        self.failure.as_ref().is_some_and(|failure| failure.to_string().ends_with(TOO_WIDE))
    }

    /// Numbers in a thousand cells.
    fn numbers(&self) -> usize {
        let cells = || self.regular().flat_map(Record::filled);
        1000 * cells().filter(|cell| parse_either(cell).is_some()).count() / cells().count().max(1)
    }
}

pub(super) fn choose_separator<'a>(text: &'a str, line: usize, hints: &Hints) -> Sample<'a> {
    let sample = |separator| Sample::new(text, line, separator, hints.cut);
    if let Some(separator) = hints.separator {
        return sample(separator as u8);
    }
    let likely = hints
        .reading
        .and_then(|reading| reading.separator)
        .filter(char::is_ascii)
        .map(|mark| mark as u8);
    let mut samples = Vec::from_iter(likely.into_iter().chain(SEPARATORS).map(sample));
    if let Some(too_wide) = samples.iter().position(Sample::is_too_wide) {
        return samples.swap_remove(too_wide);
    }
    let rank = |sample: &Sample| (sample.agreeing, sample.numbers());
    let marked = samples.into_iter().filter(Sample::is_plausible).rev().max_by_key(rank);
    // Tabs that line columns up make rows of many widths, until each run counts as one.
    let marked = marked.map(|marked| {
        let runs = (marked.separator == b'\t').then(|| sample(TABS));
        let reaches = || marked.rows.iter().map(Record::reach).filter(|&reach| reach > 1);
        let is_even = |runs: &Sample| {
            runs.agreeing > marked.agreeing
                && reaches().filter(|&reach| reach >= runs.width).count() <= runs.agreeing
        };
        match runs.filter(is_even) {
            Some(runs) => runs,
            None => marked,
        }
    });
    // Blanks also occur inside values, so they must do clearly better than a mark.
    let blanks = Some(sample(BLANKS)).filter(Sample::is_plausible).filter(|blanks| match &marked {
        Some(marked) => {
            let least = if blanks.agreeing > marked.agreeing { 0 } else { MOSTLY_NUMBERS };
            blanks.agreeing >= marked.agreeing && blanks.numbers() > marked.numbers().max(least)
        }
        None => true,
    });
    blanks.or(marked).unwrap_or_else(|| sample(WHOLE_LINE))
}
