//! What a network posts for its handles to read: subscriptions, incidents and the final result.

use std::fmt;
use std::sync::{Mutex, MutexGuard};

use crossbeam_channel::{Receiver, Sender, TrySendError};
use futures_channel::oneshot;

use super::Outcome;
use crate::node::Directory;
use crate::runtime::metrics::Snapshot;
use crate::{Error, Result};

/// Snapshots that a subscriber may fall behind by before it misses new ones.
const SNAPSHOT_QUEUE: usize = 64;

/// Incidents kept for the summary, and for each listener.
const INCIDENT_QUEUE: usize = 256;

/// Something that a network survived, and that its host should know about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Incident {
    /// A node's loss or sampler panicked, or its sampler gave an unusable sample.
    #[non_exhaustive]
    NodeFailed {
        /// The node.
        node: u32,
        /// The panic's message, or what was wrong with the sample.
        cause: String,
        /// False once it has used up `runtime.restarts`: from then on it only relays.
        restarted: bool,
    },
    /// A change of membership cut the graph into parts, which now train apart.
    #[non_exhaustive]
    Split {
        /// The number of parts.
        components: usize,
    },
    /// A checkpoint could not be written. The previous one is intact.
    CheckpointFailed(Error),
    /// Another worker left, fell silent or never came. Training goes on without its nodes.
    #[non_exhaustive]
    WorkerAbsent {
        /// Its index.
        worker: u32,
    },
    /// A worker that was absent takes part now.
    #[non_exhaustive]
    WorkerJoined {
        /// Its index.
        worker: u32,
    },
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NodeFailed { node, cause, restarted: true } => {
                write!(f, "node {node} was restarted: {cause}")
            }
            Self::NodeFailed { node, cause, .. } => {
                write!(f, "node {node} only relays from now on: {cause}")
            }
            Self::Split { components } => {
                write!(f, "the graph has split into {components} parts, which train apart")
            }
            Self::CheckpointFailed(error) => write!(f, "a checkpoint was skipped: {error}"),
            Self::WorkerAbsent { worker } => write!(f, "training goes on without worker {worker}"),
            Self::WorkerJoined { worker } => write!(f, "worker {worker} has joined the run"),
        }
    }
}

#[derive(Default)]
pub(super) struct Publisher(Mutex<Posts>);

#[derive(Default)]
struct Posts {
    directory: Directory,
    subscribers: Vec<Sender<Snapshot>>,
    listeners: Vec<Sender<Incident>>,
    incidents: Vec<Incident>,
    waiting: Vec<oneshot::Sender<Result<Outcome>>>,
    result: Option<Result<Outcome>>,
}

impl Publisher {
    pub fn directory(&self) -> Directory {
        self.posts().directory.clone()
    }

    pub fn post_directory(&self, directory: Directory) {
        self.posts().directory = directory;
    }

    pub fn subscribe(&self) -> Receiver<Snapshot> {
        let (sender, receiver) = crossbeam_channel::bounded(SNAPSHOT_QUEUE);
        let mut posts = self.posts();
        match &posts.result {
            None => posts.subscribers.push(sender),
            Some(Ok(outcome)) => drop(sender.send(outcome.snapshot().clone())),
            Some(Err(_)) => {}
        }
        receiver
    }

    pub fn post_snapshot(&self, snapshot: &Snapshot) {
        offer(&mut self.posts().subscribers, snapshot);
    }

    /// A listener also gets the incidents from before it came, so it cannot miss one at the start.
    pub fn listen(&self) -> Receiver<Incident> {
        let (sender, receiver) = crossbeam_channel::bounded(2 * INCIDENT_QUEUE);
        let mut posts = self.posts();
        posts.incidents.iter().for_each(|incident| drop(sender.send(incident.clone())));
        if posts.result.is_none() {
            posts.listeners.push(sender);
        }
        receiver
    }

    pub fn post_incident(&self, incident: Incident) {
        log::warn!("{incident}");
        let mut posts = self.posts();
        offer(&mut posts.listeners, &incident);
        if posts.incidents.len() < INCIDENT_QUEUE {
            posts.incidents.push(incident);
        }
    }

    pub fn incidents(&self) -> Vec<Incident> {
        self.posts().incidents.clone()
    }

    pub fn has_result(&self) -> bool {
        self.posts().result.is_some()
    }

    pub fn await_result(&self) -> oneshot::Receiver<Result<Outcome>> {
        let (sender, receiver) = oneshot::channel();
        let mut posts = self.posts();
        posts.waiting.retain(|waiting| !waiting.is_canceled());
        match &posts.result {
            Some(result) => drop(sender.send(result.clone())),
            None => posts.waiting.push(sender),
        }
        receiver
    }

    /// Ends every subscription. Only the first result counts.
    pub fn post_result(&self, result: Result<Outcome>) {
        let mut posts = self.posts();
        let result = posts.result.get_or_insert(result).clone();
        posts.waiting.drain(..).for_each(|waiting| drop(waiting.send(result.clone())));
        posts.subscribers.clear();
        posts.listeners.clear();
    }

    fn posts(&self) -> MutexGuard<'_, Posts> {
        crate::thread::lock(&self.0)
    }
}

/// Never waits: a reader with a full queue misses the item, and one that is gone is forgotten.
fn offer<T: Clone>(readers: &mut Vec<Sender<T>>, item: &T) {
    readers.retain(|reader| {
        !matches!(reader.try_send(item.clone()), Err(TrySendError::Disconnected(_)))
    });
}
