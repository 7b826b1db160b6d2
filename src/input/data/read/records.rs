//! Splits delimited text into rows of cells.
//!
//! The `csv` crate never fails: an unclosed quote silently swallows the rows after it. It also
//! knows neither runs of blanks as a separator nor a blank before an opening quote, which people's
//! files have.

use std::borrow::Cow;

use crate::{Error, Result};

/// A table with more columns is a sparse matrix, or one line that should have been many.
const MAX_COLUMNS: usize = 1 << 20;
/// As a separator, this stands for any run of spaces and tabs.
pub(super) const BLANKS: u8 = b' ';
/// As a separator, this makes each line one cell.
pub(super) const WHOLE_LINE: u8 = b'\n';

/// One row, with its cells unquoted and trimmed.
#[derive(Clone, Debug, Default)]
pub(super) struct Record<'a> {
    pub line: usize,
    pub cells: Vec<Cow<'a, str>>,
}

impl Record<'_> {
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| &**cell).filter(|cell| !cell.is_empty())
    }

    /// Cells up to the last that is not empty.
    pub fn reach(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether it starts like a comment. A header or a value such as `#N/A` can too.
    pub fn has_comment_mark(&self) -> bool {
        self.cells[0].starts_with(['#', '%']) || self.cells[0].starts_with("//")
    }
}

/// The rows of a text, without the blank ones.
pub(super) struct Records<'a> {
    rest: &'a str,
    separator: u8,
    line: usize,
    width: usize,
}

impl<'a> Records<'a> {
    /// `line` is the number of the first line of `text`.
    pub fn new(text: &'a str, separator: u8, line: usize) -> Self {
        Self { rest: text, separator, line, width: 0 }
    }

    fn ends_cell(&self, byte: u8) -> bool {
        byte == self.separator || byte == b'\n' || (self.separator == BLANKS && byte == b'\t')
    }

    fn without_blanks(&self, text: &'a str) -> &'a str {
        let blank = |byte: u8| byte == b' ' || (byte == b'\t' && self.separator != b'\t');
        &text[text.bytes().take_while(|&byte| blank(byte)).count()..]
    }

    /// Whether a cell could end where `text` starts.
    fn at_boundary(&self, text: &'a str) -> bool {
        let text = if self.separator == BLANKS { text } else { self.without_blanks(text) };
        text.bytes().next().is_none_or(|byte| self.ends_cell(byte))
    }

    fn record(&mut self) -> Result<Record<'a>> {
        let mut record = Record { line: self.line, cells: Vec::with_capacity(self.width) };
        self.rest = self.without_blanks(self.rest);
        loop {
            let place = |cause: &str| {
                format!("line {}, column {}: {cause}", record.line, record.cells.len() + 1)
            };
            if record.cells.len() == MAX_COLUMNS {
                return Err(Error::input(place(
                    "the row has too many columns; save wide data as LIBSVM or .npy",
                )));
            }
            let cell = self.cell().ok_or_else(|| {
                Error::input(place("this quote is never closed; close or remove it"))
            })?;
            record.cells.push(cell);
            self.rest = self.without_blanks(self.rest);
            if self.rest.is_empty() || self.rest.starts_with('\n') {
                self.rest = self.rest.get(1..).unwrap_or_default();
                self.line += 1;
                self.width = record.cells.len();
                return Ok(record);
            }
            if self.separator != BLANKS {
                self.rest = self.without_blanks(&self.rest[1..]);
            }
        }
    }

