//! One node of the graph: it owns its parameters, sampler and countdown, and turns events into
//! messages. It has no clock, thread or I/O of its own, so every engine drives it unchanged.

mod adjustment;
mod aggregator;
mod averaging;
mod budget;
mod channels;
mod check;
mod codec;
mod context;
mod control;
mod countdown;
mod defense;
mod driver;
mod effects;
mod event;
mod exchange;
mod hooks;
mod host_vector;
mod journal;
mod learner;
mod liar;
mod preconditioned;
mod privacy;
mod problem;
mod settings;
mod source;
mod step;
pub(crate) mod stored;
mod strategy;
mod stream;
mod timeouts;
mod training;
mod waits;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use adjustment::{Adjustment, Tuning};
pub use aggregator::{Aggregator, Offer};
pub(crate) use budget::Budget;
pub(crate) use channels::Channels;
use check::Checker;
pub(crate) use check::{
    Certificate, CheckSettings, Decision, Finding, Reason, disagreement, exact_tangent,
    relative_gap,
};
pub(crate) use codec::Codec;
use context::Context;
use countdown::Countdown;
pub(crate) use defense::DefenseConfig;
use defense::Leases;
use driver::Driver;
pub(crate) use effects::{Counts, Directory, Effects, Notice, Place, Report, Routes, Totals};
pub(crate) use event::{CrashPlan, Envelope, Event, Input, Moment, Packet, Payload, Stamped};
use hooks::Guard;
pub(crate) use hooks::{Hooks, Untrained};
pub(crate) use host_vector::HostVector;
pub(crate) use journal::{Entry, JOURNAL_QUEUE, Journal, Op, Update};
pub(crate) use learner::{ARITHMETIC, Learner, Operation};
pub use liar::Attack;
pub(crate) use liar::{LiarConfig, mislabel_rows};
use meshgrad_learning::{Params, warm};
use meshgrad_protocol::{Message, NodeId, Protocol};
pub(crate) use preconditioned::Preconditioned;
pub(crate) use privacy::{Accountant, Privacy, PrivacyConfig};
pub(crate) use problem::Problem;
pub(crate) use settings::{PerNode, ProtocolConfig, Settings, StreamConfig, WakeConfig};
pub use source::Sampler;
pub(crate) use source::{Batch, Sample};
pub(crate) use step::StepError;
pub use strategy::Algorithm;
use strategy::Strategy;
pub(crate) use stream::{Account, Queue, Queues, Refusal, RunningError};
use timeouts::Timeouts;
pub(crate) use training::{Limit, Precondition, TrainingConfig, UpdateRule};
pub use training::{Schedule, Weighting};
pub(crate) use waits::WaitHistogram;

/// What a strategy and its optimizer keep in a checkpoint, by name.
pub(crate) type OwnState = BTreeMap<String, Value>;

pub(crate) enum Value {
    Count(u64),
    Counts(Vec<u64>),
    Number(f64),
    Floats(Vec<f32>),
    /// Laid out as the parameters are.
    Params(Params),
    /// Payloads, each with its sender and round.
    Shares(Vec<(NodeId, u64, Payload)>),
}

pub(crate) struct Node {
    protocol: Protocol<Payload>,
    strategy: Box<dyn Strategy>,
    state: State,
}

/// What the protocol and the strategy both work on.
struct State {
    /// How it counts in its shard's [`Totals`].
    behind: bool,
    unsettled: bool,
    down: bool,
    in_round: bool,
    finished: bool,
    /// Whether it was refused a permit and is on its shard's list for the next phase.
    parked: bool,
    /// Wakes that have not become updates yet.
    owed_steps: u32,
    owed_averages: u32,
    /// Adjustments that wait for the lock to come back.
    adjustments: Option<Vec<Arc<Adjustment>>>,
    /// When the average under way began, in the shard's nanoseconds.
    waiting_since: u64,
    counts: Counts,
    neighbors: Vec<NodeId>,
    learner: Learner,
    countdown: Countdown,
    timeouts: Timeouts,
    /// Under a defense.
    leases: Option<Box<Leases>>,
    crash_plans: Vec<CrashPlan>,
    /// In a run whose nodes check their progress.
    checker: Option<Box<Checker>>,
}

