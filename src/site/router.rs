//! Acts on a site's node: delivers envelopes to it, and lets its clock run or holds it.

use std::sync::atomic::Ordering::Relaxed;

use super::key::PublicKey;
use super::roster::Roster;
use crate::engine::Command;
use crate::node::Event;
use crate::runtime::{LocalShards, TransportEvent};
use crate::wire::{Codec, ENVELOPES, ParamsCache};

pub(super) struct Router {
    pub epoch: u64,
    pub local: LocalShards,
    node: u32,
    /// The keys and nodes of its neighbors.
    pub neighbors: Vec<(PublicKey, u32)>,
}

/// With no cache, since a connection loses nothing that a repeat could make up for.
pub(super) fn codec(values: &crate::node::Codec) -> Codec {
    Codec { values: values.clone(), cache: ParamsCache::default() }
}

impl Router {
    pub fn new(local: LocalShards, roster: &Roster, node: u32) -> Self {
        let neighbors =
            roster.graph.neighbors(node).iter().map(|&far| (roster.sites[far as usize].key, far));
        Self { epoch: roster.epoch, local, node, neighbors: neighbors.collect() }
    }

    fn node_of(&self, key: PublicKey) -> Option<u32> {
        self.neighbors.iter().find(|neighbor| neighbor.0 == key).map(|neighbor| neighbor.1)
    }

    /// `None`, with nothing delivered, unless all envelopes are sound and from that neighbor's node.
    pub fn deliver(&self, from: PublicKey, bytes: &[u8]) -> Option<()> {
        let envelopes =
            codec(&self.local.scenario.codec).decode(bytes.strip_prefix(&[ENVELOPES])?)?;
        let ends = (self.node_of(from)?, self.node);
        if envelopes.iter().any(|envelope| (envelope.from, envelope.to) != ends) {
            return None;
        }
        self.local.coordinator.send(0, Command::Envelopes(envelopes));
        Some(())
    }

    pub fn tell_about(&self, key: PublicKey, is_up: bool) {
        if let Some(far) = self.node_of(key) {
            let event = if is_up { Event::Reachable(far) } else { Event::Unreachable(far) };
            self.local.coordinator.send(0, Command::Tell(self.node, event));
        }
    }

    /// Lets the node's clock go as far as `slot`.
    pub fn allow(&self, slot: u64) {
        let coordinator = &self.local.coordinator;
        if coordinator.remote.as_ref().is_some_and(|remote| remote.limit.swap(slot, Relaxed) < slot)
        {
            coordinator.send(0, Command::Poll);
        }
    }

    pub fn end(&self, reason: crate::StopReason) {
        (self.local.supervisor)(TransportEvent::End(Ok(reason)));
    }
}
