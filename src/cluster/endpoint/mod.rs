//! What a worker's threads share: what it knows of the run, and its queues to the others.

mod receive;
mod refresh;
mod wait;

use std::collections::HashMap;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use meshgrad_base::thread::lock;
use tokio::sync::{Notify, mpsc};

use super::counts::Ledger;
use super::outbox::{Delivery, Outbox};
use super::peers::Peers;
use super::router::Router;
use super::wire::{
    Conclusion, Control, Handshake, Origin, Request, Response, Round, Sender, Stage, Traffic,
};
use crate::config::ClusterConfig;
use crate::engine::Export;
use crate::runtime::metrics::Standing;
use crate::runtime::{RunId, TransportEvent};
use crate::{Error, Incident, StopReason};
pub(super) use wait::GaveUp;

pub(super) const HEARTBEATS_PER_TIMEOUT: u32 = 8;

/// The same warning is not given again within this time, however often its cause recurs.
const WARNING_PERIOD: Duration = Duration::from_secs(30);

pub(super) type Parts = HashMap<(Round, u32), Vec<u8>>;

/// A request from another process, with its number.
pub(super) type Incoming = (Sender, u64, Request);

/// A small message that goes ahead of all outboxes.
pub(super) enum Urgent {
    /// For one worker, or for all.
    Message(Option<u32>, Bytes),
    /// Nothing more will come.
    Close,
}

pub(super) struct Endpoint {
    pub own: Sender,
    pub config: ClusterConfig,
    /// One for each worker, with the signal that wakes its sender.
    pub outboxes: Vec<(Mutex<Outbox>, Notify)>,
    pub closed: Notify,
    /// Present once the shards exist.
    pub router: OnceLock<Router>,
    run: OnceLock<RunId>,
    urgent: mpsc::UnboundedSender<Urgent>,
    responder: crossbeam_channel::Sender<Option<Incoming>>,
    state: Mutex<State>,
    changed: Condvar,
}

pub(super) struct State {
    pub peers: Peers,
    pub ledger: Ledger,
    pub traffic: Traffic,
    /// Whether the server is out of reach.
    pub cut_off: bool,
    /// When this worker was told to stop.
    pub stopped: Option<Instant>,
    /// Why this worker cannot go on.
    pub failure: Option<Error>,
    /// Each worker's part of each round, encoded. All keep all, for a worker that comes back.
    pub parts: Parts,
    /// How this worker's nodes stood in the last snapshot that another took.
    pub standing: Option<Standing>,
    pub conclusion: Option<Conclusion>,
    /// Open requests, by their number and the worker that was asked.
    responses: HashMap<(u64, u32), Option<Response>>,
    asked: u64,
    /// The process of each worker that the nodes believe to be there; not told yet, if absent.
    told: Vec<Option<Option<u64>>>,
    pub last_contact: Instant,
    warned: HashMap<String, Instant>,
}

impl State {
    /// The updates of the other workers. An absent one counts for what the results will show of it.
    pub fn completed_elsewhere(&self) -> u64 {
        let completed = |worker| match self.peers.alive(worker) {
            Some(status) if status.stage >= Stage::Ready => status.completed,
            _ => self.ledger.updates(worker),
        };
        self.peers.others().map(completed).fold(0, u64::saturating_add)
    }

    pub fn completed(&self) -> u64 {
        self.peers.status.completed.saturating_add(self.completed_elsewhere())
    }

    /// Whether `warning` should be given now.
    pub fn is_news(&mut self, warning: &str) -> bool {
        self.warned.retain(|_, given| given.elapsed() < WARNING_PERIOD);
        !self.warned.contains_key(warning)
            && self.warned.insert(warning.into(), Instant::now()).is_none()
    }
}

