//! Finds numbers such as -200 or 9999 that stand where a reading is missing.
//!
//! They are only warned of: 99999 may as well be the cap on an income.

use std::collections::BTreeMap;

use meshgrad_base::names::{number_name, some_of};

use crate::data::raw::Remarks;

/// Rarer values are left to the search for outliers.
const LEAST_CELLS: usize = 3;
/// Among counts that reach this high, a frequent -1 is no step of a scale.
const LEAST_COUNT_RANGE: f64 = 20.0;
/// The ends of the integer types, and what single-precision files write for a gap.
const LIMITS: [f64; 7] =
    [32_767.0, 32_768.0, 65_535.0, 2_147_483_647.0, 2_147_483_648.0, 1e20, 1e30];

/// The lowest two values of a column, each with its count.
#[derive(Clone, Copy)]
struct End([(f64, usize); 2]);

impl End {
    #[inline]
    fn with(self, value: f64) -> Self {
        let [first, second] = self.0;
        if value > second.0 || value.is_nan() {
            return self;
        }
        Self(match value {
            _ if value < first.0 => [(value, 1), first],
            _ if value == first.0 => [(first.0, first.1 + 1), second],
            _ if value < second.0 => [first, (value, 1)],
            _ => [first, (second.0, second.1 + 1)],
        })
    }
}

/// Such as 999, 99.9, 9998, -8888 or -200.
fn looks_chosen(value: f64) -> bool {
    let digits = (value.abs() as f32).to_string();
    let run = |digit| digits.bytes().take_while(|&byte| byte == digit).count();
    let round = digits.len() >= 3 && digits[1..].bytes().all(|byte| byte == b'0');
    (digits.len() >= 2 && digits.bytes().all(|byte| matches!(byte, b'9' | b'.')) && run(b'9') >= 2)
        || run(b'9') >= 3
        || LIMITS.iter().any(|&limit| limit as f32 == value.abs() as f32)
        || value.abs() >= 1e35
        || (value < 0.0 && (round || digits == "9" || run(b'8') >= 2 || run(b'7') >= 2))
}

/// The column's lowest or highest value, if it is a repeated code far from all other values.
pub(in crate::data) fn find(values: impl Iterator<Item = f64>) -> Option<(f64, usize)> {
    let none = End([(f64::INFINITY, 0); 2]);
    let (low, high) =
        values.fold((none, none), |(low, high), value| (low.with(value), high.with(-value)));
    let ([(min, at_min), (above, at_above)], [(max, at_max), (below, _)]) = (low.0, high.0);
    let (max, below) = (-max, -below);
    // Readings that cannot be negative show a negative code, however widely they range.
    let alone = above >= 0.0 && min < 0.0 && at_min > 2 * at_above;
    let is_low = (looks_chosen(min) && min < 0.0 && (above - min > (max - above) / 2.0 || alone))
        || (min == -1.0 && alone && max >= LEAST_COUNT_RANGE);
    if at_min >= LEAST_CELLS && above < max && is_low {
        return Some((min, at_min));
    }
    let is_high = looks_chosen(max) && max > 0.0 && max - below > below - min;
    (at_max >= LEAST_CELLS && below > min && is_high).then_some((max, at_max))
}

/// Warns once for each code, given each column's name and what `find` found in it.
pub(super) fn warn<'a>(
    found: impl Iterator<Item = (&'a str, (f64, usize))>,
    remarks: &mut Remarks,
) {
    let mut columns = BTreeMap::<_, Vec<_>>::new();
    for (name, (code, cells)) in found {
        let code = if code.fract() == 0.0 && code.abs() < 1e15 {
            number_name(code)
        } else {
            format!("{:?}", code as f32)
        };
        columns.entry(code).or_default().push(format!("{cells} in `{name}`"));
    }
    for (code, places) in columns {
        remarks.warn(format!(
            "cells that hold {code}, apart from all other values of their column, are taken as numbers: \
             {}; if it stands for a missing value, set `data.missing = [{code}]`",
            some_of(places)
        ));
    }
}
