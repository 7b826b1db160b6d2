//! A shard's reports on its nodes, of which snapshots are made.

use std::sync::atomic::Ordering;
use std::time::Instant;

use meshgrad_protocol::NodeId;

use super::{Nodes, Shard};
use crate::engine::{ShardEvent, ShardReport};
use crate::node::Event;

/// When a shard sends its report unasked.
#[derive(Clone, Copy)]
pub(crate) struct SnapshotSchedule {
    pub every: Option<u64>,
    /// Reports that may await evaluation. Beyond that actors skip snapshots, and the simulator waits.
    pub unevaluated: usize,
}

impl<N: Nodes> Shard<N> {
    #[inline]
    pub(super) fn is_snapshot_due(&self) -> bool {
        self.timeline.next_snapshot.is_some_and(|next| self.effects().budget.begun() >= next)
    }

    /// Returns whether a snapshot is due, and sets the time of the next.
    #[inline]
    pub(super) fn schedule_snapshot(&mut self) -> bool {
        let Some(every) = self.snapshots.every.filter(|_| self.drain.is_training()) else {
            return false;
        };
        let due = self.is_snapshot_due();
        if due || self.timeline.next_snapshot.is_none() {
            let begun = self.effects().budget.begun();
            self.timeline.next_snapshot = Some((begun / every + 1).saturating_mul(every));
        }
        due
    }

    pub(super) async fn send_snapshot(&mut self) {
        let unevaluated = &self.coordinator.unevaluated;
        if N::SIMULATED || unevaluated.load(Ordering::Acquire) < self.snapshots.unevaluated {
            unevaluated.fetch_add(1, Ordering::AcqRel);
            let part = self.report(None).await;
            (self.supervisor)(ShardEvent::Snapshot { shard: self.nodes.shard, part });
        }
    }

    /// The simulator skips no snapshot, and stops at the very one that meets a target.
    #[inline]
    pub(super) fn awaits_evaluation(&self) -> bool {
        let unevaluated = || self.coordinator.unevaluated.load(Ordering::Acquire);
        // An evaluation sends its commands before it is counted as done.
        N::SIMULATED
            && self.drain.is_training()
            && (unevaluated() > self.snapshots.unevaluated || !self.inbox.is_empty())
    }

    pub(super) async fn report(&mut self, only: Option<NodeId>) -> ShardReport {
        match only {
            Some(node) => self.nodes.tell(node, Event::Report),
            None => self.nodes.tell_all(|| Event::Report),
        }
        self.await_nodes().await;
        // Other workers can change a node that is at rest, and a trace must not end before that.
        self.environment.flush_journal(1);
        let mut effects = self.effects();
        ShardReport {
            reports: std::mem::take(&mut effects.outbox.reports),
            waits: effects.totals.waits.clone(),
            slot: self.timeline.slot,
            taken: Instant::now(),
        }
    }
}
