//! Training runs in phases. A phase ends when its permits run out or the supervisor closes them; the
//! shards then drain and come to rest, where whatever needs a consistent network is done.

use std::time::{Duration, Instant};

use actix::{ActorContext, AsyncContext, Context, SpawnHandle};

use super::Supervisor;
use crate::Result;
use crate::runtime::metrics::StopReason;

#[derive(Default)]
pub(super) struct Phases {
    /// The updates that each shard had completed when it came to rest, if it has.
    resting: Vec<Option<u64>>,
    /// Training time before the current phase, and when that phase began.
    seconds: f64,
    began: Option<Instant>,
    deadline: Option<SpawnHandle>,
    has_rested: bool,
}

impl Phases {
    pub fn new(shards: usize, seconds: f64) -> Self {
        Self { resting: vec![None; shards], seconds, ..Self::default() }
    }

    pub fn seconds(&self) -> f64 {
        self.seconds_at(Instant::now())
    }

    pub fn seconds_at(&self, moment: Instant) -> f64 {
        self.seconds + self.began.map_or(0.0, |began| (moment - began).as_secs_f64())
    }

    pub fn is_at_rest(&self) -> bool {
        self.resting.iter().all(Option::is_some)
    }

    /// Returns whether `shard` was the last to come to rest.
    pub fn rest(&mut self, shard: usize, completed: u64) -> bool {
        let before = self.resting[shard].replace(completed);
        debug_assert!(before.is_none(), "a shard comes to rest once a phase");
        self.is_at_rest()
    }
}

impl Supervisor {
    /// The updates of the whole run. Only at rest.
    pub(super) fn completed(&self) -> u64 {
        debug_assert!(self.phases.is_at_rest(), "shards tell their counts as they come to rest");
        self.run.resumed.completed + self.phases.resting.iter().flatten().sum::<u64>()
    }

    /// Has [`Self::at_rest`] run: now, or once the shards have drained.
    pub(super) fn come_to_rest(&mut self, ctx: &mut Context<Self>) {
        if !self.phases.is_at_rest() {
            self.pool.coordinator.close();
        } else if let Err(error) = self.at_rest(ctx) {
            self.abort(error, ctx);
        }
    }

    /// Does what waited for a consistent network, then ends the run or starts the next phase.
    fn at_rest(&mut self, ctx: &mut Context<Self>) -> Result<()> {
        let (phases, training) = (&mut self.phases, &self.run.scenario.config.training);
        // Phases that are shorter than a timer's tick would cancel the deadline again and again.
        let (time_limit, budget) = (phases.began.and(training.time_limit), training.budget());
        (phases.seconds, phases.began) = (phases.seconds(), None);
        phases.deadline.take().map(|deadline| ctx.cancel_future(deadline));
        if let Some(begun) = self.run.resumed.begun {
            // Averages are in flight, so this is no rest: the saved phase has to go on first.
            let needs_rest = self.ending.is_some() || !self.deferred.is_empty();
            // A drain would change the simulator's course, so a paused start holds them as they are.
            if self.run.paused && !needs_rest {
                return Ok(());
            }
            self.run.resumed.begun = None;
            self.open_phase(begun, ctx);
            if needs_rest {
                self.pool.coordinator.close();
            }
            return Ok(());
        }
        let (first, completed) =
            (!std::mem::replace(&mut phases.has_rested, true), self.completed());
        let records =
            || self.run.transport.as_ref().is_none_or(|transport| transport.snapshot_due());
        if first && completed == 0 && records() {
            self.record_now()?;
            // The first evaluation must not run into the training time of a short run.
            self.recorder.call(|_| Ok(()))?;
        }

        if let Some(reason) = self.halt()? {
            self.ending.get_or_insert(Ok(reason));
        } else if budget.is_some_and(|budget| completed >= budget) {
            self.ending.get_or_insert(Ok(StopReason::Updates));
        } else if time_limit.is_some_and(|limit| self.phases.seconds >= limit.0.as_secs_f64()) {
            self.note_ending(Ok(StopReason::TimeLimit));
        } else if self.ending.is_none() {
            self.make_scheduled_changes()?;
        }
        self.republish()?;
        for request in std::mem::take(&mut self.deferred) {
            self.serve_at_rest(request, ctx)?;
        }
        match self.ending.take() {
            Some(reason) => {
                let outcome = self.conclude(reason?)?;
                let _ = self.run.result.try_send(Ok(outcome));
                ctx.stop();
            }
            None if self.run.paused || self.serving.idle => self.keep_polling(ctx),
            None => self.open_phase(completed, ctx),
        }
        Ok(())
    }

    fn open_phase(&mut self, begun: u64, ctx: &mut Context<Self>) {
        let (phases, config) = (&mut self.phases, &self.run.scenario.config);
        debug_assert!(phases.is_at_rest() && phases.began.is_none(), "phases do not overlap");
        let next_change = config.membership.next_after(self.run.resumed.scheduled_through);
        let limit =
            config.training.budget().into_iter().chain(next_change).min().unwrap_or(u64::MAX);
        phases.deadline = config.training.time_limit.map(|limit| {
            let left = limit.0.saturating_sub(Duration::from_secs_f64(phases.seconds));
            ctx.run_later(left, |this, ctx| this.end(Ok(StopReason::TimeLimit), ctx))
        });
        phases.resting.fill(None);
        phases.began = Some(Instant::now());
        self.pool.coordinator.open(begun, limit);
        self.keep_polling(ctx);
    }
}
