//! What a shard is told, and what it tells the supervisor.

use std::time::Instant;

use crossbeam_channel::Sender;
use meshgrad_base::stored::Bytes;
use meshgrad_protocol::NodeId;

use crate::node::{Directory, Envelope, Event, Input, Node, Report, WaitHistogram};

pub(crate) enum Command {
    /// Envelopes from another shard's nodes, in the order sent.
    Envelopes(Vec<Envelope>),
    /// An event for one node.
    Tell(NodeId, Event),
    /// An input for all its nodes.
    Input(Input),
    Open,
    /// Has the shard look at the coordinator, in case it sleeps.
    Poll,
    /// Asks for the reports of all its nodes, or of one.
    Report(Option<NodeId>, Sender<ShardReport>),
    Save(Sender<SavedShard>),
    /// Answers once the change is made. Only while at rest.
    ChangeMembership(Box<MembershipChange>, Sender<()>),
    Exit,
}

/// One shard's side of a change of membership.
pub(crate) struct MembershipChange {
    pub directory: Directory,
    pub joining: Vec<Node>,
    /// All nodes that leave, wherever they live.
    pub leaving: Vec<NodeId>,
}

/// One shard's share of a snapshot.
pub(crate) struct ShardReport {
    pub reports: Vec<Report>,
    pub waits: WaitHistogram,
    pub slot: u64,
    pub taken: Instant,
}

pub(crate) struct SavedShard {
    pub nodes: Vec<Bytes>,
    /// Its serialized timeline, with which a simulator goes on exactly where it was.
    pub timeline: Bytes,
    pub at_rest: bool,
    pub slot: u64,
    /// Updates completed since the shard started, and averages under way.
    pub completed: u64,
    pub leading: u64,
    pub waits: WaitHistogram,
}

pub(crate) enum ShardEvent {
    /// All its nodes are built or drained. It has completed so many updates since it started.
    AtRest {
        shard: usize,
        completed: u64,
    },
    Snapshot {
        shard: usize,
        part: ShardReport,
    },
    Diverged(NodeId),
    Failed {
        node: NodeId,
        cause: String,
    },
    /// The shard's thread is ending.
    Ended,
}
