//! The few counters that a process's threads share, to keep their clocks close and to agree that
//! a drain is over. No parameter and no lock of the protocol is among them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::CachePadded;

use super::{Command, Remote};
use crate::Result;
use crate::node::Budget;
use crate::thread::thread_lost;

pub(crate) struct Coordinator {
    pub budget: Arc<Budget>,
    /// Unbounded, because a thread must never block on another; the protocol bounds what is in them.
    inboxes: Vec<Sender<Command>>,
    /// The slot before which each shard has nothing left to do.
    horizons: Vec<CachePadded<AtomicU64>>,
    /// How many shards sleep, and for each, the horizon of another that is to wake it.
    dozing: CachePadded<AtomicUsize>,
    awaited: Vec<AtomicU64>,
    /// In a drain, shards that may still lead an average, and shards with locks still out.
    pub(super) leading: AtomicUsize,
    pub(super) unsettled: AtomicUsize,
    /// Shards' parts of snapshots that have not been evaluated yet.
    pub unevaluated: AtomicUsize,
    /// A snapshot has met a target, or was not finite.
    pub halted: AtomicBool,
    /// Present when other workers host part of the network.
    pub remote: Option<Arc<Remote>>,
}

impl Coordinator {
    pub fn new(
        shards: usize,
        grain: u64,
        remote: Option<Remote>,
    ) -> (Arc<Self>, Vec<Receiver<Command>>) {
        let (inboxes, receivers) = (0..shards).map(|_| crossbeam_channel::unbounded()).unzip();
        let coordinator = Self {
            budget: Arc::new(Budget::new(shards, grain)),
            inboxes,
            horizons: (0..shards).map(|_| CachePadded::default()).collect(),
            dozing: CachePadded::default(),
            awaited: (0..shards).map(|_| u64::MAX.into()).collect(),
            leading: 0.into(),
            unsettled: 0.into(),
            unevaluated: 0.into(),
            halted: false.into(),
            remote: remote.map(Arc::new),
        };
        (Arc::new(coordinator), receivers)
    }

    pub fn shards(&self) -> usize {
        self.inboxes.len()
    }

    /// About how many updates the whole network has begun.
    pub fn progress(&self) -> u64 {
        let elsewhere = self.remote.as_ref().map(|remote| remote.elsewhere.load(Ordering::Relaxed));
        self.budget.issued().saturating_add(elsewhere.unwrap_or(0))
    }

    /// Command to a shard that has ended is dropped: the supervisor hears of its end otherwise.
    pub fn send(&self, shard: usize, mail: Command) {
        let _ = self.inboxes[shard].send(mail);
    }

    pub fn broadcast(&self, mail: impl Fn() -> Command) {
        (0..self.shards()).for_each(|shard| self.send(shard, mail()));
    }

    /// Asks every shard, and waits. Shards answer between two groups of updates, so not for long.
    pub fn ask<T>(&self, mut question: impl FnMut(usize, Sender<T>) -> Command) -> Result<Vec<T>> {
        let answers: Vec<_> = (0..self.shards())
            .map(|shard| {
                let (reply, answer) = crossbeam_channel::bounded(1);
                self.send(shard, question(shard, reply));
                answer
            })
            .collect();
        answers.iter().map(|answer| answer.recv().map_err(|_| thread_lost())).collect()
    }

    /// Lets shards at rest train from `begun` updates up to `limit`.
    pub fn open(&self, begun: u64, limit: u64) {
        self.leading.store(self.shards(), Ordering::Release);
        self.unsettled.store(self.shards(), Ordering::Release);
        self.budget.open(begun, limit);
        self.broadcast(|| Command::Open);
    }

    /// Starts a drain: no new update begins, and each shard reports once all are at rest.
    pub fn close(&self) {
        self.budget.close();
        self.broadcast(|| Command::Poll);
    }

    #[inline]
    pub(super) fn publish(&self, shard: usize, horizon: u64) {
        self.horizons[shard].store(horizon, Ordering::Relaxed);
        if self.dozing.load(Ordering::Relaxed) > 0 {
            self.rouse();
        }
    }

    /// Lets `shard` sleep, and sends it mail once all others have reached `horizon`.
    pub(super) fn doze<T>(&self, shard: usize, horizon: u64, sleep: impl FnOnce() -> T) -> T {
        // If they have already, the shard waits for something else, and that comes by mail anyway.
        let horizon = if self.slowest_but(shard) < horizon { horizon } else { u64::MAX };
        self.awaited[shard].store(horizon, Ordering::Relaxed);
        self.dozing.fetch_add(1, Ordering::SeqCst);
        let woken = sleep();
        self.dozing.fetch_sub(1, Ordering::Relaxed);
        self.awaited[shard].store(u64::MAX, Ordering::Relaxed);
        woken
    }

    #[cold]
    fn rouse(&self) {
        for (shard, awaited) in self.awaited.iter().enumerate() {
            let horizon = awaited.load(Ordering::Relaxed);
            if horizon < u64::MAX && horizon <= self.slowest_but(shard) {
                awaited.store(u64::MAX, Ordering::Relaxed);
                self.send(shard, Command::Poll);
            }
        }
    }

    /// The slot that every shard has reached.
    pub fn slot(&self) -> u64 {
        self.slowest_but(usize::MAX)
    }

    /// The earliest horizon among the shards other than `shard`.
    pub(super) fn slowest_but(&self, shard: usize) -> u64 {
        let others = self.horizons.iter().enumerate().filter(|&(other, _)| other != shard);
        others.map(|(_, horizon)| horizon.load(Ordering::Relaxed)).min().unwrap_or(u64::MAX)
    }
}
