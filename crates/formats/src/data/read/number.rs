//! Numbers and missing values as people and spreadsheets write them.

use crate::data::names::plain_mark;
use crate::{Error, Result};

const CURRENCIES: [char; 8] = ['$', '€', '£', '¥', '₹', '₩', '₽', '¢'];
/// Marks that group thousands in some country, besides the point and the comma.
const GROUPING: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];
/// This many cells of a column are plenty to show its decimal mark.
const WITNESSES: usize = 1000;

/// A whole number of this many digits is exact in an `f64`.
const EXACT_DIGITS: usize = 15;
/// And this many fit in a `u64`.
const MOST_DIGITS: usize = 19;
const POWERS_OF_TEN: [f64; MOST_DIGITS + 1] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16,
    1e17, 1e18, 1e19,
];
/// What makes room for so many more digits.
const SHIFTS: [u64; 8] = [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000];

/// The value of eight digits, by adding neighbors in pairs, fours and eights within one word.
#[inline]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let digits = u64::from_le_bytes(bytes) ^ (0x30 * EACH);
    let are_digits = (digits | digits.wrapping_add(6 * EACH)) & (0xf0 * EACH) == 0;
    let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = pairs.wrapping_mul(100).wrapping_add(pairs >> 16) & 0x0000_ffff_0000_ffff;
    are_digits.then_some(fours.wrapping_mul(10_000).wrapping_add(fours >> 32) & 0xffff_ffff)
}

/// The fast way for the likes of `-12.5`. Up to `EXACT_DIGITS` it gives the bits that `parse` does,
/// since one division of two exact numbers is rounded correctly. Longer fractions may be off in the
/// last of 53 bits, so it reads them only if a `rough` value will do.
#[inline(always)]
pub(super) fn parse_plain(cell: &str, decimal: Option<char>, rough: bool) -> Option<f64> {
    let negative = *cell.as_bytes().first()? == b'-';
    let body = &cell.as_bytes()[usize::from(negative)..];
    let (mut digits, mut rest) = (0_u64, body);
    let append =
        |digits: u64, byte: u8| digits.wrapping_mul(10).wrapping_add(u64::from(byte & 0xf));
    while let [byte @ b'0'..=b'9', after @ ..] = rest {
        (digits, rest) = (append(digits, *byte), after);
    }
    let whole = body.len() - rest.len();
    let fraction = match rest {
        [] => rest,
        [mark, fraction @ ..] if Some(*mark as char) == decimal => fraction,
        _ => return None,
    };
    let most = if rough && !fraction.is_empty() { MOST_DIGITS } else { EXACT_DIGITS };
    if !(1..=most).contains(&(whole + fraction.len())) {
        return None;
    }
    let (eights, rest) = fraction.as_chunks();
    for &eight in eights {
        digits = digits * 100_000_000 + eight_digits(eight)?;
    }
    if let Some(&last) = body.last_chunk().filter(|_| !rest.is_empty()) {
        // The last eight bytes, with zeros in place of those that have been read.
        let unread = u64::MAX << (8 * (8 - rest.len()));
        let padded = u64::from_le_bytes(last) & unread | u64::from_le_bytes([b'0'; 8]) & !unread;
        digits = digits * SHIFTS[rest.len()] + eight_digits(padded.to_le_bytes())?;
    } else {
        for &byte in rest {
            digits = byte.is_ascii_digit().then_some(append(digits, byte))?;
        }
    }
    // The sign goes on the divisor, which is known long before the digits are.
    let divisor = POWERS_OF_TEN[fraction.len()].to_bits() | u64::from(negative) << 63;
    Some(i64::try_from(digits).ok()? as f64 / f64::from_bits(divisor))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Such as `007`.
pub(super) fn has_leading_zero(cell: &str) -> bool {
    cell.strip_prefix('0').is_some_and(is_digits)
}

/// Such as `1.10`, but not `1.0`.
pub(super) fn has_trailing_zero(cell: &str) -> bool {
    cell.split_once('.').is_some_and(|(whole, fraction)| {
        is_digits(whole) && fraction.ends_with('0') && is_digits(fraction.trim_end_matches('0'))
    })
}

/// Such as the version or section `3.10`.
pub(super) fn is_tenth_section(cell: &str) -> bool {
    cell.strip_suffix(".10").or(cell.strip_suffix(".20")).is_some_and(is_digits)
}

/// More digits than a number can keep apart.
pub(super) fn is_long_code(cell: &str) -> bool {
    cell.len() > EXACT_DIGITS && is_digits(cell)
}

/// A cell's value with the given decimal mark. It may be infinite, but never NaN.
pub(super) fn parse(cell: &str, decimal: char) -> Option<f64> {
    match cell.parse::<f64>() {
        Ok(value) if decimal == '.' || !cell.contains('.') => (!value.is_nan()).then_some(value),
        _ if cell
            .bytes()
            .any(|byte| byte.is_ascii_alphabetic() && !matches!(byte, b'e' | b'E')) =>
        {
            None
        }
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
    /// The first cell, such as `1,234`, that has a different value with each mark.
    pub ambiguous: Option<usize>,
}

impl Evidence {
    /// Each of `cells` comes with its count of rows.
    pub fn of<'a>(cells: impl Iterator<Item = (&'a str, u32)>) -> Self {
        let (mut evidence, mut texts) = (Self::default(), 0);
        let marked = |cell: &str| cell.bytes().any(|byte| matches!(byte, b'.' | b','));
        for (index, (cell, rows)) in cells.enumerate().filter(|(_, (cell, _))| marked(cell)) {
            let rows = (rows as usize).min(WITNESSES - evidence.points - evidence.commas);
            match (parse(cell, '.'), parse(cell, ',')) {
                (Some(_), None) => evidence.points += rows,
                (None, Some(_)) => evidence.commas += rows,
                (Some(_), Some(_)) => evidence.ambiguous = evidence.ambiguous.or(Some(index)),
                (None, None) => texts += 1,
            }
            if evidence.points + evidence.commas == WITNESSES || texts == WITNESSES {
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
    use crate::data::tests::seeded;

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
        fn the_fast_way_gives_the_same_bits(cell in "-?[0-9]{0,4}[.,]?[0-9]{0,12}[:/e]?[0-9]{0,8}", comma: bool) {
            let mark = if comma { ',' } else { '.' };
            if let Some(value) = parse_plain(&cell, Some(mark), false) {
                prop_assert_eq!(parse(&cell, mark).map(f64::to_bits), Some(value.to_bits()));
            }
            if let Some(rough) = parse_plain(&cell, Some(mark), true) {
                prop_assert!((parse(&cell, mark).unwrap() - rough).abs() <= 2.0 * f64::EPSILON * rough.abs());
            }
        }

        #[test]
        fn any_number_is_read_back_with_either_mark(value in prop::num::f64::NORMAL) {
            for text in [format!("{value}"), format!("{value:E}")] {
                prop_assert_eq!(parse(&text, '.'), Some(value));
                prop_assert_eq!(parse(&text.replace('.', ","), ','), Some(value));
            }
        }
    }
}
