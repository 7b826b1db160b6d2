//! The messages that wait for one other worker, cut into fragments as the window allows.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::window::Window;
use super::wire::{Fragment, Origin, holds_envelopes};

/// A server drops a subscriber that is 64 MiB behind, so the others together keep no more than
/// half of that on its way to one worker.
const IN_FLIGHT: u64 = 32 << 20;

/// The share of `cluster.timeout` that a message may spend in the link's queues, and its upper
/// limit, which is well below the time that a server gives a write.
const DELAYS_PER_TIMEOUT: u32 = 4;
const LONGEST_DELAY: Duration = Duration::from_secs(1);

/// The clock is held while more than this many windows, and this many bytes, wait in an outbox.
const BACKLOG_WINDOWS: u64 = 4;
const BACKLOG_BYTES: u64 = 256 << 10;

/// What has become of one message. Clones share it.
#[derive(Clone)]
pub(super) struct Delivery {
    queued: Instant,
    /// When it was known to have arrived or to be lost.
    settled: Arc<OnceLock<Instant>>,
}

impl Delivery {
    pub fn new() -> Self {
        Self { queued: Instant::now(), settled: Arc::default() }
    }

    /// Whether a reply should have come by now, given `delay` to make one. The way back is taken to
    /// be up to twice as slow as the way there was.
    pub fn is_overdue(&self, delay: Duration) -> bool {
        self.settled.get().is_some_and(|&at| at.elapsed() >= delay + 2 * (at - self.queued))
    }

    fn settle(&self, at: Instant) {
        self.settled.get_or_init(|| at);
    }

    fn lose(&self) {
        self.settle(self.queued);
    }
}

/// How the other worker stands.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// It is absent, or the server is. A reply may still be for a process that is not counted in yet.
    Silent,
    /// It is there, but no envelopes pass between the two.
    Detached,
    Open,
}

pub(super) struct Outbox {
    queue: VecDeque<(Bytes, Delivery)>,
    /// The length of all that is queued, and of the part of the first message that has been sent.
    queued: u64,
    started: usize,
    /// Messages that were sent whole, by the position of their end.
    unacked: VecDeque<(u64, Delivery)>,
    window: Window,
    reach: Reach,
    timeout: Duration,
}

impl Outbox {
    pub fn new(workers: u32, timeout: Duration) -> Self {
        let (largest, delay) = (
            IN_FLIGHT / u64::from(workers - 1).max(1),
            (timeout / DELAYS_PER_TIMEOUT).min(LONGEST_DELAY),
        );
        let window = Window::new(largest, delay, Instant::now());
        let (queue, queued, started, unacked) = Default::default();
        Self { queue, queued, started, unacked, window, reach: Reach::Silent, timeout }
    }

    pub fn push(&mut self, message: Bytes, delivery: Delivery) {
        self.queued += message.len() as u64;
        self.queue.push_back((message, delivery));
    }

    pub fn is_backed_up(&self) -> bool {
        self.reach == Reach::Open
            && self.queued > BACKLOG_BYTES.max(BACKLOG_WINDOWS * self.window.size())
    }

    /// Returns whether that is a change.
    pub fn set_reach(&mut self, reach: Reach) -> bool {
        let changed = std::mem::replace(&mut self.reach, reach) != reach;
        if changed && reach == Reach::Silent {
            self.unacked.drain(..).for_each(|(_, delivery)| delivery.lose());
            self.window.restart();
        }
        changed
    }

    pub fn ack(&mut self, position: u64, now: Instant) {
        self.window.ack(position, now);
        let arrived = self.unacked.partition_point(|&(end, _)| end <= position);
        self.unacked.drain(..arrived).for_each(|(_, delivery)| delivery.settle(now));
    }

    /// The next NATS message, with at most `longest` bytes after its header, if one may go now.
    pub fn next(&mut self, origin: Origin, longest: usize, now: Instant) -> Option<Vec<u8>> {
        self.drop_hopeless(now);
        let (message, start, end) = match self.queue.front().zip(self.window.room()) {
            Some(((message, _), room)) => {
                (message.clone(), self.started, message.len().min(self.started + room.min(longest)))
            }
            None if self.probe_due().is_some_and(|due| due <= now) => (Bytes::new(), 0, 0),
            None => return None,
        };
        let wants_ack = self.window.send(end - start, now);
        let (position, total) = (self.window.position(), message.len() as u64);
        if end > start {
            self.started = end;
            if end == message.len() {
                let sent = self.pop().map(|delivery| (position, delivery));
                self.unacked.extend(sent);
            }
        }
        let bytes = &message[start..end];
        Some(Fragment { origin, wants_ack, position, start: start as u64, total, bytes }.encode())
    }

    /// When [`next`](Self::next) will have something even if nothing else happens.
    pub fn probe_due(&self) -> Option<Instant> {
        self.window.probe_due().filter(|_| self.reach != Reach::Silent || !self.queue.is_empty())
    }

    /// Links repeat their envelopes, and askers their requests.
    fn drop_hopeless(&mut self, now: Instant) {
        while let Some((message, delivery)) = self.queue.front()
            && self.reach != Reach::Open
            && (holds_envelopes(message)
                || self.reach == Reach::Silent
                    && self.window.room().is_none()
                    && now - delivery.queued > self.timeout)
        {
            self.pop().iter().for_each(Delivery::lose);
        }
    }

    fn pop(&mut self) -> Option<Delivery> {
        let (message, delivery) = self.queue.pop_front()?;
        (self.queued, self.started) = (self.queued - message.len() as u64, 0);
        Some(delivery)
    }
}
