//! The thread that evaluates snapshots, keeps their history and writes checkpoints, so that
//! neither training nor the supervisor waits for any of it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;

use super::Transport;
use super::publisher::Publisher;
use crate::Result;
use crate::engine::{Command, Coordinator};
use crate::runtime::metrics::{Evaluator, Gathered, Metrics, Precision, Snapshot};
use crate::thread::thread_lost;

/// When the history outgrows this, every second row goes, and so does every second new one. That
/// keeps memory flat on a run of any length.
const LONGEST_HISTORY: usize = 10_000;

type Job = Box<dyn FnOnce(&mut Evaluation) + Send>;

pub(super) struct Recorder {
    jobs: Option<Sender<Job>>,
    thread: Option<JoinHandle<()>>,
}

/// The recorder thread's state.
pub(super) struct Evaluation {
    pub evaluator: Evaluator,
    pub history: Vec<Metrics>,
    /// Snapshots recorded, and how many of them make one row of the history.
    recorded: u64,
    stride: u64,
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
        let mut evaluation = Evaluation {
            evaluator,
            history,
            recorded: 0,
            stride: 1,
            publisher,
            coordinator,
            transport,
        };
        let thread = crate::thread::spawn("record", move || {
            queue.into_iter().for_each(|job| job(&mut evaluation))
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread) })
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
        match &self.transport {
            Some(transport) => transport.snapshot(gathered, precision),
            None => self.evaluator.snapshot(gathered, precision),
        }
    }

    /// Evaluates a snapshot made of `parts` that shards sent unasked, and stops the run if it
    /// meets a target or is not finite. In that case the last evaluation gives the error.
    pub fn record(&mut self, gathered: &Gathered, parts: usize) {
        let config = &self.evaluator.0.config;
        let exact = config.training.has_target() || config.snapshots.every.count().is_some();
        let snapshot =
            self.snapshot(gathered, if exact { Precision::Full } else { Precision::Sampled });
        if snapshot.as_ref().map_or(true, |snapshot| self.meets_target(&snapshot.metrics)) {
            self.coordinator.halted.store(true, Ordering::Release);
            self.coordinator.close();
        }
        if let Ok(snapshot) = snapshot {
            log::debug!("{:?}", snapshot.metrics);
            self.publisher.post_snapshot(&snapshot);
            self.remember(snapshot.metrics);
        }
        self.coordinator.unevaluated.fetch_sub(parts, Ordering::AcqRel);
        self.coordinator.send(0, Command::Poll);
    }

    /// The last snapshot, and the history that ends with it.
    pub fn conclude(&mut self, gathered: &Gathered) -> Result<(Snapshot, Vec<Metrics>)> {
        let last = self.snapshot(gathered, Precision::Final)?;
        self.publisher.post_snapshot(&last);
        self.history.retain(|row| row.updates < last.metrics.updates);
        self.history.push(last.metrics.clone());
        Ok((last, self.history.clone()))
    }

    fn meets_target(&self, metrics: &Metrics) -> bool {
        let training = &self.evaluator.0.config.training;
        let pairs = [
            (
                metrics.test_error.or(metrics.test_rmse).or(metrics.train_error),
                training.target_error,
            ),
            (metrics.objective, training.target_objective),
            (Some(metrics.consensus_distance), training.target_consensus),
        ];
        metrics.updates > 0
            && pairs.into_iter().any(|(value, target)| {
                value.zip(target).is_some_and(|(value, target)| value <= target)
            })
    }

    fn remember(&mut self, metrics: Metrics) {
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
