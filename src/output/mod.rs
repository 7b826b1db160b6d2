//! The result folder of a run.

mod tables;

use std::fs;
use std::path::{Path, PathBuf};

use crate::files::write_atomically;
use crate::runtime::CHECKPOINT_FILE;
use crate::{Error, Outcome, Result, TrainedModel};
pub use tables::spreadsheet_text;

pub(crate) const SUMMARY: &str = "summary.json";
pub(crate) const CONFIG: &str = "config.toml";
pub(crate) const METRICS: &str = "metrics.csv";
pub(crate) const NODES: &str = "nodes.csv";
pub(crate) const EDGES: &str = "edges.csv";
pub(crate) const REPORT: &str = "report.html";

const FILES: [&str; 8] =
    [SUMMARY, CONFIG, METRICS, NODES, EDGES, REPORT, TrainedModel::FILE_NAME, CHECKPOINT_FILE];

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

    /// Writes the model, the resolved config, the tables and the summary, each atomically.
    pub fn write(&self, outcome: &Outcome) -> Result<()> {
        let file = |name: &str| self.0.join(name);
        outcome.model().save(file(TrainedModel::FILE_NAME))?;
        write_atomically(&file(CONFIG), |out| {
            out.write_all(outcome.config().to_toml().as_bytes())
        })?;
        write_atomically(&file(METRICS), |out| tables::metrics(outcome, out))?;
        write_atomically(&file(NODES), |out| tables::nodes(outcome, out))?;
        write_atomically(&file(EDGES), |out| tables::edges(outcome, out))?;
        // The summary comes last, so a folder that has one is whole.
        write_atomically(&file(SUMMARY), |out| {
            writeln!(out, "{}", serde_json::to_string_pretty(outcome.summary())?)
        })
    }
}
