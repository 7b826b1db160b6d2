//! The timer wheel that holds one thread's countdowns.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use meshgrad_protocol::NodeId;

/// Slots that the wheel covers. At the default wake probability, 2 countdowns in a million are longer.
const SPAN: u64 = 256;

/// An emptied bucket keeps this much room. Keeping more in each would cost `SPAN` times the nodes.
const KEPT_CAPACITY: usize = 1024;

pub(super) struct Wheel {
    buckets: Vec<Vec<NodeId>>,
    in_buckets: usize,
    pub distant: BinaryHeap<Reverse<(u64, NodeId)>>,
}

impl Default for Wheel {
    fn default() -> Self {
        Self { buckets: vec![Vec::new(); SPAN as usize], in_buckets: 0, distant: BinaryHeap::new() }
    }
}

impl Wheel {
    /// Wakes `node` at least one slot after `now`.
    #[inline]
    pub fn insert(&mut self, node: NodeId, now: u64, slots: u64) {
        debug_assert!(slots > 0, "this slot's wakes have been taken");
        if slots < SPAN {
            self.buckets[((now + slots) % SPAN) as usize].push(node);
            self.in_buckets += 1;
        } else {
            self.distant.push(Reverse((now.saturating_add(slots), node)));
        }
    }

    /// The first slot after `now` in which a node wakes.
    #[inline]
    pub fn next(&self, now: u64) -> Option<u64> {
        let occupied = |slot: &u64| !self.buckets[(slot % SPAN) as usize].is_empty();
        let near = (self.in_buckets > 0).then(|| (now + 1..now + SPAN).find(occupied)).flatten();
        near.into_iter().chain(self.distant.peek().map(|distant| distant.0.0)).min()
    }

    /// The occupied slots after `now`, leaving out the distant wakes.
    pub fn near(&self, now: u64) -> impl Iterator<Item = (u64, &[NodeId])> {
        let slots =
            (now + 1..now + SPAN).map(|slot| (slot, &*self.buckets[(slot % SPAN) as usize]));
        slots.filter(|(_, nodes)| !nodes.is_empty())
    }

    /// Moves the nodes that wake in `slot` to `due`, which is empty. No occupied slot may be skipped.
    #[inline]
    pub fn take(&mut self, slot: u64, due: &mut Vec<NodeId>) {
        debug_assert!(due.is_empty(), "these wakes would be put off by a turn of the wheel");
        due.shrink_to(KEPT_CAPACITY);
        std::mem::swap(due, &mut self.buckets[(slot % SPAN) as usize]);
        self.in_buckets -= due.len();
        while let Some(&Reverse((at, node))) = self.distant.peek()
            && at <= slot
        {
            due.push(node);
            self.distant.pop();
        }
    }

    /// Removes the nodes that wake in any slot after `now`, up to `last`.
    pub fn take_through(&mut self, mut now: u64, last: u64) -> Vec<NodeId> {
        let (mut all, mut due) = (Vec::new(), Vec::new());
        while let Some(slot) = self.next(now).filter(|&slot| slot <= last) {
            self.take(slot, &mut due);
            all.append(&mut due);
            now = slot;
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_and_distant_countdowns_end_in_their_own_slots() {
        let mut wheel = Wheel::default();
        let mut now = 250;
        (0..)
            .zip([255, 1, 256, 100_000, 1, 7])
            .for_each(|(node, slots)| wheel.insert(node, now, slots));
        let mut woken = Vec::new();
        while let Some(slot) = wheel.next(now) {
            let mut due = Vec::new();
            wheel.take(slot, &mut due);
            woken.push((slot, due));
            now = slot;
        }
        assert_eq!(
            woken,
            [(251, vec![1, 4]), (257, vec![5]), (505, vec![0]), (506, vec![2]), (100_250, vec![3])]
        );
    }
}
