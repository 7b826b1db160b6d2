//! The one clock that shards share when timeouts count slots, as they do with `[faults]`.
//!
//! A thread that the system has set aside must not look like a silent peer, so time moves only when
//! every shard sleeps and no command is unread. It then jumps to the first slot in which some shard
//! has work, and only the shards with work wake up.

/// Shards may work this many slots ahead of the shared clock, which spares most hand-overs.
pub(super) const WINDOW: u64 = 2;

pub(super) struct Lockstep {
    /// No shard has anything left to send before this slot.
    pub slot: u64,
    /// For each shard that sleeps, the next slot in which it has work.
    asleep_until: Vec<Option<u64>>,
}

impl Lockstep {
    pub fn new(shards: usize) -> Self {
        Self { slot: 0, asleep_until: vec![None; shards] }
    }

    /// Notes that `shard` sleeps, and returns the shards to wake if that moves the clock.
    pub fn sleep(&mut self, shard: usize, until: u64, all_read: impl Fn() -> bool) -> Vec<usize> {
        assert!(until > self.slot + WINDOW, "shard {shard} sleeps with work to do");
        self.asleep_until[shard] = Some(until);
        // `None`, for a shard that is awake, is the least.
        match self.asleep_until.iter().min() {
            Some(&Some(first)) if first < u64::MAX - WINDOW && all_read() => self.slot = first,
            _ => return Vec::new(),
        }
        let due = |&shard: &usize| self.asleep_until[shard] <= Some(self.slot + WINDOW);
        (0..self.asleep_until.len()).filter(due).collect()
    }

    /// Stops the clock until `shard` sleeps again, and returns the slot that it must catch up with.
    pub fn wake(&mut self, shard: usize) -> u64 {
        self.asleep_until[shard] = None;
        self.slot
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_jumps_to_the_first_work_once_all_sleep_and_nothing_is_unread() {
        let mut clock = Lockstep::new(3);
        assert!(clock.sleep(0, 500, || true).is_empty() && clock.sleep(1, 42, || true).is_empty());
        assert!(clock.sleep(2, 40, || false).is_empty());
        assert_eq!(clock.wake(0), 0);
        assert_eq!(clock.sleep(0, 500, || true), [1, 2]);
        assert_eq!((clock.wake(1), clock.wake(2)), (40, 40));
        assert!(clock.sleep(1, u64::MAX, || true).is_empty());
        assert_eq!((clock.sleep(2, u64::MAX, || true), clock.wake(0)), (vec![0], 500));
        assert_eq!((clock.sleep(0, u64::MAX, || true), clock.slot), (vec![], 500));
    }
}
