//! Bounds on the size of data, checked before the memory is asked for.

use crate::{Error, Result};

/// Every node holds a dense weight for each feature, so more would not fit even a small network.
pub(crate) const MAX_FEATURES: usize = 1 << 24;
/// Rows are addressed by `u32`.
pub(crate) const MAX_ROWS: usize = u32::MAX as usize;
/// Three times the classes of ImageNet-21k; more distinct labels are identifiers or measurements.
pub(crate) const MAX_CLASSES: usize = 1 << 16;
/// A square image of this side has `MAX_FEATURES` pixels.
pub(crate) const MAX_IMAGE_SIDE: usize = 1 << 12;
/// Values in one table of prepared rows: 16 GiB of `f32`.
const MAX_VALUES: u64 = 1 << 32;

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
