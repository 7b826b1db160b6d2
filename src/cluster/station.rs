//! What a worker's threads share: what it knows of the run, and its queues to the others.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};

use super::roster::{Roster, Verdict};
use super::scene::Scene;
use super::wire::{
    Answer, Conclusion, Message, Note, Papers, Question, Sender, Stage, Status, Traffic,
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
const GLANCE: Duration = Duration::from_millis(20);

/// The way to one worker, or to all.
pub(super) struct Lane {
    /// `None` ends the lane.
    pub queue: mpsc::UnboundedSender<Option<Vec<u8>>>,
    /// The position up to which the worker has sent receipts.
    pub receipted: watch::Sender<u64>,
    /// Whether the worker is alive and the server in reach. If not, what is queued is dropped.
    pub open: AtomicBool,
}

/// A question from another process.
pub(super) type Inquiry = (Sender, u64, Question);

pub(super) struct Station {
    pub own: Sender,
    pub config: ClusterConfig,
    /// One for each worker. In this worker's own place is the lane to all.
    pub lanes: Vec<Lane>,
    pub queued: AtomicU64,
    /// Present once the shards exist.
    pub scene: OnceLock<Scene>,
    clerk: crossbeam_channel::Sender<Option<Inquiry>>,
    state: Mutex<State>,
    changed: Condvar,
}

pub(super) struct State {
    pub roster: Roster,
    pub traffic: Traffic,
    /// Whether the server is out of reach.
    pub cut_off: bool,
    /// Why this worker cannot go on.
    pub failure: Option<Error>,
    pub summaries: Vec<Option<data::Summary>>,
    pub conclusion: Option<Conclusion>,
    /// Open questions by their number.
    answers: HashMap<u64, Option<Answer>>,
    asked: u64,
    /// The process of each worker that the nodes believe to be there; not told yet, if absent.
    told: Vec<Option<Option<u64>>>,
    last_contact: Instant,
    last_refused: Option<Sender>,
}

impl Station {
    pub fn new(
        own: Sender,
        config: ClusterConfig,
        lanes: Vec<Lane>,
        clerk: crossbeam_channel::Sender<Option<Inquiry>>,
    ) -> Self {
        let state = State {
            roster: Roster::new(own, lanes.len() as u32, config.timeout.0),
            traffic: Traffic::default(),
            cut_off: false,
            failure: None,
            summaries: vec![None; lanes.len()],
            conclusion: None,
            answers: HashMap::new(),
            // An answer to an earlier process of this worker must not pass for one to this.
            asked: own.instance,
            told: vec![None; lanes.len()],
            last_contact: Instant::now(),
            last_refused: None,
        };
        let (queued, scene, changed) = Default::default();
        Self { own, config, lanes, queued, scene, clerk, state: state.into(), changed }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        crate::thread::lock(&self.state)
    }

    /// Makes a change, draws its consequences and tells the others.
    pub fn update(&self, change: impl FnOnce(&mut State)) {
        let state = &mut *self.state();
        change(state);
        self.steer(state);
        self.beat(state, true);
    }

    /// Sends on what a shard hands over.
    pub fn export(&self, export: &Export) {
        match (export, self.scene.get()) {
            (Export::Envelopes(worker, envelopes), Some(scene)) => {
                scene.export(*worker, envelopes, |bytes| self.send(*worker as u32, bytes))
            }
            _ => {
                let state = &mut *self.state();
                self.steer(state);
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
                self.changed.wait_timeout(state, GLANCE).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Asks `workers`, again if need be, and returns the answers of those that stay alive.
    pub fn ask(&self, workers: &[u32], question: &Question) -> Vec<(u32, Answer)> {
        let first = self.wait(|state| {
            let first = state.asked;
            state.asked += workers.len() as u64;
            state.answers.extend((first..state.asked).map(|number| (number, None)));
            Some(first)
        });
        let (mut due, mut patience) = (Instant::now(), self.config.timeout.0 / 2);
        self.wait(|state| {
            let alive = |worker| {
                state.failure.is_none() && state.roster.heard().any(|heard| heard.0 == worker)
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
                    self.send(worker, Note::Ask(number, question.clone()).encode())
                });
                (due, patience) =
                    (Instant::now() + patience, (2 * patience).min(8 * self.config.timeout.0));
            }
            None
        })
    }

    /// Queues a message for a worker. One for this worker goes to all.
    pub fn send(&self, worker: u32, message: Vec<u8>) {
        if let Some(lane) = self.lanes.get(worker as usize) {
            self.queued.fetch_add(message.len() as u64, Relaxed);
            // A lane ends only when the worker leaves.
            let _ = lane.queue.send(Some(message));
        }
    }

    /// A lane is done with so many bytes.
    pub fn dequeued(&self, bytes: u64) {
        let before = self.queued.fetch_sub(bytes, Relaxed);
        if before > BACKLOG && before - bytes <= BACKLOG {
            self.steer(&mut self.state());
        }
    }

    /// Ends the lanes once they are empty, and the clerk.
    pub fn close(&self) {
        self.lanes.iter().for_each(|lane| drop(lane.queue.send(None)));
        let _ = self.clerk.send(None);
    }

    /// Notes that something came from `sender`, and returns whether that process is in the run.
    pub fn contact(&self, sender: Sender) -> bool {
        let (state, now) = (&mut *self.state(), Instant::now());
        state.roster.contact(sender, now - std::mem::replace(&mut state.last_contact, now))
    }

    /// Takes a whole message. `None` if it is malformed.
    pub fn receive(&self, sender: Sender, in_run: bool, bytes: &[u8]) -> Option<()> {
        match Message::decode(bytes)? {
            Message::Note(Note::Beat(status, papers)) => self.hear(sender, status, papers),
            // A worker that is starting may have to ask before it is counted in.
            Message::Note(Note::Ask(number, question))
                if in_run || !matches!(question, Question::Conclude(_)) =>
            {
                let _ = self.clerk.send(Some((sender, number, question)));
            }
            Message::Envelopes(envelopes) if in_run => {
                return self
                    .scene
                    .get()
                    .map_or(Some(()), |scene| scene.deliver(sender.worker, envelopes));
            }
            Message::Note(Note::Answer(number, answer)) if in_run => {
                self.state().answers.entry(number).and_modify(|open| *open = Some(answer));
                self.changed.notify_all();
            }
            Message::Note(Note::Receipt { instance, position })
                if in_run && instance == self.own.instance =>
            {
                self.lanes[sender.worker as usize].receipted.send_replace(position);
            }
            Message::Envelopes(_) | Message::Note(_) => {}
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

    fn hear(&self, sender: Sender, status: Status, papers: Option<Papers>) {
        let state = &mut *self.state();
        match state.roster.hear(sender, status, papers.as_ref()) {
            Verdict::Known | Verdict::Ignored => {}
            Verdict::New => self.beat(state, true),
            Verdict::Refused(_) if state.last_refused == Some(sender) => {}
            Verdict::Refused(reason) => {
                log::warn!("refused a worker: {reason}");
                state.last_refused = Some(sender);
                self.beat(state, true);
            }
            Verdict::Yield(reason) => {
                let remedy =
                    "give a run's workers the same settings, and each run its own `cluster.name`";
                self.fail(state, Error::config(format_args!("{reason}; {remedy}")));
            }
        }
        self.steer(state);
    }

    fn beat(&self, state: &State, with_papers: bool) {
        let Roster { status, papers, .. } = &state.roster;
        if *papers != Papers::default() {
            self.send(
                self.own.worker,
                Note::Beat(status.clone(), with_papers.then(|| papers.clone())).encode(),
            );
        }
    }

    /// Brings the lanes, the shards and the supervisor up to date with the roster.
    fn steer(&self, state: &mut State) {
        self.changed.notify_all();
        let mut alive = vec![None; self.lanes.len()];
        state
            .roster
            .heard()
            .for_each(|(worker, status)| alive[worker as usize] = Some(status.stage));
        for (lane, stage) in self.lanes.iter().zip(&alive) {
            lane.open.store(stage.is_some() && !state.cut_off, Relaxed);
        }
        let Some(scene) = self.scene.get() else { return };
        scene.pace(&mut state.roster, state.cut_off || self.queued.load(Relaxed) > BACKLOG);
        if !matches!(state.roster.status.stage, Stage::Training | Stage::Resting) {
            return;
        }
        self.follow_ending(state, scene);

        let State { roster, told, failure, .. } = state;
        for worker in roster.others() {
            let present = alive[worker as usize] >= Some(Stage::Ready) && failure.is_none();
            let now = roster.instance(worker).filter(|_| present);
            let before = told[worker as usize].replace(now);
            if before == Some(now) || before.is_none() && present {
                continue;
            }
            scene.tell_about(worker, if present { Event::Reachable } else { Event::Unreachable });
            if roster.status.stage == Stage::Training
                && roster.status.ending.is_none()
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
    fn follow_ending(&self, state: &mut State, scene: &Scene) {
        let roster = &mut state.roster;
        if roster.status.ending.is_some() {
            return;
        }
        let completed = roster.status.completed.saturating_add(roster.completed_elsewhere());
        let spent =
            scene.local.problem.config.training.budget().is_some_and(|budget| completed >= budget);
        let heard = roster.known().find_map(|status| status.ending.clone());
        roster.status.ending = heard.or(spent.then_some(Ok(StopReason::Updates)));
        if let Some(ending) = roster.status.ending.clone() {
            self.announce(TransportEvent::End(
                ending.map_err(|cause| Error::failed(cause.replace(char::is_control, " "))),
            ));
            self.beat(state, false);
        }
    }

    fn announce(&self, news: TransportEvent) {
        if let Some(scene) = self.scene.get() {
            (scene.local.supervisor)(news);
        }
    }
}
