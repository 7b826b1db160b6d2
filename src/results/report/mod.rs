//! Reports: one self-contained page for a result folder, and each of its plots as an SVG file.

mod measure;
mod page;
mod plot;
mod run;
pub(crate) mod spread;
pub(crate) mod sweep;

use std::path::{Path, PathBuf};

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
    } else if dir.join(SUMMARY).exists() {
        return write_run_report(dir);
    }
    let cause = if dir.is_dir() { "holds no finished run and no sweep" } else { "no such folder" };
    Err(Error::reading(dir, format_args!("{cause}; name the --out folder of `run` or `sweep`")))
}

pub(crate) fn write_run_report(dir: &Path) -> Result<PathBuf> {
    run::page(&RunFiles::read(dir)?).write(dir)
}

pub(crate) fn write_sweep_report(files: &SweepFiles, dir: &Path) -> Result<PathBuf> {
    sweep::page(files).write(dir)
}
