//! Carries out what arrives in a shard's inbox, and sends its parts of snapshots.

use std::sync::atomic::Ordering;

use crossbeam_channel::Sender;

use super::{Phase, Shard};
use crate::engine::{Command, MembershipChange, Nodes, SavedShard, ShardEvent, ShardReport};
use crate::node::Event;
use crate::protocol::NodeId;

impl<C: Nodes> Shard<C> {
    // A reply is lost only when the supervisor has stopped waiting for it.
    pub(super) fn open_mail(&mut self, mail: Command) {
        match mail {
            Command::Envelopes(mut envelopes) => {
                self.effects().outbox.envelopes.append(&mut envelopes);
                self.settle();
            }
            Command::Tell(node, event) => {
                self.tell(node, event);
                self.settle();
            }
            Command::Adjust(adjustment) => {
                self.tell_all(|| Event::Adjust(adjustment.clone()));
                self.settle();
            }
            Command::Open => self.open(),
            Command::Report(only, reply) => drop(reply.send(self.part(only))),
            Command::Save(reply)
                if matches!(self.phase, Phase::Training | Phase::AtRest) && !self.is_closing() =>
            {
                self.save(&reply)
            }
            Command::Save(reply) => self.pending_save = Some(reply),
            Command::ChangeMembership(reshape, reply) => {
                self.reshape(*reshape);
                let _ = reply.send(());
            }
            Command::Poll | Command::Exit => {}
        }
    }

    fn is_closing(&self) -> bool {
        self.phase == Phase::Training && self.coordinator.budget.is_closed()
    }

    #[inline]
    pub(super) fn is_snapshot_due(&self) -> bool {
        self.timeline.next_snapshot.is_some_and(|next| self.effects().budget.begun() >= next)
    }

    #[inline]
    pub(super) fn snapshot_if_due(&mut self) {
        let Some(every) = self.snapshots.every.filter(|_| self.phase == Phase::Training) else {
            return;
        };
        let due = self.is_snapshot_due();
        if due || self.timeline.next_snapshot.is_none() {
            let begun = self.effects().budget.begun();
            self.timeline.next_snapshot = Some((begun / every + 1).saturating_mul(every));
        }
        if !due {
            return;
        }
        if C::SIMULATED
            || self.coordinator.unevaluated.load(Ordering::Acquire) < self.snapshots.unevaluated
        {
            self.coordinator.unevaluated.fetch_add(1, Ordering::AcqRel);
            let part = self.part(None);
            (self.supervisor)(ShardEvent::Snapshot { shard: self.index, part });
        }
    }

    fn part(&mut self, only: Option<NodeId>) -> ShardReport {
        match only {
            Some(node) => self.tell(node, Event::Report),
            None => self.tell_all(|| Event::Report),
        }
        // Other workers can change a node that is at rest, and a trace must not end before that.
        self.send_journal(1);
        let mut effects = self.effects();
        ShardReport {
            reports: std::mem::take(&mut effects.outbox.reports),
            waits: effects.totals.waits.clone(),
            slot: self.timeline.slot,
            taken: std::time::Instant::now(),
        }
    }

    pub(super) fn save(&mut self, reply: &Sender<SavedShard>) {
        self.tell_all(|| Event::Save);
        let missed =
            self.coordinator.remote.as_ref().map(|remote| remote.missed.load(Ordering::Relaxed));
        let mut effects = self.effects();
        let _ = reply.send(SavedShard {
            nodes: std::mem::take(&mut effects.outbox.saved),
            timeline: crate::stored::encode(&self.timeline.save(&self.environment.problem.codec)),
            at_rest: self.phase == Phase::AtRest,
            slot: self.timeline.slot + missed.unwrap_or(0),
            completed: effects.totals.completed,
            leading: effects.totals.leading.into(),
            waits: effects.totals.waits.clone(),
        });
    }

    fn reshape(&mut self, MembershipChange { directory, joining, leaving }: MembershipChange) {
        for &node in &leaving {
            let place = self.directory[node as usize];
            if place.shard == self.index as u32 {
                self.tell(node, Event::Retire);
                self.cells.remove(place.index);
            }
        }
        self.effects().routes.directory = directory.clone();
        self.directory = directory;
        joining.into_iter().for_each(|node| self.admit(node, Some(Event::Start)));
        leaving.into_iter().for_each(|node| self.tell_all(|| Event::Departed(node)));
        self.settle();
        self.send_journal(1);
    }

    fn tell_all(&mut self, event: impl Fn() -> Event) {
        for node in 0..self.directory.len() as NodeId {
            self.tell(node, event());
        }
    }
}
