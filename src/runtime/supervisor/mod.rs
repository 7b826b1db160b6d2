//! The supervisor actor. It starts the shards, collects snapshots, restarts failed nodes, changes
//! the membership and ends the run. It never picks who wakes and never grants a lock.
//!
//! Training runs in phases. A phase ends when its permits run out or the supervisor closes them; the
//! shards then drain and come to rest, where whatever needs a consistent network is done.

mod membership;
mod requests;
mod saving;
mod snapshots;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, Message, SpawnHandle};
use crossbeam_channel::Sender;

use super::membership::Membership;
use super::outcome::{Outcome, Results};
use super::pool::ThreadPool;
use super::publisher::{Incident, Publisher};
use super::recorder::Recorder;
use super::{Rank, Transport, TransportEvent};
use crate::engine::{Command, ShardEvent, ShardReport};
use crate::input::topology::Graph;
use crate::node::{Directory, Entry, Event, WaitHistogram};
use crate::protocol::NodeId;
use crate::runtime::metrics::{Cost, Evaluator, StopReason, Summary};
use crate::runtime::scenario::Scenario;
use crate::thread::thread_lost;
use crate::{Error, Result};
pub(super) use requests::{Reply, Request};

/// How often a run is checked for progress.
const WATCH_PERIOD: Duration = Duration::from_secs(2);

/// A run is stuck when its nodes have each woken this often without one update among them.
const FUTILE_WAKES: f64 = 100_000.0;

/// What a supervisor starts with.
pub(super) struct Run {
    pub scenario: Arc<Scenario>,
    pub configured: Graph,
    pub membership: Membership,
    pub directory: Directory,
    pub cost: Cost,
    pub publisher: Arc<Publisher>,
    pub journal: Option<Sender<Entry>>,
    /// The file that checkpoints go to.
    pub checkpoint: Option<PathBuf>,
    pub rank: Option<Rank>,
    pub transport: Option<Arc<dyn Transport>>,
    pub past: Past,
    pub paused: bool,
    /// Gets the result when the actor stops.
    pub verdict: Sender<Result<Outcome>>,
}

/// What was done before the checkpoint that a run resumes from.
#[derive(Default)]
pub(super) struct Past {
    pub completed: u64,
    /// For a simulator saved in the middle of a phase: the updates begun.
    pub begun: Option<u64>,
    pub scheduled_through: u64,
    pub seconds: f64,
    pub waits: WaitHistogram,
}

pub(super) struct Supervisor {
    run: Run,
    pool: ThreadPool,
    recorder: Recorder,
    /// The updates that each shard had completed when it came to rest, if it has.
    resting: Vec<Option<u64>>,
    completed: u64,
    /// Training time before the current phase, and when that phase began.
    seconds: f64,
    phase_began: Option<Instant>,
    deadline: Option<SpawnHandle>,
    /// Requests that wait for the network to come to rest.
    deferred: Vec<Request>,
    ending: Option<Result<StopReason>>,
    /// Parts of the next snapshot, by shard.
    parts: Vec<Option<ShardReport>>,
    restarts: HashMap<NodeId, u32>,
    /// The permit count at the last sign of progress, and the slot then.
    last_progress: (u64, u64),
    first_phase: bool,
}

impl Supervisor {
    pub fn new(run: Run, pool: ThreadPool, recorder: Recorder) -> Self {
        let shards = pool.coordinator.shards();
        Self {
            resting: vec![None; shards],
            completed: run.past.completed,
            seconds: run.past.seconds,
            phase_began: None,
            deadline: None,
            deferred: Vec::new(),
            ending: None,
            parts: (0..shards).map(|_| None).collect(),
            restarts: HashMap::new(),
            last_progress: (u64::MAX, 0),
            first_phase: true,
            run,
            pool,
            recorder,
        }
    }

    fn seconds(&self) -> f64 {
        self.seconds + self.phase_began.map_or(0.0, |began| began.elapsed().as_secs_f64())
    }

    fn is_at_rest(&self) -> bool {
        self.resting.iter().all(Option::is_some)
    }

    /// Has [`Self::at_rest`] run: now, or once the shards have drained.
    fn come_to_rest(&mut self, ctx: &mut Context<Self>) {
        if !self.is_at_rest() {
            self.pool.coordinator.close();
        } else if let Err(error) = self.at_rest(ctx) {
            self.abort(error, ctx);
        }
    }

