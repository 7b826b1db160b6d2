//! What a network publishes for its handles to read: subscriptions, incidents and the final result.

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
    /// The NATS server has complained, or announced its end.
    #[non_exhaustive]
    Server {
        /// What it said or did.
        message: String,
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
            Self::Server { message } => write!(f, "NATS: {message}"),
            Self::WorkerJoined { worker } => write!(f, "worker {worker} has joined the run"),
        }
    }
}

#[derive(Default)]
pub(super) struct Publisher(Mutex<State>);

#[derive(Default)]
struct State {
    directory: Directory,
    subscribers: Vec<Sender<Snapshot>>,
    listeners: Vec<Sender<Incident>>,
    incidents: Vec<Incident>,
    waiting: Vec<oneshot::Sender<Result<Outcome>>>,
    result: Option<Result<Outcome>>,
}

impl Publisher {
    pub fn directory(&self) -> Directory {
        self.state().directory.clone()
    }

    pub fn post_directory(&self, directory: Directory) {
        self.state().directory = directory;
    }

    pub fn subscribe(&self) -> Receiver<Snapshot> {
        let (sender, receiver) = crossbeam_channel::bounded(SNAPSHOT_QUEUE);
        let mut state = self.state();
        match &state.result {
            None => state.subscribers.push(sender),
            Some(Ok(outcome)) => drop(sender.send(outcome.snapshot().clone())),
            Some(Err(_)) => {}
        }
        receiver
    }

    pub fn post_snapshot(&self, snapshot: &Snapshot) {
        offer(&mut self.state().subscribers, snapshot);
    }

    /// A listener also gets the incidents from before it came, so it cannot miss one at the start.
    pub fn listen(&self) -> Receiver<Incident> {
        let (sender, receiver) = crossbeam_channel::bounded(2 * INCIDENT_QUEUE);
        let mut state = self.state();
        state.incidents.iter().for_each(|incident| drop(sender.send(incident.clone())));
        if state.result.is_none() {
            state.listeners.push(sender);
        }
        receiver
    }

    pub fn post_incident(&self, incident: Incident) {
        log::warn!("{incident}");
        let mut state = self.state();
        offer(&mut state.listeners, &incident);
        if state.incidents.len() < INCIDENT_QUEUE {
            state.incidents.push(incident);
        }
    }

    pub fn incidents(&self) -> Vec<Incident> {
        self.state().incidents.clone()
    }

    pub fn has_result(&self) -> bool {
        self.state().result.is_some()
    }

    pub fn await_result(&self) -> oneshot::Receiver<Result<Outcome>> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state();
        state.waiting.retain(|waiting| !waiting.is_canceled());
        match &state.result {
            Some(result) => drop(sender.send(result.clone())),
            None => state.waiting.push(sender),
        }
        receiver
    }

    /// Ends every subscription. Only the first result counts.
    pub fn post_result(&self, result: Result<Outcome>) {
        let mut state = self.state();
        let result = state.result.get_or_insert(result).clone();
        state.waiting.drain(..).for_each(|waiting| drop(waiting.send(result.clone())));
        state.subscribers.clear();
        state.listeners.clear();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        crate::thread::lock(&self.0)
    }
}

/// Never waits: a reader with a full queue misses the item, and one that is gone is forgotten.
fn offer<T: Clone>(readers: &mut Vec<Sender<T>>, item: &T) {
    readers.retain(|reader| {
        !matches!(reader.try_send(item.clone()), Err(TrySendError::Disconnected(_)))
    });
}
