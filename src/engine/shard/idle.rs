//! What a shard does when nothing can move: spin, yield or sleep.

use std::time::{Duration, Instant};

use super::{Nodes, Shard};

/// Waking a sleeping thread takes as long as dozens of updates, so an idle one first spins, and
/// then yields to any thread that shares its core.
const SPINS: u32 = 100;
const YIELDS: u32 = 2_000;

/// A yield that takes this long has given a whole time slice to another program's thread. A sleeper
/// is woken ahead of such a thread, so for a while the shard sleeps instead. Shards that share a
/// core allow for each other's turns.
const COSTLY_YIELD: Duration = Duration::from_millis(1);
const NO_YIELDS_FOR: Duration = Duration::from_millis(50);

/// A shard that waits for others' clocks looks at them this often, in case it missed a wake-up.
const POLL: Duration = Duration::from_micros(500);

pub(super) struct Backoff {
    /// Turns in a row in which nothing moved.
    turns: u32,
    /// Spinning is futile when the awaited thread needs this core.
    spins: u32,
    costly_yield: Duration,
    no_yields_until: Instant,
    /// Whether other shards are tasks on this one's thread.
    shares_thread: bool,
}

impl Backoff {
    pub fn new(shards: usize, threads: usize) -> Self {
        let on_a_core = threads.div_ceil(meshgrad_base::thread::cores()) as u32;
        let spins = if on_a_core > 1 { 0 } else { SPINS };
        let (costly_yield, shares_thread) = (COSTLY_YIELD * on_a_core.pow(2), shards > threads);
        Self { turns: 0, spins, costly_yield, no_yields_until: Instant::now(), shares_thread }
    }

    pub fn reset(&mut self) {
        self.turns = 0;
    }

    /// Spins or yields once, or returns false when it is time to sleep.
    async fn snooze(&mut self) -> bool {
        self.turns = self.turns.saturating_add(1);
        if self.shares_thread {
            tokio::task::yield_now().await;
        }
        if self.turns <= self.spins {
            std::hint::spin_loop();
            return true;
        }
        let now = Instant::now();
        if self.turns > YIELDS || now < self.no_yields_until {
            return false;
        }
        std::thread::yield_now();
        if now.elapsed() > self.costly_yield {
            self.no_yields_until = Instant::now() + NO_YIELDS_FOR;
        }
        true
    }
}

impl<N: Nodes> Shard<N> {
    /// Waits a little, or for as long as nothing can happen.
    pub(super) async fn idle(&mut self, backoff: &mut Backoff) {
        let Self { timeline, clock, coordinator, inbox, .. } = &*self;
        let as_task = N::QUEUED || backoff.shares_thread;
        let sleep = |timeout| inbox.sleep(timeout, as_task);
        let training = self.drain.is_training();
        let wake = || timeline.wheel.next(timeline.slot).filter(|_| training);
        let until = |tick| Some(clock.until(tick)).filter(|wait| !wait.is_zero()).unwrap_or(POLL);
        if let Some(uplink) = &self.router.uplink {
            // Without spinning first, since an answer may need this core to get here.
            let now = self.effects().time.tick;
            let timer = timeline.events.next().map(|at| clock.length_of(at.saturating_sub(now)));
            let poll = (training && coordinator.shards() > 1).then_some(POLL);
            let turn = if clock.paced { wake().map(|slot| until(slot).max(POLL)) } else { poll };
            sleep(timer.into_iter().chain(turn).fold(uplink.longest_sleep(), Duration::min)).await;
        } else if self.drain.is_at_rest() {
            sleep(Duration::MAX).await;
        } else if clock.paced {
            let next = wake().into_iter().chain(timeline.events.next()).min();
            sleep(next.map_or(Duration::MAX, until)).await;
        } else if clock.lockstep.is_some() {
            let for_command = async {
                while inbox.is_empty() {
                    if !backoff.snooze().await {
                        sleep(Duration::MAX).await;
                    }
                }
            };
            let next = self.next_slot(!training || self.are_wakes_futile());
            let shared = coordinator.await_lockstep(self.nodes.shard, next, for_command).await;
            self.clock.lockstep = Some(shared);
        } else if !backoff.snooze().await {
            // With no countdown running, other shards' clocks are of no concern.
            let sleep = sleep(wake().map_or(Duration::MAX, |_| POLL));
            coordinator.await_horizon(self.nodes.shard, clock.awaited_horizon(), sleep).await;
        }
    }
}
