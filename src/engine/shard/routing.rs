//! Routes what nodes put in the outbox: envelopes to their receivers, one hop at a time, and countdowns
//! and alarms to the timeline.

use super::uplink::Uplink;
use super::{Nodes, Shard};
use crate::engine::coordinator::Standing;
use crate::engine::event_queue::Timed;
use crate::engine::{Command, Coordinator, ShardEvent};
use crate::node::{Effects, Envelope, Notice, Totals};

/// Updates that a shard gathers before it sends them to the trace.
const JOURNAL_BATCH: usize = 1024;

pub(super) struct Router {
    /// Envelopes for each shard, and then for each worker.
    batches: Vec<Vec<Envelope>>,
    has_outgoing: bool,
    pub uplink: Option<Uplink>,
}

impl Router {
    pub fn new(coordinator: &Coordinator) -> Self {
        let workers = coordinator.remote.as_ref().map_or(0, |remote| remote.workers);
        let batches = vec![Vec::new(); coordinator.shards() + workers];
        let uplink = coordinator.remote.clone().map(Uplink::new);
        Self { batches, has_outgoing: false, uplink }
    }

    #[inline]
    fn add(&mut self, shard: usize, envelope: Envelope) {
        if let Some(batch) = self.batches.get_mut(shard) {
            batch.push(envelope);
            self.has_outgoing = true;
        }
    }
}

impl<N: Nodes> Shard<N> {
    /// Delivers what the nodes have sent, and what they send in turn, until there is no more.
    #[inline(never)]
    pub(super) fn settle(&mut self) {
        let has_other_shards = self.coordinator.shards() > 1;
        let mut cold = true;
        while !self.effects().outbox.envelopes.is_empty() {
            if has_other_shards {
                self.send_ahead();
            }
            let mut effects = self.environment.effects.borrow_mut();
            let sent = &mut effects.outbox.envelopes;
            // Later hops go to nodes that were just visited.
            if std::mem::take(&mut cold) {
                self.nodes.prefetch(sent.iter().map(|envelope| envelope.to));
            }
            let count = sent.len();
            std::mem::swap(sent, &mut self.nodes.by_index.arriving());
            drop(effects);
            self.timeline.hops += 1;
            self.stamp_time();
            for at in 0..count {
                let to = self.nodes.by_index.arriving()[at].to;
                match self.nodes.index(to) {
                    Some(index) if self.injector.is_none() => {
                        self.nodes.by_index.deliver(index, at)
                    }
                    _ => {
                        let envelope = self.nodes.by_index.arriving()[at].take();
                        self.divert(envelope);
                    }
                }
            }
            self.nodes.by_index.arriving().drain(..).for_each(Envelope::discard);
        }
        self.take_requests();
    }

    /// Sends the outbox's envelopes for other shards now, so that those need not wait for the work
    /// that the rest causes here.
    #[inline(never)]
    fn send_ahead(&mut self) {
        let mut effects = self.environment.effects.borrow_mut();
        let shard_of =
            |envelope: &Envelope| self.nodes.directory[envelope.to as usize].shard as usize;
        let is_far = |envelope: &mut Envelope| shard_of(envelope) != self.nodes.shard;
        for envelope in effects.outbox.envelopes.extract_if(.., is_far) {
            self.router.add(shard_of(&envelope), envelope);
        }
        drop(effects);
        self.send_to_shards();
    }

    /// Hands over an envelope that has met its faults.
    pub(super) fn deliver(&mut self, envelope: Envelope) {
        if let Some(index) = self.nodes.index(envelope.to) {
            self.nodes.by_index.arriving().push(envelope);
            self.nodes.by_index.deliver(index, 0);
            self.nodes.by_index.arriving().clear();
        }
    }

    /// Takes an envelope that is for another shard, or that faults get a say in.
    #[inline(never)]
    fn divert(&mut self, envelope: Envelope) {
        let shard = self.nodes.directory[envelope.to as usize].shard as usize;
        if let Some(injector) = self.injector.as_ref().filter(|_| shard == self.nodes.shard) {
            let now = self.environment.effects.borrow().time.tick;
            injector.carry(envelope, now, &mut self.timeline);
        } else {
            self.router.add(shard, envelope);
        }
    }

    #[inline]
    fn take_requests(&mut self) {
        let Self { timeline, injector, .. } = self;
        let mut effects = self.environment.effects.borrow_mut();
        let Effects { outbox, time, .. } = &mut *effects;
        for (node, drawn) in outbox.countdowns.drain(..) {
            let slots = injector.as_ref().map_or(drawn, |injector| injector.stretch(node, drawn));
            timeline.wheel.insert(node, timeline.slot, slots);
        }
        if outbox.alarms.is_empty() && outbox.parked.is_empty() && outbox.notices.is_empty() {
            return;
        }
        timeline.parked.append(&mut outbox.parked);
        for (node, tick) in outbox.alarms.drain(..) {
            timeline.events.insert(tick, Timed::Alarm(node));
        }
        let mut changed = false;
        for notice in outbox.notices.drain(..) {
            match notice {
                Notice::Standing => changed = true,
                Notice::Crashed { node, plan } => {
                    log::debug!("node {node} crashed in slot {}", timeline.slot);
                    injector.iter().for_each(|it| it.crashed(node, plan, time.tick, timeline));
                }
                Notice::Diverged(node) => {
                    (self.supervisor)(ShardEvent::Diverged(node));
                    self.coordinator.close();
                }
                Notice::Failed { node, cause } => {
                    (self.supervisor)(ShardEvent::Failed { node, cause })
                }
            }
        }
        drop(effects);
        if changed {
            self.post_standing();
        }
    }

    /// Ends the phase if every node that is up has got the verdict to end the run.
    pub(super) fn post_standing(&self) {
        let Totals { nodes, down, finished, .. } = self.effects().totals;
        let standing = match nodes - down {
            0 => Standing::Empty,
            up if up == finished => Standing::Finished,
            _ => Standing::Training,
        };
        self.coordinator.set_standing(self.nodes.shard, standing);
        if self.drain.is_training() && self.coordinator.has_finished() {
            self.coordinator.close();
        }
    }

    /// Ends a turn, which was `busy` if anything moved in it.
    #[inline]
    pub(super) fn send_outgoing(&mut self, busy: bool) {
        self.send_to_shards();
        if let Some(uplink) = &mut self.router.uplink {
            let completed = self.environment.effects.borrow().totals.completed;
            let batches = &mut self.router.batches[self.coordinator.shards()..];
            let may_hold = self.drain.is_training() && !self.clock.paced;
            uplink.report(self.nodes.shard, completed);
            uplink.export(batches, self.timeline.slot, may_hold, busy);
        }
    }

    #[inline]
    pub(super) fn send_to_shards(&mut self) {
        let has_outgoing = std::mem::take(&mut self.router.has_outgoing);
        // The receivers' updates may depend on this shard's, so those must be recorded first.
        self.environment.flush_journal(if has_outgoing { 1 } else { JOURNAL_BATCH });
        if has_outgoing {
            let batches = self.router.batches[..self.coordinator.shards()].iter_mut().enumerate();
            for (shard, batch) in batches.filter(|(_, batch)| !batch.is_empty()) {
                self.coordinator.send(shard, Command::Envelopes(std::mem::take(batch)));
            }
        }
    }
}
