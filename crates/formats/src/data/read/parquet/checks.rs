//! Checks of the sizes that a Parquet file states and the decoder would take on trust. Neither a
//! failed allocation nor an overflowing stack can be caught as a panic can.

use std::sync::Arc;

use bytes::Bytes;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result as Decoded};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use super::damaged;
use crate::data::limits::{Allowance, MAX_NESTING};
use crate::{Error, Result};

/// Parsed metadata takes up to this many times its room in the file.
const FOOTER_EXPANSION: usize = 32;

/// A cursor in Thrift's compact encoding, which the footer and the page headers use.
struct Thrift<'a>(&'a [u8]);

impl Thrift<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// Seven bits a byte, the lowest first.
    fn unsigned(&mut self) -> Option<u64> {
        let length = 1 + self.0.iter().take(10).position(|&byte| byte < 0x80)?;
        let bytes = self.0.split_off(..length)?;
        Some(bytes.iter().rev().fold(0, |value, &byte| value << 7 | u64::from(byte & 0x7f)))
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|value| (value >> 1) as i64 ^ -((value & 1) as i64))
    }

    /// The length of a list, and the type of its items.
    fn list(&mut self) -> Option<(u64, u8)> {
        let byte = self.byte()?;
        Some((if byte >> 4 == 15 { self.unsigned()? } else { (byte >> 4).into() }, byte & 15))
    }

    /// The number and type of the field after field `last`, or type 0 at the end of the struct.
    fn field(&mut self, last: i64) -> Option<(i64, u8)> {
        match self.byte()? {
            0 => Some((0, 0)),
            byte @ ..16 => Some((self.signed()?, byte)),
            byte => Some((last.checked_add((byte >> 4).into())?, byte & 15)),
        }
    }

    /// Passes over a struct, and gives the whole number in its field `wanted`, or else 0.
    fn number_in_struct(&mut self, wanted: i64, depth: usize) -> Option<i64> {
        let (mut found, mut last) = (0, 0);
        while let (number, kind @ 1..) = self.field(last)? {
            match kind {
                5 if number == wanted => found = self.signed()?,
                _ => self.skip(kind, depth + 1)?,
            }
            last = number;
        }
        Some(found)
    }

    fn skip(&mut self, kind: u8, depth: usize) -> Option<()> {
        let length = match kind {
            _ if depth > MAX_NESTING => return None,
            1 | 2 => 0,
            3 => 1,
            4..=6 => self.unsigned().map(|_| 0)?,
            7 => 8,
            8 => self.unsigned()?.try_into().ok()?,
            9 | 10 => {
                // In a list, a truth value takes a byte.
                let (length, kind) = self.list()?;
                (0..length).try_for_each(|_| self.skip(kind.max(3), depth + 1)).map(|()| 0)?
            }
            12 => self.number_in_struct(0, depth).map(|_| 0)?,
            _ => return None,
        };
        self.0.split_off(..length).map(|_| ())
    }

    /// The elements of the footer's schema and their deepest nesting. They are listed depth first,
    /// each with its count of children in field 5.
    fn schema_size(&mut self) -> Option<(usize, usize)> {
        let mut last = 0;
        loop {
            match self.field(last)? {
                (2, 9) => break,
                (number, kind) => (last, ()) = (number, self.skip(kind, 0)?),
            }
        }
        let (elements, mut open, mut deepest) = (self.list()?.0, Vec::new(), 0);
        for _ in 0..elements {
            open.last_mut().into_iter().for_each(|children: &mut i64| *children -= 1);
            open.push(self.number_in_struct(5, 0)?.max(0));
            deepest = deepest.max(open.len() - 1);
            while open.pop_if(|children| *children <= 0).is_some() {}
        }
        Some((elements as usize, deepest))
    }
}

pub(super) fn check_footer(bytes: &[u8], allowance: &Allowance) -> Result<()> {
    if bytes.ends_with(b"PARE") {
        return Err(Error::input("the Parquet file is encrypted; save it without encryption"));
    }
    let footer = bytes.strip_suffix(b"PAR1").and_then(<[u8]>::split_last_chunk).and_then(
        |(rest, &length)| rest.get(rest.len().checked_sub(u32::from_le_bytes(length) as usize)?..),
    );
    let footer =
        footer.ok_or_else(|| damaged("it has no footer, so it is cut short or no Parquet"))?;
    let (elements, depth) =
        Thrift(footer).schema_size().ok_or_else(|| damaged("its schema is damaged"))?;
    if depth > MAX_NESTING {
        return Err(Error::input(format_args!(
            "the columns nest deeper than the limit of {MAX_NESTING}"
        )));
    }
    Allowance::check_width(elements)?;
    allowance.clone().take(footer.len().saturating_mul(FOOTER_EXPANSION))
}

/// A column's pages, none of which claims more bytes or values than the column has.
pub(super) struct CheckedPages {
    pages: SerializedPageReader<Bytes>,
    values_left: u64,
}

impl CheckedPages {
    pub fn new(bytes: Bytes, chunk: &ColumnChunkMetaData, rows: usize) -> Decoded<Self> {
        let (start, length) = chunk.byte_range();
        let range = usize::try_from(start).ok().zip(usize::try_from(start + length).ok());
        let stored = range.and_then(|(start, end)| bytes.get(start..end)).ok_or_else(excessive)?;
        check_page_sizes(Thrift(stored), chunk.uncompressed_size()).ok_or_else(excessive)?;
        let pages = SerializedPageReader::new(Arc::new(bytes), chunk, rows, None)?;
        Ok(Self { pages, values_left: chunk.num_values().cast_unsigned() })
    }
}

fn excessive() -> ParquetError {
    ParquetError::General("a page does not fit its column".into())
}

/// Fields 2 and 3 of a page's header hold its size, unpacked and packed.
fn check_page_sizes(mut pages: Thrift, mut unpacked: i64) -> Option<()> {
    while !pages.0.is_empty() {
        unpacked = unpacked
            .checked_sub(Thrift(pages.0).number_in_struct(2, 0)?)
            .filter(|&left| left >= 0)?;
        let packed = pages.number_in_struct(3, 0)?;
        pages.0.split_off(..usize::try_from(packed).ok()?)?;
    }
    Some(())
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Decoded<Option<Page>> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let values = u64::from(page.num_values());
        if page.is_dictionary_page() {
            // Each entry takes a bit at least.
            return (values <= 8 * page.buffer().len() as u64)
                .then_some(Some(page))
                .ok_or_else(excessive);
        }
        self.values_left = self.values_left.checked_sub(values).ok_or_else(excessive)?;
        Ok(Some(page))
    }

    fn peek_next_page(&mut self) -> Decoded<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Decoded<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Decoded<bool> {
        self.pages.at_record_boundary()
    }
}

impl Iterator for CheckedPages {
    type Item = Decoded<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
