//! Advances a shard's clock, and fires what is due.

use std::sync::atomic::Ordering;

use super::{Phase, Shard};
use crate::engine::Nodes;

/// Events fired together. Nodes in one group contend for locks as if they had woken in the same
/// instant; a larger group would leave other threads waiting longer for their answers.
const GROUP: usize = 16;
/// Other workers' answers have a long way to go, so they are looked for more often.
const GROUP_ABROAD: usize = 4;

/// Groups in one turn of a shard that no other waits for.
const GROUPS_ALONE: usize = 16;

impl<C: Nodes> Shard<C> {
    /// Fires due events until something else needs attention, and returns whether anything moved.
    #[inline]
    pub(super) fn take_turn(&mut self) -> bool {
        let alone = self.coordinator.shards() == 1
            && self.coordinator.remote.is_none()
            && !self.clock.wall_ticks;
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
        if (self.phase == Phase::AtRest && self.coordinator.remote.is_none())
            || self.awaits_evaluation()
        {
            return false;
        }
        if self.timeline.agenda.next().is_some() && self.fire_agenda() {
            return true;
        }
        if self.phase != Phase::Training && !self.clock.lockstep {
            return false;
        }
        if self.timeline.due.is_empty() && !self.advance() {
            return false;
        }
        self.stamp_time();
        self.warm(self.timeline.due.iter().rev().take(GROUP).copied());
        for _ in 0..if self.coordinator.remote.is_some() { GROUP_ABROAD } else { GROUP } {
            let Some(node) = self.timeline.due.pop() else { break };
            let place = self.directory[node as usize];
            if place.shard == self.index as u32 {
                self.cells.wake(place.index);
            }
        }
        self.settle();
        true
    }

    fn fire_agenda(&mut self) -> bool {
        let now = self.effects().time.tick;
        if self.timeline.agenda.next().is_none_or(|tick| tick > now) {
            return false;
        }
        self.timeline.hops += 1;
        self.stamp_time();
        for _ in 0..GROUP {
            let Some(item) = self.timeline.agenda.pop_due(now) else { break };
            let (node, event) = item.into_event();
            self.tell(node, event);
        }
        self.settle();
        true
    }

    /// Moves toward the next slot in which something happens, as far as the clock's rules allow.
    #[inline]
    fn advance(&mut self) -> bool {
        let Self { timeline, clock, .. } = self;
        let timer = timeline.agenda.next().filter(|_| !clock.wall_ticks);
        let next =
            timeline.wheel.next(timeline.slot).into_iter().chain(timer).min().unwrap_or(u64::MAX);
        // In lockstep an envelope may arrive at any time and must find this shard's clock close by.
        // Other workers, too, are told the slot itself, since they may take it up as their own.
        let stepwise = clock.lockstep || self.coordinator.remote.is_some();
        self.coordinator.publish(self.index, if stepwise { timeline.slot } else { next });
        if clock.waits_for_backlog && self.environment.effects.borrow().totals.behind > 0 {
            return false;
        }
        if next > self.allowed {
            self.allowed = self.coordinator.slowest_but(self.index).saturating_add(clock.window);
        }
        let mut reachable =
            next.min(self.allowed).min(if clock.paced { clock.wall_tick() } else { u64::MAX });
        if let Some(remote) = &self.coordinator.remote {
            reachable = reachable.min(remote.limit.load(Ordering::Relaxed));
            if (timeline.slot..u64::MAX).contains(&reachable) {
                self.coordinator.publish(self.index, reachable);
            }
        }
        if reachable <= timeline.slot || reachable == u64::MAX {
            return false;
        }
        timeline.wheel.take(reachable, &mut timeline.due);
        let moved = reachable == next || clock.lockstep;
        self.set_slot(reachable);
        moved
    }

    #[inline]
    pub(super) fn set_slot(&mut self, slot: u64) {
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
        let Self { clock, timeline, .. } = self;
        self.effects().time.nanos = if C::SIMULATED {
            clock.simulated_nanos(timeline.slot, timeline.hops)
        } else {
            clock.real_nanos()
        };
    }

    /// The simulator skips no snapshot, and stops at the very one that meets a target.
    #[inline]
    fn awaits_evaluation(&self) -> bool {
        C::SIMULATED
            && self.phase == Phase::Training
            && self.coordinator.unevaluated.load(Ordering::Acquire) > self.snapshots.unevaluated
    }
}
