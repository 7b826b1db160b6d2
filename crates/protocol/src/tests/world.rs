//! A small network of production [`Protocol`]s, whose parameters are whole numbers.

use std::collections::VecDeque;

use super::sums::{Flaw, Summing};
use crate::{Frame, Member, Message, NodeId, Protocol, Store, Wire};

/// Start values and steps are multiples of this, so that up to eight averages divide evenly.
const UNIT: i32 = 1_679_616;

#[derive(Clone, Debug, Hash, PartialEq)]
pub enum Packet {
    Bare(Message<i32>),
    Framed(Frame<i32>),
}

impl Packet {
    pub fn message(&self) -> Option<&Message<i32>> {
        match self {
            Self::Bare(message) => Some(message),
            Self::Framed(frame) => frame.body.as_ref().map(|body| &body.1),
        }
    }
}

#[derive(Clone, Debug, Hash, PartialEq)]
pub struct Peer {
    pub protocol: Protocol<i32>,
    pub value: i32,
    pub owed_steps: u8,
    /// One bit for each version that an update has read, and for each whose grant lapsed.
    read: u16,
    pub lapsed: u16,
    pub summing: Summing,
}

#[derive(Clone, Debug, Hash, PartialEq)]
pub struct World {
    pub peers: Vec<Peer>,
    /// What is on its way over each directed edge that has anything, by sender and receiver.
    pub links: Vec<((NodeId, NodeId), VecDeque<Packet>)>,
    lossy: bool,
    /// What the values must add up to, and the averages that were committed.
    pub sum: i32,
    pub averages: u8,
    pub late_commits: u8,
    /// Set when an update cannot have happened in a single instant.
    pub broken: bool,
    /// Set when a wave counts a node twice, or a verdict reaches a node that was not summed.
    pub miscounted: bool,
    /// Set when a wave's sum of all values is not the one that averages keep.
    pub inconsistent: bool,
    pub flaw: Option<Flaw>,
}

/// One node's view of the world while it handles an event.
pub struct Context<'a> {
    pub id: NodeId,
    pub world: &'a mut World,
}

impl World {
    pub fn new(nodes: usize, lossy: bool, locking: bool) -> Self {
        let peer = |id: NodeId| Peer {
            protocol: Protocol::new(id, locking),
            value: UNIT << id,
            owed_steps: 0,
            read: 0,
            lapsed: 0,
            summing: Summing::default(),
        };
        let peers: Vec<_> = (0..nodes as NodeId).map(peer).collect();
        let sum = peers.iter().map(|peer| peer.value).sum();
        Self {
            peers,
            links: Vec::new(),
            lossy,
            sum,
            averages: 0,
            late_commits: 0,
            broken: false,
            miscounted: false,
            inconsistent: false,
            flaw: None,
        }
    }

    /// Lets a node handle an event, and then do what it can, in the order that a real node does.
    pub fn visit(&mut self, id: NodeId, event: impl FnOnce(&mut Protocol<i32>, &mut Context<'_>)) {
        self.visit_then(id, |protocol, context| {
            event(protocol, context);
            true
        });
    }

    /// The same, where `event` returns whether there may be anything to do.
    fn visit_then(
        &mut self,
        id: NodeId,
        event: impl FnOnce(&mut Protocol<i32>, &mut Context<'_>) -> bool,
    ) {
        let at = id as usize;
        let mut protocol = std::mem::replace(&mut self.peers[at].protocol, Protocol::new(id, true));
        let context = &mut Context { id, world: self };
        let works = event(&mut protocol, context);
        while works && context.own().owed_steps > 0 && !protocol.is_locked() {
            context.read(id, protocol.step());
            context.own().owed_steps -= 1;
            context.own().value += UNIT;
            context.world.sum += UNIT;
        }
        if works {
            protocol.advance(context);
        }
        self.peers[at].protocol = protocol;
    }

    /// Takes the packet at `place` off a link.
    pub fn take(&mut self, link: usize, place: usize) -> ((NodeId, NodeId), Packet) {
        let (ends, queue) = &mut self.links[link];
        let taken = (*ends, queue.remove(place).expect("the packet is there"));
        self.links.retain(|link| !link.1.is_empty());
        taken
    }

    pub fn deliver(&mut self, (from, to): (NodeId, NodeId), packet: Packet) {
        match packet {
            Packet::Bare(mut message) => self
                .visit_then(to, |protocol, context| protocol.receive(from, &mut message, context)),
            Packet::Framed(frame) => {
                self.visit(to, |protocol, context| {
                    _ = protocol.receive_frame(from, frame, context)
                });
                self.visit(to, |protocol, context| protocol.acknowledge(from, context));
            }
        }
    }

    pub fn in_flight(&self) -> impl Iterator<Item = &Packet> {
        self.links.iter().flat_map(|link| &link.1)
    }
}

impl Context<'_> {
    pub fn own(&mut self) -> &mut Peer {
        &mut self.world.peers[self.id as usize]
    }

    fn read(&mut self, node: NodeId, version: u64) {
        let peer = &mut self.world.peers[node as usize];
        self.world.broken |= peer.read & 1 << version != 0;
        peer.read |= 1 << version;
    }

    fn post(&mut self, to: NodeId, packet: Packet) {
        let (links, ends) = (&mut self.world.links, (self.id, to));
        match links.binary_search_by_key(&ends, |link| link.0) {
            Ok(at) => links[at].1.push_back(packet),
            Err(at) => links.insert(at, (ends, [packet].into())),
        }
    }
}

impl Store<i32> for Context<'_> {
    fn offer(&mut self, _: NodeId, _: u64) -> i32 {
        self.own().value
    }

    fn average(&mut self, version: u64, members: &[Member<i32>]) -> i32 {
        self.read(self.id, version);
        let mut sum = self.own().value;
        for member in members {
            let Some((version, value)) = member.grant else {
                self.world.broken = true;
                continue;
            };
            let peer = &self.world.peers[member.id as usize];
            let current = (peer.protocol.version(), peer.value) == (version, value);
            self.world.broken |= !current && peer.lapsed & 1 << version == 0;
            self.read(member.id, version);
            sum += value;
        }
        self.world.averages += 1;
        self.own().value = sum / (members.len() as i32 + 1);
        self.own().value
    }

    fn adopt(&mut self, _: NodeId, mean: i32) {
        self.own().value = mean;
    }

    fn lapse(&mut self, _: NodeId, version: u64) {
        self.own().lapsed |= 1 << version;
    }

    fn adopt_late(&mut self, version: u64, _: u64, granted: &i32, mean: &i32) {
        self.read(self.id, version);
        self.own().value += mean - granted;
        self.world.late_commits += 1;
    }

    fn abort(&mut self) {}

    fn conflict(&mut self) {}
}

impl Wire<i32> for Context<'_> {
    fn is_lossy(&self, _: NodeId) -> bool {
        self.world.lossy
    }

    fn send(&mut self, to: NodeId, message: impl FnOnce() -> Message<i32>) {
        self.post(to, Packet::Bare(message()));
    }

    fn send_frame(&mut self, to: NodeId, frame: Frame<i32>) {
        self.post(to, Packet::Framed(frame));
    }

    fn shared(&mut self, _: NodeId, _: u64, _: i32) {}
}
