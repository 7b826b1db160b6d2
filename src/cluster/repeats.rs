//! Keeps a slow link from filling up with copies of the same parameters.
//!
//! A node repeats a frame when its timer runs out, but cannot tell a loss from a long queue. The
//! outbox can, so a repeat is dropped until the copy before it is overdue.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use meshgrad_protocol::{Message, NodeId};

use super::outbox::Delivery;
use crate::node::{Envelope, Packet, Payload};

/// The lock protocol has at most a grant and a commit outstanding on an edge, and gossip a few more.
const KEPT_PER_EDGE: usize = 8;

/// Both incarnations, and the place in the sender's sequence.
type FrameId = (u32, u32, u64);

/// The latest frames with parameters on each edge to one worker.
#[derive(Default)]
pub(super) struct Repeats(HashMap<(NodeId, NodeId), VecDeque<(FrameId, Delivery)>>);

impl Repeats {
    /// Whether `envelope` should be sent, as part of the message with this `delivery`.
    pub fn admit(&mut self, envelope: &Envelope, delivery: &Delivery) -> bool {
        let Packet::Framed(stamped) = &envelope.packet else { return true };
        let frame = &stamped.frame;
        let Some((place, _)) = frame.body.as_ref().filter(|body| is_long(&body.1)) else {
            return true;
        };
        let id = (frame.sender, frame.receiver, *place);
        let latest = self.0.entry((envelope.from, envelope.to)).or_default();
        if latest.iter().any(|(sent, copy)| *sent == id && !copy.is_overdue(Duration::ZERO)) {
            return false;
        }
        latest.truncate(KEPT_PER_EDGE - 1);
        latest.push_front((id, delivery.clone()));
        true
    }
}

fn is_long(message: &Message<Payload>) -> bool {
    message.value().is_some() || matches!(message, Message::Wave(_))
}
