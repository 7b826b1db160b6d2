//! Carries letters: within the shard at once, and to other shards in batches.

use super::Shard;
use crate::driver::agenda::Item;
use crate::driver::{Cells, Mail, Tiding};
use crate::node::{Event, Letter, Notice};
use crate::trace::Entry;

/// Updates that a shard gathers before it sends them to the trace.
const JOURNAL_BATCH: usize = 1024;

impl<C: Cells> Shard<C> {
    /// Runs the nodes, and delivers what they send, until none has anything left to handle.
    #[inline]
    pub(super) fn settle(&mut self) {
        let mut wave = std::mem::take(&mut self.wave);
        loop {
            self.cells.run();
            std::mem::swap(&mut wave, &mut self.effects().letters);
            if wave.is_empty() {
                break;
            }
            self.timeline.hops += 1;
            self.stamp_time();
            for letter in wave.drain(..) {
                let shard = self.directory[letter.to as usize].shard as usize;
                if shard == self.index {
                    self.deliver(letter);
                } else if let Some(outbox) = self.outboxes.get_mut(shard) {
                    outbox.push(letter);
                    self.has_outgoing = true;
                }
            }
        }
        self.wave = wave;
        self.take_requests();
    }

    #[inline]
    pub(super) fn deliver(&mut self, letter: Letter) {
        match &self.injector {
            None => {
                self.tell(letter.to, Event::Packet { from: letter.from, packet: letter.packet })
            }
            Some(injector) => {
                let now = self.habitat.effects.borrow().now;
                injector.carry(
                    letter,
                    now,
                    &mut self.timeline.fault_draws,
                    &mut self.timeline.agenda,
                );
            }
        }
    }

    #[inline]
    fn take_requests(&mut self) {
        let (effects, timeline) = (&mut *self.habitat.effects.borrow_mut(), &mut self.timeline);
        for (node, drawn) in effects.countdowns.drain(..) {
            let slots =
                self.injector.as_ref().map_or(drawn, |injector| injector.stretch(node, drawn));
            timeline.wheel.insert(node, timeline.slot, slots);
        }
        if effects.alarms.is_empty() && effects.parked.is_empty() && effects.notices.is_empty() {
            return;
        }
        timeline.parked.append(&mut effects.parked);
        effects
            .alarms
            .drain(..)
            .for_each(|(node, tick)| timeline.agenda.insert(tick, Item::Alarm(node)));
        for notice in effects.notices.drain(..) {
            match notice {
                Notice::Crashed { node, doom } => {
                    log::debug!("node {node} crashed in slot {}", timeline.slot);
                    if let Some(injector) = &self.injector {
                        injector.crashed(
                            node,
                            doom,
                            effects.now,
                            &mut timeline.fault_draws,
                            &mut timeline.agenda,
                        );
                    }
                }
                Notice::Diverged(node) => {
                    (self.supervisor)(Tiding::Diverged(node));
                    self.gate.close();
                }
                Notice::Failed { node, cause } => (self.supervisor)(Tiding::Failed { node, cause }),
            }
        }
    }

    #[inline]
    pub(super) fn send_outgoing(&mut self) {
        if self.journal.is_some() {
            self.send_journal(if self.has_outgoing { 1 } else { JOURNAL_BATCH });
        }
        if std::mem::take(&mut self.has_outgoing) {
            let local = self.outboxes.iter_mut().take(self.gate.shards()).enumerate();
            for (shard, outbox) in local.filter(|(_, outbox)| !outbox.is_empty()) {
                self.gate.send(shard, Mail::Letters(std::mem::take(outbox)));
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
