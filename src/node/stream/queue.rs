//! The samples that wait for one node, and the account of what became of all that were pushed.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};

use futures_channel::oneshot;
use meshgrad_base::stored::{Floats, each, stored};

use crate::node::Sample;

/// Room that an empty queue keeps, so that a burst does not hold memory for good.
const KEPT_ROOM: usize = 64;

/// Why samples were not accepted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    Full,
    /// The node has left, or the run is ending.
    Closed,
}

/// A mean of errors in which each counts less as later ones come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RunningError {
    pub sum: f64,
    pub weight: f64,
}

impl RunningError {
    /// Adds `count` errors. Earlier ones fade by the factor e over `horizon` of them.
    pub fn add(&mut self, sum: f64, count: f64, horizon: f64) {
        let kept = (-count / horizon).exp();
        *self = Self { sum: kept * self.sum + sum, weight: kept * self.weight + count };
    }

    pub fn mean(&self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

/// The value that made a sample an outlier, in the column after the features if it was the target.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Outlier {
    pub column: usize,
    pub value: f32,
}

/// What a node has made of its samples, in one step or in all.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Intake {
    /// Samples that it took from its queue or its sampler, outliers included.
    pub taken: u64,
    pub outliers: u64,
    /// Over the others: wrong predictions, or squared errors.
    pub error_sum: f64,
    pub last_outlier: Option<Outlier>,
}

impl Intake {
    pub fn scored(&self) -> u64 {
        self.taken - self.outliers
    }

    pub fn add(&mut self, other: &Self) {
        self.taken += other.taken;
        self.outliers += other.outliers;
        self.error_sum += other.error_sum;
        self.last_outlier = other.last_outlier.or(self.last_outlier);
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Account {
    pub accepted: u64,
    pub refused: u64,
    pub queued: u64,
    pub intake: Intake,
    pub running: RunningError,
}

/// Its memory grows with use, since most nodes of a large network never fill theirs.
pub(crate) struct Queue {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    samples: VecDeque<Sample>,
    /// Callers that wait for room, in their order, each with the samples that it has left.
    waiting: VecDeque<(std::vec::IntoIter<Sample>, oneshot::Sender<()>)>,
    closed: bool,
    account: Account,
}

impl Queue {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default() }
    }

    /// Accepts all of `samples` or none.
    pub fn push(&self, samples: impl ExactSizeIterator<Item = Sample>) -> Result<(), Refusal> {
        let (mut state, count) = (self.state(), samples.len());
        if state.closed {
            return Err(Refusal::Closed);
        }
        if state.samples.len() + count > self.capacity {
            state.account.refused += count as u64;
            return Err(Refusal::Full);
        }
        state.samples.extend(samples);
        state.account.accepted += count as u64;
        Ok(())
    }

    /// Accepts `samples` as room comes. The answer is canceled if the queue closes first.
    pub fn push_waiting(&self, samples: Vec<Sample>) -> oneshot::Receiver<()> {
        let ((done, answer), mut state) = (oneshot::channel(), self.state());
        if !state.closed {
            // Callers that gave up on a paused network must not pile up.
            if state.waiting.len() == state.waiting.capacity() {
                state.waiting.retain(|(_, done)| !done.is_canceled());
            }
            state.waiting.push_back((samples.into_iter(), done));
            self.admit(state);
        }
        answer
    }

    /// Counts samples that were malformed.
    pub fn refuse(&self, count: usize) {
        self.state().account.refused += count as u64;
    }

    /// Takes up to `most` samples, the oldest first.
    pub fn take(&self, most: usize) -> Vec<Sample> {
        let mut state = self.state();
        let count = most.min(state.samples.len());
        let taken = state.samples.drain(..count).collect();
        if state.samples.is_empty() {
            state.samples.shrink_to(KEPT_ROOM);
        }
        self.admit(state);
        taken
    }

    /// Gives what room there is to those that wait, and wakes them once the lock is free.
    fn admit(&self, mut state: MutexGuard<'_, State>) {
        let (State { samples, waiting, account, .. }, mut served) = (&mut *state, Vec::new());
        while let Some((rest, done)) = waiting.front_mut() {
            if !done.is_canceled() {
                let count = rest.len().min(self.capacity.saturating_sub(samples.len()));
                samples.extend(rest.by_ref().take(count));
                account.accepted += count as u64;
                if rest.len() > 0 {
                    break;
                }
            }
            served.extend(waiting.pop_front());
        }
        drop(state);
        served.into_iter().for_each(|(_, done)| _ = done.send(()));
    }

    /// Accepts no more. What it holds stays.
    pub fn close(&self) {
        let mut state = self.state();
        state.closed = true;
        let waiting = std::mem::take(&mut state.waiting);
        drop(state);
        drop(waiting);
    }

    pub(super) fn record(&self, intake: &Intake, horizon: f64) {
        let account = &mut self.state().account;
        account.intake.add(intake);
        account.running.add(intake.error_sum, intake.scored() as f64, horizon);
    }

    pub fn account(&self) -> Account {
        let state = self.state();
        Account { queued: state.samples.len() as u64, ..state.account }
    }

    pub fn save(&self) -> StoredQueue {
        let state = self.state();
        let Account { accepted, refused, intake, running, .. } = state.account;
        let Intake { taken, outliers, error_sum, .. } = intake;
        let samples = state.samples.iter().map(Sample::save).collect();
        let running = (running.sum, running.weight);
        StoredQueue { samples, accepted, refused, taken, outliers, error_sum, running }
    }

    /// It keeps all of its samples, even if the capacity is less than it was.
    pub(super) fn load(stored: StoredQueue, capacity: usize, features: usize) -> Option<Self> {
        let StoredQueue { samples, accepted, refused, taken, outliers, error_sum, running } =
            stored;
        let samples: VecDeque<_> = each(samples, |sample| Sample::load(sample, features))?;
        let intake = Intake { taken, outliers, error_sum, last_outlier: None };
        let running = RunningError { sum: running.0, weight: running.1 };
        let account = Account { accepted, refused, queued: 0, intake, running };
        (samples.len() as u64 <= accepted && outliers <= taken).then(|| Self {
            capacity,
            state: Mutex::new(State { samples, account, ..State::default() }),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        meshgrad_base::thread::lock(&self.state)
    }
}

stored! {
    struct StoredQueue {
        /// Features and target, the oldest first.
        samples: Vec<(Floats, f32)>,
        accepted: u64,
        refused: u64,
        taken: u64,
        outliers: u64,
        error_sum: f64,
        /// Its sum and its weight.
        running: (f64, f64),
    }
}
