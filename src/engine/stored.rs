//! All that is still to happen in a simulator, as a checkpoint holds it.

use std::cmp::Reverse;

use meshgrad_base::random::Stream;
use meshgrad_base::stored::stored;
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::Timeline;
use super::event_queue::{EventQueue, Timed};
use super::wheel::Wheel;
use crate::node::stored::{StoredCrash, StoredEnvelope};
use crate::node::{Codec, CrashPlan, Envelope};

stored! {
    struct StoredTimeline {
        slot: u64,
        hops: u64,
        /// Nodes still to wake in this slot, the last first.
        due: Vec<NodeId>,
        /// Later slots, each with its nodes in order.
        wakes: Vec<(u64, Vec<NodeId>)>,
        /// The ends of long countdowns, which come after the other wakes of their slots.
        distant_wakes: Vec<(u64, NodeId)>,
        /// By tick, and within a tick in order.
        agenda: Vec<(u64, StoredItem)>,
        fault_draws: Option<Stream>,
        parked: Vec<NodeId>,
        next_snapshot: Option<u64>,
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoredItem {
    Envelope(Box<StoredEnvelope>),
    Alarm(NodeId),
    Crash(NodeId, StoredCrash),
    Recover(NodeId),
}

impl Timeline {
    pub(super) fn save(&self, codec: &Codec) -> StoredTimeline {
        let item = |item: &Timed| match item {
            Timed::Envelope(envelope) => StoredItem::Envelope(Box::new(envelope.save(codec))),
            Timed::Alarm(node) => StoredItem::Alarm(*node),
            Timed::Crash(node, plan) => StoredItem::Crash(*node, plan.save()),
            Timed::Recover(node) => StoredItem::Recover(*node),
        };
        StoredTimeline {
            slot: self.slot,
            hops: self.hops,
            due: self.due.clone(),
            wakes: self.wheel.near(self.slot).map(|(slot, nodes)| (slot, nodes.to_vec())).collect(),
            distant_wakes: self.wheel.distant.iter().map(|wake| wake.0).collect(),
            agenda: self.events.iter().map(|(tick, due)| (tick, item(due))).collect(),
            fault_draws: Some(self.fault_draws.clone()),
            parked: self.parked.clone(),
            next_snapshot: self.next_snapshot,
        }
    }

    pub fn load(stored: StoredTimeline, codec: &Codec) -> Option<Self> {
        let StoredTimeline { slot, hops, due, parked, next_snapshot, .. } = stored;
        let (mut wheel, mut events) = (Wheel::default(), EventQueue::default());
        for (later, nodes) in stored.wakes {
            let slots = later.checked_sub(slot)?;
            nodes.into_iter().for_each(|node| wheel.insert(node, slot, slots));
        }
        wheel.distant.extend(stored.distant_wakes.into_iter().map(Reverse));
        for (tick, item) in stored.agenda {
            let item = match item {
                StoredItem::Envelope(envelope) => {
                    Timed::Envelope(Envelope::load(*envelope, codec)?)
                }
                StoredItem::Alarm(node) => Timed::Alarm(node),
                StoredItem::Crash(node, plan) => Timed::Crash(node, CrashPlan::load(plan)),
                StoredItem::Recover(node) => Timed::Recover(node),
            };
            events.insert(tick, item);
        }
        let fault_draws = stored.fault_draws?;
        Some(Self { slot, hops, wheel, due, events, fault_draws, parked, next_snapshot })
    }
}
