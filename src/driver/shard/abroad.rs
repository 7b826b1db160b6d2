//! What a shard does only when other workers host part of the network.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::idle::POLL;
use super::{Phase, Shard};
use crate::driver::{Border, Cells, Export, Mail};
use crate::node::{Effects, Letter, Packet};

/// Ticks for which bare acknowledgements wait for a letter to travel with. That saves one in four
/// of the network messages of an average, and nothing but a far longer timeout waits for them.
const ACKNOWLEDGEMENT_DELAY: u64 = 5;

/// Whatever a waiting shard needs wakes it, so this only bounds the cost of a wake-up gone astray.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Abroad {
    next_pulse: u64,
    /// The tick at which the acknowledgements that are held back must go.
    held_until: Option<u64>,
}

impl<C: Cells> Shard<C> {
    /// Hands over the letters for other workers, and the news of this shard's progress.
    pub(super) fn export(&mut self, border: &Border) {
        let Effects { now, completed, .. } = *self.effects();
        border.completed[self.index].store(completed, Ordering::Relaxed);
        let pulse = self.timeline.slot >= self.abroad.next_pulse;
        let may_hold = self.phase == Phase::Training
            && !(pulse || self.clock.paced)
            && self.abroad.held_until.is_none_or(|until| now < until);
        let mut holds = false;
        let outboxes = self.outboxes[self.gate.shards()..].iter_mut().enumerate();
        for (worker, outbox) in outboxes.filter(|(_, outbox)| !outbox.is_empty()) {
            if may_hold && outbox.iter().all(only_acknowledges) {
                holds = true;
            } else {
                (border.export)(Export::Letters(worker, std::mem::take(outbox)));
            }
        }
        self.abroad.held_until =
            holds.then(|| self.abroad.held_until.unwrap_or(now + ACKNOWLEDGEMENT_DELAY));
        if pulse {
            self.abroad.next_pulse = self.timeline.slot.saturating_add(border.pulse);
            (border.export)(Export::Pulse);
        }
    }

    /// Sleeps at once instead of spinning, since the answer may need this core to get here.
    pub(super) fn await_mail(&self) -> Option<Mail> {
        let now = self.effects().now;
        let timers = self.timeline.agenda.next().into_iter().chain(self.abroad.held_until);
        let mut wait = (timers.map(|tick| self.clock.length_of(tick.saturating_sub(now))))
            .fold(LONGEST_SLEEP, Duration::min);
        if self.phase == Phase::Training {
            if self.clock.paced {
                let wake = self.timeline.wheel.next(self.timeline.slot);
                wait = wake.map_or(wait, |slot| wait.min(self.clock.until(slot).max(POLL)));
            } else if self.gate.shards() > 1 {
                wait = wait.min(POLL);
            }
        }
        self.inbox.recv_timeout(wait).ok()
    }
}

fn only_acknowledges(letter: &Letter) -> bool {
    matches!(&letter.packet, Packet::Framed(stamped) if stamped.frame.body.is_none())
}
