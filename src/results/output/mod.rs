//! The result folder of a run.

mod model_tables;
#[cfg(feature = "report")]
mod read;
#[cfg(feature = "report")]
mod sweep;
mod tables;

use std::fs;
use std::path::{Path, PathBuf};

use crate::files::write_atomically;
use crate::runtime::CHECKPOINT_FILE;
use crate::{Error, Outcome, Result, TrainedModel};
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
pub(crate) const REPORT: &str = "report.html";
pub(crate) const PLOTS: &str = "plots";

const FILES: [&str; 13] = [
    SUMMARY,
    CONFIG,
    METRICS,
    NODES,
    EDGES,
    CLASSES,
    CLASS_METRICS,
    CONFUSION,
    WEIGHTS,
    REPORT,
    PLOTS,
    TrainedModel::FILE_NAME,
    CHECKPOINT_FILE,
];

/// A folder for a run's results. Claim it before the run, so that a bad path costs no training.
#[derive(Clone, Debug)]
pub struct ResultFolder(PathBuf);

impl ResultFolder {
    /// Makes the folder if need be. It is an error if any file of a result is already there.
    pub fn create(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        if FILES.iter().any(|name| path.join(name).exists()) {
            return Err(Error::exists(&path));
        }
        Self::replace(path)
    }

    /// Like [`create`](Self::create), but an earlier result is replaced once the new one is written.
    pub fn replace(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        let probe = path.join(format!(".probe-{}", std::process::id()));
        let writable = fs::create_dir_all(&path)
            .and_then(|()| fs::write(&probe, ""))
            .and_then(|()| fs::remove_file(&probe));
        writable.map_err(|cause| Error::config(Error::writing(&path, cause)))?;
        Ok(Self(path))
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Writes the model, the resolved config, the tables and the summary, each atomically. With
    /// the `report` feature, it also writes `report.html` and its plots.
    pub fn write(&self, outcome: &Outcome) -> Result<()> {
        let file = |name: &str| self.0.join(name);
        outcome.model().save(file(TrainedModel::FILE_NAME))?;
        write_atomically(&file(CONFIG), |out| {
            out.write_all(outcome.config().to_toml().as_bytes())
        })?;
        write_atomically(&file(METRICS), |out| tables::metrics(outcome, out))?;
        write_atomically(&file(NODES), |out| tables::nodes(outcome, out))?;
        write_atomically(&file(EDGES), |out| tables::edges(outcome, out))?;
        write_atomically(&file(CLASSES), |out| tables::classes(outcome, out))?;
        write_atomically(&file(CLASS_METRICS), |out| model_tables::class_metrics(outcome, out))?;
        write_atomically(&file(CONFUSION), |out| model_tables::confusion(outcome, out))?;
        write_atomically(&file(WEIGHTS), |out| model_tables::weights(outcome, out))?;
        // The summary follows all that a report is made from, so a folder that has one is whole.
        write_atomically(&file(SUMMARY), |out| {
            writeln!(out, "{}", serde_json::to_string_pretty(outcome.summary())?)
        })?;
        #[cfg(feature = "report")]
        crate::results::report::write_run_report(&self.0)?;
        Ok(())
    }
}

/// All of `items`, or `most` evenly spaced ones that include the first and the last.
pub(crate) fn evenly_spaced<T>(items: &[T], most: usize) -> impl Iterator<Item = &T> + Clone {
    let kept = items.len().min(most);
    (0..kept).map(move |at| &items[at * (items.len() - 1) / (kept - 1).max(1)])
}
