//! Figures and lines as people read them.

use std::io::{self, Write};

/// Prints labelled lines, the labels aligned. Lines without a value are left out.
pub fn table<'a>(lines: impl IntoIterator<Item = (&'a str, Option<String>)>) -> io::Result<()> {
    let lines: Vec<_> =
        lines.into_iter().filter_map(|(label, value)| Some((label, value?))).collect();
    let width = lines.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    lines.iter().try_for_each(|(label, value)| writeln!(io::stdout(), "{label:width$}  {value}"))
}

pub fn json(value: &impl serde::Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)
}

/// A line on stderr. If that is closed there is nobody to tell.
pub fn remark(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn log_line(out: &mut env_logger::fmt::Formatter, record: &log::Record<'_>) -> io::Result<()> {
    let level = if record.level() == log::Level::Warn {
        "warning".into()
    } else {
        record.level().as_str().to_lowercase()
    };
    writeln!(out, "{level}: {}", record.args())
}

/// A whole number with its thousands apart.
pub fn count(count: impl TryInto<u64>) -> String {
    indicatif::HumanCount(count.try_into().unwrap_or(u64::MAX)).to_string()
}

/// A number to so many significant digits.
pub fn figure(value: f64, digits: usize) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size if (1e-5..1e9).contains(&size) => {
            format!("{value:.*}", (digits as i32 - 1 - size.log10().floor() as i32).max(0) as usize)
        }
        _ => format!("{value:.*e}", digits - 1),
    }
}

pub fn seconds(seconds: f64) -> String {
    let (scale, unit) = [(1e6, "µs"), (1e3, "ms")]
        .into_iter()
        .find(|(scale, _)| seconds * scale < 1e3)
        .unwrap_or((1.0, "s"));
    format!("{} {unit}", figure(seconds * scale, 3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_their_significant_digits() {
        assert_eq!(figure(0.002_892_434, 6), "0.00289243");
        assert_eq!(figure(20.699_111, 4), "20.70");
        assert_eq!(figure(2.4e12, 3), "2.40e12");
        assert_eq!(seconds(0.0312), "31.2 ms");
    }
}
