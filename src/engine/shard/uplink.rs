//! A shard's way to the other workers of its network.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use meshgrad_protocol::Message;

use crate::engine::{Export, Remote};
use crate::node::{Envelope, Packet};

/// A message through the server costs as much as many updates, so some envelopes wait to be batched.
/// Requests do while the shard has other work, since their leaders hold no lock yet. Bare
/// acknowledgements always do, since only a far longer timeout needs them.
const REQUEST_DELAY: Duration = Duration::from_millis(2);
const ACKNOWLEDGEMENT_DELAY: Duration = Duration::from_millis(5);

/// Whatever a waiting shard needs wakes it, so this only bounds the cost of a lost wake-up.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

pub(super) struct Uplink {
    remote: Arc<Remote>,
    /// The slot from which the other workers are to be told the time again.
    next_clock: u64,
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

impl Uplink {
    pub fn new(remote: Arc<Remote>) -> Self {
        Self { remote, next_clock: 0, held_since: [None; 3] }
    }

    pub fn report(&self, shard: usize, completed: u64) {
        self.remote.completed[shard].store(completed, Ordering::Relaxed);
    }

    /// Hands over each worker's batch unless it may wait, and now and then the slot.
    pub fn export(&mut self, batches: &mut [Vec<Envelope>], slot: u64, may_hold: bool, busy: bool) {
        let (now, clock_is_due) = (Instant::now(), slot >= self.next_clock);
        let delays = [ACKNOWLEDGEMENT_DELAY, REQUEST_DELAY * u32::from(busy), Duration::ZERO];
        let before = std::mem::take(&mut self.held_since);
        for (worker, batch) in batches.iter_mut().enumerate() {
            let Some(kind) = batch.iter().map(urgency).max() else { continue };
            let since = before[kind as usize].unwrap_or(now);
            if may_hold && !clock_is_due && now - since < delays[kind as usize] {
                self.held_since[kind as usize] = Some(since);
            } else {
                (self.remote.export)(Export::Envelopes(worker, std::mem::take(batch)));
            }
        }
        if clock_is_due {
            self.next_clock = slot.saturating_add(self.remote.clock_interval);
            (self.remote.export)(Export::Clock);
        }
        // A message passes through several threads, and none should wait out this one's time slice.
        std::thread::yield_now();
    }

    /// How long the shard may sleep, for all that is held back here.
    pub fn longest_sleep(&self) -> Duration {
        let held = self.held_since[Urgency::Acknowledgement as usize];
        held.map_or(LONGEST_SLEEP, |since| ACKNOWLEDGEMENT_DELAY.saturating_sub(since.elapsed()))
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
