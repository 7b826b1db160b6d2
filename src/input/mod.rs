//! What a run reads: its data and its graph, each with settings of its own.

mod array;
pub(crate) mod bytes;
pub(crate) mod data;
mod decoder;
pub(crate) mod source;
pub(crate) mod topology;
