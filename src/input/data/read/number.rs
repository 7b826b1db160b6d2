//! Numbers and missing values as people and spreadsheets write them.

use crate::input::data::names::plain_mark;
use crate::{Error, Result};

/// What stands for a missing value in any column, in any letter case.
const MISSING: [&str; 12] =
    ["na", "n/a", "n.a.", "nan", "-nan", "null", "?", "#n/a", "#na", "<na>", "\\n", "#null!"];
/// These can be real categories, so they mean "missing" only among numbers.
const MISSING_NUMBER: [&str; 8] =
    ["none", "nil", "missing", "-", "--", "\u{2013}", "\u{2014}", "."];
const CURRENCIES: [char; 8] = ['$', '€', '£', '¥', '₹', '₩', '₽', '¢'];
/// Marks that group thousands in some country, besides the point and the comma.
const GROUPING: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];
/// This many cells of a column are plenty to show its decimal mark.
const WITNESSES: usize = 1000;

/// The cell values that mean "missing": the user's list, or else the usual ones.
#[derive(Clone, Copy)]
pub(super) struct Missing<'a>(pub Option<&'a [String]>);

impl Missing<'_> {
    pub fn in_text(self, cell: &str) -> bool {
        cell.is_empty()
            || match self.0 {
                Some(marks) => marks.iter().any(|mark| mark.eq_ignore_ascii_case(cell)),
                None => {
                    !cell.as_bytes()[0].is_ascii_digit()
                        && MISSING.iter().any(|mark| mark.eq_ignore_ascii_case(cell))
                }
            }
    }

    pub fn in_numbers(self, cell: &str) -> bool {
        self.in_text(cell)
            || (self.0.is_none()
                && MISSING_NUMBER.iter().any(|mark| mark.eq_ignore_ascii_case(cell)))
    }
}

/// A cell's value with the given decimal mark. It may be infinite, but never NaN.
pub(super) fn parse(cell: &str, decimal: char) -> Option<f64> {
    match cell.parse::<f64>() {
        Ok(value) if decimal == '.' || !cell.contains('.') => (!value.is_nan()).then_some(value),
        _ if cell.chars().any(char::is_numeric) => parse_dressed(cell, decimal),
        _ => None,
    }
}

/// A cell's value with whichever decimal mark suits it.
pub(super) fn parse_either(cell: &str) -> Option<f64> {
    parse(cell, '.').or_else(|| parse(cell, ','))
}

/// Reads the likes of `$1,234.50`, `1 234,5 €`, `(12)`, `−3` and `45%`.
fn parse_dressed(cell: &str, decimal: char) -> Option<f64> {
    let cell: String = cell.chars().map(plain_mark).collect();
    // Spreadsheets write these to keep a number as text.
    let cell = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(&cell);
    let cell = bare(cell.strip_prefix('\'').unwrap_or(cell));
    let negated = (cell.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')))
        .or_else(|| cell.strip_prefix('-'))
        .or_else(|| cell.strip_suffix('-'));
    let cell = bare(negated.or_else(|| cell.strip_prefix('+')).unwrap_or(cell));
    let (cell, percent) =
        cell.strip_suffix('%').map_or((cell, false), |rest| (rest.trim_end(), true));

    let (digits, exponent) = cell.split_once(['e', 'E']).unwrap_or((cell, "0"));
    let exponent = exponent.parse::<i16>().ok()?;
    let (whole, fraction) = digits.split_once(decimal).unwrap_or((digits, ""));
    let whole = ungroup(whole, if decimal == '.' { ',' } else { '.' })?;
    let plain = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let sign = if negated.is_some() { "-" } else { "" };
    let exponent = i32::from(exponent) - if percent { 2 } else { 0 };
    format!("{sign}{whole}.{fraction}e{exponent}").parse().ok().filter(|_| plain)
}

fn bare(cell: &str) -> &str {
    cell.trim_matches(|mark: char| mark.is_whitespace() || CURRENCIES.contains(&mark))
}

/// The digits of a whole number whose groups, if it has any, are thousands (or the Indian lakhs and
/// crores).
fn ungroup(whole: &str, other_mark: char) -> Option<String> {
    let groups: Vec<_> =
        whole.split(|mark| mark == other_mark || GROUPING.contains(&mark)).collect();
    if let [first, middle @ .., last] = &groups[..] {
        let regular = middle.iter().all(|group| group.len() == 3)
            || middle.iter().all(|group| group.len() == 2);
        if !(regular
            && last.len() == 3
            && (1..=3).contains(&first.len())
            && !first.starts_with('0'))
        {
            return None;
        }
    }
    Some(groups.concat())
}

/// What some cells show about their decimal mark.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    points: usize,
    commas: usize,
    /// The first row with a cell, such as `1,234`, that has a different value with each mark.
    pub ambiguous: Option<usize>,
}

