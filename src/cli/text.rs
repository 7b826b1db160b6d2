//! Figures and lines as people read them.

use std::io::{self, Write};

pub use meshgrad::notation::{count, figure, seconds};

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
