//! Carries envelopes: within the shard at once, and to other shards in batches.

use super::Shard;
use crate::engine::agenda::Item;
use crate::engine::{Command, Nodes, ShardEvent};
use crate::node::{Entry, Envelope, Notice};

/// Updates that a shard gathers before it sends them to the trace.
const JOURNAL_BATCH: usize = 1024;

impl<C: Nodes> Shard<C> {
    /// Delivers what the nodes have sent, and what they send in turn, until there is no more.
    #[inline(never)]
    pub(super) fn settle(&mut self) {
        let mut cold = true;
        while !self.effects().outbox.envelopes.is_empty() {
            let spare = std::mem::take(&mut self.wave);
            let mut wave = std::mem::replace(&mut self.effects().outbox.envelopes, spare);
            self.timeline.hops += 1;
            self.stamp_time();
            // Later waves go to nodes that were just visited.
            if std::mem::take(&mut cold) {
                self.warm(wave.iter().map(|envelope| envelope.to));
            }
            for envelope in &mut wave {
                let place = self.directory[envelope.to as usize];
                if place.shard as usize == self.index && self.injector.is_none() {
                    self.cells.deliver(place.index, envelope);
                } else {
                    self.divert(place.shard as usize, envelope.take());
                }
            }
            wave.clear();
            self.wave = wave;
        }
        self.take_requests();
    }

    /// Takes an envelope that is for another shard, or that faults get a say in.
    #[inline(never)]
    fn divert(&mut self, shard: usize, envelope: Envelope) {
        match (&self.injector, self.outboxes.get_mut(shard)) {
            (Some(injector), _) if shard == self.index => {
                let (now, timeline) =
                    (self.environment.effects.borrow().time.tick, &mut self.timeline);
                injector.carry(envelope, now, &mut timeline.fault_draws, &mut timeline.agenda);
            }
            (_, Some(outbox)) => {
                outbox.push(envelope);
                self.has_outgoing = true;
            }
            (_, None) => {}
        }
    }

    #[inline]
    fn take_requests(&mut self) {
        let (effects, timeline) = (&mut *self.environment.effects.borrow_mut(), &mut self.timeline);
        for (node, drawn) in effects.outbox.countdowns.drain(..) {
            let slots =
                self.injector.as_ref().map_or(drawn, |injector| injector.stretch(node, drawn));
            timeline.wheel.insert(node, timeline.slot, slots);
        }
        if effects.outbox.alarms.is_empty()
            && effects.outbox.parked.is_empty()
            && effects.outbox.notices.is_empty()
        {
            return;
        }
        timeline.parked.append(&mut effects.outbox.parked);
        effects
            .outbox
            .alarms
            .drain(..)
            .for_each(|(node, tick)| timeline.agenda.insert(tick, Item::Alarm(node)));
        for notice in effects.outbox.notices.drain(..) {
            match notice {
                Notice::Crashed { node, plan } => {
                    log::debug!("node {node} crashed in slot {}", timeline.slot);
                    if let Some(injector) = &self.injector {
                        injector.crashed(
                            node,
                            plan,
                            effects.time.tick,
                            &mut timeline.fault_draws,
                            &mut timeline.agenda,
                        );
                    }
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
    }

    #[inline]
    pub(super) fn send_outgoing(&mut self) {
        if self.journal.is_some() {
            self.send_journal(if self.has_outgoing { 1 } else { JOURNAL_BATCH });
        }
        if std::mem::take(&mut self.has_outgoing) {
            let local = self.outboxes.iter_mut().take(self.coordinator.shards()).enumerate();
            for (shard, outbox) in local.filter(|(_, outbox)| !outbox.is_empty()) {
                self.coordinator.send(shard, Command::Envelopes(std::mem::take(outbox)));
            }
        }
    }

    /// Sends the recorded updates on, if there are `at_least` so many.
    pub(super) fn send_journal(&self, at_least: usize) {
        if let (Some(sink), Some(journal)) = (&self.journal, &mut self.effects().journal)
            && journal.len() >= at_least
        {
            // A recorder that has given up reports why when the run ends.
            let _ = sink.send(Entry::Updates(std::mem::take(journal)));
        }
    }
}
