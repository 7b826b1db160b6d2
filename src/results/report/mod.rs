//! Reports: one self-contained page for a result folder, and each of its plots as an SVG file.

mod measure;
mod page;
mod plot;
mod run;
pub(crate) mod spread;
pub(crate) mod sweep;

use std::path::{Path, PathBuf};

use meshgrad_base::files::FileSet;

use crate::results::output::{RunFiles, SUMMARY, SweepFiles};
use crate::{Error, Result};
pub(crate) use measure::Measure;
pub(crate) use page::{Figure, Page};
pub(crate) use plot::{Axis, Chart, Series, Style};

/// Writes `report.html` and `plots/` for the run or sweep in `dir`, from that folder's files alone.
/// Returns the path of the page.
pub fn write_report(dir: impl AsRef<Path>) -> Result<PathBuf> {
    let dir = dir.as_ref();
    if SweepFiles::is_in(dir) {
        return write_sweep_report(&SweepFiles::read(dir)?.with_records(dir), dir);
    }
    // This also completes results whose writer was killed as it moved them into place.
    let set = dir.is_dir().then(|| FileSet::begin(dir, SUMMARY));
    if let Some(set) = set.filter(|_| dir.join(SUMMARY).exists()) {
        return run::page(&RunFiles::read(dir)?).commit(set?);
    }
    let cause = if dir.is_dir() { "holds no finished run and no sweep" } else { "no such folder" };
    Err(Error::reading(dir, format_args!("{cause}; name the --out folder of `run` or `sweep`")))
}

/// Adds the report to a run's new files.
pub(crate) fn add_run_report(set: &mut FileSet) -> Result<()> {
    run::page(&RunFiles::read(&set.staged())?).add_to(set)
}

pub(crate) fn write_sweep_report(files: &SweepFiles, dir: &Path) -> Result<PathBuf> {
    sweep::page(files).write(dir)
}
