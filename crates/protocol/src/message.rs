//! What nodes say to each other.

use std::sync::Arc;

use crate::WaveMessage;

/// A node's index in the graph.
pub type NodeId = u32;

/// `attempt` names one average of one leader. It grows with each, and doubles as its priority.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Message<V> {
    /// Leader to member: asks for the member's lock.
    Lock {
        attempt: u64,
    },
    /// Member to leader: the lock, with the parameters that it guards.
    Grant {
        attempt: u64,
        version: u64,
        value: V,
    },
    /// Leader to member: adopt the mean and unlock.
    Commit {
        attempt: u64,
        mean: V,
    },
    /// Member to leader: an older request wants the lock.
    Recall {
        attempt: u64,
    },
    /// Leader to member: gives a recalled lock back, and stays in the queue.
    Yield {
        attempt: u64,
    },
    /// Member to leader: the leader's lease ran out, so the member withdraws.
    Revoke {
        attempt: u64,
    },
    /// Leader to member: the average goes on without the member.
    Release {
        attempt: u64,
    },
    /// Asks for nothing but an acknowledgement, which renews a lease.
    Ping,
    /// Parameters for an algorithm that takes no locks.
    Share {
        round: u64,
        value: V,
    },
    Wave(Arc<WaveMessage>),
}

impl<V> Message<V> {
    /// The parameters that it carries, if any.
    pub fn value(&self) -> Option<&V> {
        match self {
            Self::Grant { value, .. }
            | Self::Commit { mean: value, .. }
            | Self::Share { value, .. } => Some(value),
            _ => None,
        }
    }
}

/// A message or a bare acknowledgement on a lossy link.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame<V> {
    /// The sender's incarnation.
    pub sender: u32,
    /// The receiver's incarnation, as far as the sender knows.
    pub receiver: u32,
    /// How many messages the sender has received in order.
    pub acknowledged: u64,
    /// A message and its place in the sender's sequence.
    pub body: Option<(u64, Message<V>)>,
}
