//! What a run reads: its data and its graph, each with settings of its own.

mod array;
mod blocks;
pub(crate) mod bytes;
pub(crate) mod data;
mod decoder;
mod encoding;
pub(crate) mod source;
pub(crate) mod topology;
