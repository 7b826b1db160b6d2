//! Updates as the nodes report them, in batches on their way to a trace file or a checker.

use std::sync::Arc;

use meshgrad_protocol::NodeId;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Adjustment, Report};

/// Batches that may wait for a recorder. Beyond that, training waits rather than fill memory.
pub(crate) const JOURNAL_QUEUE: usize = 256;

/// What an update did. Each raises by one the version of every node that it read, except `Join`
/// and `Leave`, which change no existing node.
#[derive(Clone, Debug)]
pub(crate) enum Op {
    /// `stretch` is how much slower than planned the node ran, which weights its step.
    Gradient {
        stretch: f32,
    },
    /// The leader's read comes first, then the members' in ascending order.
    Average,
    /// The node took back its grant to `leader`, keeping its parameters as they were.
    Lapse {
        leader: NodeId,
    },
    /// The node added the commit for the grant that lapsed at version `granted`.
    Late {
        granted: u64,
    },
    Adjust(Arc<Adjustment>),
    /// The node began, at version 0, from the mean of the nodes read.
    Join,
    Leave,
}

/// One update: what `node` did, and the version of each node that it read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Update<'a> {
    pub op: &'a Op,
    pub node: NodeId,
    pub reads: &'a [(NodeId, u64)],
}

impl Update<'_> {
    /// A hash of what a replay might not otherwise miss. A trace ends with the wrapping sum of these.
    pub fn checksum(&self) -> u64 {
        let (kind, detail) = match *self.op {
            Op::Gradient { stretch } => (0, stretch.to_bits().into()),
            Op::Average => (1, 0),
            Op::Lapse { leader } => (2, leader.into()),
            Op::Late { granted } => (3, granted),
            Op::Join => (4, 0),
            Op::Leave => (5, 0),
            Op::Adjust(_) => (6, 0),
        };
        let mix = |hash, (a, b): (NodeId, u64)| {
            xxh3_64_with_seed([a.into(), b].map(u64::to_le_bytes).as_flattened(), hash)
        };
        self.reads.iter().copied().fold(mix(kind, (self.node, detail)), mix)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// Each update with its node and the end of its part of `reads`.
    updates: Vec<(Op, NodeId, usize)>,
    reads: Vec<(NodeId, u64)>,
}

impl Journal {
    pub fn push(&mut self, op: Op, node: NodeId, reads: impl IntoIterator<Item = (NodeId, u64)>) {
        self.reads.extend(reads);
        self.updates.push((op, node, self.reads.len()));
    }

    pub fn len(&self) -> usize {
        self.updates.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Update<'_>> {
        let mut start = 0;
        self.updates.iter().map(move |(op, node, end)| Update {
            op,
            node: *node,
            reads: &self.reads[std::mem::replace(&mut start, *end)..*end],
        })
    }
}

/// What a run sends to whoever records it. A thread sends its updates before any message that
/// depends on them leaves it, so entries arrive in an order in which they could have happened.
pub(crate) enum Entry {
    Updates(Journal),
    /// The nodes present at the end, ascending.
    End(Vec<Report>),
}