impl Endpoint {
    pub fn new(
        own: Sender,
        workers: u32,
        config: ClusterConfig,
        urgent: mpsc::UnboundedSender<Urgent>,
        responder: crossbeam_channel::Sender<Option<Incoming>>,
    ) -> Self {
        let state = Mutex::new(State {
            peers: Peers::new(own, workers, config.timeout.0),
            ledger: Ledger::new(workers),
            traffic: Traffic::default(),
            cut_off: false,
            stopped: None,
            failure: None,
            parts: HashMap::new(),
            standing: None,
            conclusion: None,
            responses: HashMap::new(),
            // A response to an earlier process of this worker must not pass for one to this.
            asked: own.instance,
            told: vec![None; workers as usize],
            last_contact: Instant::now(),
            warned: HashMap::new(),
        });
        let outbox = |_| (Outbox::new(workers, config.timeout.0).into(), Notify::new());
        let outboxes = (0..workers).map(outbox).collect();
        let (closed, router, run, changed) = Default::default();
        Self { own, config, outboxes, closed, router, run, urgent, responder, state, changed }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn workers(&self) -> u32 {
        self.outboxes.len() as u32
    }

    pub fn heartbeat_period(&self) -> Duration {
        self.config.timeout.0 / HEARTBEATS_PER_TIMEOUT
    }

    pub fn origin(&self) -> Origin {
        Origin { run: self.run.get().copied(), sender: self.own }
    }

    /// Makes this worker part of `run`, unless it is of one already. Returns the one that it is of.
    pub fn enter_run(&self, state: &mut State, run: RunId) -> RunId {
        *state.peers.status.run.insert(*self.run.get_or_init(|| run))
    }

    /// Makes a change, draws its consequences and tells the others.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state();
        let result = change(state);
        self.refresh(state);
        self.heartbeat(state, true);
        result
    }

    /// Sends on what a shard hands over.
    pub fn export(&self, export: Export) {
        match export {
            Export::Envelopes(worker, envelopes) => {
                // Shards send nothing until they are told to, which is by way of the router.
                let router = self.router.get().expect("the worker has begun");
                router.export(worker, envelopes, |message, delivery| {
                    self.with_outbox(worker as u32, |outbox| outbox.push(message, delivery))
                });
            }
            Export::Clock => {
                let state = &mut *self.state();
                self.refresh(state);
                self.heartbeat(state, false);
            }
        }
    }

    /// Queues a message for a worker.
    pub fn send(&self, worker: u32, message: Bytes) -> Delivery {
        let delivery = Delivery::new();
        self.with_outbox(worker, |outbox| outbox.push(message, delivery.clone()));
        delivery
    }

    /// Sends a small message ahead of the outboxes, to one worker or to all.
    pub fn send_urgently(&self, worker: Option<u32>, message: &Control) {
        // The queue ends only when the worker leaves.
        let _ = self.urgent.send(Urgent::Message(worker, message.encode()));
    }

    /// Ends the connection once the urgent messages are out, and the responder.
    pub fn close(&self) {
        let _ = (self.urgent.send(Urgent::Close), self.responder.send(None));
        self.closed.notify_one();
    }

    /// Ends this worker, with a checkpoint if it trains and has a folder for one.
    pub fn fail(&self, state: &mut State, error: Error) {
        if state.failure.is_none() {
            state.failure = Some(error);
            self.announce(TransportEvent::End(Ok(StopReason::Requested)));
            self.changed.notify_all();
        }
    }

    /// Passes on what the server has said or done.
    pub fn report(&self, message: String) {
        if self.state().is_news(&message) {
            let incident = Incident::Server { message };
            match self.router.get() {
                Some(_) => self.announce(TransportEvent::Incident(incident)),
                None => log::warn!("{incident}"),
            }
        }
    }

    fn with_outbox(&self, worker: u32, change: impl FnOnce(&mut Outbox)) {
        let (outbox, changed) = &self.outboxes[worker as usize];
        change(&mut lock(outbox));
        changed.notify_one();
    }

    fn heartbeat(&self, state: &State, with_handshake: bool) {
        let Peers { status, handshake, .. } = &state.peers;
        let handshake =
            (with_handshake && *handshake != Handshake::default()).then(|| handshake.clone());
        self.send_urgently(None, &Control::Heartbeat(status.clone(), handshake));
    }

    fn announce(&self, event: TransportEvent) {
        if let Some(router) = self.router.get() {
            (router.local.supervisor)(event);
        }
    }
}
