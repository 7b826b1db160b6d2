//! What a shard does when nothing can move: spin, yield or sleep.

use std::time::{Duration, Instant};

use super::{Phase, Shard};
use crate::engine::{Command, Nodes};

/// Waking a sleeping thread takes as long as dozens of updates, so an idle one first spins, and
/// then yields to any thread that shares its core.
const SPINS: u32 = 100;
const YIELDS: u32 = 2_000;

/// A yield that takes this long has fed a whole time slice to a busy stranger. A sleeper is woken
/// ahead of such a thread, so for a while the shard sleeps instead. Shards that share a core allow
/// for each other's turns.
const COSTLY_YIELD: Duration = Duration::from_millis(1);
const WARY_FOR: Duration = Duration::from_millis(50);

/// A sleeper looks around this often, in case a wake-up crossed with its falling asleep.
pub(super) const POLL: Duration = Duration::from_micros(500);

pub(super) struct Idleness {
    /// Turns in a row in which nothing moved.
    pub turns: u32,
    /// Spinning is futile when the awaited thread needs this core.
    spins: u32,
    costly_yield: Duration,
    wary_until: Instant,
}

impl Idleness {
    pub fn new(shards: usize) -> Self {
        let on_a_core = shards.div_ceil(crate::thread::cores()) as u32;
        let spins = if on_a_core > 1 { 0 } else { SPINS };
        Self {
            turns: 0,
            spins,
            costly_yield: COSTLY_YIELD * on_a_core.pow(2),
            wary_until: Instant::now(),
        }
    }
}

impl<C: Nodes> Shard<C> {
    /// Waits a little, or for as long as nothing can happen, and returns any mail that ended the wait.
    pub(super) fn idle(&self, idleness: &mut Idleness) -> Option<Command> {
        if self.coordinator.remote.is_some() {
            return self.await_mail();
        }
        if self.phase == Phase::AtRest {
            return self.inbox.recv().ok();
        }
        if self.clock.paced {
            let wake = self
                .timeline
                .wheel
                .next(self.timeline.slot)
                .filter(|_| self.phase == Phase::Training);
            let next = wake.into_iter().chain(self.timeline.agenda.next()).min();
            let wait = next.map_or(Duration::MAX, |tick| self.clock.until(tick));
            return self.inbox.recv_timeout(if wait.is_zero() { POLL } else { wait }).ok();
        }
        idleness.turns = idleness.turns.saturating_add(1);
        if idleness.turns <= idleness.spins {
            std::hint::spin_loop();
            return None;
        }
        let now = Instant::now();
        if idleness.turns > YIELDS || now < idleness.wary_until {
            // Half a window of room is worth waking up for.
            let horizon = self.allowed.saturating_sub(self.clock.window / 2);
            return self.coordinator.doze(self.index, horizon, || self.sleep());
        }
        std::thread::yield_now();
        if now.elapsed() > idleness.costly_yield {
            idleness.wary_until = Instant::now() + WARY_FOR;
        }
        None
    }

    /// A channel's own `recv` yields a few times before it sleeps, and a selection does not.
    fn sleep(&self) -> Option<Command> {
        let mut select = crossbeam_channel::Select::new();
        select.recv(&self.inbox);
        select.select_timeout(POLL).ok()?.recv(&self.inbox).ok()
    }
}
