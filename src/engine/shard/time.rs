//! Advances a shard's clock, and fires what is due.

use super::{Nodes, Shard};
use crate::engine::event_queue::Timed;
use crate::node::{Event, Totals};

/// Events fired together. Nodes in one group contend for locks as if they had woken in the same
/// instant; a larger group would leave other threads waiting longer for their answers.
const GROUP: usize = 16;
/// Other workers' answers have a long way to go, so they are looked for more often.
const GROUP_WITH_WORKERS: usize = 4;

/// Groups in one turn of a shard that no other waits for.
const GROUPS_ALONE: usize = 16;

/// In lockstep, wakes that can send nothing are put off for up to this many slots. With no limit
/// time would stop in a network that is stuck, and the supervisor would never find that out.
const LOOKAHEAD: u64 = 256;

impl<N: Nodes> Shard<N> {
    /// Fires due events until something else needs attention, and returns whether anything moved.
    #[inline]
    pub(super) fn take_turn(&mut self) -> bool {
        let alone = self.coordinator.shards() == 1 && !self.clock.wall_ticks && !N::QUEUED;
        let mut moved = false;
        for _ in 0..if alone { GROUPS_ALONE } else { 1 } {
            if !self.fire_due() {
                break;
            }
            moved = true;
            if self.coordinator.budget.is_closed() || self.is_snapshot_due() {
                break;
            }
        }
        moved
    }

    /// Fires one group of due events, and returns whether anything moved.
    #[inline]
    fn fire_due(&mut self) -> bool {
        // Other workers go on while this one rests, so its timers must too.
        let has_workers = self.coordinator.remote.is_some();
        if (self.drain.is_at_rest() && !has_workers) || self.awaits_evaluation() {
            return false;
        }
        if self.timeline.events.next().is_some() && self.fire_events() {
            return true;
        }
        if !self.drain.is_training() && !self.clock.slot_ticks {
            return false;
        }
        if self.timeline.due.is_empty() && !self.advance() {
            return false;
        }
        self.stamp_time();
        self.nodes.prefetch(self.timeline.due.iter().rev().take(GROUP).copied());
        for _ in 0..if has_workers { GROUP_WITH_WORKERS } else { GROUP } {
            let Some(node) = self.timeline.due.pop() else { break };
            if let Some(index) = self.nodes.index(node) {
                self.nodes.by_index.wake(index);
            }
        }
        self.settle();
        true
    }

    fn fire_events(&mut self) -> bool {
        let now = self.effects().time.tick;
        if self.timeline.events.next().is_none_or(|tick| tick > now) {
            return false;
        }
        self.timeline.hops += 1;
        self.stamp_time();
        for _ in 0..GROUP {
            match self.timeline.events.pop_due(now) {
                Some(Timed::Envelope(envelope)) => self.deliver(envelope),
                Some(Timed::Alarm(node)) => self.nodes.tell(node, Event::Alarm),
                Some(Timed::Crash(node, plan)) => self.nodes.tell(node, Event::Crash(plan)),
                Some(Timed::Recover(node)) => self.nodes.tell(node, Event::Recover),
                None => break,
            }
        }
        self.settle();
        true
    }

    /// Moves toward the next slot in which something happens, as far as the clock's rules allow.
    #[inline]
    fn advance(&mut self) -> bool {
        let skips_wakes = self.clock.lockstep.is_some() && self.are_wakes_futile();
        let (shard, slot, next) =
            (self.nodes.shard, self.timeline.slot, self.next_slot(skips_wakes));
        let Self { timeline, clock, coordinator, .. } = self;
        // Other workers are told the slot itself, since they may take it up as their own.
        let has_workers = coordinator.remote.is_some();
        coordinator.publish(shard, if has_workers || clock.slot_ticks { slot } else { next });
        if clock.waits_for_backlog && self.environment.effects.borrow().totals.behind > 0 {
            return false;
        }
        let reachable = clock.reachable(slot, next, shard, coordinator);
        if reachable <= slot || reachable == u64::MAX {
            return false;
        }
        if has_workers {
            coordinator.publish(shard, reachable);
        }
        if skips_wakes {
            timeline.due = timeline.wheel.take_through(slot, reachable);
        } else {
            timeline.wheel.take(reachable, &mut timeline.due);
        }
        self.set_slot(reachable);
        reachable == next || self.clock.slot_ticks
    }

    /// The next slot with a wake or an event, or `u64::MAX`.
    #[inline]
    pub(super) fn next_slot(&self, puts_off_wakes: bool) -> u64 {
        let timeline = &self.timeline;
        let earliest = if puts_off_wakes { timeline.slot.saturating_add(LOOKAHEAD) } else { 0 };
        let wake = timeline.wheel.next(timeline.slot).map(|slot| slot.max(earliest));
        let event = timeline.events.next().filter(|_| !self.clock.wall_ticks);
        wake.into_iter().chain(event).min().unwrap_or(u64::MAX)
    }

    /// Whether no wake takes a step, and each node is down or already owes many averages.
    pub(super) fn are_wakes_futile(&self) -> bool {
        let Totals { behind, down, nodes, .. } = self.effects().totals;
        self.environment.problem.average_probability >= 1.0 && behind + down == nodes
    }

    #[inline]
    pub(super) fn set_slot(&mut self, slot: u64) {
        debug_assert!(slot >= self.timeline.slot, "time runs backward");
        (self.timeline.slot, self.timeline.hops) = (slot, 0);
        let mut effects = self.effects();
        effects.time.slot = slot;
        if !self.clock.wall_ticks {
            effects.time.tick = slot;
        }
    }

    #[inline]
    pub(super) fn read_wall_clock(&self) {
        if self.clock.wall_ticks {
            self.effects().time.tick = self.clock.timeout_tick();
        }
    }

    /// Sets the time from which lock waits are measured.
    #[inline]
    pub(super) fn stamp_time(&self) {
        if N::SIMULATED {
            let Self { clock, timeline, .. } = self;
            self.effects().time.nanos = Some(clock.simulated_nanos(timeline.slot, timeline.hops));
        } else if !N::QUEUED {
            self.environment.stamp_real_time();
        }
    }
}
