//! Waits for nodes to take in the samples that were accepted for them: for a caller, before a node
//! leaves, and before a run ends that has no checkpoint to keep them in.

use actix::Context;
use meshgrad_protocol::NodeId;

use super::{Reply, Request, Supervisor};
use crate::node::Account;
use crate::runtime::Incident;
use crate::runtime::membership::Change;
use crate::runtime::metrics::StopReason;
use crate::{Error, Result};

/// A node that has let this many of its steps pass without taking a sample is not going to.
const STALLED_STEPS: f64 = 300.0;

pub(super) struct Flush {
    /// Each node that has yet to catch up, with its count of accepted samples when this began.
    awaited: Vec<(NodeId, u64)>,
    /// The samples that are left, and the slot in which that was first so.
    progress: Option<(u64, u64)>,
    then: AfterFlush,
}

pub(super) enum AfterFlush {
    Answer(Reply<()>),
    Change(Change, Reply<()>),
    Stop,
}

impl Supervisor {
    pub(super) fn flush(&mut self, then: AfterFlush, ctx: &mut Context<Self>) -> Result<()> {
        let concerns = |node: &NodeId| match &then {
            AfterFlush::Change(change, _) => change.leave.contains(node),
            _ => true,
        };
        let accounts = self.run.scenario.queues.accounts().into_iter();
        let awaited = accounts.filter(|(node, account)| account.queued > 0 && concerns(node));
        let awaited = awaited.map(|(node, account)| (node, account.accepted)).collect();
        self.serving.flushes.push(Flush { awaited, progress: None, then });
        self.settle_flushes(ctx)?;
        if !self.serving.flushes.is_empty() {
            self.schedule_poll(ctx);
        }
        Ok(())
    }

    /// Ends the run at a handle's request.
    pub(super) fn stop(&mut self, ctx: &mut Context<Self>) -> Result<()> {
        let queues = &self.run.scenario.queues;
        queues.close();
        if self.run.checkpoint.is_some() || self.ending.is_some() || queues.queued() == 0 {
            self.end(Ok(StopReason::Requested), ctx);
            return Ok(());
        }
        self.resume(ctx);
        self.flush(AfterFlush::Stop, ctx)
    }

    /// Makes a change once the nodes that leave with it have learned their samples.
    pub(super) fn change_when_flushed(
        &mut self,
        change: Change,
        reply: Reply<()>,
        ctx: &mut Context<Self>,
    ) -> Result<()> {
        if !change.leave.is_empty() && self.run.membership.changed(&change).is_ok() {
            let queues = change.leave.iter().filter_map(|&node| self.run.scenario.queues.get(node));
            queues.for_each(|queue| queue.close());
        }
        self.flush(AfterFlush::Change(change, reply), ctx)
    }

    /// Goes on with each flush that is done, or that cannot be.
    pub(super) fn settle_flushes(&mut self, ctx: &mut Context<Self>) -> Result<()> {
        for mut flush in std::mem::take(&mut self.serving.flushes) {
            let Some(flushed) = self.check(&mut flush) else {
                self.serving.flushes.push(flush);
                continue;
            };
            match flush.then {
                AfterFlush::Answer(reply) => {
                    self.republish()?;
                    let _ = reply.send(flushed);
                }
                AfterFlush::Change(change, reply) => {
                    self.defer(Request::Change(change, reply), ctx)
                }
                AfterFlush::Stop => self.end(Ok(StopReason::Requested), ctx),
            }
        }
        Ok(())
    }

    /// `None` while there is something to wait for.
    fn check(&self, flush: &mut Flush) -> Option<Result<()>> {
        let (scenario, mut left) = (&self.run.scenario, 0);
        flush.awaited.retain(|&(node, goal)| {
            let Account { accepted, queued, .. } =
                scenario.queues.get(node).map(|queue| queue.account()).unwrap_or_default();
            let behind = goal.saturating_sub(accepted - queued);
            left += behind;
            behind > 0
        });
        let Some(&(node, _)) = flush.awaited.first() else { return Some(Ok(())) };
        if self.run.paused {
            return Some(Err(Error::config(format_args!(
                "{left} samples wait, but the network is paused; call `resume` before `flush`"
            ))));
        }
        let slot =
            Some(self.pool.coordinator.slot()).filter(|slot| (1..u64::MAX).contains(slot))?;
        let since = flush.progress.filter(|progress| progress.0 == left).unwrap_or((left, slot));
        flush.progress = Some(since);
        let slowness =
            scenario.config.faults.slow.iter().map(|slow| slow.factor).fold(1.0, f64::max);
        let wake = flush
            .awaited
            .iter()
            .map(|&(node, _)| scenario.config.wake.of(node))
            .fold(1.0, f64::min);
        let rate = wake * (1.0 - scenario.average_probability) / slowness;
        (rate == 0.0 || slot.saturating_sub(since.1) as f64 * rate >= STALLED_STEPS).then(|| {
            Err(Error::failed(format_args!(
                "{left} samples still wait: node {node} takes none, since it is down, has failed or never steps"
            )))
        })
    }

    /// At the end of a run: accepts no more samples, and returns how many a checkpoint must keep.
    pub(super) fn close_queues(&mut self) -> u64 {
        self.report_outliers();
        self.run.scenario.queues.close();
        let queued = self.run.scenario.queues.queued();
        if self.run.checkpoint.is_none() {
            self.report_dropped(queued);
        }
        queued
    }

    /// Owns up to accepted samples that will never be learned from.
    pub(super) fn report_dropped(&self, count: u64) {
        if count > 0 {
            self.run.publisher.post_incident(Incident::SamplesDropped { count });
        }
    }
}
