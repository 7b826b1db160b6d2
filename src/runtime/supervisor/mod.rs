//! The supervisor actor. It starts the shards, collects snapshots, restarts failed nodes, changes
//! the membership and passes on a user's requests and budget. It never picks who wakes, grants a
//! lock or sets a step size: all that it can tell a node is an [`Event`].

mod ending;
mod flushing;
mod membership;
mod phases;
mod requests;
mod saving;
mod serving;
mod snapshots;
mod watchdog;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, Message};
use crossbeam_channel::Sender;
use meshgrad_base::thread::thread_lost;
use meshgrad_protocol::NodeId;

use super::membership::Membership;
use super::pool::ThreadPool;
use super::publisher::{Incident, Publisher};
use super::recorder::Recorder;
use super::{Outcome, Rank, RunId, Transport, TransportEvent};
use crate::Result;
use crate::engine::{Command, ShardEvent, ShardReport};
use crate::node::{Directory, Entry, Event, WaitHistogram};

use crate::runtime::metrics::{Cost, Evaluator, StopReason};
use crate::runtime::scenario::Scenario;
use phases::Phases;
pub(super) use requests::{Reply, Request};
use serving::Serving;
use watchdog::{WATCH_PERIOD, Watchdog};

/// What a supervisor starts with.
pub(super) struct Run {
    pub id: RunId,
    pub scenario: Arc<Scenario>,
    pub membership: Membership,
    pub directory: Directory,
    pub cost: Cost,
    pub publisher: Arc<Publisher>,
    pub journal: Option<Sender<Entry>>,
    /// The file that checkpoints go to.
    pub checkpoint: Option<PathBuf>,
    pub rank: Option<Rank>,
    pub transport: Option<Arc<dyn Transport>>,
    pub resumed: Resumed,
    pub paused: bool,
    /// Gets the result when the actor stops.
    pub result: Sender<Result<Outcome>>,
}

/// What was done before the checkpoint that a run resumes from.
#[derive(Default)]
pub(super) struct Resumed {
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
    phases: Phases,
    serving: Serving,
    /// Requests that wait for the network to come to rest.
    deferred: Vec<Request>,
    ending: Option<Result<StopReason>>,
    /// Parts of the next snapshot, by shard.
    parts: Vec<Option<ShardReport>>,
    restarts: HashMap<NodeId, u32>,
}

impl Supervisor {
    pub fn new(run: Run, pool: ThreadPool, recorder: Recorder) -> Self {
        let shards = pool.coordinator.shards();
        Self {
            phases: Phases::new(shards, run.resumed.seconds),
            serving: Serving::default(),
            deferred: Vec::new(),
            ending: None,
            parts: (0..shards).map(|_| None).collect(),
            restarts: HashMap::new(),
            run,
            pool,
            recorder,
        }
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
}

/// However the run ends, no push must be accepted or left waiting afterwards.
impl Drop for Supervisor {
    fn drop(&mut self) {
        self.run.scenario.queues.close();
    }
}

impl Actor for Supervisor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let mut watchdog = Watchdog::default();
        ctx.run_interval(WATCH_PERIOD, move |this, ctx| {
            if let Err(stuck) = watchdog.check(&this.run.scenario, &this.pool.coordinator)
                && !this.phases.is_at_rest()
            {
                this.end(Err(stuck), ctx);
            }
        });
        self.schedule_snapshots(ctx);
        self.note_earlier_checkpoint();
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
            TransportEvent::Snapshot(row) => {
                self.recorder.submit(|evaluation| evaluation.adopt(*row))
            }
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
                if self.phases.rest(shard, completed) {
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