    /// `None` if a double quote opens the cell and nothing closes it.
    fn cell(&mut self) -> Option<Cow<'a, str>> {
        if let Some(quote @ (b'"' | b'\'')) = self.rest.bytes().next() {
            let body = &self.rest[1..];
            match self.closing(body, quote) {
                Ok(end) => {
                    self.line += body[..end].matches('\n').count();
                    self.rest = &body[end + 1..];
                    return Some(unescape(trim(&body[..end]), quote as char));
                }
                Err(stop)
                    if quote == b'"' && (stop == body.len() || body[..stop].contains('\n')) =>
                {
                    return None;
                }
                // The quote is part of the text, as in `"Weird" Al` or `'90s`.
                Err(_) => {}
            }
        }
        let end =
            self.rest.bytes().position(|byte| self.ends_cell(byte)).unwrap_or(self.rest.len());
        let (cell, rest) = self.rest.split_at(end);
        self.rest = rest;
        Some(Cow::Borrowed(trim(cell)))
    }

    /// Where the quote that closes `body` is, or else where the search for it stopped.
    fn closing(&self, body: &'a str, quote: u8) -> Result<usize, usize> {
        let bytes = body.as_bytes();
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            let escaped = at > 0 && bytes[at - 1] == b'\\';
            let closes =
                |at: usize| bytes.get(at) == Some(&quote) && self.at_boundary(&body[at + 1..]);
            if byte == b'\n' && quote != b'"' {
                break;
            } else if byte != quote {
                at += 1;
            } else if closes(at) {
                return Ok(at);
            } else if bytes.get(at + 1) == Some(&quote) && !(escaped && closes(at + 1)) {
                at += 2;
            } else if escaped {
                at += 1;
            } else {
                break;
            }
        }
        Err(at)
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.rest.is_empty() {
            match self.record() {
                Ok(record) if record.reach() == 0 => {}
                Ok(record) => return Some(Ok(record)),
                Err(error) => {
                    self.rest = "";
                    return Some(Err(error));
                }
            }
        }
        None
    }
}

/// Also takes off the invisible marks that come with text copied from a web page.
fn trim(cell: &str) -> &str {
    cell.trim_matches(|mark: char| {
        mark.is_whitespace() || matches!(mark, '\u{200b}'..='\u{200f}' | '\u{2060}')
    })
}

fn unescape(body: &str, quote: char) -> Cow<'_, str> {
    if !body.contains(quote) {
        return Cow::Borrowed(body);
    }
    let (plain, doubled) = (quote.to_string(), format!("{quote}{quote}"));
    let is_doubled = !body.replace(&doubled, "").contains(quote);
    Cow::Owned(if is_doubled {
        body.replace(&doubled, &plain)
    } else {
        body.replace(&format!("\\{quote}"), &plain)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::input::data::tests::seeded;

    fn split(text: &str, separator: u8) -> Result<Vec<(usize, Vec<String>)>> {
        let own =
            |record: Record| (record.line, record.cells.into_iter().map(Cow::into_owned).collect());
        Records::new(text, separator, 1).map(|record| record.map(own)).collect()
    }

    #[test]
    fn quotes_of_every_style_are_undone() {
        let cells = |text, separator| split(text, separator).unwrap().remove(0).1;
        assert_eq!(
            cells(r#"a, "b, c" ,"d ""e""","f \"g\"",'h, i',,"#, b','),
            ["a", "b, c", "d \"e\"", "f \"g\"", "h, i", "", ""]
        );
        assert_eq!(
            cells(r#""Weird" Al,'90s,5",C:\"#, b','),
            ["\"Weird\" Al", "'90s", "5\"", "C:\\"]
        );
        assert_eq!(cells("  a \t \"b c\"  d ", BLANKS), ["a", "b c", "d"]);
        assert_eq!(cells("\ta\t\tb ", b'\t'), ["", "a", "", "b"]);
    }

    #[test]
    fn lines_are_counted_through_blank_rows_and_quoted_breaks() {
        let lines: Vec<_> = split("a,b\n\n,\n\"x\ny\",1\nz,2", b',')
            .unwrap()
            .into_iter()
            .map(|row| row.0)
            .collect();
        assert_eq!(lines, [1, 4, 6]);
    }

    #[test]
    fn an_unclosed_quote_swallows_no_rows() {
        for text in ["a,b\n1,\"x\n2,y\n", "a,b\n1,\"x\n2,\"y\"\n"] {
            assert!(
                split(text, b',')
                    .unwrap_err()
                    .to_string()
                    .starts_with("line 2, column 2: this quote")
            );
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn what_the_csv_crate_writes_is_read_back(
            rows in prop::collection::vec(prop::collection::vec("[a\"é,;]([a\"'é,;\t\n ]{0,5}[a\"é,;])?", 3), 1..5),
            separator in prop::sample::select(&b",;\t|"[..]),
        ) {
            let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(Vec::new());
            rows.iter().for_each(|row| writer.write_record(row).unwrap());
            let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
            prop_assert_eq!(split(&text, separator).unwrap().into_iter().map(|row| row.1).collect::<Vec<_>>(), rows);
        }
    }
}