    /// Does what waited for a consistent network, then ends the run or starts the next phase.
    fn at_rest(&mut self, ctx: &mut Context<Self>) -> Result<()> {
        // Phases that are shorter than a timer's tick would cancel the deadline again and again.
        let time_limit = self.phase_began.and(self.run.scenario.config.training.time_limit);
        (self.seconds, self.phase_began) = (self.seconds(), None);
        self.deadline.take().map(|deadline| ctx.cancel_future(deadline));
        self.completed = self.run.past.completed + self.resting.iter().flatten().sum::<u64>();
        if let Some(begun) = self.run.past.begun.take() {
            // Averages are in flight, so this is no rest: the saved phase has to go on first.
            self.open_phase(begun, ctx);
            if self.run.paused || self.ending.is_some() || !self.deferred.is_empty() {
                self.pool.coordinator.close();
            }
            return Ok(());
        }
        let records =
            || self.run.transport.as_ref().is_none_or(|transport| transport.snapshot_due());
        if std::mem::take(&mut self.first_phase) && self.completed == 0 && records() {
            self.record_now()?;
            // The first evaluation must not run into the training time of a short run.
            self.recorder.call(|_| Ok(()))?;
        }

        let budget = self.run.scenario.config.training.budget();
        if self.pool.coordinator.halted.load(Ordering::Acquire) {
            self.ending.get_or_insert(Ok(StopReason::Target));
        } else if budget.is_some_and(|budget| self.completed >= budget) {
            self.ending.get_or_insert(Ok(StopReason::Updates));
        } else if time_limit.is_some_and(|limit| self.seconds >= limit.0.as_secs_f64()) {
            self.note_ending(Ok(StopReason::TimeLimit));
        } else if self.ending.is_none() {
            self.make_scheduled_changes()?;
        }
        for request in std::mem::take(&mut self.deferred) {
            self.serve_at_rest(request, ctx)?;
        }
        match self.ending.take() {
            Some(reason) => {
                let outcome = self.conclude(reason?)?;
                let _ = self.run.verdict.try_send(Ok(outcome));
                ctx.stop();
            }
            None if self.run.paused => {}
            None => self.open_phase(self.completed, ctx),
        }
        Ok(())
    }

    fn open_phase(&mut self, begun: u64, ctx: &mut Context<Self>) {
        let config = &self.run.scenario.config;
        let next_change = config.membership.next_after(self.run.past.scheduled_through);
        let limit =
            config.training.budget().into_iter().chain(next_change).min().unwrap_or(u64::MAX);
        self.deadline = config.training.time_limit.map(|limit| {
            let left = limit.0.saturating_sub(Duration::from_secs_f64(self.seconds));
            ctx.run_later(left, |this, ctx| this.end(Ok(StopReason::TimeLimit), ctx))
        });
        self.resting.fill(None);
        self.phase_began = Some(Instant::now());
        self.pool.coordinator.open(begun, limit);
    }

    /// Ends the run after a drain. An error outranks any other reason.
    fn end(&mut self, reason: Result<StopReason>, ctx: &mut Context<Self>) {
        // Workers refuse parameters that are not finite, so a drain might have to wait out a lease.
        if let (Err(error), Some(_)) = (&reason, &self.run.transport) {
            return self.abort(error.clone(), ctx);
        }
        self.note_ending(reason);
        self.come_to_rest(ctx);
    }

    fn note_ending(&mut self, reason: Result<StopReason>) {
        if self.ending.as_ref().is_none_or(|earlier| earlier.is_ok() && reason.is_err()) {
            if reason.is_ok() && self.is_simulated() {
                self.save_for_ending();
            }
            self.ending = Some(reason);
        }
    }

    fn abort(&mut self, error: Error, ctx: &mut Context<Self>) {
        let _ = self.run.verdict.try_send(Err(error));
        ctx.stop();
    }