impl Node {
    pub fn new(neighbors: Vec<NodeId>, learner: Learner, problem: &Problem) -> Self {
        let (id, settings) = (learner.id, &problem.settings);
        let state = State {
            behind: false,
            unsettled: false,
            down: false,
            in_round: false,
            finished: false,
            parked: false,
            owed_steps: 0,
            owed_averages: 0,
            adjustments: None,
            waiting_since: 0,
            counts: Counts::default(),
            neighbors,
            learner,
            countdown: Countdown::new(settings.seed, id, settings.wake.of(id)),
            timeouts: Timeouts::default(),
            leases: settings.lease_of(id).map(|ticks| Leases::new(ticks).into()),
            crash_plans: Vec::new(),
            checker: Checker::new(id, problem),
        };
        let protocol = Protocol::new(id, settings.protocol.locking);
        Self { protocol, strategy: problem.strategy(), state }
    }

    pub fn id(&self) -> NodeId {
        self.state.learner.id
    }

    /// Adds a node that arrives at a shard to its totals.
    pub fn enroll(&self, totals: &mut Totals) {
        totals.nodes += 1;
        totals.down += u32::from(self.state.down);
        totals.leading += u32::from(self.protocol.is_leading());
        totals.behind += u32::from(self.state.behind);
        totals.in_round += u32::from(self.state.in_round);
        totals.finished += u32::from(self.state.finished);
        totals.unsettled += u32::from(self.state.unsettled);
    }

    /// Starts fetching what an update first reads through this node's pointers.
    #[inline(always)]
    pub fn prefetch(&self) {
        self.state.neighbors.first().into_iter().for_each(warm);
        self.state.learner.prefetch();
    }

    /// The countdown ran out.
    #[inline(always)]
    pub fn wake(&mut self, problem: &Problem, effects: &mut Effects) {
        let State { countdown, neighbors, .. } = &mut self.state;
        countdown.expire(effects.time.slot);
        let averages = !neighbors.is_empty() && countdown.flip(problem.average_probability);
        let (mut driver, strategy) = self.split(problem, effects);
        driver.check_if_due();
        strategy.wake(&mut driver, averages);
        driver.follow_up(strategy, None);
    }

    #[inline(always)]
    pub fn receive(&mut self, envelope: &mut Envelope, problem: &Problem, effects: &mut Effects) {
        let lossless = effects.routes.lossy_from.is_none();
        let (mut driver, strategy) = self.split(problem, effects);
        match &mut envelope.packet {
            Packet::Bare(message) if lossless && !matches!(message, Message::Share { .. }) => {
                if driver.protocol.receive(envelope.from, message, &mut driver.context) {
                    driver.work(strategy);
                }
            }
            _ => driver.receive(strategy, envelope.take()),
        }
    }

    pub fn handle(&mut self, event: Event, problem: &Problem, effects: &mut Effects) {
        match event {
            Event::Report => effects.outbox.reports.push(self.report(problem)),
            Event::Save => {
                effects.outbox.saved.push(meshgrad_base::stored::encode(&self.save(problem)))
            }
            event => {
                let (mut driver, strategy) = self.split(problem, effects);
                driver.attend(strategy, event);
                driver.follow_up(strategy, None);
            }
        }
    }

    #[inline(always)]
    fn split<'a>(
        &'a mut self,
        problem: &'a Problem,
        effects: &'a mut Effects,
    ) -> (Driver<'a>, &'a mut dyn Strategy) {
        let context = Context { state: &mut self.state, problem, effects, answering: None };
        (Driver { protocol: &mut self.protocol, context }, &mut *self.strategy)
    }

    fn report(&self, problem: &Problem) -> Report {
        let State { learner, neighbors, down, counts, .. } = &self.state;
        Report {
            id: learner.id,
            degree: neighbors.len() as u32,
            down: *down,
            version: self.protocol.version(),
            rows: learner.source.rows() as u64,
            age: learner.age(),
            counts: *counts,
            params: self.state.latest_value(problem),
            decision: self.state.checker.as_ref().and_then(|checker| checker.decision.clone()),
            distrust: learner.exchange.as_ref().map(|it| it.distrust()).unwrap_or_default(),
        }
    }
}

/// Sets a node's flag, and keeps the count of nodes that have it.
#[inline(always)]
fn mark(flag: &mut bool, value: bool, count: &mut u32) {
    *count = *count + u32::from(value) - u32::from(std::mem::replace(flag, value));
}
