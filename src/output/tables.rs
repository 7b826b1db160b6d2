//! The CSV files of a result.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;

use crate::Outcome;

/// Text as it should go into a CSV cell: with a leading apostrophe if a spreadsheet would
/// otherwise run it as a formula. Numbers such as `-1` stay as they are.
///
/// ```
/// assert_eq!(meshgrad::spreadsheet_text("=1+1"), "'=1+1");
/// assert_eq!(meshgrad::spreadsheet_text("-1"), "-1");
/// ```
pub fn spreadsheet_text(text: &str) -> Cow<'_, str> {
    let formula =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    if formula && !text.parse().is_ok_and(f64::is_finite) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

pub(super) fn metrics(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    write(outcome.history(), out)
}

pub(super) fn nodes(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    #[derive(Serialize)]
    struct Label<'a> {
        name: Option<Cow<'a, str>>,
    }
    let names = outcome.0.configured.names().unwrap_or_default();
    let label =
        |node: u32| Label { name: names.get(node as usize).map(|name| spreadsheet_text(name)) };
    write(outcome.nodes().iter().map(|node| (node, label(node.node))), out)
}

pub(super) fn edges(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "source,target")?;
    write(outcome.0.graph.edges(), out)
}

fn write(rows: impl IntoIterator<Item = impl Serialize>, out: &mut dyn Write) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(out);
    rows.into_iter().try_for_each(|row| table.serialize(row))?;
    table.flush()
}
