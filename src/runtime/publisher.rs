//! What a network publishes for its handles to read: the model for predictions, subscriptions,
//! incidents and the final result.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use arc_swap::{ArcSwapOption, Guard};
use futures_channel::oneshot;

use super::Outcome;
use crate::node::Directory;
use crate::runtime::metrics::{NodeMetrics, Snapshot};
use crate::{Error, Result, TrainedModel};

/// Passes an item on without waiting, and returns whether its reader is still there.
pub(super) type Sink<T> = Box<dyn FnMut(T) -> bool + Send>;

/// Incidents kept for the summary, and for each listener.
pub(super) const INCIDENT_QUEUE: usize = 256;

/// The suspicion from which a node is an incident. Unusual but honest data stays well below it.
const SUSPECTED: f64 = 0.9;

/// Something that a network survived, and that its host should know about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Incident {
    /// The host's code panicked at a node, or gave an unusable sample, gradient or merge.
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
    /// Samples lay too far from the rest to be learned from. This is reported for the first, and
    /// again whenever their number has grown tenfold.
    #[non_exhaustive]
    Outliers {
        /// Their number so far.
        count: u64,
        /// The node that got the latest.
        node: u32,
        /// The index of the feature that was out of line there, or `None` for the target.
        feature: Option<usize>,
        /// Its value.
        value: f32,
    },
    /// Accepted samples were neither learned from nor saved, because their node left or the run
    /// ended without a checkpoint before they could be.
    #[non_exhaustive]
    SamplesDropped {
        /// Their number.
        count: u64,
    },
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
    /// Under a defense, most neighbors of a node have come to all but ignore it. This is reported once.
    #[non_exhaustive]
    Suspected {
        /// The node.
        node: u32,
        /// Its [`suspicion`](crate::NodeMetrics::suspicion) at the time.
        suspicion: f64,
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
            Self::Outliers { count, node, feature, value } => {
                let column =
                    feature.map_or("its target".into(), |at| format!("the feature at index {at}"));
                write!(
                    f,
                    "outliers left out so far: {count}; the latest, at node {node}, has {value:?} as {column}"
                )
            }
            Self::SamplesDropped { count } => write!(f, "{count} queued samples were dropped"),
            Self::WorkerAbsent { worker } => write!(f, "training goes on without worker {worker}"),
            Self::Suspected { node, suspicion } => {
                write!(f, "node {node} may be lying: its neighbors' suspicion is {suspicion:.2}")
            }
            Self::Server { message } => write!(f, "NATS: {message}"),
            Self::WorkerJoined { worker } => write!(f, "worker {worker} has joined the run"),
        }
    }
}

#[derive(Default)]
pub(super) struct Publisher {
    state: Mutex<State>,
    model: ArcSwapOption<TrainedModel>,
}

#[derive(Default)]
struct State {
    directory: Directory,
    subscribers: Vec<Sink<Snapshot>>,
    listeners: Vec<Sink<Incident>>,
    incidents: Vec<Incident>,
    suspected: HashSet<u32>,
    saved_at: Option<SystemTime>,
    /// Why the checkpoint at the run's end was not written.
    last_checkpoint_error: Option<Error>,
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

    pub fn model(&self) -> Guard<Option<Arc<TrainedModel>>> {
        self.model.load()
    }

    /// Without a model, each prediction asks the supervisor, and learns why there is none.
    pub fn post_model(&self, model: Option<TrainedModel>) {
        self.model.store(model.map(Arc::new));
    }

    pub fn post_saved(&self, at: SystemTime) {
        self.state().saved_at = Some(at);
    }

    pub fn checkpoint_age(&self) -> Option<Duration> {
        self.state().saved_at.map(|at| at.elapsed().unwrap_or_default())
    }

    pub fn post_last_checkpoint(&self, saved: Result<()>) {
        self.state().last_checkpoint_error = saved.clone().err();
        saved.unwrap_or_else(|error| self.post_incident(Incident::CheckpointFailed(error)));
    }

    pub fn last_checkpoint_error(&self) -> Option<Error> {
        self.state().last_checkpoint_error.clone()
    }

    pub fn subscribe(&self, mut sink: Sink<Snapshot>) {
        let mut state = self.state();
        match &state.result {
            None => state.subscribers.push(sink),
            Some(Ok(outcome)) => _ = sink(outcome.snapshot().clone()),
            Some(Err(_)) => {}
        }
    }

    pub fn post_snapshot(&self, snapshot: &Snapshot) {
        for NodeMetrics { node, suspicion, .. } in &*snapshot.nodes {
            let suspicion = suspicion.filter(|&suspicion| suspicion >= SUSPECTED);
            if let Some(suspicion) = suspicion.filter(|_| self.state().suspected.insert(*node)) {
                self.post_incident(Incident::Suspected { node: *node, suspicion });
            }
        }
        offer(&mut self.state().subscribers, snapshot);
    }

    /// A listener also gets the incidents from before it came, so it cannot miss one at the start.
    pub fn listen(&self, mut sink: Sink<Incident>) {
        let mut state = self.state();
        state.incidents.iter().for_each(|incident| _ = sink(incident.clone()));
        if state.result.is_none() {
            state.listeners.push(sink);
        }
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
        self.post_model(result.as_ref().ok().map(|outcome| outcome.model().clone()));
        state.waiting.drain(..).for_each(|waiting| drop(waiting.send(result.clone())));
        state.subscribers.clear();
        state.listeners.clear();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        meshgrad_base::thread::lock(&self.state)
    }
}

/// Never waits: a reader with a full queue misses the item, and one that is gone is forgotten.
fn offer<T: Clone>(readers: &mut Vec<Sink<T>>, item: &T) {
    readers.retain_mut(|reader| reader(item.clone()));
}
