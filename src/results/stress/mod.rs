//! The stress test: many seeded runs under worst-case contention, each put to every check.

mod case;
mod tally;
mod trial;

use std::ops::ControlFlow;

use meshgrad_base::thread;

use crate::engine::Engine;
use crate::{Config, Result};
use tally::Tally;
pub use tally::{Finding, StressReport};

/// Seeds in a test that names no number: a few seconds' worth.
const DEFAULT_SEEDS: u64 = 40;

/// Runs networks at their worst, and checks exclusion, serializability, conservation of the sum
/// and the progress of every node.
///
/// Whatever the config spells out is kept. The rest is drawn for each seed: a dense graph, a
/// number of threads, a delivery, an algorithm and changes of membership, always with wake
/// probability 1.
///
/// ```
/// let config = "runtime.engine = 'simulator'\ntraining.updates = 500".parse()?;
/// let report = meshgrad::Stress::new(config).seeds(3).faults(true).run()?;
/// assert_eq!((report.runs, report.violations), (3, 0));
/// # Ok::<(), meshgrad::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a stress test does nothing until it is run"]
pub struct Stress {
    config: Config,
    seeds: u64,
    faults: bool,
}

impl Stress {
    /// A test whose first run has the config's `seed`.
    pub fn new(config: Config) -> Self {
        Self { config, seeds: DEFAULT_SEEDS, faults: false }
    }

    /// The number of runs, each with the next seed.
    pub fn seeds(self, seeds: u64) -> Self {
        Self { seeds, ..self }
    }

    /// Whether each run also draws a mix of faults, unless the config has its own.
    pub fn faults(self, faults: bool) -> Self {
        Self { faults, ..self }
    }

    /// Runs every seed, or up to the first with a violation. That is an answer, not an error.
    pub fn run(&self) -> Result<StressReport> {
        self.run_with(|_, _| ControlFlow::Continue(()))
    }

    /// Like [`run`](Self::run), but tells `progress` every so often how many runs are done, of how
    /// many. If it breaks, the report covers the runs that were done.
    pub fn run_with(
        &self,
        mut progress: impl FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<StressReport> {
        let seeds = (0..self.seeds).map(|run| self.config.seed.saturating_add(run));
        // Actor runs have threads enough, and each other's company would blur their figures.
        let threads =
            if self.config.runtime.engine == Engine::Simulator { thread::cores() } else { 1 };
        let (mut tally, mut failure) = (Tally::default(), None);
        let run = |seed, halted: &_| {
            let trial = case::draw(&self.config, seed, self.faults)
                .and_then(|case| trial::run(case, halted));
            trial.map_err(|error| error.at(format_args!("seed {seed}")))
        };
        thread::in_parallel(seeds, threads, run, |trial| {
            match trial.transpose() {
                Ok(trial) => trial.flatten().into_iter().for_each(|trial| tally.add(trial)),
                Err(error) => drop(failure.get_or_insert(error)),
            }
            if failure.is_some() || tally.found_violation() {
                return ControlFlow::Break(());
            }
            progress(tally.runs(), self.seeds)
        });
        failure.map_or_else(|| Ok(tally.report()), Err)
    }
}
