//! What is made of runs: result files, reports, sweeps, the stress test and replays.

mod baseline;
#[cfg(feature = "report")]
pub(crate) mod experiment;
pub(crate) mod folder;
pub(crate) mod inspect;
pub(crate) mod output;
#[cfg(feature = "report")]
pub(crate) mod report;
pub(crate) mod stress;
pub(crate) mod trace;
