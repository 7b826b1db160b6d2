//! What a worker's threads share: what it knows of the run, and its queues to the others.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};

use super::peers::{Admission, Peers};
use super::router::Router;
use super::wire::{
    Conclusion, Control, Handshake, Message, Request, Response, Sender, Stage, Status, Traffic,
};
use crate::config::ClusterConfig;
use crate::engine::Export;
use crate::input::data;
use crate::node::Event;
use crate::runtime::TransportEvent;
use crate::{Error, Incident, StopReason};

/// Bytes that may wait for the network before the clock is held.
const BACKLOG: u64 = 64 << 20;

/// A waiting caller looks at least this often at what no message announces, such as a deadline.
const POLL: Duration = Duration::from_millis(20);

/// The way to one worker, or to all.
pub(super) struct Outbox {
    /// `None` ends the outbox.
    pub queue: mpsc::UnboundedSender<Option<Vec<u8>>>,
    /// The position up to which the worker has sent acks.
    pub acked: watch::Sender<u64>,
    /// Whether the worker is alive and the server in reach. If not, what is queued is dropped.
    pub open: AtomicBool,
}

/// A request from another process.
pub(super) type Incoming = (Sender, u64, Request);

pub(super) struct Endpoint {
    pub own: Sender,
    pub config: ClusterConfig,
    /// One for each worker. In this worker's own place is the outbox to all.
    pub outboxes: Vec<Outbox>,
    pub queued: AtomicU64,
    /// Present once the shards exist.
    pub router: OnceLock<Router>,
    responder: crossbeam_channel::Sender<Option<Incoming>>,
    state: Mutex<State>,
    changed: Condvar,
}

pub(super) struct State {
    pub peers: Peers,
    pub traffic: Traffic,
    /// Whether the server is out of reach.
    pub cut_off: bool,
    /// Why this worker cannot go on.
    pub failure: Option<Error>,
    pub summaries: Vec<Option<data::Summary>>,
    pub conclusion: Option<Conclusion>,
    /// Open requests by their number.
    answers: HashMap<u64, Option<Response>>,
    asked: u64,
    /// The process of each worker that the nodes believe to be there; not told yet, if absent.
    told: Vec<Option<Option<u64>>>,
    last_contact: Instant,
    last_refused: Option<Sender>,
}

impl Endpoint {
    pub fn new(
        own: Sender,
        config: ClusterConfig,
        outboxes: Vec<Outbox>,
        responder: crossbeam_channel::Sender<Option<Incoming>>,
    ) -> Self {
        let state = State {
            peers: Peers::new(own, outboxes.len() as u32, config.timeout.0),
            traffic: Traffic::default(),
            cut_off: false,
            failure: None,
            summaries: vec![None; outboxes.len()],
            conclusion: None,
            answers: HashMap::new(),
            // An answer to an earlier process of this worker must not pass for one to this.
            asked: own.instance,
            told: vec![None; outboxes.len()],
            last_contact: Instant::now(),
            last_refused: None,
        };
        let (queued, router, changed) = Default::default();
        Self { own, config, outboxes, queued, router, responder, state: state.into(), changed }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        crate::thread::lock(&self.state)
    }

    /// Makes a change, draws its consequences and tells the others.
    pub fn update(&self, change: impl FnOnce(&mut State)) {
        let state = &mut *self.state();
        change(state);
        self.refresh(state);
        self.beat(state, true);
    }

    /// Sends on what a shard hands over.
    pub fn export(&self, export: &Export) {
        match (export, self.router.get()) {
            (Export::Envelopes(worker, envelopes), Some(router)) => {
                router.export(*worker, envelopes, |bytes| self.send(*worker as u32, bytes))
            }
            _ => {
                let state = &mut *self.state();
                self.refresh(state);
                self.beat(state, false);
            }
        }
    }

