//! Splits the line-based formats into rows of fields, whatever their separator.
//!
//! Cells between tabs, semicolons, bars or commas are read as a table's are. What Python prints is
//! no CSV: its fields may be bracketed groups with separators inside, as in NetworkX's
//! `(0, 0) (0, 1) {'weight': 4}`.

use std::borrow::Cow;

use super::{Fault, Parsed, quoted, real};
use crate::data::{Record, Records};

/// Rows that decide the separator; far more than any title.
const SAMPLED_ROWS: usize = 200;
/// A header is looked for this far down.
pub(super) const MAX_TITLE_ROWS: usize = 20;
/// In order of precedence: a file with tabs or semicolons may well have decimal commas.
const SEPARATORS: [char; 4] = ['\t', ';', '|', ','];
/// What starts a line that is no row: comment marks, Excel's separator hint, a Markdown fence.
const SKIPPED: [&str; 5] = ["#", "%", "//", "sep=", "```"];
/// What a spreadsheet writes for a failed formula. It must not pass for a comment.
pub(super) const ERROR_CELLS: [&str; 7] =
    ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];
/// Stands for any run of white space.
const SPACE: char = ' ';

/// The rows that are neither blank nor comments. Cloning it gives another pass over them.
#[derive(Clone)]
pub(super) struct Rows<'a> {
    rest: &'a str,
    /// The number of the first line of `rest`.
    line: usize,
    separator: char,
    /// Empty columns to the left of the table.
    margin: usize,
    /// Whether a row in brackets is a printed edge, as in `(0, 1)`, and not one node's name.
    printed: bool,
}

#[derive(Clone)]
pub(super) struct Row<'a> {
    pub(super) line: usize,
    pub(super) text: &'a str,
    /// Trimmed and unquoted. Never empty, and the last one is not blank.
    pub(super) fields: Vec<Cow<'a, str>>,
    has_open_quote: bool,
}

impl<'a> Rows<'a> {
    pub(super) fn of(text: &'a str) -> Self {
        let sample = text.lines().take(SAMPLED_ROWS).map(str::trim);
        let printed = sample
            .filter(|line| line.starts_with(['(', '[']))
            .all(|line| matches!(&split(line, ',')[..], [only] if is_one_group(only)));
        let with = |separator| Self { rest: text, line: 1, separator, margin: 0, printed };
        let mut fitting = SEPARATORS.into_iter().map(with).filter(Self::fits);
        let mut rows = fitting.next().unwrap_or_else(|| with(SPACE));
        // In `source,target,tags` above `a,b,x;y`, the header shows which of two marks separates.
        if rows.peek().is_some_and(|first| first.fields.len() == 1)
            && let Some(other) = fitting.find(Self::has_even_top)
        {
            rows = other;
        }
        let table = rows.clone().take(SAMPLED_ROWS).filter(|row| row.fields.len() > 1);
        rows.margin = table
            .map(|row| row.fields.iter().take_while(|f| f.is_empty()).count())
            .min()
            .unwrap_or(0);
        rows
    }

    /// Whether the separator splits most rows.
    fn fits(&self) -> bool {
        // A node that stands alone in its row speaks for no separator.
        let is_alone = |row: &Row| {
            let mut separators = SEPARATORS.into_iter().chain([SPACE]);
            row.fields.len() == 1 && separators.all(|mark| split(row.text, mark).len() <= 1)
        };
        let sample: Vec<_> = self.clone().take(SAMPLED_ROWS).filter(|row| !is_alone(row)).collect();
        // Titles and count lines are at the top, so the lower half is the better witness.
        let lower = &sample[sample.len() / 2..];
        2 * lower.iter().filter(|row| row.is_well_split()).count() >= lower.len().max(1)
    }

    /// Whether the first two rows are equally wide, and start with fields that nothing else splits.
    fn has_even_top(&self) -> bool {
        let top: Vec<_> = self.clone().take(2).collect();
        let [first, second] = &top[..] else { return false };
        first.fields.len() == second.fields.len()
            && second.fields.iter().take(2).all(|field| !field.contains(SEPARATORS))
    }

    pub(super) fn require_closed_quotes(mut self) -> Parsed<()> {
        if self.rest.contains('"')
            && let Some(row) = self.find(|row| row.has_open_quote)
        {
            return Err(Fault::unclosed(row.line, "quote"));
        }
        Ok(())
    }

