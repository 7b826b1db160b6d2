//! Gossip learning: a node sends its parameters to one random neighbor, which moves halfway there.

use super::{Driver, NodeId, Payload, Properties, Strategy};

#[derive(Default)]
pub(super) struct Push;

impl Strategy for Push {
    fn properties(&self) -> Properties {
        Properties { serializable: false, ..Properties::LOCKING }
    }

    fn average(&mut self, node: &mut Driver) -> bool {
        let Some(peer) = node.random_neighbor() else { return false };
        node.send_unreliably(peer, node.offer(peer));
        node.count_average();
        true
    }

    fn receive(&mut self, node: &mut Driver, from: NodeId, _: u64, value: Payload) {
        node.merge(&[(from, value)]);
    }
}
