//! Traces: the record of every update of a run, and the checks that it can be put to.

mod audit;
mod checker;
mod merge;
mod reader;
mod redo;
mod replay;
mod violation;
mod writer;

use crate::node::{Entry, JOURNAL_QUEUE, Op, Update};
pub(crate) use audit::Audit;
pub use replay::{Replay, replay};
pub use violation::{Guarantee, Violation};
pub(crate) use writer::Ending;
