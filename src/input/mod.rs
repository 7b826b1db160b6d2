//! What a run reads: its data and its graph, each with settings of its own.

pub(crate) mod data;
pub(crate) mod source;
pub(crate) mod topology;
