//! Where a shard and its nodes meet: what it tells them, and what they ask of it.

use std::sync::Arc;
use std::time::Instant;

use meshgrad_learning::Params;
use meshgrad_protocol::{Body, NodeId};
use serde::{Deserialize, Serialize};

use super::budget::Permits;

use super::{
    Batch, Budget, CrashPlan, Decision, Envelope, Journal, Payload, Problem, WaitHistogram,
};

/// Where a node lives: which shard, and its index among that shard's nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub shard: u32,
    pub index: u32,
}

impl Place {
    /// The place of a node that has not joined yet, or has left.
    pub const NOWHERE: Self = Self { shard: u32::MAX, index: u32::MAX };
}

/// Every node's place, by id.
pub(crate) type Directory = Arc<[Place]>;

pub(crate) struct Effects {
    pub time: Time,
    pub routes: Routes,
    pub budget: Permits,
    pub outbox: Outbox,
    pub totals: Totals,
    pub journal: Option<Journal>,
    /// Scratch space: the batch of a step, and what came for a strategy in one packet.
    pub(super) batch: Batch,
    pub(super) shares: Vec<(NodeId, u64, Payload)>,
    /// The last verdict that a node here has read.
    pub(super) last_decision: Option<(Body, Arc<Decision>)>,
}

impl Effects {
    pub fn new(routes: Routes, budget: Arc<Budget>, problem: &Problem) -> Self {
        let (time, outbox, totals, journal, shares) = Default::default();
        let (budget, batch) = (Permits::new(budget), Batch::new(problem));
        Self { time, routes, budget, outbox, totals, journal, batch, shares, last_decision: None }
    }
}

pub(crate) struct Time {
    /// The slot clock, which countdowns and priorities follow.
    pub slot: u64,
    /// The clock that timeouts follow, in ticks of one slot's length.
    pub tick: u64,
    /// The clock that lock waits are measured on. When an engine leaves it unset, it is the wall
    /// clock, which costs too much to read for the many messages that need no time.
    pub nanos: Option<u64>,
    started: Instant,
}

impl Default for Time {
    fn default() -> Self {
        Self { slot: 0, tick: 0, nanos: None, started: Instant::now() }
    }
}

impl Time {
    #[inline]
    pub fn read_nanos(&mut self) -> u64 {
        *self.nanos.get_or_insert_with(|| self.started.elapsed().as_nanos() as u64)
    }
}

/// What nodes know of the ways to their peers.
pub(crate) struct Routes {
    pub shard: u32,
    pub directory: Directory,
    /// Messages to the shards from this one on can be lost, repeated or reordered: with faults to
    /// all, and otherwise to those that stand for other workers.
    pub lossy_from: Option<u32>,
    /// The shortest timeout that the shard's own delays will not trip, in ticks.
    pub shortest_timeout: u64,
}

impl Routes {
    /// Whether another shard hosts `node`.
    #[inline]
    pub fn is_far(&self, node: NodeId) -> bool {
        self.directory[node as usize].shard != self.shard
    }

    #[inline(always)]
    pub fn is_lossy(&self, node: NodeId) -> bool {
        self.lossy_from.is_some_and(|first| self.directory[node as usize].shard >= first)
    }
}

/// What nodes have asked for, and their shard has yet to do.
#[derive(Default)]
pub(crate) struct Outbox {
    pub envelopes: Vec<Envelope>,
    /// Nodes to wake, each after so many slots.
    pub countdowns: Vec<(NodeId, u64)>,
    /// Nodes that want an alarm, each at a tick.
    pub alarms: Vec<(NodeId, u64)>,
    /// Nodes with work that waits for permits.
    pub parked: Vec<NodeId>,
    pub notices: Vec<Notice>,
    pub reports: Vec<Report>,
    pub saved: Vec<meshgrad_base::stored::Bytes>,
}

/// Something that a node cannot deal with alone.
pub(crate) enum Notice {
    Crashed {
        node: NodeId,
        plan: CrashPlan,
    },
    Diverged(NodeId),
    /// It went down or came back, or changed its mind on whether the run is over.
    Standing,
    /// The host's code panicked or gave an unusable value.
    Failed {
        node: NodeId,
        cause: String,
    },
}

/// Sums over a shard's nodes.
#[derive(Default)]
pub(crate) struct Totals {
    pub completed: u64,
    pub waits: WaitHistogram,
    /// Nodes that have ever been here, and those of them that have crashed or left.
    pub nodes: u32,
    pub down: u32,
    /// Nodes with an average under way.
    pub leading: u32,
    /// Nodes in a round of waves, and nodes that are up and whose last verdict was to end the run.
    pub in_round: u32,
    pub finished: u32,
    /// Nodes with too many wakes deferred.
    pub behind: u32,
    /// Nodes that wait for a message that may have been lost. Where none can be, this stays zero.
    pub unsettled: u32,
}

/// What one node has done.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub messages: u64,
    pub bytes: u64,
    pub gradient_steps: u64,
    /// Averages that it led.
    pub averages: u64,
    pub conflicts: u64,
    pub wait_nanos: u64,
    pub lapses: u64,
    pub crashes: u64,
}

/// A node's answer to a snapshot.
#[derive(Clone)]
pub(crate) struct Report {
    pub id: NodeId,
    pub degree: u32,
    pub down: bool,
    pub version: u64,
    pub rows: u64,
    /// Its place in the step schedule.
    pub age: f64,
    pub counts: Counts,
    /// Its value: see [`Problem::plain`].
    pub params: Params,
    /// The last verdict that it got.
    pub decision: Option<Arc<Decision>>,
    /// Under a defense, how far it distrusts each neighbor, from 0 to 1.
    pub distrust: Vec<(NodeId, f32)>,
}
