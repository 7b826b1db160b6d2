//! Connects the protocol to a node's parameters, counters, trace and outgoing mail.

use std::iter::{once, once_with};

use super::{Body, Effects, Envelope, Packet, Payload, Problem, Stamped};
use crate::node::Op;
use crate::protocol::{Frame, Member, Message, NodeId, Store, Wire};

/// A node and its surroundings, for the length of one event.
pub(super) struct Site<'a> {
    pub body: &'a mut Body,
    pub problem: &'a Problem,
    pub effects: &'a mut Effects,
    /// The sender and send time of the frame being handled, to be echoed back.
    pub answering: Option<(NodeId, u64)>,
}

impl<'a> Site<'a> {
    #[inline(always)]
    pub fn new(body: &'a mut Body, problem: &'a Problem, effects: &'a mut Effects) -> Self {
        Self { body, problem, effects, answering: None }
    }

    #[inline(always)]
    pub fn count_down(&mut self) {
        self.effects.countdowns.push((self.body.id, self.body.countdown.start(self.effects.slot)));
    }

    /// Takes a ticket for an update, or else parks until there are some.
    #[inline(always)]
    pub fn admit(&mut self) -> bool {
        let admitted = self.effects.tickets.take();
        if !admitted && !std::mem::replace(&mut self.body.parked, true) {
            self.effects.parked.push(self.body.id);
        }
        admitted
    }

    #[inline(always)]
    pub fn post(&mut self, to: NodeId, packet: impl FnOnce() -> Packet) {
        let (from, counts, payload) =
            (self.body.id, &mut self.body.counts, self.problem.payload_bytes);
        counts.messages += 1;
        // Unlike `push`, this makes room before it asks for the envelope.
        self.effects.envelopes.extend(once_with(move || {
            let packet = packet();
            counts.bytes += packet.wire_len(payload);
            Envelope { from, to, packet }
        }));
    }

    #[inline(always)]
    pub fn count_average(&mut self) {
        let wait = self.effects.nanos.saturating_sub(self.body.leading_since);
        self.body.counts.averages += 1;
        self.body.counts.wait_nanos += wait;
        self.effects.completed += 1;
        self.effects.waits.record(wait);
    }
}

impl Store<Payload> for Site<'_> {
    #[inline(always)]
    fn offer(&mut self) -> Payload {
        self.body.learner.offer(self.problem)
    }

    #[inline(always)]
    fn average(&mut self, version: u64, members: &[Member<Payload>]) -> Payload {
        let id = self.body.id;
        let grants = members
            .iter()
            .filter_map(|member| member.grant.as_ref().map(|grant| (member.id, grant)));
        self.effects.record(
            Op::Average,
            id,
            once((id, version)).chain(grants.clone().map(|(id, grant)| (id, grant.0))),
        );
        self.count_average();
        self.effects.census.leading -= 1;
        self.body.learner.average(grants.map(|(_, grant)| &grant.1), self.problem)
    }

    #[inline(always)]
    fn adopt(&mut self, mean: Payload) {
        self.body.learner.adopt(mean, self.problem);
    }

    fn lapse(&mut self, leader: NodeId, version: u64) {
        self.body.counts.lapses += 1;
        self.effects.record(Op::Lapse { leader }, self.body.id, [(self.body.id, version)]);
    }

    fn adopt_late(&mut self, version: u64, granted_at: u64, granted: &Payload, mean: &Payload) {
        self.body.learner.adopt_difference(granted, mean, self.problem);
        self.effects.record(
            Op::Late { granted: granted_at },
            self.body.id,
            [(self.body.id, version)],
        );
    }

    fn abort(&mut self) {
        self.effects.tickets.refund();
        self.effects.census.leading -= 1;
    }

    fn conflict(&mut self) {
        self.body.counts.conflicts += 1;
    }
}

impl Wire<Payload> for Site<'_> {
    #[inline(always)]
    fn is_lossy(&self, peer: NodeId) -> bool {
        self.effects
            .lossy_from
            .is_some_and(|first| self.effects.directory[peer as usize].shard >= first)
    }

    #[inline(always)]
    fn send(&mut self, to: NodeId, message: impl FnOnce() -> Message<Payload>) {
        self.post(to, move || Packet::Bare(message()));
    }

    fn send_frame(&mut self, to: NodeId, frame: Frame<Payload>) {
        if frame.body.is_some() {
            self.body.patience.watch(to, self.body.id, self.effects);
        }
        let echo = self.answering.take_if(|(peer, _)| *peer == to).map(|(_, sent)| sent);
        let stamped = Box::new(Stamped { frame, sent: self.effects.now, echo });
        self.post(to, || Packet::Framed(stamped));
    }

    fn shared(&mut self, from: NodeId, round: u64, value: Payload) {
        match &mut self.body.rounds {
            Some(rounds) => rounds.receive(from, round, value),
            None => self.body.learner.merge(&value, self.problem),
        }
    }
}