    /// Waits until `outcome` has one.
    pub fn wait<T>(&self, mut outcome: impl FnMut(&mut State) -> Option<T>) -> T {
        let mut state = self.state();
        loop {
            if let Some(outcome) = outcome(&mut state) {
                return outcome;
            }
            state =
                self.changed.wait_timeout(state, POLL).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Asks `workers`, again if need be, and returns the answers of those that stay alive.
    pub fn ask(&self, workers: &[u32], request: &Request) -> Vec<(u32, Response)> {
        let first = self.wait(|state| {
            let first = state.asked;
            state.asked += workers.len() as u64;
            state.answers.extend((first..state.asked).map(|number| (number, None)));
            Some(first)
        });
        let (mut due, mut delay) = (Instant::now(), self.config.timeout.0 / 2);
        self.wait(|state| {
            let alive = |worker| {
                state.failure.is_none() && state.peers.heard().any(|heard| heard.0 == worker)
            };
            let asked = || (first..).zip(workers.iter().copied());
            let open: Vec<_> = asked()
                .filter(|&(number, worker)| state.answers[&number].is_none() && alive(worker))
                .collect();
            if open.is_empty() {
                return Some(
                    asked()
                        .filter_map(|(number, worker)| {
                            Some((worker, state.answers.remove(&number)??))
                        })
                        .collect(),
                );
            }
            if Instant::now() >= due {
                open.iter().for_each(|&(number, worker)| {
                    self.send(worker, Control::Request(number, request.clone()).encode())
                });
                (due, delay) = (Instant::now() + delay, (2 * delay).min(8 * self.config.timeout.0));
            }
            None
        })
    }

    /// Queues a message for a worker. One for this worker goes to all.
    pub fn send(&self, worker: u32, message: Vec<u8>) {
        if let Some(outbox) = self.outboxes.get(worker as usize) {
            self.queued.fetch_add(message.len() as u64, Relaxed);
            // An outbox ends only when the worker leaves.
            let _ = outbox.queue.send(Some(message));
        }
    }

    /// An outbox is done with so many bytes.
    pub fn dequeued(&self, bytes: u64) {
        let before = self.queued.fetch_sub(bytes, Relaxed);
        if before > BACKLOG && before - bytes <= BACKLOG {
            self.refresh(&mut self.state());
        }
    }

    /// Ends the outboxes once they are empty, and the responder.
    pub fn close(&self) {
        self.outboxes.iter().for_each(|outbox| drop(outbox.queue.send(None)));
        let _ = self.responder.send(None);
    }

    /// Notes that something came from `sender`, and returns whether that process is in the run.
    pub fn contact(&self, sender: Sender) -> bool {
        let (state, now) = (&mut *self.state(), Instant::now());
        state.peers.contact(sender, now - std::mem::replace(&mut state.last_contact, now))
    }

    /// Takes a whole message. `None` if it is malformed.
    pub fn receive(&self, sender: Sender, in_run: bool, bytes: &[u8]) -> Option<()> {
        match Message::decode(bytes)? {
            Message::Control(Control::Heartbeat(status, handshake)) => {
                self.hear(sender, status, handshake)
            }
            // A worker that is starting may have to ask before it is counted in.
            Message::Control(Control::Request(number, request))
                if in_run || !matches!(request, Request::Conclude(_)) =>
            {
                let _ = self.responder.send(Some((sender, number, request)));
            }
            Message::Envelopes(envelopes) if in_run => {
                return self
                    .router
                    .get()
                    .map_or(Some(()), |router| router.deliver(sender.worker, envelopes));
            }
            Message::Control(Control::Response(number, answer)) if in_run => {
                self.state().answers.entry(number).and_modify(|open| *open = Some(answer));
                self.changed.notify_all();
            }
            Message::Control(Control::Ack { instance, position })
                if in_run && instance == self.own.instance =>
            {
                self.outboxes[sender.worker as usize].acked.send_replace(position);
            }
            Message::Envelopes(_) | Message::Control(_) => {}
        }
        Some(())
    }

    /// Ends this worker, with a checkpoint if it trains and has a folder for one.
    pub fn fail(&self, state: &mut State, error: Error) {
        if state.failure.is_none() {
            state.failure = Some(error);
            self.announce(TransportEvent::End(Ok(StopReason::Requested)));
        }
    }

    fn hear(&self, sender: Sender, status: Status, handshake: Option<Handshake>) {
        let state = &mut *self.state();
        match state.peers.hear(sender, status, handshake.as_ref()) {
            Admission::Known | Admission::Ignored => {}
            Admission::New => self.beat(state, true),
            Admission::Refused(_) if state.last_refused == Some(sender) => {}
            Admission::Refused(reason) => {
                log::warn!("refused a worker: {reason}");
                state.last_refused = Some(sender);
                self.beat(state, true);
            }
            Admission::Yield(reason) => {
                let remedy =
                    "give a run's workers the same settings, and each run its own `cluster.name`";
                self.fail(state, Error::config(format_args!("{reason}; {remedy}")));
            }
        }
        self.refresh(state);
    }

    fn beat(&self, state: &State, with_handshake: bool) {
        let Peers { status, handshake, .. } = &state.peers;
        if *handshake != Handshake::default() {
            self.send(
                self.own.worker,
                Control::Heartbeat(status.clone(), with_handshake.then(|| handshake.clone()))
                    .encode(),
            );
        }
    }

    /// Brings the outboxes, the shards and the supervisor up to date with the peers.
    fn refresh(&self, state: &mut State) {
        self.changed.notify_all();
        let mut alive = vec![None; self.outboxes.len()];
        state
            .peers
            .heard()
            .for_each(|(worker, status)| alive[worker as usize] = Some(status.stage));
        for (outbox, stage) in self.outboxes.iter().zip(&alive) {
            outbox.open.store(stage.is_some() && !state.cut_off, Relaxed);
        }
        let Some(router) = self.router.get() else { return };
        router.pace(&mut state.peers, state.cut_off || self.queued.load(Relaxed) > BACKLOG);
        if !matches!(state.peers.status.stage, Stage::Training | Stage::Drained) {
            return;
        }
        self.follow_ending(state, router);

        let State { peers, told, failure, .. } = state;
        for worker in peers.others() {
            let present = alive[worker as usize] >= Some(Stage::Ready) && failure.is_none();
            let now = peers.instance(worker).filter(|_| present);
            let before = told[worker as usize].replace(now);
            if before == Some(now) || before.is_none() && present {
                continue;
            }
            router.tell_about(worker, if present { Event::Reachable } else { Event::Unreachable });
            if peers.status.stage == Stage::Training
                && peers.status.ending.is_none()
                && failure.is_none()
            {
                let incident = if present {
                    Incident::WorkerJoined { worker }
                } else {
                    Incident::WorkerAbsent { worker }
                };
                self.announce(TransportEvent::Incident(incident));
            }
        }
    }

    /// Ends the run if another worker has, or if all together have done enough.
    fn follow_ending(&self, state: &mut State, router: &Router) {
        let peers = &mut state.peers;
        if peers.status.ending.is_some() {
            return;
        }
        let completed = peers.status.completed.saturating_add(peers.completed_elsewhere());
        let spent = router
            .local
            .scenario
            .config
            .training
            .budget()
            .is_some_and(|budget| completed >= budget);
        let heard = peers.known().find_map(|status| status.ending.clone());
        peers.status.ending = heard.or(spent.then_some(Ok(StopReason::Updates)));
        if let Some(ending) = peers.status.ending.clone() {
            self.announce(TransportEvent::End(
                ending.map_err(|cause| Error::failed(cause.replace(char::is_control, " "))),
            ));
            self.beat(state, false);
        }
    }

    fn announce(&self, news: TransportEvent) {
        if let Some(router) = self.router.get() {
            (router.local.supervisor)(news);
        }
    }
}
