//! Traces: the record of every update of a run.

mod journal;
mod writer;

pub(crate) use journal::{Entry, Journal, Op};
pub(crate) use writer::TraceWriter;
