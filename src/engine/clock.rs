//! The rules by which a shard's slot clock may advance.
//!
//! A thread that ran ahead would give its nodes more steps and pull the solution toward their
//! data, so no shard may lead the slowest by more than a window.

use std::time::{Duration, Instant};

use super::Coordinator;
use crate::node::Problem;

/// The window holds about this many wakes of a shard, so that threads rarely wait for each other...
const WINDOW_WAKES: f64 = 8192.0;
/// ...but no more than this many wakes of one node, which is nothing to a whole run.
pub(crate) const WINDOW_WAKES_PER_NODE: f64 = 16.0;

/// With faults, timeouts count slots, and a wider window would look like a silent peer.
const LOCKSTEP_WINDOW: u64 = 2;

/// With timeouts on the wall clock, a busy machine can leave a thread waiting this long.
const SCHEDULING_DELAY: Duration = Duration::from_millis(5);

/// What a message takes in the simulator, for the sake of lock waits; the slot clock ignores it.
const SIMULATED_HOP_NANOS: u64 = 1_000;

pub(super) struct Clock {
    pub window: u64,
    /// Slots follow the wall clock.
    pub paced: bool,
    /// Timeouts follow the wall clock.
    pub wall_ticks: bool,
    /// Timeouts follow the slot clock, which therefore must never stand still for a node.
    pub lockstep: bool,
    /// Whether the slot clock waits for nodes that are behind, and so keeps their shares equal.
    pub waits_for_backlog: bool,
    /// With other workers, the shortest timeout. Timeouts then run on through every pause.
    abroad: Option<Duration>,
    tick: Duration,
    /// The tick that the wall clock showed at an instant.
    epoch: (u64, Instant),
    born: Instant,
}

impl Clock {
    pub fn new(
        problem: &Problem,
        coordinator: &Coordinator,
        faulty: bool,
        simulated: bool,
    ) -> Self {
        let (shards, abroad) =
            (coordinator.shards(), coordinator.remote.as_ref().map(|to| to.shortest_timeout));
        let wake = &problem.settings.wake;
        let paced = wake.slot.is_some() && !simulated;
        let lockstep = faulty && !paced && abroad.is_none();
        let wakes_per_node =
            (WINDOW_WAKES * shards as f64 / problem.nodes as f64).min(WINDOW_WAKES_PER_NODE);
        let window =
            if lockstep { LOCKSTEP_WINDOW } else { ((wakes_per_node / wake.mean()) as u64).max(1) };
        let born = Instant::now();
        let tick = wake.slot_length();
        Self {
            window,
            paced,
            wall_ticks: paced || abroad.is_some(),
            lockstep,
            waits_for_backlog: !faulty || abroad.is_some(),
            abroad,
            tick,
            epoch: (0, born),
            born,
        }
    }

    pub fn shortest_timeout(&self, shards: usize) -> u64 {
        match (self.wall_ticks, shards) {
            (true, _) => {
                self.abroad.unwrap_or(SCHEDULING_DELAY).div_duration_f64(self.tick) as u64 + 2
            }
            (false, 1) => 2,
            (false, _) => 2 * LOCKSTEP_WINDOW + 2,
        }
    }

    /// Makes the wall clock go on from `slot`, so that a pause is not made up for in a rush.
    pub fn resume_from(&mut self, slot: u64) {
        self.epoch = (slot, Instant::now());
    }

    pub fn wall_tick(&self) -> u64 {
        self.epoch.0 + (self.epoch.1.elapsed().as_nanos() / self.tick.as_nanos()) as u64
    }

    /// The tick that timeouts follow, where they follow the wall clock.
    pub fn timeout_tick(&self) -> u64 {
        match self.abroad {
            Some(_) => (self.born.elapsed().as_nanos() / self.tick.as_nanos()) as u64,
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
    pub fn real_nanos(&self) -> u64 {
        let elapsed = self.born.elapsed();
        elapsed.as_secs() * 1_000_000_000 + u64::from(elapsed.subsec_nanos())
    }

    #[inline]
    pub fn simulated_nanos(&self, slot: u64, hops: u64) -> u64 {
        slot.wrapping_mul(self.tick.as_nanos() as u64).wrapping_add(hops * SIMULATED_HOP_NANOS)
    }
}
