//! Bounds on the size of data, checked before the memory is asked for.

use meshgrad_learning::rows::{MAX_FEATURES, MAX_ROWS};

use crate::{Error, Result};

/// A square image of this side has `MAX_FEATURES` pixels.
pub const MAX_IMAGE_SIDE: usize = 1 << 12;
/// Values in one table of prepared rows: 16 GiB of `f32`.
const MAX_VALUES: u64 = 1 << 32;

/// Levels of lists and objects within one another. Real tables have three or four.
pub(super) const MAX_NESTING: usize = 32;
/// Columns of a table, each of which takes some hundreds of bytes before it holds a cell.
pub(super) const MAX_COLUMNS: usize = 1 << 20;
/// A sparse or columnar file can describe far more cells than it has bytes. Real ones grow up to a
/// few hundred times in memory, while one that is made to exhaust it grows without bound.
const MAX_GROWTH: u64 = 500;
/// What a file may grow to, however small it is and however large.
const ALLOWED_BYTES: std::ops::RangeInclusive<u64> = 256 << 20..=8 << 30;

/// The memory that the table in one file may still take. A reader asks before it allocates.
#[derive(Clone, Debug)]
pub(super) struct Allowance {
    bytes: u64,
    taken: u64,
    columns: usize,
}

impl Allowance {
    /// For a file of this many bytes, as it is stored.
    pub fn for_file(stored: u64) -> Self {
        let bytes =
            stored.saturating_mul(MAX_GROWTH).clamp(*ALLOWED_BYTES.start(), *ALLOWED_BYTES.end());
        Self { bytes, taken: 0, columns: 0 }
    }

    #[cfg(feature = "spreadsheets")]
    pub fn left(&self) -> usize {
        self.bytes.saturating_sub(self.taken).try_into().unwrap_or(usize::MAX)
    }

    pub fn take(&mut self, bytes: usize) -> Result<()> {
        self.taken = self.taken.saturating_add(bytes as u64);
        if self.taken > self.bytes {
            return Err(Error::input(format_args!(
                "the table would take more than {} MiB, the limit for a file of its size; if it is \
                 sound, save it as plain CSV, or as LIBSVM if it is sparse",
                self.bytes >> 20
            )));
        }
        Ok(())
    }

    pub fn take_cells(&mut self, rows: usize, columns: usize) -> Result<()> {
        self.take(rows.saturating_mul(columns).saturating_mul(size_of::<f64>()))
    }

    pub fn take_columns(&mut self, columns: usize) -> Result<()> {
        self.columns = self.columns.saturating_add(columns);
        Self::check_width(self.columns)
    }

    pub fn check_width(columns: usize) -> Result<()> {
        if columns > MAX_COLUMNS {
            return Err(Error::input(format_args!(
                "the table is over the limit of {MAX_COLUMNS} columns; save it as .npz or LIBSVM"
            )));
        }
        Ok(())
    }
}

/// Refuses a table of `rows` rows with `width` stored values each if it is too large to hold.
pub(super) fn check_size(rows: usize, width: usize, remedy: &str) -> Result<()> {
    if rows > MAX_ROWS || (rows as u64).saturating_mul(width as u64) > MAX_VALUES {
        return Err(Error::input(format_args!(
            "{rows} rows of {width} values are over the limit of {MAX_VALUES} values (16 GiB); \
             {remedy}"
        )));
    }
    Ok(())
}

pub(super) fn check_features(features: usize) -> Result<()> {
    if features > MAX_FEATURES {
        return Err(Error::input(format_args!(
            "{features} features are over the limit of {MAX_FEATURES}; select or hash the features \
             first"
        )));
    }
    Ok(())
}
