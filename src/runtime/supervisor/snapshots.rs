//! Gathers the shards' parts into snapshots, without stopping training.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use actix::{AsyncContext, Context};
use meshgrad_base::thread::lock;
use meshgrad_protocol::NodeId;

use super::Supervisor;
use crate::Result;
use crate::engine::{Command, ShardReport};
use crate::runtime::metrics::{Gathered, StopReason};

/// How often a worker looks whether a snapshot of the whole network is due.
const WORKER_POLL: Duration = Duration::from_millis(20);

impl Supervisor {
    /// Asks for the reports of all nodes, or of one.
    pub(super) fn gather(&self, only: Option<NodeId>) -> Result<Gathered> {
        Ok(self.merge(self.pool.coordinator.ask(|_, reply| Command::Report(only, reply))?))
    }

    /// Takes a part that a shard sent unasked. A newer one replaces one that still waits for its fellows.
    pub(super) fn collect(&mut self, shard: usize, part: ShardReport) {
        if self.parts[shard].replace(part).is_some() {
            self.pool.coordinator.unevaluated.fetch_sub(1, Ordering::AcqRel);
        }
        if self.parts.iter().all(Option::is_some) {
            let parts: Vec<_> = self.parts.iter_mut().filter_map(Option::take).collect();
            let (count, gathered) = (parts.len(), self.merge(parts));
            self.recorder.submit(move |evaluation| evaluation.record(&gathered, count));
        }
    }

    pub(super) fn record_now(&self) -> Result<()> {
        let gathered = self.gather(None)?;
        self.recorder.submit(move |evaluation| evaluation.record(&gathered, 0));
        Ok(())
    }

    /// Why the nodes or a snapshot have ended the run, if they have. Actors train on while a snapshot
    /// is judged, so they must meet a target again at rest. Workers never rest all at once.
    pub(super) fn halt(&self) -> Result<Option<StopReason>> {
        if self.pool.coordinator.has_finished()
            && let Some(reason) = self.gather(None)?.stop_reason()
        {
            return Ok(Some(reason));
        }
        let halted = || *lock(&self.recorder.halted);
        let trained_on = !self.is_simulated() && self.run.transport.is_none();
        if trained_on && halted() == Some(StopReason::Target) {
            let gathered = self.gather(None)?;
            self.recorder.call(move |evaluation| {
                evaluation.confirm_target(&gathered);
                Ok(())
            })?;
        }
        Ok(halted())
    }

    /// A paced network may take hours to reach a count of updates, so it is also read by the clock.
    pub(super) fn schedule_snapshots(&self, ctx: &mut Context<Self>) {
        let config = &self.run.scenario.config;
        if let Some(transport) = self.run.transport.clone() {
            ctx.run_interval(WORKER_POLL, move |this, ctx| {
                if !this.phases.is_at_rest()
                    && transport.snapshot_due()
                    && let Err(error) = this.record_now()
                {
                    this.abort(error, ctx);
                }
            });
        } else if config.wake.slot.is_some()
            && config.snapshots.every.count().is_none()
            && !self.is_simulated()
        {
            ctx.run_interval(
                Duration::from_secs_f64(self.run.cost.snapshot_period()),
                |this, ctx| {
                    let idle = this.serving.idle && !this.run.paused;
                    if (idle || !this.phases.is_at_rest())
                        && let Err(error) = this.record_now()
                    {
                        this.abort(error, ctx);
                    }
                },
            );
        }
    }

    fn merge(&self, parts: Vec<ShardReport>) -> Gathered {
        let taken = parts.iter().map(|part| part.taken).max();
        let seconds = self.phases.seconds_at(taken.unwrap_or_else(Instant::now));
        let mut gathered = Gathered::of(parts);
        gathered.waits.merge(&self.run.resumed.waits);
        Gathered { departed: self.run.membership.departed.clone(), seconds, ..gathered }
    }
}
