//! Acts on this worker's shards: delivers envelopes to them, and keeps their clocks near the others'.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use meshgrad_base::thread::lock;
use meshgrad_protocol::NodeId;

use super::outbox::Delivery;
use super::peers::Peers;
use super::repeats::Repeats;
use super::wire::{Codec, ParamsCache, Stage};
use crate::engine::{Command, Remote, WINDOW_WAKES_PER_NODE};
use crate::node::{Envelope, Event, Input, Packet};
use crate::runtime::LocalShards;
use crate::runtime::metrics::Gathered;
use crate::runtime::scenario::Scenario;

/// The slots by which a worker may lead the slowest that it shares an edge with.
pub(super) fn window(scenario: &Scenario) -> u64 {
    (WINDOW_WAKES_PER_NODE / scenario.config.wake.mean()) as u64
}

pub(super) struct Router {
    pub local: LocalShards,
    remote: Arc<Remote>,
    /// One for each worker.
    codecs: Vec<Mutex<(Codec, Repeats)>>,
    /// For each worker, the edges from this one's nodes to its nodes, ascending.
    crossings: Vec<Vec<(NodeId, NodeId)>>,
    /// For each worker, the highest incarnation that its nodes have shown.
    incarnations: Vec<AtomicU32>,
}

impl Router {
    pub fn new(local: LocalShards, crossings: Vec<Vec<(NodeId, NodeId)>>) -> Self {
        let (scenario, remote) = (
            &local.scenario,
            local.coordinator.remote.clone().expect("a worker's coordinator has a remote"),
        );
        let codec = |edges: &Vec<_>| Codec {
            values: scenario.codec.clone(),
            cache: ParamsCache::new(edges.len(), scenario.codec.bytes, remote.shortest_timeout / 2),
        };
        Self {
            codecs: crossings
                .iter()
                .map(|edges| (codec(edges), Repeats::default()).into())
                .collect(),
            remote,
            incarnations: crossings.iter().map(|_| 0.into()).collect(),
            crossings,
            local,
        }
    }

    /// Hands `send` the envelopes as one message, but for needless repeats.
    pub fn export(
        &self,
        worker: usize,
        mut envelopes: Vec<Envelope>,
        send: impl FnOnce(Bytes, Delivery),
    ) {
        // The codec stays locked, so that no hash overtakes the parameters that it stands for.
        let ((codec, repeats), delivery) = (&mut *lock(&self.codecs[worker]), Delivery::new());
        envelopes.retain(|envelope| repeats.admit(envelope, &delivery));
        if !envelopes.is_empty() {
            send(codec.encode(&envelopes).into(), delivery);
        }
    }

    /// This worker's nodes as they are now, unless the shards have ended.
    pub fn gather(&self) -> Option<Gathered> {
        self.local.coordinator.ask(|_, reply| Command::Report(None, reply)).ok().map(Gathered::of)
    }

    /// `None`, with nothing delivered, unless all envelopes are sound and follow edges to `worker`.
    pub fn deliver(&self, worker: u32, bytes: &[u8]) -> Option<()> {
        let (envelopes, edges) = (
            lock(&self.codecs[worker as usize]).0.decode(bytes)?,
            &self.crossings[worker as usize],
        );
        let mut by_shard: Vec<Vec<Envelope>> = vec![Vec::new(); self.local.coordinator.shards()];
        for envelope in envelopes {
            edges.binary_search(&(envelope.to, envelope.from)).ok()?;
            if let Packet::Framed(stamped) = &envelope.packet {
                self.incarnations[worker as usize].fetch_max(stamped.frame.sender, Relaxed);
            }
            by_shard[self.local.directory[envelope.to as usize].shard as usize].push(envelope);
        }
        let full = by_shard.into_iter().enumerate().filter(|(_, envelopes)| !envelopes.is_empty());
        full.for_each(|(shard, envelopes)| {
            self.local.coordinator.send(shard, Command::Envelopes(envelopes))
        });
        Some(())
    }

    pub fn incarnation(&self, worker: u32) -> u32 {
        self.incarnations.get(worker as usize).map_or(0, |highest| highest.load(Relaxed))
    }

    /// Gives each node with a neighbor on `worker` an event about that neighbor.
    pub fn tell_about(&self, worker: u32, event: impl Fn(NodeId) -> Event) {
        self.crossings[worker as usize].iter().for_each(|&(own, far)| self.tell(own, event(far)));
    }

    /// Reads this worker's progress into its status, and sets how far its clock may go.
    pub fn pace(&self, peers: &mut Peers, elsewhere: u64, hold: bool) {
        let (Self { local, remote, .. }, window) = (self, window(&self.local.scenario));
        let mut missed = remote.missed.load(Relaxed);
        let slot = local.coordinator.slot().saturating_add(missed);
        let is_neighbor = |worker: u32| !self.crossings[worker as usize].is_empty();
        // No neighbor gets this far ahead unless they have gone on without this worker.
        let front = peers
            .present()
            .filter(|&(worker, _)| is_neighbor(worker))
            .map(|(_, status)| status.slot)
            .max()
            .unwrap_or(0);
        let skipped = if front > slot.saturating_add(2 * window) { front - slot } else { 0 };
        if skipped > 0 {
            missed += skipped;
            remote.missed.store(missed, Relaxed);
            let age = local.scenario.age_at(front);
            local.coordinator.broadcast(|| Command::Input(Input::CatchUp { age, start: None }));
        }
        peers.status.slot = slot + skipped;
        peers.status.completed = local.past_updates + remote.completed();
        remote.elsewhere.store(elsewhere, Relaxed);

        let moving = peers
            .present()
            .filter(|&(worker, status)| is_neighbor(worker) && status.stage < Stage::Stopping);
        let reach = moving
            .map(|(_, status)| status.slot.saturating_add(window).saturating_sub(missed))
            .min();
        let limit = if hold { 0 } else { reach.unwrap_or(u64::MAX) };
        if remote.limit.swap(limit, Relaxed) < limit {
            local.coordinator.broadcast(|| Command::Poll);
        }
    }

    fn tell(&self, node: NodeId, event: Event) {
        let (coordinator, shard) =
            (&self.local.coordinator, self.local.directory[node as usize].shard as usize);
        if shard < coordinator.shards() {
            coordinator.send(shard, Command::Tell(node, event));
        }
    }
}