    /// The comments with no blank after their mark and at least two fields.
    pub(super) fn comments_like_edges(self) -> impl Iterator<Item = Row<'a>> {
        self.rest.lines().zip(self.line..).filter_map(move |(text, line)| {
            let text = text.trim();
            let named = text.strip_prefix(['#', '%'])?.starts_with(char::is_alphanumeric);
            let fields = split(text, self.separator);
            (named && is_skipped(text) && fields.len() > 1).then_some(Row {
                line,
                text,
                fields,
                has_open_quote: false,
            })
        })
    }

    pub(super) fn is_spaced(&self) -> bool {
        self.separator == SPACE
    }

    /// Moves past the first row that `recognize` accepts, if it is near the top.
    pub(super) fn take_header<T>(
        &mut self,
        recognize: impl Fn(&Row) -> Option<T>,
    ) -> Option<(Row<'a>, T)> {
        let mut ahead = self.clone();
        let found = ahead
            .by_ref()
            .take(MAX_TITLE_ROWS)
            .find_map(|row| recognize(&row).map(|found| (row, found)))?;
        *self = ahead;
        Some(found)
    }

    /// Whether `header`'s fields in `columns` turn up there again, as nodes would but names of
    /// columns would not.
    pub(super) fn repeat(&self, header: &Row, columns: &[usize]) -> bool {
        let words: Vec<_> = columns
            .iter()
            .map(|&column| header.field(column))
            .filter(|word| !word.is_empty())
            .collect();
        self.clone().any(|row| {
            row.fields != header.fields
                && columns.iter().any(|&column| words.contains(&row.field(column)))
        })
    }

    pub(super) fn peek(&self) -> Option<Row<'a>> {
        self.clone().next()
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Row<'a>;

    fn next(&mut self) -> Option<Row<'a>> {
        while !self.rest.is_empty() {
            let start = self.rest;
            let (line, rest) = start.split_once('\n').unwrap_or((start, ""));
            let mut row = Row {
                line: self.line,
                text: line.trim(),
                fields: Vec::new(),
                has_open_quote: false,
            };
            self.rest = rest;
            self.line += 1;
            if is_skipped(row.text) {
                continue;
            }
            if self.is_spaced() || is_printed(line) {
                row.fields = split(line, self.separator);
            } else {
                let mut records = Records::new(start, self.separator as u8, row.line);
                let mut record = Record::default();
                row.has_open_quote = records.read(&mut record).is_err();
                if row.has_open_quote {
                    record.cells = split(line, self.separator);
                } else {
                    let (unread, next_line) = records.rest();
                    self.rest = &start[start.len() - unread..];
                    self.line = next_line.max(self.line);
                }
                row.fields = record.cells;
                while row.fields.pop_if(|field| field.is_empty()).is_some() {}
            }
            if self.printed
                && let [only] = &row.fields[..]
                && only.starts_with(['(', '['])
                && let Some(inner) = ungrouped(row.text.trim_end_matches(','))
            {
                row.fields = inner;
            }
            let margin = row.fields.iter().take(self.margin);
            let blank = margin.take_while(|field| field.is_empty()).count();
            row.fields.drain(..blank);
            if !row.fields.is_empty() {
                return Some(row);
            }
        }
        None
    }
}

fn is_skipped(line: &str) -> bool {
    let starts_with = |marks: &[&str]| marks.iter().any(|mark| line.starts_with(mark));
    starts_with(&SKIPPED) && !starts_with(&ERROR_CELLS)
}

/// Whether a line has brackets, a remark or a closing semicolon outside of any quotes.
fn is_printed(line: &str) -> bool {
    let unquoted = line.split('"').step_by(2).any(|part| part.contains(['(', '[', '{', '#']));
    let is_whole = line.matches('"').count().is_multiple_of(2);
    is_whole && (unquoted || line.trim_end().ends_with(';'))
}

