//! The queues of a process's nodes, where a host's threads and the nodes find them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard};
use meshgrad_base::thread::lock;
use meshgrad_protocol::NodeId;

use super::{Account, Intake, Queue, RunningError, StoredQueue};
use crate::node::StreamConfig;

/// The running error follows this share of a node's memory, so that it is back down about when the
/// model has caught up with a change.
const ERROR_HORIZON: f64 = 0.25;

pub(crate) struct Queues {
    capacity: usize,
    /// The samples at one node over which the running error fades.
    horizon: f64,
    /// A node gets its queue with its first sample.
    registry: ShardedLock<Registry>,
    count: AtomicUsize,
    totals: Mutex<Totals>,
    /// Whether the next push must wake the network.
    resting: AtomicBool,
}

#[derive(Default)]
struct Registry {
    queues: BTreeMap<NodeId, Arc<Queue>>,
    closed: bool,
}

/// Of all nodes together.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub intake: Intake,
    pub running: RunningError,
    /// The node that took the latest outlier.
    pub outlier_at: NodeId,
}

impl Queues {
    pub fn new(config: &StreamConfig) -> Self {
        Self {
            capacity: config.queue,
            horizon: ERROR_HORIZON * config.memory.unwrap_or(config.window) as f64,
            registry: ShardedLock::default(),
            count: 0.into(),
            totals: Mutex::default(),
            resting: false.into(),
        }
    }

    /// Costs next to nothing in a run that streams nothing.
    #[inline]
    pub fn get(&self, node: NodeId) -> Option<Arc<Queue>> {
        (self.count.load(Ordering::Acquire) > 0)
            .then(|| self.registry().queues.get(&node).cloned())?
    }

    pub fn get_or_add(&self, node: NodeId) -> Arc<Queue> {
        self.add(node, Queue::new(self.capacity))
    }

    fn add(&self, node: NodeId, queue: Queue) -> Arc<Queue> {
        let mut registry = self.registry.write().unwrap_or_else(PoisonError::into_inner);
        if registry.closed {
            queue.close();
        }
        let queue = registry.queues.entry(node).or_insert(Arc::new(queue)).clone();
        self.count.store(registry.queues.len(), Ordering::Release);
        queue
    }

    /// Brings back a node's queue from a checkpoint.
    pub fn load(&self, node: NodeId, stored: StoredQueue, features: usize) -> Option<()> {
        let account = self.add(node, Queue::load(stored, self.capacity, features)?).account();
        let totals = &mut *lock(&self.totals);
        totals.intake.add(&account.intake);
        totals.running.sum += account.running.sum;
        totals.running.weight += account.running.weight;
        Some(())
    }

    /// Closes the queue of a node that has left, and returns how many samples go with it.
    pub fn abandon(&self, node: NodeId) -> u64 {
        self.get(node).map_or(0, |queue| {
            queue.close();
            queue.take(usize::MAX).len() as u64
        })
    }

    pub fn is_closed(&self) -> bool {
        self.registry().closed
    }

    /// From now on no sample is accepted anywhere.
    pub fn close(&self) {
        self.registry.write().unwrap_or_else(PoisonError::into_inner).closed = true;
        let queues: Vec<_> = self.registry().queues.values().cloned().collect();
        queues.iter().for_each(|queue| queue.close());
    }

    /// Notes what a node made of the samples of one step.
    pub(in crate::node) fn record(&self, node: NodeId, intake: &Intake) {
        self.get(node).unwrap_or_else(|| self.get_or_add(node)).record(intake, self.horizon);
        let horizon = self.horizon * self.count.load(Ordering::Relaxed) as f64;
        let totals = &mut *lock(&self.totals);
        totals.intake.add(intake);
        totals.running.add(intake.error_sum, intake.scored() as f64, horizon);
        if intake.outliers > 0 {
            totals.outlier_at = node;
        }
    }

    pub fn totals(&self) -> Totals {
        *lock(&self.totals)
    }

    /// Ascending.
    pub fn accounts(&self) -> Vec<(NodeId, Account)> {
        self.registry().queues.iter().map(|(&node, queue)| (node, queue.account())).collect()
    }

    pub fn queued(&self) -> u64 {
        self.registry().queues.values().map(|queue| queue.account().queued).sum()
    }

    /// Whether the network may rest, in which case the next push is told to wake it. The flag goes
    /// up before the queues are looked at, so a sample is either seen here or sees the flag.
    pub fn try_rest(&self) -> bool {
        self.resting.store(true, Ordering::SeqCst);
        self.queued() == 0
    }

    /// After a push: whether this caller is the one to wake the network.
    pub fn must_wake(&self) -> bool {
        self.resting.load(Ordering::SeqCst) && self.resting.swap(false, Ordering::SeqCst)
    }

    fn registry(&self) -> ShardedLockReadGuard<'_, Registry> {
        self.registry.read().unwrap_or_else(PoisonError::into_inner)
    }
}
