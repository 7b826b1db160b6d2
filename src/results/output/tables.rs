//! The CSV files of a result.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::evenly_spaced;
use crate::Outcome;

/// `classes.csv` has a row for each class of each node, so a larger network gets a sample.
const NODES_WITH_CLASSES: usize = 1000;

/// The last columns of `nodes.csv`, which come from the graph and the data.
#[derive(Serialize, Deserialize)]
pub(super) struct Label {
    pub name: Option<String>,
    pub x: Option<f64>,
    pub y: Option<f64>,
    /// The value of `data.column` that its rows have.
    pub site: Option<String>,
}

/// One row of `classes.csv`.
#[cfg(feature = "report")]
#[derive(Deserialize)]
pub(crate) struct ClassRows {
    pub node: u32,
    pub class: u32,
    pub name: String,
    pub rows: u32,
}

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
    let graph = &outcome.0.configured;
    let (names, positions) =
        (graph.names().unwrap_or_default(), graph.positions().unwrap_or_default());
    let scenario = &outcome.0.scenario;
    let by_column = scenario.config.data.column.is_some() && scenario.pooled_sites.is_none();
    let sites = scenario.data.sites.as_ref().filter(|_| by_column);
    let label = |node: usize| Label {
        name: names.get(node).map(|name| spreadsheet_text(name).into()),
        x: positions.get(node).map(|position| position[0]),
        y: positions.get(node).map(|position| position[1]),
        site: sites.and_then(|sites| Some(spreadsheet_text(sites.get(&(node as u32))?).into())),
    };
    write(outcome.nodes().iter().map(|node| (node, label(node.node as usize))), out)
}

pub(super) fn classes(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    let scenario = &outcome.0.scenario;
    let counts = |node: u32| match scenario.pooled_sites.filter(|_| scenario.data.fresh.is_some()) {
        // The centralized baseline draws from all sites, so no one site's mix is its own.
        Some(_) => Vec::new(),
        None => scenario.data.class_counts(node),
    };
    let rows = evenly_spaced(outcome.nodes(), NODES_WITH_CLASSES).flat_map(|node| {
        let held = counts(node.node).into_iter().enumerate().filter(|&(_, rows)| rows > 0);
        held.map(|(class, rows)| {
            (node.node, class, spreadsheet_text(&scenario.schema.classes()[class]), rows)
        })
    });
    writeln!(out, "node,class,name,rows")?;
    write(rows, out)
}

pub(super) fn edges(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "source,target")?;
    write(outcome.0.graph.edges(), out)
}

pub(super) fn write(
    rows: impl IntoIterator<Item = impl Serialize>,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut table = csv::Writer::from_writer(out);
    rows.into_iter().try_for_each(|row| table.serialize(row))?;
    table.flush()
}
