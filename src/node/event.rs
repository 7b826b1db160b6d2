//! What can happen to a node, and the packets that pass between nodes.

use meshgrad_learning::Params;
use meshgrad_protocol::{Frame, Message, NodeId};
use serde::{Deserialize, Serialize};

use super::Adjustment;

/// All but the two things that happen all the time: a wake and an envelope.
pub(crate) enum Event {
    /// A timer on some link may have run out.
    Alarm,
    /// A new node begins its first countdown.
    Start,
    /// A node from a checkpoint starts over as a new incarnation.
    Restore,
    /// Permits are to be had again.
    Resume,
    Crash(CrashPlan),
    /// A crashed node comes back.
    Recover,
    /// A node whose loss or sampler failed gets new ones.
    Restart,
    /// The node's neighbors from now on, ascending.
    Neighbors(Vec<NodeId>),
    /// Another node has left.
    Departed(NodeId),
    /// Before its first message: the least incarnation that no earlier process used for this node.
    Incarnate(u32),
    /// The worker of a neighbor has fallen silent, so there is no point in waiting out a lease.
    Unreachable(NodeId),
    /// The worker of a neighbor is heard again.
    Reachable(NodeId),
    Input(Input),
    /// This node is about to leave.
    Retire,
    Report,
    Save,
}

/// All that a node takes from outside the graph. A step size, a tracker's repair and a reference are
/// not among them: those come only in a neighbor's verdict.
#[derive(Clone)]
pub(crate) enum Input {
    /// The host's new vector for a node that only averages.
    Vector(Params),
    /// For a node whose worker comes late to a run: the age to go on from, and if it has not begun,
    /// its start.
    CatchUp { age: Option<f64>, start: Option<Params> },
}

impl From<Input> for Adjustment {
    fn from(input: Input) -> Self {
        match input {
            Input::Vector(vector) => Self { vector: Some(vector), ..Self::default() },
            Input::CatchUp { age, start } => Self { age, start, ..Self::default() },
        }
    }
}

/// The state that a node must reach before it crashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Moment {
    #[default]
    Any,
    /// It has asked for its neighbors' locks.
    Leading,
    /// It has granted its own lock.
    Granting,
}

/// A crash to come.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CrashPlan {
    pub when: Moment,
    /// Ticks until the node recovers; never when absent.
    pub lasts: Option<u64>,
    pub repeats: bool,
}

/// A node's parameters in transit.
#[derive(Clone, Debug, Default)]
pub(crate) struct Payload {
    /// With `training.compression`, the buffer holds the coded bytes rather than floats.
    pub params: Params,
    /// The factor on the difference from the receiver's own value, where its strategy needs one.
    /// For a host's vector, it is the number of the piece.
    ///
    /// It is an `f32` in a whole word, since copying half a word that was just written is slow.
    pub weight: f64,
}

#[derive(Clone, Debug)]
pub(crate) enum Packet {
    Bare(Message<Payload>),
    Framed(Box<Stamped>),
}

/// A frame with the times from which its round trip is measured.
#[derive(Clone, Debug)]
pub(crate) struct Stamped {
    pub frame: Frame<Payload>,
    pub sent: u64,
    /// `sent` of the frame that this one answers at once.
    pub echo: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Envelope {
    pub from: NodeId,
    pub to: NodeId,
    pub packet: Packet,
}

impl Envelope {
    /// Moves the envelope out of the place where it lies.
    #[inline(always)]
    pub fn take(&mut self) -> Self {
        Self { packet: std::mem::replace(&mut self.packet, Packet::Bare(Message::Ping)), ..*self }
    }

    /// Drops an envelope that has been read. Those of an undisputed average own nothing by then, and
    /// are spared the call, which shows in the time of a small update.
    #[inline(always)]
    pub fn discard(self) {
        let owns_nothing = match &self.packet {
            Packet::Bare(Message::Lock { .. }) => true,
            Packet::Bare(Message::Grant { value, .. } | Message::Commit { mean: value, .. }) => {
                value.params.is_empty()
            }
            _ => false,
        };
        if owns_nothing {
            std::mem::forget(self);
        }
    }
}

impl Packet {
    /// The size of this packet in the wire format, addresses included, where parameters take
    /// `payload` bytes.
    #[inline(always)]
    pub fn wire_len(&self, payload: u64) -> u64 {
        const ADDRESSES: u64 = 4 + 4;
        match self {
            Self::Bare(message) => ADDRESSES + message_len(message, payload),
            Self::Framed(stamped) => {
                let header = ADDRESSES + TAG + 4 + 4 + 8 + 8 + stamped.echo.map_or(0, |_| 8);
                header
                    + stamped
                        .frame
                        .body
                        .as_ref()
                        .map_or(0, |(_, message)| 8 + message_len(message, payload))
            }
        }
    }
}

const TAG: u64 = 1;

#[inline(always)]
fn message_len(message: &Message<Payload>, payload: u64) -> u64 {
    match message {
        Message::Ping => TAG,
        Message::Wave(wave) => TAG + wave.wire_len(),
        Message::Grant { .. } => TAG + 8 + 8 + 4 + payload,
        Message::Commit { .. } | Message::Share { .. } => TAG + 8 + 4 + payload,
        _ => TAG + 8,
    }
}
