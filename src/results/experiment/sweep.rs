//! Runs a sweep in parallel, keeping each run as it ends.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use meshgrad_base::files::{Access, FileLock};
use meshgrad_base::setting::CountOr;
use meshgrad_base::thread;

use super::grid::Grid;
use crate::results::folder::ResultFolder;
use crate::results::output::{Record, SweepFiles};
use crate::results::report::{self, sweep};
use crate::{Builder, Config, Error, Result};

/// How often a run looks whether it should give up.
const GLANCE: Duration = Duration::from_millis(50);

/// Every combination of the values in a config's `[sweep]` table, over its seeds.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// let config = "training.updates = 500\nsweep = { seeds = 2, topology.degree = [2, 8] }";
/// let outcome = meshgrad::Sweep::new(config.parse()?).run(folder.path())?;
/// assert_eq!((outcome.runs, outcome.done), (4, 4));
/// # Ok::<(), meshgrad::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a sweep does nothing until it is run"]
pub struct Sweep {
    config: Config,
    jobs: usize,
    overwrite: bool,
}

/// How far a sweep came. Its figures are in its folder.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct SweepOutcome {
    /// Runs in the sweep.
    pub runs: usize,
    /// Those that are finished, now or earlier.
    pub done: usize,
    /// Those that were in the folder already.
    pub reused: usize,
    /// For each run that failed, its case, its seed and the cause.
    pub failures: Vec<String>,
    /// Means and spreads as text: a header, and then a row for each case.
    pub comparison: Vec<Vec<String>>,
    /// The path of `report.html`.
    pub report: PathBuf,
}

impl Sweep {
    /// A sweep that does as many runs at once as there are cores.
    pub fn new(config: Config) -> Self {
        Self { config, jobs: thread::cores(), overwrite: false }
    }

    /// The number of runs at once. Use 1 to compare speeds.
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs: jobs.max(1), ..self }
    }

    /// Whether to start afresh, whatever the folder holds. By default the runs that are there are
    /// kept, and a sweep of other settings is an error.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Does the runs that `dir` lacks, and writes the table and the report. A run that fails is
    /// listed in the outcome, and tried again the next time.
    pub fn run(&self, dir: impl AsRef<Path>) -> Result<SweepOutcome> {
        self.run_with(dir, |_, _| ControlFlow::Continue(()))
    }

    /// Like [`run`](Self::run), but tells `progress` every so often how many runs are over, of how
    /// many. If it breaks, the runs under way are given up.
    pub fn run_with(
        &self,
        dir: impl AsRef<Path>,
        mut progress: impl FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<SweepOutcome> {
        Ok(self.execute(dir.as_ref(), &mut progress)?.0)
    }

    pub(super) fn execute(
        &self,
        dir: &Path,
        progress: &mut dyn FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<(SweepOutcome, Grid)> {
        let earlier = SweepFiles::read(dir).ok().filter(|_| !self.overwrite);
        let mut grid = Grid::continuing(&self.config, earlier)?;
        let _lock = self.claim(dir, &grid.files)?;
        grid.files = grid.files.with_records(dir);
        grid.files.write(dir)?;

        let places = grid
            .files
            .cases
            .iter()
            .enumerate()
            .flat_map(|(case, of)| (0..of.runs.len()).map(move |at| (case, at)));
        let run = |(case, at): (usize, usize)| &grid.files.cases[case].runs[at];
        let mut todo: Vec<_> = places.filter(|&place| run(place).record.is_none()).collect();
        // Seed by seed, so that an interrupted sweep has something on every case.
        todo.sort_by_key(|&(_, at)| at);
        let runs = grid.files.runs().count();
        warn_of_total_budget(&grid);
        let (reused, mut results) = (runs - todo.len(), Vec::new());
        let work = |place: (usize, usize), halted: &AtomicBool| {
            let record = self.train(grid.config(place.0, run(place).seed), halted).transpose()?;
            Some((
                place,
                record.and_then(|record| record.write(dir, run(place).id).map(|()| record)),
            ))
        };
        thread::in_parallel(todo.into_iter(), self.jobs, work, |result| {
            results.extend(result.flatten());
            progress((reused + results.len()) as u64, runs as u64)
        });
        for ((case, at), result) in results {
            let run = &mut grid.files.cases[case].runs[at];
            (run.error, run.record) = (result.as_ref().err().map(Error::to_string), result.ok());
        }

        let files = &grid.files;
        files.write(dir)?;
        let outcome = SweepOutcome {
            runs,
            done: files.runs().filter(|(_, run)| run.record.is_some()).count(),
            reused,
            failures: sweep::failures(files),
            comparison: sweep::comparison(files),
            report: report::write_sweep_report(files, dir)?,
        };
        Ok((outcome, grid))
    }

    /// A folder may hold the same sweep, also with other values or seeds, and nothing else.
    fn claim(&self, dir: &Path, planned: &SweepFiles) -> Result<FileLock> {
        self.config.spare_inputs(&SweepFiles::paths(dir), None)?;
        ResultFolder::open(dir)?;
        let lock = FileLock::for_folder(dir, Access::Exclusive)?;
        let continues = !self.overwrite && SweepFiles::is_in(dir);
        if continues && SweepFiles::read(dir)?.config != planned.config {
            return Err(Error::config("holds a sweep of other settings; choose another folder, or replace it with --force").at(dir.display()));
        }
        if self.overwrite {
            SweepFiles::forget_records(dir);
        } else if !continues {
            ResultFolder::create(dir)?;
        }
        Ok(lock)
    }

    /// `None` if it was given up.
    fn train(&self, mut config: Config, halted: &AtomicBool) -> Result<Option<Record>> {
        config.checkpoint = Default::default();
        if self.jobs > 1 && config.runtime.threads.count().is_none() {
            config.runtime.threads = CountOr::Count(1);
        }
        let network = Builder::from_config(config).start()?;
        let snapshots = network.subscribe();
        while !matches!(snapshots.recv_timeout(GLANCE), Err(RecvTimeoutError::Disconnected)) {
            if halted.load(Ordering::Relaxed) {
                return Ok(None);
            }
        }
        Ok(Some(Record::of(&network.wait().blocking()?)))
    }
}

/// Each private run spends a budget of its own on the same rows.
fn warn_of_total_budget(grid: &Grid) {
    let (mut runs, mut epsilon, mut delta) = (0, 0.0, 0.0);
    for (case, of) in grid.files.cases.iter().enumerate() {
        let config = grid.config(case, 0);
        if let Some(privacy) = config.privacy.as_ref().filter(|_| config.data.names_files()) {
            runs += of.runs.len();
            epsilon += privacy.epsilon.unwrap_or(0.0) * of.runs.len() as f64;
            delta += privacy.delta * of.runs.len() as f64;
        }
    }
    if runs > 1 {
        log::warn!(
            "the sweep's {runs} private runs read the same rows, so together they spend up to epsilon {epsilon:.2} and delta {delta:.1e}"
        );
    }
}
