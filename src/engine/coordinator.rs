//! The little that a process's threads share: their inboxes, and counters to keep their clocks close
//! and to agree that a drain is over. No parameter and no lock of the protocol is among them.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::CachePadded;
use crossbeam_utils::sync::{Parker, Unparker};
use meshgrad_base::thread::{lock, thread_lost};
use tokio::sync::Notify;

use super::lockstep::Lockstep;
use super::{Command, Remote};
use crate::Result;
use crate::node::Budget;

pub(crate) struct Coordinator {
    pub budget: Arc<Budget>,
    /// Unbounded, because a thread must never block on another; the protocol bounds what is in them.
    inboxes: Vec<(Sender<Command>, Unparker, Arc<Notify>)>,
    /// The slot before which each shard has nothing left to do.
    horizons: Vec<CachePadded<AtomicU64>>,
    /// How many shards sleep, and for each, the horizon of another that is to wake it.
    sleepers: CachePadded<AtomicUsize>,
    awaited: Vec<AtomicU64>,
    lockstep: Mutex<Lockstep>,
    standings: Mutex<Vec<Standing>>,
    /// In a drain, shards that may still lead an average, and shards with locks still out.
    pub(super) leading: AtomicUsize,
    pub(super) unsettled: AtomicUsize,
    /// Shards' reports that have not been evaluated yet.
    pub unevaluated: AtomicUsize,
    /// Present when other workers host part of the network.
    pub remote: Option<Arc<Remote>>,
}

/// What the nodes of a shard that are up say of the run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Training,
    Finished,
    /// None is up.
    Empty,
}

/// A shard's commands. Each ends its sleep, whether it sleeps as a thread or as a task.
pub(crate) struct Inbox {
    commands: Receiver<Command>,
    parker: Parker,
    pub(super) notify: Arc<Notify>,
}

impl Inbox {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    #[inline]
    pub(super) fn take(&self) -> Option<Command> {
        // Looking is much cheaper than trying to receive.
        if self.is_empty() { None } else { self.commands.try_recv().ok() }
    }

    /// Waits for a command, at most for `timeout`. A task also wakes when its actors have run.
    pub(super) async fn sleep(&self, timeout: Duration, as_task: bool) {
        if !as_task {
            self.parker.park_timeout(timeout);
        } else if self.is_empty() {
            // The notice of a command may be used up, so the inbox itself had to be looked at.
            let _ = actix::clock::timeout(timeout, self.notify.notified()).await;
        }
    }
}

impl Coordinator {
    pub fn new(shards: usize, grain: u64, remote: Option<Remote>) -> (Arc<Self>, Vec<Inbox>) {
        let ends = |_| {
            let (sender, commands) = crossbeam_channel::unbounded();
            let inbox = Inbox { commands, parker: Parker::new(), notify: Arc::default() };
            ((sender, inbox.parker.unparker().clone(), inbox.notify.clone()), inbox)
        };
        let (inboxes, receivers) = (0..shards).map(ends).unzip();
        let coordinator = Self {
            budget: Arc::new(Budget::new(shards, grain)),
            inboxes,
            horizons: (0..shards).map(|_| CachePadded::default()).collect(),
            sleepers: CachePadded::default(),
            awaited: (0..shards).map(|_| u64::MAX.into()).collect(),
            lockstep: Lockstep::new(shards).into(),
            standings: vec![Standing::Training; shards].into(),
            leading: 0.into(),
            unsettled: 0.into(),
            unevaluated: 0.into(),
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

    /// A command to a shard that has ended is dropped: the supervisor hears of its end otherwise.
    pub fn send(&self, shard: usize, command: Command) {
        let (commands, thread, task) = &self.inboxes[shard];
        let _ = commands.send(command);
        thread.unpark();
        task.notify_one();
    }

    pub fn broadcast(&self, command: impl Fn() -> Command) {
        (0..self.shards()).for_each(|shard| self.send(shard, command()));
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
        for count in [&self.leading, &self.unsettled] {
            assert_eq!(count.swap(self.shards(), Ordering::AcqRel), 0, "a drain is under way");
        }
        self.budget.open(begun, limit);
        self.broadcast(|| Command::Open);
    }

    pub(super) fn set_standing(&self, shard: usize, standing: Standing) {
        lock(&self.standings)[shard] = standing;
    }

    /// Whether the nodes have ended the run.
    pub fn has_finished(&self) -> bool {
        let standings = lock(&self.standings);
        standings.contains(&Standing::Finished) && !standings.contains(&Standing::Training)
    }

    /// Starts a drain: no new update begins, and each shard reports once all are at rest.
    pub fn close(&self) {
        self.budget.close();
        self.broadcast(|| Command::Poll);
    }

    #[inline]
    pub(super) fn publish(&self, shard: usize, horizon: u64) {
        self.horizons[shard].store(horizon, Ordering::Relaxed);
        if self.sleepers.load(Ordering::Relaxed) > 0 {
            self.wake_sleepers();
        }
    }

    /// Lets `shard` sleep, and sends it a command once all others have reached `horizon`.
    pub(super) async fn await_horizon(&self, shard: usize, horizon: u64, sleep: impl Future) {
        // If they have already, the shard waits for something else, which ends its sleep anyway.
        let horizon = if self.slowest_but(shard) < horizon { horizon } else { u64::MAX };
        self.awaited[shard].store(horizon, Ordering::Relaxed);
        self.sleepers.fetch_add(1, Ordering::SeqCst);
        sleep.await;
        self.sleepers.fetch_sub(1, Ordering::Relaxed);
        self.awaited[shard].store(u64::MAX, Ordering::Relaxed);
    }

    #[cold]
    fn wake_sleepers(&self) {
        for (shard, awaited) in self.awaited.iter().enumerate() {
            let horizon = awaited.load(Ordering::Relaxed);
            if horizon < u64::MAX && horizon <= self.slowest_but(shard) {
                awaited.store(u64::MAX, Ordering::Relaxed);
                self.send(shard, Command::Poll);
            }
        }
    }

    /// Lets a shard in lockstep sleep, with no work before slot `until`. Returns the shared slot.
    pub(super) async fn await_lockstep(&self, shard: usize, until: u64, sleep: impl Future) -> u64 {
        let all_read = || self.inboxes.iter().all(|(commands, ..)| commands.is_empty());
        let due = lock(&self.lockstep).sleep(shard, until, all_read);
        due.into_iter().for_each(|shard| self.send(shard, Command::Poll));
        sleep.await;
        lock(&self.lockstep).wake(shard)
    }

    /// The slot that every shard has reached.
    pub fn slot(&self) -> u64 {
        self.slowest_but(usize::MAX).max(lock(&self.lockstep).slot)
    }

    /// The earliest horizon among the shards other than `shard`.
    pub(super) fn slowest_but(&self, shard: usize) -> u64 {
        let others = self.horizons.iter().enumerate().filter(|&(other, _)| other != shard);
        others.map(|(_, horizon)| horizon.load(Ordering::Relaxed)).min().unwrap_or(u64::MAX)
    }
}
