//! How a worker ends: with the others, who share one conclusion, or without them.

use std::sync::atomic::Ordering::Relaxed;

use super::Worker;
use crate::cluster::counts;
use crate::cluster::endpoint::{GaveUp, State};
use crate::cluster::wire::{Conclusion, Request, Stage, Status};
use crate::runtime::metrics::{Gathered, Precision, Snapshot, Standing, StopReason, WorkerSummary};
use crate::{Error, ErrorKind, Result};

impl Worker {
    /// Waits until the others have drained too, unless they go on without this worker.
    pub(super) fn await_drains(&self, reason: StopReason) {
        let endpoint = &self.endpoint;
        counts::share(endpoint);
        endpoint.update(|State { peers, failure, .. }| {
            peers.status.stage = Stage::Drained;
            // A request to stop is for this worker alone.
            if reason != StopReason::Requested && failure.is_none() {
                peers.status.ending.get_or_insert(Ok(reason));
            }
        });
        // Workers that are stopped by hand within this time still end together.
        let linger = endpoint.config.timeout.0 / 2;
        let together = self.await_others("finished their averages", |state, waited| {
            let trains =
                |(_, status): (_, &Status)| !status.is_ending() && status.stage == Stage::Training;
            let left_behind = state.peers.status.ending.is_none()
                && waited > linger
                && state.peers.present().any(trains);
            (all_drained(state) || left_behind).then_some(!left_behind)
        });
        self.together.store(together == Some(true), Relaxed);
    }

    /// The last snapshot. Of the workers that end together, the first takes it and shares it.
    pub(super) fn last_snapshot(&self, own: &Gathered) -> Result<Snapshot> {
        let endpoint = &self.endpoint;
        if !self.together.load(Relaxed) {
            let mut gathered = self.gather(own, Precision::Final)?;
            let state = endpoint.state();
            let successor = state.peers.at(Stage::Training).first().copied();
            // If the others were stopped meanwhile, they count on this worker after all.
            if state.is_interrupted() || state.conclusion.is_none() && !all_drained(&state) {
                let summary = &mut gathered.summary;
                summary.reporter = successor.filter(|_| !summary.alone).unwrap_or(summary.worker);
                drop(state);
                self.settle(gathered.summary);
                return Ok(gathered.snapshot);
            }
        }
        let shared = self.await_others("sent the results", |state, _| {
            let settled = state.conclusion.is_some() || state.peers.is_first(Stage::Drained);
            settled.then(|| state.conclusion.take())
        });
        if let Some(Conclusion { metrics, assessment, model, summary }) = shared.flatten() {
            self.summary
                .get_or_init(|| Ok(WorkerSummary { worker: endpoint.own.worker, ..summary }));
            let standing =
                endpoint.state().standing.take().unwrap_or_else(|| Standing::counted(own));
            let local = self.evaluator().combine(model, vec![standing], &[], own);
            return Ok(Snapshot { metrics, assessment: assessment.into(), ..local });
        }
        let gathered = self.gather(own, Precision::Final)?;
        let summary = gathered.summary;
        self.settle(summary.clone());
        let mut counted = endpoint.state().peers.at(Stage::Training);
        counted.retain(|worker| !summary.absent.contains(worker));
        let (metrics, assessment) =
            (gathered.snapshot.metrics.clone(), (*gathered.snapshot.assessment).clone());
        let conclusion = Conclusion { metrics, assessment, model: gathered.model, summary };
        endpoint.ask(&counted, Request::Conclude(Box::new(conclusion)));
        Ok(gathered.snapshot)
    }

    /// A failure so far voids the results. A later one no longer can.
    fn settle(&self, summary: WorkerSummary) {
        self.summary.get_or_init(|| self.endpoint.state().failure.clone().map_or(Ok(summary), Err));
    }

    pub(super) fn say_goodbye(&self, failure: Option<&Error>) {
        self.endpoint.update(|state| {
            let (together, status) = (self.together.load(Relaxed), &mut state.peers.status);
            status.stage = Stage::Left;
            match (failure, self.summary.get()) {
                // Divergence would spread to the others. Any other failure is this worker's alone.
                (Some(error), _) if error.kind() == ErrorKind::Diverged => {
                    status.ending =
                        Some(Err(format!("worker {}: {error}", self.endpoint.own.worker)));
                }
                // One that is stopped while it hears nobody does not speak for the run.
                (None, Some(Ok(summary)))
                    if together && (!summary.alone || status.ending.is_some()) =>
                {
                    status.concluded_without = summary.absent.clone();
                }
                _ => {}
            }
        });
        self.disconnect();
    }

    /// Fails this worker if the others are alive and have not `done` something by the deadline.
    fn await_others<T>(
        &self,
        done: &str,
        outcome: impl FnMut(&mut State, std::time::Duration) -> Option<T>,
    ) -> Option<T> {
        let (endpoint, waited) = (&self.endpoint, self.endpoint.wait(outcome));
        if let Err(GaveUp::Deadline) = waited {
            let error = Error::failed(format_args!(
                "the other workers have not {done} in {:?}; resume all from their checkpoints, with a longer `cluster.outage`",
                endpoint.longest_wait()
            ));
            endpoint.update(|state| endpoint.fail(state, error));
        }
        waited.ok()
    }
}

/// A worker that has not begun follows the end of a run, but not a stop.
fn all_drained(State { peers, cut_off, .. }: &State) -> bool {
    let first = if peers.status.ending.is_some() { Stage::Ready } else { Stage::Training };
    !cut_off && peers.at(first) == peers.at(Stage::Drained)
}
