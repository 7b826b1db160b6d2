//! The result folder of a run, and which results may replace which.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use meshgrad_base::files::{FileSet, write_atomically};
use meshgrad_base::thread::lock;

use super::output::{self, CONFIG, FILES, SUMMARY};
use crate::{Config, Error, Outcome, Result, StopReason, Summary};

/// A copy of the summary that the user has agreed to replace. It lets a forced run that was killed
/// finish the job when it is resumed.
const SUPERSEDED: &str = ".superseded";

/// A folder for a run's results. Claim it before the run, so that a bad path costs no training.
#[derive(Clone, Debug)]
pub struct ResultFolder {
    path: PathBuf,
    /// The summary that [`replace`](Self::replace) found, or that this value wrote.
    replaceable: Arc<Mutex<Option<Vec<u8>>>>,
}

impl ResultFolder {
    /// Makes the folder if need be. It is an error if any file of a result is already there.
    pub fn create(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        let opened = Self::open(&path);
        if FILES.iter().any(|name| path.join(name).exists()) {
            return Err(Error::exists(&path));
        }
        opened
    }

    /// For a run that resumes: a result that is there gives way to later ones of the same run.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        FileSet::begin(&path, SUMMARY).map_err(Error::config)?;
        Ok(Self { path, replaceable: Arc::default() })
    }

    /// Like [`create`](Self::create), but an earlier result is replaced once the new one is written.
    pub fn replace(path: impl Into<PathBuf>) -> Result<Self> {
        let folder = Self::open(path)?;
        if let Ok(summary) = fs::read(folder.path.join(SUMMARY)) {
            write_atomically(&folder.path.join(SUPERSEDED), |out| out.write_all(&summary))?;
            *lock(&folder.replaceable) = Some(summary);
        }
        Ok(folder)
    }

    /// Refuses a folder in which a result would replace a file that `config` reads, such as its
    /// own `edges.csv`. [`write`](Self::write) never does that either, but this tells before the run.
    pub fn spare_inputs(path: impl AsRef<Path>, config: &Config) -> Result<()> {
        config.spare_inputs(&FILES.map(|name| path.as_ref().join(name)), None)
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes the model, the resolved config, the tables and the summary, all or none. With the
    /// `report` feature, it also writes `report.html` and its plots.
    ///
    /// If the folder has come to hold another run's results, or better ones of this run, they stay.
    /// These then go to a folder inside it, which the error names.
    pub fn write(&self, outcome: &Outcome) -> Result<()> {
        let obstacle =
            match FileSet::begin(&self.path, SUMMARY).map(|set| (set, self.check(outcome))) {
                Ok((_set, Ok(()))) if self.has_reporters_copy(outcome.summary()) => return Ok(()),
                Ok((mut set, Ok(()))) => {
                    set.remove(SUPERSEDED);
                    *lock(&self.replaceable) = write_set(set, outcome)?;
                    return Ok(());
                }
                Ok((_, Err(error))) | Err(error) => error,
            };
        let Summary { run_id, metrics, .. } = outcome.summary();
        let name = format!("kept-{}-{}", run_id.as_deref().unwrap_or("run"), metrics.updates);
        let aside = self.path.join(name);
        let kept = FileSet::begin(&aside, SUMMARY).and_then(|set| write_set(set, outcome));
        Err(match kept {
            Ok(_) => Error::new(
                obstacle.kind(),
                format_args!("{obstacle}; the new results are in {}", aside.display()),
            ),
            Err(_) => obstacle,
        })
    }

    /// The error that [`write`](Self::write) would give for the results that the folder holds. With
    /// it, a worker that leaves the writing to another learns that its run was superseded.
    pub fn check(&self, outcome: &Outcome) -> Result<()> {
        Self::spare_inputs(&self.path, outcome.config())?;
        self.obstacle(outcome)
            .map_or(Ok(()), |cause| Err(Error::config(cause).at(self.path.display())))
    }

    /// Only the reporter knows every node, so another worker's copy of the same results is worth less.
    fn has_reporters_copy(&self, new: &Summary) -> bool {
        let old =
            || serde_json::from_slice::<Summary>(&fs::read(self.path.join(SUMMARY)).ok()?).ok();
        new.cluster.as_ref().is_some_and(|cluster| cluster.reporter != cluster.worker)
            && old().is_some_and(|old| old.run_id == new.run_id && old.metrics == new.metrics)
    }

    /// Why the results in the folder must stay, if they must.
    fn obstacle(&self, outcome: &Outcome) -> Option<String> {
        let read = |name| fs::read(self.path.join(name)).ok();
        let text = read(SUMMARY).filter(|text| lock(&self.replaceable).as_ref() != Some(text))?;
        // A damaged summary passes for one of no updates, from before runs had ids.
        let (old, new): (Summary, _) =
            (serde_json::from_slice(&text).unwrap_or_default(), outcome.summary());
        if old.run_id != new.run_id && read(SUPERSEDED) == Some(text) {
            return None;
        } else if old.run_id != new.run_id && old.run_id.is_some() {
            return Some("holds the results of another run, which only --force replaces".into());
        }
        let same_settings = read(CONFIG) == Some(outcome.config().to_toml().into());
        outranks(&old, new, same_settings)
    }
}

/// Why `old` is not to be replaced by `new` of the same run.
fn outranks(old: &Summary, new: &Summary, same_settings: bool) -> Option<String> {
    let present = |summary: &Summary| {
        let cluster = summary.cluster.as_ref();
        cluster.map_or(1, |cluster| (cluster.workers as usize).saturating_sub(cluster.absent.len()))
    };
    let (theirs, ours) = (present(old), present(new));
    // A run that was interrupted or extended may well have lost a worker since.
    let went_on = old.stopped_by == StopReason::Requested || !same_settings;
    if old.metrics.updates > new.metrics.updates {
        let (theirs, ours) = (old.metrics.updates, new.metrics.updates);
        Some(format!("holds later results of this run, with {theirs} updates against {ours}"))
    } else if theirs > ours && (ours == 1 || !went_on) {
        Some(format!("holds results of this run from {theirs} workers against {ours}"))
    } else {
        None
    }
}

/// Returns the summary as it was written.
fn write_set(mut set: FileSet, outcome: &Outcome) -> Result<Option<Vec<u8>>> {
    output::write(&mut set, outcome)?;
    #[cfg(feature = "report")]
    super::report::add_run_report(&mut set)?;
    let summary = fs::read(set.staged().join(SUMMARY)).ok();
    set.commit().map(|()| summary)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Metrics, WorkerSummary};

    #[test]
    fn results_give_way_to_more_updates_unless_stragglers_made_them() {
        use StopReason::{Requested, Updates};
        let summary = |updates, present: u32, stopped_by| Summary {
            metrics: Metrics { updates, ..Metrics::default() },
            cluster: Some(WorkerSummary {
                workers: 5,
                absent: (present..5).collect(),
                ..WorkerSummary::default()
            }),
            stopped_by,
            ..Summary::default()
        };
        // The old ending, the new updates and workers, whether the settings are the same, the answer.
        let cases = [
            (Updates, 100, 3, true, true),
            (Requested, 99, 5, false, false),
            (Updates, 101, 2, true, false),
            (Updates, 101, 2, false, true),
            (Requested, 101, 2, true, true),
            (Requested, 101, 1, false, false),
        ];
        for case @ (ending, updates, present, same_settings, replaces) in cases {
            let (old, new) = (summary(100, 3, ending), summary(updates, present, Updates));
            assert_eq!(outranks(&old, &new, same_settings).is_none(), replaces, "{case:?}");
        }
    }
}
