//! Traces: the record of every update of a run, and the checks that it can be put to.

mod audit;
mod checker;
mod journal;
mod merge;
mod reader;
mod redo;
mod replay;
mod violation;
mod writer;

pub(crate) use audit::Audit;
pub(crate) use journal::{Entry, JOURNAL_QUEUE, Journal, Op, Update};
pub use replay::{Replay, replay};
pub use violation::{Guarantee, Violation};
pub(crate) use writer::{Ending, TraceWriter};
