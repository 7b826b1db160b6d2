//! What a shard does only when other workers host part of the network.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::idle::POLL;
use super::{Phase, Shard};
use crate::engine::{Command, Export, Nodes, Remote};
use crate::node::{Envelope, Packet};
use crate::protocol::Message;

/// A message through the server costs as much as many updates, so some envelopes wait for company.
/// Requests do while the shard has other work, since their leaders hold no lock yet. Bare
/// acknowledgements always do, since only a far longer timeout needs them.
const REQUEST_DELAY: Duration = Duration::from_millis(2);
const ACKNOWLEDGEMENT_DELAY: Duration = Duration::from_millis(5);

/// Whatever a waiting shard needs wakes it, so this only bounds the cost of a wake-up gone astray.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Abroad {
    next_pulse: u64,
    /// Since when envelopes of each [`Urgency`] have been held back.
    held_since: [Option<Instant>; 3],
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Acknowledgement,
    Request,
    /// A lock is held for as long as it takes.
    Answer,
}

impl<C: Nodes> Shard<C> {
    /// Hands over the envelopes for other workers, and the news of this shard's progress.
    pub(super) fn export(&mut self, remote: &Remote, busy: bool) {
        remote.completed[self.index].store(self.effects().totals.completed, Ordering::Relaxed);
        let pulse = self.timeline.slot >= self.abroad.next_pulse;
        let (now, may_hold) =
            (Instant::now(), self.phase == Phase::Training && !pulse && !self.clock.paced);
        let delays = [ACKNOWLEDGEMENT_DELAY, REQUEST_DELAY * u32::from(busy), Duration::ZERO];
        let before = std::mem::take(&mut self.abroad.held_since);
        let outboxes = self.outboxes[self.coordinator.shards()..].iter_mut().enumerate();
        for (worker, outbox) in outboxes.filter(|(_, outbox)| !outbox.is_empty()) {
            let kind = outbox.iter().map(urgency).max().unwrap_or(Urgency::Answer) as usize;
            let since = before[kind].unwrap_or(now);
            if may_hold && now - since < delays[kind] {
                self.abroad.held_since[kind] = Some(since);
            } else {
                (remote.export)(Export::Envelopes(worker, std::mem::take(outbox)));
            }
        }
        if pulse {
            self.abroad.next_pulse = self.timeline.slot.saturating_add(remote.clock_interval);
            (remote.export)(Export::Clock);
        }
        // A message passes through several threads, and none should wait out this one's time slice.
        std::thread::yield_now();
    }

    /// Sleeps at once instead of spinning, since the answer may need this core to get here.
    pub(super) fn await_mail(&self) -> Option<Command> {
        let now = self.effects().time.tick;
        let timer =
            self.timeline.agenda.next().map(|tick| self.clock.length_of(tick.saturating_sub(now)));
        let held = self.abroad.held_since[Urgency::Acknowledgement as usize]
            .map(|since| ACKNOWLEDGEMENT_DELAY.saturating_sub(since.elapsed()));
        let mut wait = timer.into_iter().chain(held).fold(LONGEST_SLEEP, Duration::min);
        if self.phase == Phase::Training {
            if self.clock.paced {
                let wake = self.timeline.wheel.next(self.timeline.slot);
                wait = wake.map_or(wait, |slot| wait.min(self.clock.until(slot).max(POLL)));
            } else if self.coordinator.shards() > 1 {
                wait = wait.min(POLL);
            }
        }
        self.inbox.recv_timeout(wait).ok()
    }
}

fn urgency(envelope: &Envelope) -> Urgency {
    match &envelope.packet {
        Packet::Framed(stamped) => match stamped.frame.body {
            None => Urgency::Acknowledgement,
            Some((_, Message::Lock { .. })) => Urgency::Request,
            Some(_) => Urgency::Answer,
        },
        Packet::Bare(_) => Urgency::Request,
    }
}
