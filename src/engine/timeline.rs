//! All that is still to happen on a shard.

use meshgrad_base::random::Stream;
use meshgrad_protocol::NodeId;

use super::event_queue::EventQueue;
use super::wheel::Wheel;

pub(crate) struct Timeline {
    pub(super) slot: u64,
    /// Rounds of delivery so far in this slot.
    pub(super) hops: u64,
    pub(super) wheel: Wheel,
    /// Nodes that wake in this slot and have not been woken yet.
    pub(super) due: Vec<NodeId>,
    pub(super) events: EventQueue,
    pub(super) fault_draws: Stream,
    /// Nodes with work that waits for permits.
    pub(super) parked: Vec<NodeId>,
    pub(super) next_snapshot: Option<u64>,
}

impl Timeline {
    pub(super) fn new(fault_draws: Stream) -> Self {
        let (slot, hops, wheel, due, events, parked, next_snapshot) = Default::default();
        Self { slot, hops, wheel, due, events, fault_draws, parked, next_snapshot }
    }
}