impl Evidence {
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>) -> Self {
        let mut evidence = Self::default();
        for (row, cell) in cells
            .enumerate()
            .filter(|(_, cell)| cell.bytes().any(|byte| matches!(byte, b'.' | b',')))
        {
            match (parse(cell, '.'), parse(cell, ',')) {
                (Some(_), None) => evidence.points += 1,
                (None, Some(_)) => evidence.commas += 1,
                (Some(_), Some(_)) => evidence.ambiguous = evidence.ambiguous.or(Some(row)),
                (None, None) => {}
            }
            if evidence.points + evidence.commas == WITNESSES {
                break;
            }
        }
        evidence
    }

    pub fn pooled(all: &[Self]) -> Self {
        let (points, commas) =
            (all.iter().map(|one| one.points).sum(), all.iter().map(|one| one.commas).sum());
        Self { points, commas, ambiguous: None }
    }

    pub fn mark(self) -> Option<char> {
        (self.points + self.commas > 0).then_some(if self.commas > self.points { ',' } else { '.' })
    }
}

/// Refuses a value that the models' 32-bit arithmetic cannot hold.
pub(super) fn in_range(value: f64) -> Result<f64> {
    if (value as f32).is_finite() {
        return Ok(value);
    }
    Err(Error::input(format_args!("{value:e} is not a finite 32-bit number; correct or remove it")))
}

/// The start of a value, short enough for a message.
pub(super) fn excerpt(value: &str) -> String {
    const SHOWN: usize = 40;
    let shown: String =
        value.chars().take(SHOWN).map(|mark| if mark.is_control() { ' ' } else { mark }).collect();
    if value.chars().nth(SHOWN).is_some() { format!("`{shown}...`") } else { format!("`{shown}`") }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::input::data::tests::seeded;

    #[test]
    fn dressed_numbers_have_their_values() {
        for (cell, decimal, value) in [
            ("$1,234.50", '.', 1234.5),
            ("-$5", '.', -5.0),
            ("1.234,5 €", ',', 1234.5),
            ("1\u{a0}234,5", ',', 1234.5),
            ("1'234'567", '.', 1_234_567.0),
            ("12,34,567", '.', 1_234_567.0),
            ("1.234", ',', 1234.0),
            ("(12)", '.', -12.0),
            ("12-", '.', -12.0),
            ("\u{2212}1,5E-03", ',', -0.0015),
            ("45.1 %", '.', 0.451),
            ("=\"007\"", '.', 7.0),
            ("１２", '.', 12.0),
        ] {
            assert_eq!(parse(cell, decimal), Some(value), "{cell}");
        }
    }

    #[test]
    fn codes_dates_and_ranges_are_not_numbers() {
        for cell in [
            "2024-01-05",
            "5.1.2024",
            "12:30",
            "1-2",
            "1,2,3",
            "555 12 34",
            "e5",
            "--1",
            "10.0.0.1",
            "nan",
            "½",
        ] {
            assert_eq!(parse_either(cell), None, "{cell}");
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn any_number_is_read_back_with_either_mark(value in prop::num::f64::NORMAL) {
            for text in [format!("{value}"), format!("{value:E}")] {
                prop_assert_eq!(parse(&text, '.'), Some(value));
                prop_assert_eq!(parse(&text.replace('.', ","), ','), Some(value));
            }
        }
    }
}
