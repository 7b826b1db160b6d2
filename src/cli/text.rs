//! Figures and lines as people read them.

use std::collections::HashSet;
use std::io::{self, IsTerminal, Write};
use std::sync::Mutex;

use env_logger::fmt::Formatter;
pub use meshgrad::notation::{count, counted, figure, seconds};

/// Longer text comes from a user's file, and its middle says nothing more.
const LINE_CHARS: usize = 2000;
const CELL_CHARS: usize = 60;

/// Text that may come from a user's file, with nothing that a terminal would obey.
pub fn without_codes(text: &str) -> String {
    let mut shown = String::new();
    for mark in text.chars() {
        let reorders = matches!(mark, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if mark.is_control() || reorders {
            shown.extend(mark.escape_default());
        } else {
            shown.push(mark);
        }
    }
    shown
}

/// The same, cut in the middle to about `most` characters.
fn shortened(text: &str, most: usize) -> String {
    let length = text.chars().count();
    if length <= most {
        return without_codes(text);
    }
    let start: String = text.chars().take(most / 2).collect();
    let end: String = text.chars().skip(length - most / 2).collect();
    without_codes(&format!("{start}...{end}"))
}

/// A message of one or more lines, fit for a terminal.
pub fn printable(message: impl std::fmt::Display) -> String {
    let message = message.to_string();
    let lines: Vec<_> = message.split('\n').map(|line| shortened(line, LINE_CHARS)).collect();
    lines.join("\n")
}

/// Prints labelled lines, the labels aligned. Lines without a value are left out.
pub fn table<'a>(lines: impl IntoIterator<Item = (&'a str, Option<String>)>) -> io::Result<()> {
    let lines: Vec<_> =
        lines.into_iter().filter_map(|(label, value)| Some((label, value?))).collect();
    let width = lines.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    for (label, value) in lines {
        writeln!(io::stdout(), "{label:width$}  {}", shortened(&value, LINE_CHARS))?;
    }
    Ok(())
}

/// Prints rows of cells in columns: the first flush left, and the others flush right.
pub fn columns(rows: &[Vec<String>]) -> io::Result<()> {
    let shown = |row: &Vec<String>| {
        let most = |column| if column == 0 { 4 * CELL_CHARS } else { CELL_CHARS };
        row.iter().enumerate().map(|(column, cell)| shortened(cell, most(column))).collect()
    };
    let rows: Vec<Vec<String>> = rows.iter().map(shown).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    for row in &rows {
        let cells =
            row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| match column {
                0 => format!("{cell:width$}"),
                _ => format!("  {cell:>width$}"),
            });
        writeln!(io::stdout(), "{}", cells.collect::<String>())?;
    }
    Ok(())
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
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

/// How log lines look. Where a command `repeats` its runs, each warning is given once.
pub fn log_format(repeats: bool) -> impl Fn(&mut Formatter, &log::Record<'_>) -> io::Result<()> {
    let given = Mutex::new(HashSet::new());
    move |out, record| {
        let is_new = || given.lock().is_ok_and(|mut given| given.insert(record.args().to_string()));
        // A site runs for hours, and mostly with nobody watching.
        if record.target().starts_with("meshgrad::site") && !io::stderr().is_terminal() {
            write!(out, "{} ", out.timestamp_seconds())?;
        }
        match record.level() {
            log::Level::Warn if repeats && !is_new() => Ok(()),
            log::Level::Warn => writeln!(out, "warning: {}", printable(record.args())),
            level => {
                writeln!(out, "{}: {}", level.as_str().to_lowercase(), printable(record.args()))
            }
        }
    }
}
