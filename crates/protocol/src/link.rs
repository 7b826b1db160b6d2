//! Exactly-once, in-order delivery between two incarnations, over a network that promises neither.

use std::collections::VecDeque;

use super::{Frame, Message, NodeId};

/// How far ahead of its turn a message is kept. The lock layer waits for an answer after a
/// handful of messages, so a frame beyond this is rare, and is simply sent again.
const WINDOW: u64 = 16;

/// This node's end of the link to one peer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Link<V> {
    pub peer: NodeId,
    pub own_incarnation: u32,
    pub peer_incarnation: u32,
    /// How many messages the peer has acknowledged; `outgoing` holds the ones after them.
    pub acknowledged: u64,
    pub outgoing: VecDeque<Message<V>>,
    /// How many messages were delivered in order; `early` holds later ones, sorted.
    pub delivered: u64,
    pub early: Vec<(u64, Message<V>)>,
    pub owes_acknowledgement: bool,
    pub suspected: bool,
}

#[derive(Default)]
pub(super) struct Arrival {
    pub restarted: bool,
    pub progress: bool,
}

impl<V: Clone> Link<V> {
    pub fn new(peer: NodeId, own_incarnation: u32) -> Self {
        Self {
            peer,
            own_incarnation,
            peer_incarnation: 0,
            acknowledged: 0,
            outgoing: VecDeque::new(),
            delivered: 0,
            early: Vec::new(),
            owes_acknowledgement: false,
            suspected: false,
        }
    }

    pub fn peer(&self) -> NodeId {
        self.peer
    }

    pub fn is_flushed(&self) -> bool {
        self.outgoing.is_empty()
    }

    pub fn is_suspected(&self) -> bool {
        self.suspected
    }

    pub fn suspect(&mut self) {
        self.suspected = true;
    }

    /// Keeps `message` until it is acknowledged, and returns its first copy.
    pub fn enqueue(&mut self, message: Message<V>) -> Frame<V> {
        let place = self.acknowledged + self.outgoing.len() as u64;
        self.outgoing.push_back(message.clone());
        self.owes_acknowledgement = false;
        self.frame(Some((place, message)))
    }

    pub fn unacknowledged(&self) -> impl Iterator<Item = Frame<V>> {
        (self.acknowledged..).zip(self.outgoing.iter().cloned()).map(|body| self.frame(Some(body)))
    }

    pub fn owed_acknowledgement(&mut self) -> Option<Frame<V>> {
        std::mem::take(&mut self.owes_acknowledgement).then(|| self.frame(None))
    }

    /// Fences `frame` by both incarnations, then takes its acknowledgement and its message.
    pub fn accept(&mut self, frame: Frame<V>) -> Arrival {
        if frame.sender < self.peer_incarnation {
            return Arrival::default();
        }
        let restarted = frame.sender > self.peer_incarnation;
        if restarted {
            *self = Self {
                peer_incarnation: frame.sender,
                ..Self::new(self.peer, self.own_incarnation)
            };
        }
        // A frame meant for an earlier incarnation is answered too: that announces this one.
        self.owes_acknowledgement = frame.body.is_some();
        if frame.receiver != self.own_incarnation {
            return Arrival { restarted, progress: restarted };
        }

        let fresh =
            frame.acknowledged.saturating_sub(self.acknowledged).min(self.outgoing.len() as u64);
        self.outgoing.drain(..fresh as usize);
        self.acknowledged += fresh;
        self.suspected &= !self.is_flushed();

        if let Some((place, message)) = frame.body
            && (self.delivered..self.delivered + WINDOW).contains(&place)
            && let Err(at) = self.early.binary_search_by_key(&place, |early| early.0)
        {
            self.early.insert(at, (place, message));
        }
        Arrival { restarted, progress: restarted || fresh > 0 }
    }

    pub fn next_in_order(&mut self) -> Option<Message<V>> {
        (self.early.first()?.0 == self.delivered).then(|| {
            self.delivered += 1;
            self.early.remove(0).1
        })
    }

    fn frame(&self, body: Option<(u64, Message<V>)>) -> Frame<V> {
        Frame {
            sender: self.own_incarnation,
            receiver: self.peer_incarnation,
            acknowledged: self.delivered,
            body,
        }
    }
}
