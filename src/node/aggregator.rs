//! How a node merges its neighbors' values with its own.

use super::{Codec, Payload};
use crate::learning::Params;

pub(crate) trait Aggregator: Send {
    /// The value that takes the place of `own`. Under locks, every member adopts it.
    fn merge(
        &mut self,
        own: &Params,
        others: &mut dyn Iterator<Item = &Payload>,
        codec: &Codec,
    ) -> Params;
}

/// Counts all values equally, which keeps their sum.
pub(crate) struct Mean;

impl Aggregator for Mean {
    fn merge(
        &mut self,
        own: &Params,
        others: &mut dyn Iterator<Item = &Payload>,
        codec: &Codec,
    ) -> Params {
        if codec.is_exact() {
            return codec.model.mean(own, others.map(|other| &other.params));
        }
        let others: Vec<_> = others.map(|other| codec.unpack(&other.params).into_owned()).collect();
        codec.model.mean(own, &others)
    }
}
