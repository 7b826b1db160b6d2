//! Brings all shards to rest once the permits are closed.
//!
//! It takes two waves. First every shard finishes the averages that it leads; after that no new
//! lock is asked for anywhere. Then every shard waits for the commits that its nodes are owed.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::Shard;
use crate::engine::{Command, Nodes, ShardEvent};
use crate::node::{Event, Totals};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Training,
    /// Waits for its own averages.
    Leading,
    /// Waits for other shards' averages, and then for its own locks.
    Serving,
    /// Waits for other shards' locks.
    Settled,
    AtRest,
}

impl<C: Nodes> Shard<C> {
    pub(super) fn open(&mut self) {
        self.phase = Phase::Training;
        self.clock.resume_from(self.timeline.slot);
        self.read_wall_clock();
        self.effects().budget.set_active(true);
        self.snapshot_if_due();
        self.stamp_time();
        for node in std::mem::take(&mut self.timeline.parked) {
            self.tell(node, Event::Resume);
        }
        self.settle();
    }

    /// Moves on by at most one phase, and returns whether it did.
    #[inline]
    pub(super) fn follow_coordinator(&mut self) -> bool {
        let Totals { leading, unsettled, .. } = self.effects().totals;
        let over = |wave: &AtomicUsize| wave.load(Ordering::Acquire) == 0;
        self.phase = match self.phase {
            Phase::Training if self.coordinator.budget.is_closed() => {
                self.effects().budget.set_active(false);
                self.coordinator.broadcast(|| Command::Poll);
                Phase::Leading
            }
            Phase::Leading if leading == 0 => {
                self.send_outgoing();
                self.pass(&self.coordinator.leading, Phase::Serving)
            }
            // Every commit has been sent by now, so one that cannot be lost is in the inbox.
            Phase::Serving
                if over(&self.coordinator.leading) && self.inbox.is_empty() && unsettled == 0 =>
            {
                self.pass(&self.coordinator.unsettled, Phase::Settled)
            }
            Phase::Settled if over(&self.coordinator.unsettled) => Phase::AtRest,
            _ => return false,
        };
        if self.phase == Phase::AtRest {
            self.announce_rest();
            if let Some(reply) = self.pending_save.take() {
                self.save(&reply);
            }
        }
        true
    }

    fn pass(&self, wave: &AtomicUsize, next: Phase) -> Phase {
        if wave.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.coordinator.broadcast(|| Command::Poll);
        }
        next
    }

    pub(super) fn announce_rest(&self) {
        self.send_journal(1);
        let completed = self.effects().totals.completed;
        (self.supervisor)(ShardEvent::AtRest { shard: self.index, completed });
    }
}