    fn conclude(&mut self, stopped_by: StopReason) -> Result<Outcome> {
        self.run.transport.iter().for_each(|transport| transport.drain(stopped_by));
        let gathered = self.gather(None)?;
        if let Some(journal) = &self.run.journal {
            let _ = journal.send(Entry::End(gathered.reports.clone()));
        }
        let waits = gathered.waits.clone();
        let (last, history) =
            self.recorder.call(move |evaluation| evaluation.conclude(&gathered))?;
        let interrupted = matches!(stopped_by, StopReason::Requested | StopReason::TimeLimit);
        // An interrupted simulator was saved before its drain, which a resumed run must not see.
        let save = if interrupted {
            !self.is_simulated()
        } else {
            self.run.scenario.config.checkpoint.every.is_some() || self.run.past.completed > 0
        };
        if save {
            self.save_for_ending();
        }
        self.recorder.call(|_| Ok(()))?;

        let Run { scenario, membership, publisher, configured, transport, .. } = &self.run;
        let graph = membership.graph();
        let incidents = publisher.incidents();
        let summary = Summary {
            nodes: membership.present().count(),
            edges: graph.edge_count(),
            train_rows: scenario.data.train_rows(),
            features: scenario.data.features,
            metrics: last.metrics.clone(),
            updates_per_second: (last.metrics.seconds > 0.0)
                .then(|| last.metrics.updates as f64 / last.metrics.seconds),
            cluster: transport.as_ref().map(|transport| transport.summary()).transpose()?,
            threads: self.pool.coordinator.shards(),
            stopped_by,
            converged: None,
            warnings: scenario
                .data
                .warnings
                .iter()
                .cloned()
                .chain(incidents.iter().map(Incident::to_string))
                .collect(),
        };
        log::info!(
            "stopped after {} updates in {:.3} s: {stopped_by:?}",
            summary.metrics.updates,
            self.seconds
        );
        Ok(Outcome(Arc::new(Results {
            summary,
            history,
            last,
            waits,
            scenario: scenario.clone(),
            graph,
            configured: configured.clone(),
        })))
    }

    fn tell(&self, node: NodeId, event: Event) {
        if self.run.membership.is_present(node) {
            self.pool
                .coordinator
                .send(self.run.directory[node as usize].shard as usize, Command::Tell(node, event));
        }
    }

    fn restart(&mut self, node: NodeId, cause: String) {
        let used = self.restarts.entry(node).or_default();
        let restarted = *used < self.run.scenario.config.runtime.restarts;
        *used += 1;
        self.run.publisher.post_incident(Incident::NodeFailed { node, cause, restarted });
        if restarted {
            self.tell(node, Event::Restart);
        }
    }

    /// Fails a run that would otherwise spin for ever, such as one whose only nodes with data are lost.
    fn watch(&mut self, ctx: &mut Context<Self>) {
        let (scenario, coordinator) = (&self.run.scenario, &self.pool.coordinator);
        let (issued, slot) = (coordinator.budget.issued(), coordinator.slot());
        let idle_wakes =
            slot.saturating_sub(self.last_progress.1) as f64 * scenario.config.wake.mean();
        if issued != self.last_progress.0 {
            self.last_progress = (issued, slot);
        } else if idle_wakes > FUTILE_WAKES
            && scenario.data.train.len() > 0
            && slot < u64::MAX
            && !self.is_at_rest()
        {
            self.end(
                Err(Error::failed(
                    "no node can make an update any more: none that is up has data, or a neighbor that stays up",
                )),
                ctx,
            );
        }
    }
}

impl Actor for Supervisor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_interval(WATCH_PERIOD, Self::watch);
        self.schedule_snapshots(ctx);
        self.schedule_checkpoint(ctx);
    }
}

impl Message for TransportEvent {
    type Result = ();
}

impl Handler<TransportEvent> for Supervisor {
    type Result = ();

    fn handle(&mut self, event: TransportEvent, ctx: &mut Context<Self>) {
        match event {
            TransportEvent::End(reason) if ctx.state().alive() => self.end(reason, ctx),
            TransportEvent::End(_) => {}
            TransportEvent::Incident(incident) => self.run.publisher.post_incident(incident),
        }
    }
}

impl Message for ShardEvent {
    type Result = ();
}

impl Handler<ShardEvent> for Supervisor {
    type Result = ();

    fn handle(&mut self, event: ShardEvent, ctx: &mut Context<Self>) {
        if !ctx.state().alive() {
            return;
        }
        match event {
            ShardEvent::AtRest { shard, completed } => {
                self.resting[shard] = Some(completed);
                if self.is_at_rest() {
                    self.come_to_rest(ctx);
                }
            }
            ShardEvent::Snapshot { shard, part } => self.collect(shard, part),
            ShardEvent::Diverged(node) => {
                self.end(Err(Evaluator(self.run.scenario.clone()).diverged(node)), ctx)
            }
            ShardEvent::Failed { node, cause } => self.restart(node, cause),
            ShardEvent::Ended => self.abort(thread_lost(), ctx),
        }
    }
}
