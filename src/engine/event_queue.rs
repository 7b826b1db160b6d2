//! Timed events other than wakes: delayed envelopes, alarms, crashes and recoveries.

use std::collections::{BTreeMap, VecDeque};

use meshgrad_protocol::NodeId;

use crate::node::{CrashPlan, Envelope};

pub(super) enum Timed {
    Envelope(Envelope),
    Alarm(NodeId),
    Crash(NodeId, CrashPlan),
    Recover(NodeId),
}

/// Events by tick, and within a tick in the order of insertion.
#[derive(Default)]
pub(super) struct EventQueue(BTreeMap<u64, VecDeque<Timed>>);

impl EventQueue {
    pub fn insert(&mut self, tick: u64, event: Timed) {
        self.0.entry(tick).or_default().push_back(event);
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Timed)> {
        self.0.iter().flat_map(|(&tick, events)| events.iter().map(move |event| (tick, event)))
    }

    #[inline]
    pub fn next(&self) -> Option<u64> {
        self.0.first_key_value().map(|(&tick, _)| tick)
    }

    #[inline]
    pub fn pop_due(&mut self, now: u64) -> Option<Timed> {
        let mut first = self.0.first_entry().filter(|entry| *entry.key() <= now)?;
        let event = first.get_mut().pop_front();
        if first.get().is_empty() {
            first.remove();
        }
        event
    }
}
