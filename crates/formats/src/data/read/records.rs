//! Splits delimited text into rows of cells.
//!
//! The `csv` crate never fails: an unclosed quote silently swallows the rows after it. It also
//! knows neither runs of blanks as a separator nor a blank before an opening quote, which people's
//! files have.

use std::borrow::Cow;

use crate::data::limits::MAX_COLUMNS;
use crate::{Error, Result};

/// As a separator, this stands for any run of spaces and tabs.
pub(super) const BLANKS: u8 = b' ';
/// As a separator, this stands for any run of tabs.
pub(super) const TABS: u8 = 0x0b;
/// As a separator, this makes each line one cell.
pub(super) const WHOLE_LINE: u8 = b'\n';

pub(super) const TOO_WIDE: &str =
    "the row has too many columns, as the limit is 1,048,576; save wide data as LIBSVM or .npy";

/// Bytes that are searched for the ends of cells at once, a bit each.
const WINDOW: usize = u64::BITS as usize;

/// One row, with its cells unquoted and trimmed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Record<'a> {
    pub line: usize,
    pub cells: Vec<Cow<'a, str>>,
}

impl Record<'_> {
    pub fn to_owned(&self) -> Record<'static> {
        Record {
            line: self.line,
            cells: self.cells.iter().map(|cell| cell.to_string().into()).collect(),
        }
    }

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

/// The rows of a text. As an iterator, it leaves out the blank ones.
pub(crate) struct Records<'a> {
    rest: &'a str,
    separator: u8,
    line: usize,
    /// More text follows, which may close an open quote.
    cut: bool,
    /// The bytes that end a cell.
    ends: [bool; 256],
}

/// A double quote opens a cell, and nothing closes it.
struct Unclosed {
    /// The search for its end came to the end of the text.
    so_far: bool,
}

impl<'a> Records<'a> {
    /// `line` is the number of the first line of `text`.
    pub fn new(text: &'a str, separator: u8, line: usize) -> Self {
        let mut ends = [false; 256];
        ends[usize::from(if separator == TABS { b'\t' } else { separator })] = true;
        ends[usize::from(b'\n')] = true;
        ends[usize::from(b'\t')] |= separator == BLANKS;
        Self { rest: text, separator, line, cut: false, ends }
    }

    /// Says whether the text is only the first lines of a longer one.
    pub fn cut(self, cut: bool) -> Self {
        Self { cut, ..self }
    }

    /// The bytes that are not yet read, and the line that they start on.
    pub fn rest(&self) -> (usize, usize) {
        (self.rest.len(), self.line)
    }

    #[inline]
    fn ends_cell(&self, byte: u8) -> bool {
        self.ends[usize::from(byte)]
    }

    fn runs(&self) -> bool {
        matches!(self.separator, BLANKS | TABS)
    }

