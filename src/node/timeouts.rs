//! How long to wait for a peer on a lossy link: timeouts that follow its measured round trip, and
//! a lease that ends after a fixed number of them.

use meshgrad_protocol::NodeId;

use super::Effects;

/// Unanswered tries that end a lease. At 20% loss each way, a live peer misses this many in a row
/// about once in ten million.
const LEASE_TRIES: u32 = 16;

/// Timeouts double every second try, up to these multiples. A link that was never measured may
/// be far slower than the first guess, so it backs off further.
const BACKOFF: u64 = 8;
const UNMEASURED_BACKOFF: u64 = 64;

/// A peer that has acknowledged everything is pinged this many timeouts later, if still awaited.
const PING_AFTER: u64 = 4;

/// A peer lags when its round trip exceeds this multiple of the best one's, plus the slack.
const LAG_FACTOR: f32 = 3.0;
const LAG_SLACK: f32 = 8.0;

#[derive(Default)]
pub(super) struct Timeouts {
    /// Sorted by peer.
    pub timers: Vec<Timer>,
    /// The earliest alarm asked of the shard and still to come.
    pub alarm: Option<u64>,
}

pub(super) struct Timer {
    pub peer: NodeId,
    /// The smoothed round trip and its mean deviation, as TCP keeps them.
    pub round_trip: Option<(f32, f32)>,
    pub tries: u32,
    pub deadline: Option<u64>,
}

impl Timer {
    fn timeout(&self, shortest: u64) -> u64 {
        let (base, backoff) = match self.round_trip {
            Some((mean, deviation)) => ((mean + 4.0 * deviation) as u64 + 1, BACKOFF),
            None => (0, UNMEASURED_BACKOFF),
        };
        base.max(shortest).saturating_mul(backoff.min(1 << (self.tries / 2)))
    }
}

impl Timeouts {
    pub fn measure(&mut self, peer: NodeId, round_trip: u64) {
        let (timer, sample) = (self.timer(peer), round_trip as f32);
        timer.round_trip =
            Some(timer.round_trip.map_or((sample, sample / 2.0), |(mean, deviation)| {
                (
                    mean + (sample - mean) / 8.0,
                    deviation + ((sample - mean).abs() - deviation) / 4.0,
                )
            }));
    }

    /// A message went to `peer`: makes sure that a timer runs for it.
    pub fn watch(&mut self, peer: NodeId, id: NodeId, effects: &mut Effects) {
        let timer = self.timer(peer);
        let deadline =
            effects.time.tick.saturating_add(timer.timeout(effects.routes.shortest_timeout));
        timer.deadline = Some(timer.deadline.map_or(deadline, |set| set.min(deadline)));
        self.ask_alarm(deadline, id, effects);
    }

    /// `peer` acknowledged something, which renews its lease.
    pub fn renew(&mut self, peer: NodeId, flushed: bool, id: NodeId, effects: &mut Effects) {
        let timer = self.timer(peer);
        timer.tries = 0;
        let wait = timer.timeout(effects.routes.shortest_timeout).saturating_mul(if flushed {
            PING_AFTER
        } else {
            1
        });
        let deadline = effects.time.tick.saturating_add(wait);
        timer.deadline = Some(deadline);
        self.ask_alarm(deadline, id, effects);
    }

    /// Stops the timers that have run out, and returns their peers.
    pub fn expired(&mut self, id: NodeId, effects: &mut Effects) -> Vec<NodeId> {
        let now = effects.time.tick;
        self.alarm.take_if(|alarm| *alarm <= now);
        let expired = self
            .timers
            .iter_mut()
            .filter_map(|timer| timer.deadline.take_if(|at| *at <= now).map(|_| timer.peer));
        let expired = expired.collect();
        if let Some(next) = self.timers.iter().filter_map(|timer| timer.deadline).min() {
            self.ask_alarm(next, id, effects);
        }
        expired
    }

    /// Counts one more try, and returns whether the lease still holds.
    pub fn retry(&mut self, peer: NodeId, id: NodeId, effects: &mut Effects) -> bool {
        let timer = self.timer(peer);
        let leased = timer.tries < LEASE_TRIES;
        timer.tries = (timer.tries + 1).min(LEASE_TRIES);
        self.watch(peer, id, effects);
        leased
    }

    /// Stops every timer, but keeps the round trips and the unanswered tries. A node that crashes
    /// more often than a lease lasts would otherwise never learn to go on without a dead neighbor.
    pub fn crash(&mut self) {
        self.alarm = None;
        self.timers.iter_mut().for_each(|timer| timer.deadline = None);
    }

    /// The peers that answer much more slowly than the quickest one.
    #[inline]
    pub fn laggards(&self) -> Vec<NodeId> {
        if self.timers.is_empty() {
            return Vec::new();
        }
        let measured =
            || self.timers.iter().filter_map(|timer| Some((timer.peer, timer.round_trip?.0)));
        let best = measured().map(|(_, round_trip)| round_trip).fold(f32::INFINITY, f32::min);
        measured()
            .filter(|&(_, round_trip)| round_trip > LAG_FACTOR * best + LAG_SLACK)
            .map(|(peer, _)| peer)
            .collect()
    }

    fn ask_alarm(&mut self, at: u64, id: NodeId, effects: &mut Effects) {
        if self.alarm.is_none_or(|alarm| at < alarm) {
            self.alarm = Some(at);
            effects.outbox.alarms.push((id, at));
        }
    }

    fn timer(&mut self, peer: NodeId) -> &mut Timer {
        let at = self.timers.binary_search_by_key(&peer, |timer| timer.peer).unwrap_or_else(|at| {
            self.timers.insert(at, Timer { peer, round_trip: None, tries: 0, deadline: None });
            at
        });
        &mut self.timers[at]
    }
}
