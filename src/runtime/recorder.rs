//! The thread that evaluates snapshots, keeps their history and writes checkpoints, so that
//! neither training nor the supervisor waits for any of it.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use crossbeam_channel::Sender;
use meshgrad_base::thread::{lock, thread_lost};

use super::Transport;
use super::publisher::Publisher;
use crate::engine::{Command, Coordinator};

use crate::runtime::metrics::{
    Evaluator, Gathered, Metrics, Precision, Snapshot, StopReason, StreamMetrics,
};
use crate::{ErrorKind, Result};

/// When the history outgrows this, every second row goes, and so does every second new one. That
/// keeps memory flat on a run of any length.
const LONGEST_HISTORY: usize = 10_000;

/// In a run that checks its progress, default snapshots come this share of the run so far apart.
const SHARE_APART: u64 = 12;

type Job = Box<dyn FnOnce(&mut Evaluation) + Send>;

pub(super) struct Recorder {
    jobs: Option<Sender<Job>>,
    thread: Option<JoinHandle<()>>,
    /// Why a snapshot has ended the run, once one has.
    pub halted: Arc<Mutex<Option<StopReason>>>,
}

/// The recorder thread's state.
pub(super) struct Evaluation {
    pub evaluator: Evaluator,
    pub history: Vec<Metrics>,

    /// The update count of the last snapshot in the history.
    last_recorded: Option<u64>,
    /// Snapshots recorded, and how many of them make one row of the history.
    recorded: u64,
    stride: u64,
    halted: Arc<Mutex<Option<StopReason>>>,
    publisher: Arc<Publisher>,
    coordinator: Arc<Coordinator>,
    transport: Option<Arc<dyn Transport>>,
}

impl Recorder {
    pub fn start(
        evaluator: Evaluator,
        history: Vec<Metrics>,

        publisher: Arc<Publisher>,
        coordinator: Arc<Coordinator>,
        transport: Option<Arc<dyn Transport>>,
    ) -> Result<Self> {
        let (jobs, queue) = crossbeam_channel::unbounded::<Job>();
        let halted = Arc::new(Mutex::new(None));
        let mut evaluation = Evaluation {
            halted: halted.clone(),
            evaluator,
            history,
            last_recorded: None,
            recorded: 0,
            stride: 1,
            publisher,
            coordinator,
            transport,
        };
        let thread = meshgrad_base::thread::spawn("record", move || {
            queue.into_iter().for_each(|job| job(&mut evaluation))
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), halted })
    }

    /// Queues a job. If the thread is gone, the job's reply is dropped with it.
    pub fn submit(&self, job: impl FnOnce(&mut Evaluation) + Send + 'static) {
        if let Some(jobs) = &self.jobs {
            let _ = jobs.send(Box::new(job));
        }
    }

    /// Runs a job after all earlier ones, and waits for it.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Evaluation) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        self.submit(move |evaluation| drop(reply.send(job(evaluation))));
        answer.recv().map_err(|_| thread_lost())?
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.jobs = None;
        self.thread.take().map(JoinHandle::join);
    }
}

impl Evaluation {
    /// Evaluates the whole network, of which other workers may hold a part.
    pub fn snapshot(&self, gathered: &Gathered, precision: Precision) -> Result<Snapshot> {
        let snapshot = match &self.transport {
            Some(transport) => transport.snapshot(gathered, precision),
            None => self.evaluator.snapshot(gathered, precision),
        };
        Ok(self.with_stream(snapshot?))
    }

    fn with_stream(&self, snapshot: Snapshot) -> Snapshot {
        Snapshot {
            stream: StreamMetrics::of(&self.evaluator.0, self.publisher.checkpoint_age()),
            ..snapshot
        }
    }

    /// Evaluates a snapshot made of `parts` that shards sent unasked. Stops the run if it meets a
    /// target or is not finite. In that case the last evaluation gives the error.
    pub fn record(&mut self, gathered: &Gathered, parts: usize) {
        if let Some(reason) = self.evaluate(gathered) {
            lock(&self.halted).get_or_insert(reason);
            self.coordinator.close();
        }
        self.coordinator.unevaluated.fetch_sub(parts, Ordering::AcqRel);
        self.coordinator.send(0, Command::Poll);
    }

    /// Takes back the halt at a target, if the network that has come to rest since misses it.
    pub fn confirm_target(&mut self, gathered: &Gathered) {
        let snapshot = self.snapshot(gathered, Precision::Full);
        let config = &self.evaluator.0.config;
        if snapshot.is_ok_and(|snapshot| !snapshot.metrics.meets_target(&config.training)) {
            *lock(&self.halted) = None;
        }
    }

    fn evaluate(&mut self, gathered: &Gathered) -> Option<StopReason> {
        let scenario = self.evaluator.0.clone();
        let (training, every) =
            (&scenario.config.training, scenario.config.snapshots.every.count());
        let thinned = scenario.checks.is_some() && every.is_none() && !training.has_target();
        let too_soon =
            self.last_recorded.is_some_and(|last| gathered.updates() < last + last / SHARE_APART);
        if thinned && too_soon && self.transport.is_none() {
            return None;
        }
        let exact = training.has_target() || every.is_some();
        let precision = if exact { Precision::Full } else { Precision::Sampled };
        let snapshot = match self.snapshot(gathered, precision) {
            Ok(snapshot) => snapshot,
            // Any other error is of a snapshot that a worker gave up.
            Err(error) => {
                return (error.kind() == ErrorKind::Diverged).then_some(StopReason::Target);
            }
        };
        let reason = snapshot.metrics.meets_target(training).then_some(StopReason::Target);
        log::debug!("{:?}", snapshot.metrics);
        self.publisher.post_snapshot(&snapshot);
        self.transport.iter().for_each(|transport| transport.share(&snapshot.metrics));
        self.remember(snapshot.metrics);
        reason
    }

    /// The last snapshot, and the history that ends with it.
    pub fn conclude(&mut self, gathered: &Gathered) -> Result<(Snapshot, Vec<Metrics>)> {
        let last = match &self.transport {
            Some(transport) => transport.conclude(gathered),
            None => self.evaluator.snapshot(gathered, Precision::Final),
        }?;
        let last = self.with_stream(last);
        self.publisher.post_snapshot(&last);
        self.history.retain(|row| row.updates < last.metrics.updates);
        self.history.push(last.metrics.clone());
        Ok((last, self.history.clone()))
    }

    /// Keeps a row that another worker took, in case this one comes to write the results.
    pub fn adopt(&mut self, metrics: Metrics) {
        if self.history.last().is_none_or(|last| last.updates < metrics.updates) {
            self.remember(metrics);
        }
    }

    fn remember(&mut self, metrics: Metrics) {
        self.last_recorded = Some(metrics.updates);
        if self.recorded.is_multiple_of(self.stride) {
            self.history.push(metrics);
        }
        self.recorded += 1;
        if self.history.len() > LONGEST_HISTORY {
            self.history = std::mem::take(&mut self.history).into_iter().step_by(2).collect();
            self.stride *= 2;
        }
    }
}
