//! The one meeting place of a driver and its nodes: what it tells them, and what they ask of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::tickets::Tickets;
use super::{Batch, CrashPlan, Envelope, Problem, TicketPool, WaitHistogram};
use crate::learning::Params;
use crate::node::{Journal, Op};
use crate::protocol::NodeId;

/// Where a node lives: which driver, and which of that driver's cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub shard: u32,
    pub cell: u32,
}

impl Place {
    /// The place of a node that has not joined yet, or has left.
    pub const NOWHERE: Self = Self { shard: u32::MAX, cell: u32::MAX };
}

/// Every node's place, by id.
pub(crate) type Directory = Arc<[Place]>;

pub(crate) struct Effects {
    /// The slot clock, which countdowns and priorities follow.
    pub slot: u64,
    /// The clock that timeouts follow, in ticks of one slot's length.
    pub now: u64,
    /// The clock that lock waits are measured on.
    pub nanos: u64,
    pub shard: u32,
    pub directory: Directory,
    /// Messages to the shards from this one on can be lost, repeated or reordered: with faults to
    /// all, and otherwise to those that stand for other workers.
    pub lossy_from: Option<u32>,
    /// The shortest timeout that the driver's own delays will not trip, in ticks.
    pub shortest_timeout: u64,
    pub tickets: Tickets,

    pub envelopes: Vec<Envelope>,
    /// Nodes to wake, each after so many slots.
    pub countdowns: Vec<(NodeId, u64)>,
    /// Nodes that want an alarm, each at a tick.
    pub alarms: Vec<(NodeId, u64)>,
    /// Nodes with work that waits for tickets.
    pub parked: Vec<NodeId>,
    pub notices: Vec<Notice>,
    pub reports: Vec<Report>,
    pub saved: Vec<Vec<u8>>,
    pub journal: Option<Journal>,

    pub completed: u64,
    pub census: Census,
    pub waits: WaitHistogram,
    pub batch: Batch,
}

impl Effects {
    pub fn new(shard: u32, directory: Directory, pool: Arc<TicketPool>, problem: &Problem) -> Self {
        Self {
            slot: 0,
            now: 0,
            nanos: 0,
            shard,
            directory,
            lossy_from: problem.config.faults.any().then_some(0),
            shortest_timeout: 1,
            tickets: Tickets::new(pool),
            envelopes: Vec::new(),
            countdowns: Vec::new(),
            alarms: Vec::new(),
            parked: Vec::new(),
            notices: Vec::new(),
            reports: Vec::new(),
            saved: Vec::new(),
            journal: None,
            completed: 0,
            census: Census::default(),
            waits: WaitHistogram::default(),
            batch: Batch::new(problem),
        }
    }

    /// Whether another driver hosts `node`.
    #[inline]
    pub fn is_far(&self, node: NodeId) -> bool {
        self.directory[node as usize].shard != self.shard
    }

    #[inline]
    pub fn record(&mut self, op: Op, node: NodeId, reads: impl IntoIterator<Item = (NodeId, u64)>) {
        if let Some(journal) = &mut self.journal {
            journal.push(op, node, reads);
        }
    }
}

/// Something that a node cannot deal with alone.
pub(crate) enum Notice {
    Crashed {
        node: NodeId,
        plan: CrashPlan,
    },
    Diverged(NodeId),
    /// The user's loss or sampler panicked or gave an unusable sample.
    Failed {
        node: NodeId,
        cause: String,
    },
}

/// How many of a driver's nodes are in each of these states.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    pub leading: u32,
    /// Too many of its wakes are deferred.
    pub behind: u32,
    /// It waits for a message that may have been lost. Where none can be, this stays zero.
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
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub id: NodeId,
    pub degree: u32,
    pub down: bool,
    pub version: u64,
    pub rows: u64,
    /// Its place in the step schedule.
    pub age: f64,
    pub counts: Counts,
    pub params: Params,
}