    fn without_blanks(&self, text: &'a str) -> &'a str {
        let blank = |byte: u8| byte == b' ' || (byte == b'\t' && self.separator != b'\t');
        &text[text.bytes().take_while(|&byte| blank(byte)).count()..]
    }

    /// Whether a cell could end where `text` starts.
    fn at_boundary(&self, text: &'a str) -> bool {
        let text = if self.runs() { text } else { self.without_blanks(text) };
        text.bytes().next().is_none_or(|byte| self.ends_cell(byte))
    }

    /// Reads the next row, if there is a whole one. An empty line has no cells.
    pub fn read(&mut self, record: &mut Record<'a>) -> Result<bool> {
        let start = self.rest;
        record.line = self.line;
        record.cells.clear();
        self.rest = self.without_blanks(self.rest);
        if self.rest.is_empty() {
            return Ok(false);
        }
        let mut more = !self.rest.starts_with('\n');
        while more {
            self.plain_cells(&mut record.cells);
            let failure = |cause: &str| {
                Error::input(format_args!(
                    "line {}, column {}: {cause}",
                    record.line,
                    record.cells.len() + 1
                ))
            };
            if record.cells.len() >= MAX_COLUMNS {
                return Err(failure(TOO_WIDE));
            }
            self.rest = self.without_blanks(self.rest);
            match self.cell() {
                Ok(cell) => record.cells.push(cell),
                Err(Unclosed { so_far: true }) if self.cut => {
                    (self.rest, self.line) = (start, record.line);
                    return Ok(false);
                }
                Err(_) => return Err(failure("this quote is never closed; close or remove it")),
            }
            self.rest = self.without_blanks(self.rest);
            more = !(self.rest.is_empty() || self.rest.starts_with('\n'));
            if more && !self.runs() {
                self.rest = &self.rest[1..];
            }
        }
        self.rest = self.rest.get(1..).unwrap_or_default();
        self.line += 1;
        Ok(true)
    }

    /// The fast way through the cells that have nothing to trim or unquote, and end in the separator.
    #[inline]
    fn plain_cells(&mut self, cells: &mut Vec<Cow<'a, str>>) {
        if self.runs()
            || self.separator == WHOLE_LINE
            || self.rest.as_bytes().first() == Some(&b'"')
        {
            return;
        }
        let (text, mut start) = (self.rest, 0);
        let bytes = text.as_bytes();
        let plain = |byte: u8| byte.wrapping_sub(b'(') <= b'~' - b'(';
        'row: for (index, window) in bytes.chunks(WINDOW).enumerate() {
            let mut ends = ends_in(window, self.separator);
            while ends != 0 {
                let end = index * WINDOW + ends.trailing_zeros() as usize;
                ends &= ends - 1;
                let is_plain = start == end || (plain(bytes[start]) & plain(bytes[end - 1]));
                if bytes[end] == b'\n' || !is_plain || cells.len() == MAX_COLUMNS {
                    break 'row;
                }
                cells.push(Cow::Borrowed(&text[start..end]));
                start = end + 1;
            }
        }
        self.rest = &text[start..];
    }

    fn cell(&mut self) -> Result<Cow<'a, str>, Unclosed> {
        if let Some(quote @ (b'"' | b'\'')) = self.rest.bytes().next() {
            let body = &self.rest[1..];
            match self.closing(body, quote) {
                Ok(end) => {
                    self.line += body[..end].matches('\n').count();
                    self.rest = &body[end + 1..];
                    return Ok(unescape(trim(&body[..end]), quote as char));
                }
                Err(stop)
                    if quote == b'"' && (stop == body.len() || body[..stop].contains('\n')) =>
                {
                    return Err(Unclosed { so_far: stop == body.len() });
                }
                // The quote is part of the text, as in `"Weird" Al` or `'90s`.
                Err(_) => {}
            }
        }
        let end =
            self.rest.bytes().position(|byte| self.ends_cell(byte)).unwrap_or(self.rest.len());
        let (cell, rest) = self.rest.split_at(end);
        self.rest = rest;
        Ok(Cow::Borrowed(trim(cell)))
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
        let mut record = Record::default();
        loop {
            match self.read(&mut record) {
                Ok(true) if record.reach() == 0 => {}
                Ok(found) => return found.then_some(Ok(record)),
                Err(error) => {
                    self.rest = "";
                    return Some(Err(error));
                }
            }
        }
    }
}

/// A bit for each separator and line end, found without a branch that cells of uneven length would
/// mispredict. The last bytes of a text, which fill no window, are left to the slow way.
#[inline]
fn ends_in(window: &[u8], separator: u8) -> u64 {
    /// Gathers the lowest bit of each of eight bytes in the highest byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let Ok(window) = <&[u8; WINDOW]>::try_from(window) else { return 0 };
    let mut flags = [0; WINDOW];
    for (flag, &byte) in flags.iter_mut().zip(window) {
        *flag = u8::from((byte == separator) | (byte == b'\n'));
    }
    let mut ends = 0;
    for &word in flags.as_chunks().0.iter().rev() {
        ends = ends << 8 | u64::from_le_bytes(word).wrapping_mul(GATHER) >> 56;
    }
    ends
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
    use crate::data::tests::seeded;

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
        assert_eq!(cells("a b\t\t\"c\"\td\t", TABS), ["a b", "c", "d"]);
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
            rows in prop::collection::vec(prop::collection::vec("[a\"é,;]([a\"'é,;\t\n ]{0,5}[a\"é,;])?", 3), 1..20),
            separator in prop::sample::select(&b",;\t|"[..]),
        ) {
            let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(Vec::new());
            rows.iter().for_each(|row| writer.write_record(row).unwrap());
            let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
            prop_assert_eq!(split(&text, separator).unwrap().into_iter().map(|row| row.1).collect::<Vec<_>>(), rows);
        }
    }
}
