//! Figures and lines as people read them.

use std::collections::HashSet;
use std::io::{self, Write};
use std::sync::Mutex;

use env_logger::fmt::Formatter;
pub use meshgrad::notation::{count, counted, figure, seconds};

/// Prints labelled lines, the labels aligned. Lines without a value are left out.
pub fn table<'a>(lines: impl IntoIterator<Item = (&'a str, Option<String>)>) -> io::Result<()> {
    let lines: Vec<_> =
        lines.into_iter().filter_map(|(label, value)| Some((label, value?))).collect();
    let width = lines.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    lines.iter().try_for_each(|(label, value)| writeln!(io::stdout(), "{label:width$}  {value}"))
}

/// Prints rows of cells in columns: the first flush left, and the others flush right.
pub fn columns(rows: &[Vec<String>]) -> io::Result<()> {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    rows.iter().try_for_each(|row| {
        let cells =
            row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| match column {
                0 => format!("{cell:width$}"),
                _ => format!("  {cell:>width$}"),
            });
        writeln!(io::stdout(), "{}", cells.collect::<String>())
    })
}

/// A count of updates, with its two kinds.
pub fn updates(steps: u64, averages: u64) -> String {
    format!(
        "{} ({} gradient steps, {} averages)",
        count(steps + averages),
        count(steps),
        count(averages)
    )
}

/// A word as a POSIX shell needs it.
pub fn shell_word(word: &str) -> String {
    let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./=:,".contains(c));
    if plain { word.into() } else { format!("'{}'", word.replace('\'', "'\\''")) }
}

pub fn json(value: &impl serde::Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)
}

/// A line on stderr. If that is closed there is nobody to tell.
pub fn remark(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// How log lines look. Where a command `repeats` its runs, each warning is given once.
pub fn log_format(repeats: bool) -> impl Fn(&mut Formatter, &log::Record<'_>) -> io::Result<()> {
    let given = Mutex::new(HashSet::new());
    move |out, record| {
        let is_new = || given.lock().is_ok_and(|mut given| given.insert(record.args().to_string()));
        match record.level() {
            log::Level::Warn if repeats && !is_new() => Ok(()),
            log::Level::Warn => writeln!(out, "warning: {}", record.args()),
            level => writeln!(out, "{}: {}", level.as_str().to_lowercase(), record.args()),
        }
    }
}
