//! How many bytes may be on their way to one worker. It has no clock or socket of its own.
//!
//! A server relays without slowing the sender, and drops a receiver that falls behind. So the
//! receiver acks what arrives, and the window is what the link carries within a target delay. That
//! also bounds the time for which a heartbeat waits behind models.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const INITIAL: u64 = 16 << 10;

/// The smallest window. Each adjustment also adds it, which evens out senders that share a link.
const STEP: u64 = 4 << 10;

/// Fragments and acks in a full window, so that the link stays busy while an ack returns.
const PARTS: u64 = 4;

/// The longest time for which sent bytes go without a request for an ack.
const ACK_DELAY: Duration = Duration::from_millis(50);

/// Positions count the bytes that were ever sent.
pub(super) struct Window {
    size: u64,
    largest: u64,
    target: Duration,
    sent: u64,
    acked: u64,
    /// The position and the time of the last request for an ack.
    requested: (u64, Instant),
    /// When the first byte after that request was sent.
    unrequested_since: Option<Instant>,
    samples: VecDeque<Sample>,
}

/// A request for an ack, whose round trip measures the link.
struct Sample {
    position: u64,
    sent_at: Instant,
    in_flight: u64,
}

impl Window {
    pub fn new(largest: u64, target: Duration, now: Instant) -> Self {
        Self {
            size: INITIAL.min(largest),
            largest,
            target,
            sent: 0,
            acked: 0,
            requested: (0, now),
            unrequested_since: None,
            samples: VecDeque::new(),
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn position(&self) -> u64 {
        self.sent
    }

    /// The length of the next fragment, if there is room for one.
    pub fn room(&self) -> Option<usize> {
        let part = self.size / PARTS;
        (self.sent - self.acked + part <= self.size).then_some(part as usize)
    }

    /// Counts a fragment, or with length zero a probe, and returns whether it should ask for an ack.
    pub fn send(&mut self, length: usize, now: Instant) -> bool {
        self.sent += length as u64;
        let (since, unrequested) =
            (*self.unrequested_since.get_or_insert(now), self.sent - self.requested.0);
        if length > 0 && unrequested < self.size / PARTS && now - since < ACK_DELAY {
            return false;
        }
        if unrequested > 0 {
            let in_flight = self.sent - self.acked;
            self.samples.push_back(Sample { position: self.sent, sent_at: now, in_flight });
        }
        (self.requested, self.unrequested_since) = ((self.sent, now), None);
        true
    }

    /// When to ask again. Only an ack frees room, since silence may be a slow link and no loss.
    pub fn probe_due(&self) -> Option<Instant> {
        let due = self.unrequested_since.map(|since| since + ACK_DELAY);
        (self.sent > self.acked).then(|| due.unwrap_or(self.requested.1 + self.target))
    }

    /// All up to `position` has arrived, or never will.
    pub fn ack(&mut self, position: u64, now: Instant) {
        self.acked = self.acked.max(position.min(self.sent));
        let answered = self.samples.partition_point(|sample| sample.position <= self.acked);
        let Some(sample) = self.samples.drain(..answered).next_back() else { return };
        let delay = (now - sample.sent_at).max(Duration::from_micros(1));
        let carried = sample.in_flight as f64 * self.target.div_duration_f64(delay);
        let fitting = (carried as u64).saturating_add(STEP);
        let size = if delay > self.target {
            fitting.clamp(self.size / 2, self.size + STEP)
        } else {
            // A burst says little about the lasting rate, so growth has to prove itself.
            fitting.min(2 * sample.in_flight).max(self.size)
        };
        self.size = size.max(STEP).min(self.largest);
    }

    /// What was measured was of another connection.
    pub fn restart(&mut self) {
        self.size = INITIAL.min(self.largest);
        self.samples.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TARGET: Duration = Duration::from_millis(500);
    const LARGEST: u64 = 16 << 20;

    /// Sends all it can for 20 s over a link of `rate` bytes a second with a 10 ms round trip.
    /// Returns the share of the rate that it used, and the longest wait in the link's queue.
    fn saturate(rate: f64) -> (f64, Duration) {
        let start = Instant::now();
        let (mut window, mut acks) = (Window::new(LARGEST, TARGET, start), VecDeque::new());
        let (mut free_at, mut longest) = (start, Duration::ZERO);
        for now in (0..20_000).map(|millis| start + Duration::from_millis(millis)) {
            while let Some(&(_, position)) = acks.front().filter(|&&(at, _)| at <= now) {
                window.ack(position, now);
                acks.pop_front();
            }
            while let Some(length) = window.room() {
                free_at = free_at.max(now) + Duration::from_secs_f64(length as f64 / rate);
                longest = longest.max(free_at - now);
                if window.send(length, now) {
                    acks.push_back((free_at + Duration::from_millis(10), window.position()));
                }
            }
            assert!(window.sent - window.acked <= LARGEST);
        }
        (window.acked as f64 / 20.0 / rate, longest)
    }

    #[test]
    fn any_link_is_kept_full_with_a_short_queue() {
        for rate in [3e4, 1.25e6, 1e8, 1e9] {
            let (used, longest) = saturate(rate);
            assert!(used > 0.95 && longest < 3 * TARGET / 2, "{rate}: {used}, {longest:?}");
        }
    }

    #[test]
    fn silence_frees_no_room_and_the_ack_of_a_probe_does() {
        let mut now = Instant::now();
        let mut window = Window::new(LARGEST, TARGET, now);
        while let Some(length) = window.room() {
            window.send(length, now);
        }
        for _ in 0..100 {
            now = window.probe_due().unwrap();
            assert!(window.send(0, now) && window.room().is_none());
        }
        window.ack(INITIAL, now);
        assert!(window.room().is_some() && window.probe_due().is_none());
    }
}
