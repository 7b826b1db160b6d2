//! Where a process's shards meet the other workers of its network.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::node::Envelope;

/// What a shard hands to whoever carries messages between workers.
pub(crate) enum Export {
    /// Envelopes for the nodes of a worker, in the order sent.
    Envelopes(usize, Vec<Envelope>),
    /// The slot clock has moved far enough for other workers to need to know.
    Clock,
}

/// In a directory, the nodes of worker `w` live on the shard numbered `local shards + w`.
pub(crate) struct Remote {
    pub workers: usize,
    pub export: Box<dyn Fn(Export) + Send + Sync>,
    /// Slots between two reports of the clock.
    pub clock_interval: u64,
    /// The least time after which an envelope to another worker counts as lost.
    pub shortest_timeout: Duration,
    /// The last slot that the other workers' clocks, and the room on the way to them, allow.
    pub limit: AtomicU64,
    /// Slots that this worker missed, and by which the network's clock is ahead of its own.
    pub missed: AtomicU64,
    /// The updates that each shard has completed since it started.
    pub completed: Vec<CachePadded<AtomicU64>>,
    /// The updates that the other workers have told of.
    pub elsewhere: AtomicU64,
}

impl Remote {
    pub fn completed(&self) -> u64 {
        self.completed.iter().map(|count| count.load(Ordering::Relaxed)).sum()
    }
}
