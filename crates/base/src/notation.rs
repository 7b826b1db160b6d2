//! Numbers as people read them, in reports and on the terminal.

const PREFIXES: [(f64, &str); 4] = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];

/// A whole number with its thousands apart: `40,000`.
pub fn count(count: impl TryInto<u64>) -> String {
    let digits = count.try_into().unwrap_or(u64::MAX).to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// A count with its noun: `1 node`, `2,000 nodes`.
pub fn counted(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// A number to so many significant digits: `0.00289`.
pub fn figure(value: f64, digits: usize) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size if (1e-5..1e9).contains(&size) => {
            format!("{value:.*}", (digits as i32 - 1 - size.log10().floor() as i32).max(0) as usize)
        }
        _ => format!("{value:.*e}", digits.saturating_sub(1)),
    }
}

/// A number to at most three significant digits, with a prefix if it is large: `12.5k`.
pub fn short(value: f64) -> String {
    Unit::Plain.show(value, 3)
}

/// A time with a fitting unit: `31.2 ms`.
pub fn seconds(seconds: f64) -> String {
    Unit::Seconds.show(seconds, 3)
}

/// A size with a fitting decimal unit: `4.1 MB`.
pub fn bytes(bytes: f64) -> String {
    Unit::Bytes.show(bytes, 3)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    /// Never shortened, for errors and losses.
    Exact,
    Plain,
    Seconds,
    Bytes,
}

impl Unit {
    /// `value` to at most so many significant digits.
    pub fn show(self, value: f64, digits: usize) -> String {
        // Rounding comes first, so that 999,999 is 1M and not 1000k.
        let value = rounded(value, digits);
        let (scale, suffix) = self.scale(value);
        let number = rounded(value / scale, digits);
        match number.abs() {
            0.0 => "0".into(),
            1e-4..1e6 => format!("{number}{suffix}"),
            _ => format!("{number:e}{suffix}"),
        }
    }

    /// What a value of this size is divided by, and what then follows the number.
    pub fn scale(self, value: f64) -> (f64, String) {
        let size = value.abs();
        let prefix = PREFIXES.into_iter().find(|(scale, _)| (*scale..scale * 1e3).contains(&size));
        let (scale, prefix) = prefix.unwrap_or((1.0, ""));
        match self {
            Self::Exact => (1.0, String::new()),
            Self::Plain => (scale, prefix.into()),
            Self::Bytes => (scale, format!(" {prefix}B")),
            Self::Seconds if size < 1e-3 => (1e-6, " µs".into()),
            Self::Seconds if size < 1.0 => (1e-3, " ms".into()),
            Self::Seconds => (1.0, " s".into()),
        }
    }
}

fn rounded(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits - 1).parse().unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_their_significant_digits() {
        assert_eq!(figure(0.002_892_434, 6), "0.00289243");
        assert_eq!(figure(20.699_111, 4), "20.70");
        assert_eq!(figure(2.4e12, 3), "2.40e12");
        assert_eq!(count(1_234_567), "1,234,567");
    }

    #[test]
    fn units_follow_the_rounded_size() {
        assert_eq!([0.0, 1e4, 999_999.0, 3e-7].map(short), ["0", "10k", "1M", "3e-7"]);
        assert_eq!([0.0312, 0.000_999_9, 75.0].map(seconds), ["31.2 ms", "1 ms", "75 s"]);
        assert_eq!([12.0, 4.1e6].map(bytes), ["12 B", "4.1 MB"]);
    }
}
