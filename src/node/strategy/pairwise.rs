//! AD-PSGD: an average locks one random neighbor.

use super::{Driver, Strategy};

#[derive(Default)]
pub(super) struct Pairwise;

impl Strategy for Pairwise {
    fn average(&mut self, node: &mut Driver) -> bool {
        node.random_neighbor().is_some_and(|peer| node.lock([(peer, false)].into_iter()))
    }
}
