//! Brings all shards to rest once the budget is closed.
//!
//! It takes two barriers. First every shard finishes its averages and its waves; after that no new
//! lock is asked for anywhere. Then every shard waits for the commits that its nodes are owed.

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_channel::Sender;

use super::{Nodes, Shard};
use crate::engine::{Command, Coordinator, SavedShard, ShardEvent};
use crate::node::Totals;

#[derive(Default)]
pub(super) struct Drain {
    state: State,
    /// A request to save, which must wait if it comes in the middle of a drain.
    pub save: Option<Sender<SavedShard>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    Training,
    /// Waits for its own averages.
    Leading,
    /// Waits for other shards' averages, and then for its own locks.
    Serving,
    /// Waits for other shards' locks.
    Settled,
    #[default]
    AtRest,
}

impl Drain {
    pub fn is_training(&self) -> bool {
        self.state == State::Training
    }

    pub fn is_at_rest(&self) -> bool {
        self.state == State::AtRest
    }

    pub fn reopen(&mut self) {
        assert!(self.is_at_rest(), "a phase begins only after the last has drained");
        self.state = State::Training;
    }

    #[inline]
    pub fn take_save(&mut self, coordinator: &Coordinator) -> Option<Sender<SavedShard>> {
        let training = || self.state == State::Training && !coordinator.budget.is_closed();
        self.save.take_if(|_| self.state == State::AtRest || training())
    }
}

impl<N: Nodes> Shard<N> {
    /// Moves on by at most one state, and returns whether it did.
    #[inline]
    pub(super) fn advance_drain(&mut self) -> bool {
        let Totals { leading, unsettled, in_round, .. } = self.effects().totals;
        let all_passed = |barrier: &AtomicUsize| barrier.load(Ordering::Acquire) == 0;
        self.drain.state = match self.drain.state {
            State::Training if self.coordinator.budget.is_closed() => {
                self.effects().budget.set_active(false);
                self.coordinator.broadcast(|| Command::Poll);
                State::Leading
            }
            State::Leading if leading + in_round == 0 => {
                self.send_to_shards();
                self.pass(&self.coordinator.leading, State::Serving)
            }
            State::Serving
                if all_passed(&self.coordinator.leading)
                    && self.has_read_all()
                    && unsettled + in_round == 0 =>
            {
                self.pass(&self.coordinator.unsettled, State::Settled)
            }
            State::Settled if all_passed(&self.coordinator.unsettled) => {
                assert_eq!(leading, 0, "an average began without a permit");
                self.announce_rest();
                State::AtRest
            }
            _ => return false,
        };
        true
    }

    /// Past the first barrier every commit has been sent, so one that cannot be lost is in the inbox
    /// or a mailbox. The simulator has neither kind, and must not depend on when commands come.
    fn has_read_all(&self) -> bool {
        N::SIMULATED || self.inbox.is_empty() && self.nodes.by_index.is_idle()
    }

    fn pass(&self, barrier: &AtomicUsize, next: State) -> State {
        let waiting = barrier.fetch_sub(1, Ordering::AcqRel);
        assert!(waiting > 0, "each shard passes a barrier once");
        if waiting == 1 {
            self.coordinator.broadcast(|| Command::Poll);
        }
        next
    }

    pub(super) fn announce_rest(&self) {
        self.environment.flush_journal(1);
        let completed = self.effects().totals.completed;
        (self.supervisor)(ShardEvent::AtRest { shard: self.nodes.shard, completed });
    }
}
