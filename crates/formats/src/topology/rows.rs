//! Splits the line-based formats into rows of fields, whatever their separator.
//!
//! A CSV reader will not do: fields may be set apart by runs of spaces, and may be bracketed
//! groups with separators inside, as in NetworkX's `(0, 0) (0, 1) {'weight': 4}`.

use std::borrow::Cow;

use super::{Fault, quoted, real};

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
    lines: std::iter::Enumerate<std::str::Lines<'a>>,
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
}

impl<'a> Rows<'a> {
    pub(super) fn of(text: &'a str) -> Self {
        let sample = text.lines().take(SAMPLED_ROWS).map(str::trim);
        let printed = sample
            .filter(|line| line.starts_with(['(', '[']))
            .all(|line| matches!(&split(line, ',')[..], [only] if is_one_group(only)));
        let with =
            |separator| Self { lines: text.lines().enumerate(), separator, margin: 0, printed };
        let fits = |rows: &Self| {
            // A node that stands alone in its row speaks for no separator.
            let is_alone = |row: &Row| row.fields.len() == 1 && split(row.text, SPACE).len() == 1;
            let sample: Vec<_> =
                rows.clone().take(SAMPLED_ROWS).filter(|row| !is_alone(row)).collect();
            // Titles and count lines are at the top, so the lower half is the better witness.
            let lower = &sample[sample.len() / 2..];
            2 * lower.iter().filter(|row| row.is_well_split()).count() >= lower.len().max(1)
        };
        let mut rows = SEPARATORS.into_iter().map(with).find(fits).unwrap_or_else(|| with(SPACE));
        let table = rows.clone().take(SAMPLED_ROWS).filter(|row| row.fields.len() > 1);
        rows.margin = table
            .map(|row| row.fields.iter().take_while(|f| f.is_empty()).count())
            .min()
            .unwrap_or(0);
        rows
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
        self.lines.find_map(|(index, line)| {
            let text = line.trim();

            let starts_with = |marks: &[&str]| marks.iter().any(|mark| text.starts_with(mark));
            if starts_with(&SKIPPED) && !starts_with(&ERROR_CELLS) {
                return None;
            }
            let mut fields = split(line, self.separator);
            if self.printed
                && let [only] = &fields[..]
                && only.starts_with(['(', '['])
                && let Some(inner) = ungrouped(text.trim_end_matches(','))
            {
                fields = inner;
            }
            let blank =
                fields.iter().take(self.margin).take_while(|field| field.is_empty()).count();
            fields.drain(..blank);
            (!fields.is_empty()).then_some(Row { line: index + 1, text, fields })
        })
    }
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
            let found = Some(self.field(column))
                .filter(|field| !field.is_empty())
                .map_or("empty".into(), quoted);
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
        self.fields.len() > 1 && !cut_number && (numbers < 2 || numbers < words.len())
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
