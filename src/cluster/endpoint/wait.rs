//! Waiting for the other workers. Every such wait has a deadline, and hears a stop.

use std::sync::PoisonError;
use std::time::Duration;

use super::refresh::STOP_GRACE;
use super::{Endpoint, State};
use crate::cluster::outbox::Delivery;
use crate::cluster::wire::{Control, Request, Response};

/// A waiting caller looks at least this often at what no message announces, such as a deadline.
const POLL: Duration = Duration::from_millis(20);

/// The delay before a request is repeated doubles up to this many times `cluster.timeout`.
const LONGEST_REPEAT: u32 = 8;

#[derive(PartialEq)]
pub(in crate::cluster) enum GaveUp {
    /// This worker has failed, or was told to stop and cannot reach the server.
    Interrupted,
    /// The others are alive, but nothing has moved for [`Endpoint::longest_wait`].
    Deadline,
}

impl State {
    pub fn is_interrupted(&self) -> bool {
        self.failure.is_some()
            || self.cut_off && self.stopped.is_some_and(|at| at.elapsed() > STOP_GRACE)
    }
}

impl Endpoint {
    /// How long a worker that is alive may take to load its data, to drain or to answer.
    pub fn longest_wait(&self) -> Duration {
        self.config.wait.0.saturating_add(self.config.outage.0)
    }

    /// Waits until `outcome` has one. It is told for how long this worker has listened meanwhile,
    /// which leaves out an outage: that has its own deadline.
    pub fn wait<T>(
        &self,
        mut outcome: impl FnMut(&mut State, Duration) -> Option<T>,
    ) -> Result<T, GaveUp> {
        let mut state = self.state();
        let began = state.peers.listened();
        let (mut transferred, mut progressed) = (0, began);
        loop {
            let now = state.peers.listened();
            if state.is_interrupted() {
                return Err(GaveUp::Interrupted);
            } else if let Some(outcome) = outcome(&mut state, now - began) {
                return Ok(outcome);
            }
            // A slow link makes a slow run, so a transfer between any two workers is progress.
            let all = state.peers.known().chain([&state.peers.status]);
            let total = all.fold(0, |sum: u64, status| sum.wrapping_add(status.transferred));
            if std::mem::replace(&mut transferred, total) != total {
                progressed = now;
            } else if now - progressed > self.longest_wait() {
                return Err(GaveUp::Deadline);
            }
            state =
                self.changed.wait_timeout(state, POLL).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Asks `workers`, again if need be, and returns the responses of those that stay alive.
    pub fn ask(&self, workers: &[u32], request: Request) -> Vec<(u32, Response)> {
        self.ask_unless(workers, request, |_| false)
    }

    /// The same, but makes do with the responses so far once it is `cancelled`.
    pub fn ask_unless(
        &self,
        workers: &[u32],
        request: Request,
        cancelled: impl Fn(&State) -> bool,
    ) -> Vec<(u32, Response)> {
        if workers.is_empty() {
            return Vec::new();
        }
        let number = {
            let state = &mut *self.state();
            state.asked += 1;
            state.responses.extend(workers.iter().map(|&worker| ((state.asked, worker), None)));
            state.asked
        };
        let (message, timeout) =
            (Control::Request(number, request).encode(), self.config.timeout.0);
        let mut open: Vec<(u32, Option<Delivery>, Duration)> =
            workers.iter().map(|&worker| (worker, None, timeout / 4)).collect();
        let waited = self.wait(|state, _| {
            open.retain(|&(worker, ..)| {
                state.responses[&(number, worker)].is_none() && state.peers.alive(worker).is_some()
            });
            if open.is_empty() || cancelled(state) {
                return Some(());
            }
            for (worker, sent, delay) in open.iter_mut().filter(|_| !state.cut_off) {
                if sent.as_ref().is_none_or(|sent| sent.is_overdue(*delay)) {
                    *sent = Some(self.send(*worker, message.clone()));
                    *delay = (2 * *delay).min(LONGEST_REPEAT * timeout);
                }
            }
            None
        });
        for (worker, ..) in open.iter().filter(|_| waited == Err(GaveUp::Deadline)) {
            log::warn!(
                "worker {worker} is alive, but has not answered for {:?}",
                self.longest_wait()
            );
        }
        let responses = &mut self.state().responses;
        let take = |&worker: &u32| Some((worker, responses.remove(&(number, worker))??));
        workers.iter().filter_map(take).collect()
    }
}
