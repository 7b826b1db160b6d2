//! The update budget. Each update takes a permit before it starts, so a run ends on the exact
//! count, and closing the budget is how a run is paused or drained.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Permits drawn at once, so that threads seldom touch the shared counter.
const LARGEST_DRAW: u64 = 256;

/// The permits of a whole process.
#[derive(Debug)]
pub(crate) struct Budget {
    issued: AtomicU64,
    limit: AtomicU64,
    closed: AtomicBool,
    takers: u64,
    largest_draw: u64,
}

impl Budget {
    /// A closed budget. Its count of issued permits will be at most `grain` ahead of those in use.
    pub fn new(takers: usize, grain: u64) -> Self {
        let takers = takers as u64;
        let largest_draw = (grain / takers).clamp(1, LARGEST_DRAW);
        Self { issued: 0.into(), limit: 0.into(), closed: true.into(), takers, largest_draw }
    }

    /// Only while every taker is at rest.
    pub fn open(&self, issued: u64, limit: u64) {
        self.issued.store(issued, Ordering::Relaxed);
        self.limit.store(limit, Ordering::Relaxed);
        self.closed.store(false, Ordering::Release);
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::Release);
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    #[inline]
    pub fn issued(&self) -> u64 {
        self.issued.load(Ordering::Relaxed)
    }

    /// Draws shrink to single permits near the limit, so that none is left with an idle taker.
    fn draw(&self) -> u64 {
        if self.is_closed() {
            return 0;
        }
        let limit = self.limit.load(Ordering::Relaxed);
        let size = |issued: u64| ((limit - issued) / (8 * self.takers)).clamp(1, self.largest_draw);
        let take = |issued| (issued < limit).then(|| issued + size(issued));
        self.issued
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, take)
            .map(size)
            .unwrap_or_else(|_| {
                self.close();
                0
            })
    }
}

/// One shard's hand of permits.
pub(crate) struct Permits {
    budget: Arc<Budget>,
    in_hand: u64,
    active: bool,
}

impl Permits {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, in_hand: 0, active: false }
    }

    #[inline]
    pub fn take(&mut self) -> bool {
        if self.in_hand == 0 && self.active {
            self.in_hand = self.budget.draw();
        }
        let taken = self.in_hand > 0;
        self.in_hand -= u64::from(taken);
        taken
    }

    /// Takes back the permit of an update that came to nothing.
    pub fn refund(&mut self) {
        self.in_hand += u64::from(self.active);
    }

    pub fn is_active(&self) -> bool {
        self.active
    }

    /// Starts or stops taking permits, with an empty hand.
    pub fn set_active(&mut self, active: bool) {
        (self.active, self.in_hand) = (active, 0);
    }

    /// Updates begun in the process: exact with one shard, and otherwise slightly high.
    #[inline]
    pub fn begun(&self) -> u64 {
        self.budget.issued().saturating_sub(self.in_hand)
    }
}
