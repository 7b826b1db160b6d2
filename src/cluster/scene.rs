//! Acts on this worker's shards: delivers letters to them, and keeps their clocks near the others'.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::roster::Roster;
use super::wire::{Codec, Memory, Stage};
use crate::engine::{Border, Mail, WINDOW_WAKES_PER_NODE};
use crate::node::{Event, Letter, Packet, Rules};
use crate::protocol::NodeId;
use crate::runtime::Premises;
use crate::thread::lock;

/// The slots by which a worker may lead the slowest.
pub(super) fn window(rules: &Rules) -> u64 {
    (WINDOW_WAKES_PER_NODE / rules.config.wake.mean()) as u64
}

pub(super) struct Scene {
    pub premises: Premises,
    border: Arc<Border>,
    /// One for each worker.
    codecs: Vec<Mutex<Codec>>,
    /// For each worker, the edges from this one's nodes to its nodes, ascending.
    crossings: Vec<Vec<(NodeId, NodeId)>>,
    /// For each worker, the highest incarnation that its nodes have shown.
    incarnations: Vec<AtomicU32>,
}

impl Scene {
    pub fn new(premises: Premises, crossings: Vec<Vec<(NodeId, NodeId)>>) -> Self {
        let (rules, border) =
            (&premises.rules, premises.gate.border.clone().expect("a worker's gate has a border"));
        let codec = |edges: &Vec<_>| Codec {
            model: rules.model.clone(),
            compression: rules.config.training.compression,
            memory: Memory::new(edges.len(), rules.payload_bytes, border.shortest_timeout / 2),
        };
        Self {
            codecs: crossings.iter().map(codec).map(Mutex::new).collect(),
            border,
            incarnations: crossings.iter().map(|_| 0.into()).collect(),
            crossings,
            premises,
        }
    }

    /// Hands `send` the letters as one message.
    pub fn export(&self, worker: usize, letters: &[Letter], send: impl FnOnce(Vec<u8>)) {
        // The codec stays locked, so that no hash overtakes the parameters that it stands for.
        send(lock(&self.codecs[worker]).encode(letters));
    }

    /// `None`, with nothing delivered, unless all letters are sound and follow edges to `worker`.
    pub fn deliver(&self, worker: u32, bytes: &[u8]) -> Option<()> {
        let (letters, edges) =
            (lock(&self.codecs[worker as usize]).decode(bytes)?, &self.crossings[worker as usize]);
        let mut by_shard: Vec<Vec<Letter>> = vec![Vec::new(); self.premises.gate.shards()];
        for letter in letters {
            edges.binary_search(&(letter.to, letter.from)).ok()?;
            if let Packet::Framed(stamped) = &letter.packet {
                self.incarnations[worker as usize].fetch_max(stamped.frame.sender, Relaxed);
            }
            by_shard[self.premises.directory[letter.to as usize].shard as usize].push(letter);
        }
        let full = by_shard.into_iter().enumerate().filter(|(_, letters)| !letters.is_empty());
        full.for_each(|(shard, letters)| self.premises.gate.send(shard, Mail::Letters(letters)));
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
    pub fn pace(&self, roster: &mut Roster, hold: bool) {
        let (Self { premises, border, .. }, window) = (self, window(&self.premises.rules));
        let mut missed = border.missed.load(Relaxed);
        let slot = premises.gate.slot().saturating_add(missed);
        // Nobody gets this far ahead unless they have gone on without this worker.
        let front = roster.present().map(|(_, status)| status.slot).max().unwrap_or(0);
        let skipped = if front > slot.saturating_add(2 * window) { front - slot } else { 0 };
        if skipped > 0 {
            missed += skipped;
            border.missed.store(missed, Relaxed);
            (0..premises.directory.len() as NodeId)
                .for_each(|node| self.tell(node, Event::Missed(front)));
        }
        roster.status.slot = slot + skipped;
        roster.status.completed = premises.past_updates + border.completed();
        border.elsewhere.store(roster.completed_elsewhere(), Relaxed);

        let moving = roster.present().filter(|(_, status)| status.stage < Stage::Resting);
        let reach = moving
            .map(|(_, status)| status.slot.saturating_add(window).saturating_sub(missed))
            .min();
        let limit = if hold { 0 } else { reach.unwrap_or(u64::MAX) };
        if border.limit.swap(limit, Relaxed) < limit {
            premises.gate.broadcast(|| Mail::Nudge);
        }
    }

    fn tell(&self, node: NodeId, event: Event) {
        let (gate, shard) =
            (&self.premises.gate, self.premises.directory[node as usize].shard as usize);
        if shard < gate.shards() {
            gate.send(shard, Mail::Tell(node, event));
        }
    }
}
