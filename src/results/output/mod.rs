//! The files that hold the results of a run or a sweep.

mod model_tables;
#[cfg(feature = "report")]
mod read;
#[cfg(feature = "report")]
mod sweep;
mod tables;

use meshgrad_base::files::FileSet;

use crate::runtime::CHECKPOINT_FILE;
use crate::{Outcome, Result, TrainedModel};
#[cfg(feature = "report")]
pub(crate) use read::RunFiles;
#[cfg(feature = "report")]
pub(crate) use sweep::{Case, Record, Run, SweepFiles};
pub use tables::spreadsheet_text;

pub(crate) const SUMMARY: &str = "summary.json";
pub(crate) const CONFIG: &str = "config.toml";
pub(crate) const METRICS: &str = "metrics.csv";
pub(crate) const NODES: &str = "nodes.csv";
pub(crate) const EDGES: &str = "edges.csv";
pub(crate) const CLASSES: &str = "classes.csv";
const CLASS_METRICS: &str = "class_metrics.csv";
const CONFUSION: &str = "confusion.csv";
const WEIGHTS: &str = "weights.csv";
const RAW_WEIGHTS: &str = "raw_weights.csv";
const COEFFICIENTS: &str = "coefficients.csv";
pub(crate) const REPORT: &str = "report.html";
pub(crate) const PLOTS: &str = "plots";

pub(super) const FILES: [&str; 15] = [
    SUMMARY,
    CONFIG,
    METRICS,
    NODES,
    EDGES,
    CLASSES,
    CLASS_METRICS,
    CONFUSION,
    WEIGHTS,
    RAW_WEIGHTS,
    COEFFICIENTS,
    REPORT,
    PLOTS,
    TrainedModel::FILE_NAME,
    CHECKPOINT_FILE,
];

/// Adds the model, the resolved config, the tables and the summary.
pub(super) fn write(set: &mut FileSet, outcome: &Outcome) -> Result<()> {
    outcome.model().save(set.staged().join(TrainedModel::FILE_NAME))?;
    set.write(CONFIG, |out| out.write_all(outcome.config().to_toml().as_bytes()))?;
    set.write(METRICS, |out| tables::metrics(outcome, out))?;
    set.write(NODES, |out| tables::nodes(outcome, out))?;
    set.write(EDGES, |out| tables::edges(outcome, out))?;
    set.write(CLASSES, |out| tables::classes(outcome, out))?;
    set.write(CLASS_METRICS, |out| model_tables::class_metrics(outcome, out))?;
    set.write(CONFUSION, |out| model_tables::confusion(outcome, out))?;
    set.write(WEIGHTS, |out| model_tables::weights(outcome, out))?;
    set.write(RAW_WEIGHTS, |out| model_tables::raw_weights(outcome, out))?;
    match &outcome.summary().inference {
        Some(inference) => {
            set.write(COEFFICIENTS, |out| model_tables::coefficients(inference, out))?
        }
        None => set.remove(COEFFICIENTS),
    }
    set.write(SUMMARY, |out| writeln!(out, "{}", serde_json::to_string_pretty(outcome.summary())?))
}

/// All of `items`, or `most` evenly spaced ones that include the first and the last.
pub(crate) fn evenly_spaced<T>(items: &[T], most: usize) -> impl Iterator<Item = &T> + Clone {
    let kept = items.len().min(most);
    (0..kept).map(move |at| &items[at * (items.len() - 1) / (kept - 1).max(1)])
}
