//! The rules by which a shard's slot clock may advance.
//!
//! A thread that ran ahead would give its nodes more steps and pull the solution toward their
//! data, so no shard may lead the slowest by more than a window.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Coordinator, lockstep};
use crate::node::Problem;

/// The window holds about this many wakes of a shard, so that threads rarely wait for each other...
const WINDOW_WAKES: f64 = 8192.0;
/// ...but no more than this many wakes of one node, which is nothing to a whole run.
pub(crate) const WINDOW_WAKES_PER_NODE: f64 = 16.0;

/// With timeouts on the wall clock, a busy machine can leave a thread waiting this long.
const SCHEDULING_DELAY: Duration = Duration::from_millis(5);

/// What a message takes in the simulator, for the sake of lock waits; the slot clock ignores it.
const SIMULATED_HOP_NANOS: u64 = 1_000;

pub(super) struct Clock {
    window: u64,
    /// The last slot known to be within the window of every other shard.
    allowed: u64,
    /// Where several shards are in [`lockstep`], the slot of their shared clock.
    pub lockstep: Option<u64>,
    /// Slots follow the wall clock.
    pub paced: bool,
    /// Timeouts follow the wall clock.
    pub wall_ticks: bool,
    /// Timeouts follow the slot clock, which therefore must never stand still for a node.
    pub slot_ticks: bool,
    /// Whether the slot clock waits for nodes that are behind, and so keeps their shares equal.
    pub waits_for_backlog: bool,
    /// With other workers, the shortest timeout. Timeouts then run on through every pause.
    remote_timeout: Option<Duration>,
    tick: Duration,
    /// The tick that the wall clock showed at an instant.
    epoch: (u64, Instant),
    started: Instant,
}

impl Clock {
    pub fn new(
        problem: &Problem,
        coordinator: &Coordinator,
        faulty: bool,
        simulated: bool,
    ) -> Self {
        let (wake, shards) = (&problem.settings.wake, coordinator.shards());
        let remote_timeout = coordinator.remote.as_ref().map(|remote| remote.shortest_timeout);
        let paced = wake.slot.is_some() && !simulated;
        let wall_ticks = paced || remote_timeout.is_some();
        let wakes_per_node =
            (WINDOW_WAKES * shards as f64 / problem.nodes as f64).min(WINDOW_WAKES_PER_NODE);
        Self {
            window: ((wakes_per_node / wake.mean()) as u64).max(1),
            allowed: 0,
            lockstep: (faulty && !wall_ticks && shards > 1).then_some(0),
            paced,
            wall_ticks,
            slot_ticks: faulty && !wall_ticks,
            waits_for_backlog: !faulty || remote_timeout.is_some(),
            remote_timeout,
            tick: wake.slot_length(),
            epoch: (0, Instant::now()),
            started: Instant::now(),
        }
    }

    /// In ticks: a round trip between shards, and two to spare.
    pub fn shortest_timeout(&self) -> u64 {
        let delay = self.remote_timeout.unwrap_or(SCHEDULING_DELAY);
        match self.lockstep {
            Some(_) => 2 * lockstep::WINDOW + 2,
            None if self.wall_ticks => delay.div_duration_f64(self.tick) as u64 + 2,
            None => 2,
        }
    }

    /// How far toward `next` a shard that is in `slot` may go.
    #[inline]
    pub fn reachable(&mut self, slot: u64, next: u64, shard: usize, others: &Coordinator) -> u64 {
        if let Some(shared) = self.lockstep {
            let ahead = slot >= shared && next <= shared + lockstep::WINDOW;
            return if ahead { next } else { next.min(shared) };
        }
        if next > self.allowed {
            self.allowed = others.slowest_but(shard).saturating_add(self.window);
        }
        let paced = if self.paced { self.wall_tick() } else { u64::MAX };
        let remote = others.remote.as_ref().map(|remote| remote.limit.load(Ordering::Relaxed));
        next.min(self.allowed).min(paced).min(remote.unwrap_or(u64::MAX))
    }

    /// The horizon of the slowest shard that is worth waking up for: it leaves half a window of room.
    pub fn awaited_horizon(&self) -> u64 {
        self.allowed.saturating_sub(self.window / 2)
    }

    /// Makes the wall clock go on from `slot`, so that a pause is not made up for in a rush.
    pub fn resume_from(&mut self, slot: u64) {
        self.epoch = (slot, Instant::now());
    }

    fn wall_tick(&self) -> u64 {
        self.epoch.0 + (self.epoch.1.elapsed().as_nanos() / self.tick.as_nanos()) as u64
    }

    /// The tick that timeouts follow, where they follow the wall clock.
    pub fn timeout_tick(&self) -> u64 {
        match self.remote_timeout {
            Some(_) => (self.started.elapsed().as_nanos() / self.tick.as_nanos()) as u64,
            None => self.wall_tick(),
        }
    }

    pub fn length_of(&self, ticks: u64) -> Duration {
        let nanos = self.tick.as_nanos() * u128::from(ticks);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }

    /// How long until the wall clock shows `tick`.
    pub fn until(&self, tick: u64) -> Duration {
        self.length_of(tick.saturating_sub(self.epoch.0)).saturating_sub(self.epoch.1.elapsed())
    }

    #[inline]
    pub fn simulated_nanos(&self, slot: u64, hops: u64) -> u64 {
        slot.wrapping_mul(self.tick.as_nanos() as u64).wrapping_add(hops * SIMULATED_HOP_NANOS)
    }
}