impl Row<'_> {
    /// Blank past the end of the row.
    pub(super) fn field(&self, column: usize) -> &str {
        self.fields.get(column).map_or("", |field| field)
    }

    /// The fields in lower case with only their letters and digits, to compare with known names.
    pub(super) fn column_names(&self) -> Vec<String> {
        let plain =
            |field: &Cow<str>| field.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        self.fields.iter().map(plain).collect()
    }

    pub(super) fn number(&self, column: usize) -> Result<f64, Fault> {
        real(self.field(column)).ok_or_else(|| {
            let found = match self.field(column) {
                "" => "empty".into(),
                field => quoted(field),
            };
            Fault::at(
                self.line,
                format_args!("column {} is {found}, but must be a finite number", column + 1),
            )
        })
    }

    /// False for `0 1 0,5` split at its comma, as for a row that was not split at all.
    fn is_well_split(&self) -> bool {
        let words: Vec<_> = self.field(0).split_whitespace().collect();
        let numbers = words.iter().rev().take_while(|word| real(word).is_some()).count();
        let cut_number = words.len() > 2
            && numbers > 0
            && self.field(1).starts_with(|c: char| c.is_ascii_digit());
        // As in `a,"b;c"` split at its semicolon.
        let first = self.field(0);
        let opens_cell =
            first.rsplit_once('"').is_some_and(|(before, _)| before.ends_with(SEPARATORS));
        let cut_quote =
            (opens_cell || first.starts_with('"')) && !first.matches('"').count().is_multiple_of(2);
        self.fields.len() > 1 && !cut_quote && !cut_number && (numbers < 2 || numbers < words.len())
    }
}

/// Whether the fields are 0, 1, 2 and so on, as pandas names columns that have no names.
pub(super) fn is_counting(fields: &[Cow<str>]) -> bool {
    fields.len() > 1
        && fields.iter().zip(0usize..).all(|(field, number)| *field == number.to_string())
}

/// Whether the bracket that starts `text` closes at its end.
pub(super) fn is_one_group(text: &str) -> bool {
    text.starts_with(['(', '[', '{']) && enclosed_length(text) == Some(text.len())
}

/// The items of a printed tuple, list or set.
pub(super) fn ungrouped(text: &str) -> Option<Vec<Cow<'_, str>>> {
    is_one_group(text).then(|| split(&text[1..text.len() - 1], ','))
}

fn split(line: &str, separator: char) -> Vec<Cow<'_, str>> {
    let mut fields = Vec::new();
    let (mut start, mut at) = (0, 0);
    let mut starts_word = true;
    // Searching for a closing mark again after one was missing would take quadratic time.
    let mut balanced = true;
    while let Some(next) = line[at..].chars().next() {
        if starts_word && starts_comment(&line[at..]) {
            break;
        }
        let enclosed = if starts_word && balanced { enclosed_length(&line[at..]) } else { Some(0) };
        balanced &= enclosed.is_some();
        let end = at + enclosed.unwrap_or(0).max(next.len_utf8());
        if next == separator || (separator == SPACE && next.is_whitespace()) {
            if separator != SPACE || start < at {
                fields.push(unquote(line[start..at].trim()));
            }
            start = end;
        }
        starts_word = next.is_whitespace() || SEPARATORS.contains(&next);
        at = end;
    }
    // Some writers end each line of a spaced file with a semicolon.
    fields.push(unquote(line[start..at].trim().trim_end_matches(';')));
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    fields
}

/// `# remark`, but not the `#2` of a name such as `Site #2`.
fn starts_comment(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}

/// The length of the quotation or bracketed group that starts `text`: 0 if there is none, and
/// `None` if it never closes.
fn enclosed_length(text: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    match bytes[0] {
        quote @ (b'"' | b'\'') => {
            let mut at = 1;
            loop {
                at += 1 + bytes[at..].iter().position(|&byte| byte == quote)?;
                if bytes.get(at) != Some(&quote) {
                    // An apostrophe that opens a word, as in 's-Hertogenbosch, quotes nothing.
                    return (!bytes.get(at).is_some_and(u8::is_ascii_alphanumeric)).then_some(at);
                }
                at += 1;
            }
        }
        b'(' | b'[' | b'{' => {
            let mut depth = 0usize;
            let close = bytes.iter().position(|byte| {
                depth =
                    depth + usize::from(b"([{".contains(byte)) - usize::from(b")]}".contains(byte));
                depth == 0
            });
            close.map(|at| at + 1)
        }
        _ => Some(0),
    }
}

fn unquote(field: &str) -> Cow<'_, str> {
    for (quote, doubled) in [("\"", "\"\""), ("'", "''")] {
        if let Some(inner) = field.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote)) {
            let inner = inner.trim();
            return if inner.contains(doubled) {
                inner.replace(doubled, quote).into()
            } else {
                inner.into()
            };
        }
    }
    field.into()
}
