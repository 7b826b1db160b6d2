//! Connects the protocol to a node's parameters, counters and outbox, and records each change.

use std::iter::{once, once_with};

use meshgrad_protocol::{Frame, Member, Message, NodeId, Screening, Store, Wire};

use super::{
    Effects, Envelope, Notice, Op, Operation, Packet, Payload, Problem, Stamped, State, StepError,
};

/// A node and its surroundings, for the length of one event.
pub(super) struct Context<'a> {
    pub state: &'a mut State,
    pub problem: &'a Problem,
    pub effects: &'a mut Effects,
    /// The sender and send time of the frame being handled, to be echoed back.
    pub answering: Option<(NodeId, u64)>,
}

impl Context<'_> {
    /// Applies an operation that is sure to take effect: any but a gradient step.
    #[inline(always)]
    pub fn apply(&mut self, operation: Operation) {
        if let Err(error) = self.state.learner.apply(operation, self.problem) {
            self.report(error);
        }
    }

    #[cold]
    pub fn report(&mut self, error: StepError) {
        let node = self.state.learner.id;
        self.effects.outbox.notices.extend(match error {
            StepError::NoData => None,
            StepError::Diverged => Some(Notice::Diverged(node)),
            StepError::Failed(cause) => Some(Notice::Failed { node, cause }),
        });
    }

    /// Records an update that spent `version` of this node, and the `others`.
    #[inline(always)]
    pub fn record(
        &mut self,
        op: impl FnOnce() -> Op,
        version: u64,
        others: impl IntoIterator<Item = (NodeId, u64)>,
    ) {
        if let Some(journal) = &mut self.effects.journal {
            let id = self.state.learner.id;
            journal.push(op(), id, once((id, version)).chain(others));
        }
    }

    #[inline(always)]
    pub fn post(&mut self, to: NodeId, packet: impl FnOnce() -> Packet) {
        let (from, counts) = (self.state.learner.id, &mut self.state.counts);
        let payload = self.problem.codec.bytes;
        counts.messages += 1;
        // Unlike `push`, this makes room before it asks for the envelope.
        self.effects.outbox.envelopes.extend(once_with(move || {
            let packet = packet();
            counts.bytes += packet.wire_len(payload);
            Envelope { from, to, packet }
        }));
    }

    #[inline(always)]
    pub fn count_average(&mut self) {
        let wait = self.effects.time.read_nanos().saturating_sub(self.state.waiting_since);
        self.state.counts.averages += 1;
        self.state.counts.wait_nanos += wait;
        self.effects.totals.completed += 1;
        self.effects.totals.waits.record(wait);
    }
}

impl Store<Payload> for Context<'_> {
    #[inline(always)]
    fn offer(&mut self, leader: NodeId, attempt: u64) -> Payload {
        self.state.learner.grant(leader, attempt, self.problem)
    }

    #[inline(always)]
    fn commit_for(&mut self, member: NodeId, mean: Payload) -> Payload {
        self.state.learner.commit_for(member, mean, self.problem)
    }

    #[inline(always)]
    fn average(&mut self, version: u64, members: &[Member<Payload>]) -> Payload {
        debug_assert!(members.iter().all(|member| member.grant.is_some()), "a grant is missing");
        let grants = members.iter().filter_map(|member| Some((member.id, member.grant.as_ref()?)));
        self.record(|| Op::Average, version, grants.clone().map(|(id, grant)| (id, grant.0)));
        self.count_average();
        self.effects.totals.leading -= 1;
        let (granted, mut mean) =
            (&mut grants.map(|(id, grant)| (id, &grant.1)), Payload::default());
        self.apply(Operation::Average { granted, mean: &mut mean });
        mean
    }

    /// The leader's record covers its members.
    #[inline(always)]
    fn adopt(&mut self, leader: NodeId, mean: Payload) {
        self.apply(Operation::Commit { leader, mean });
    }

    fn lapse(&mut self, leader: NodeId, version: u64) {
        self.state.counts.lapses += 1;
        self.record(|| Op::Lapse { leader }, version, []);
    }

    fn adopt_late(&mut self, version: u64, granted_at: u64, granted: &Payload, mean: &Payload) {
        self.apply(Operation::Late { granted, mean });
        self.record(|| Op::Late { granted: granted_at }, version, []);
    }

    fn abort(&mut self) {
        self.effects.budget.refund();
        self.effects.totals.leading -= 1;
    }

    fn conflict(&mut self) {
        self.state.counts.conflicts += 1;
    }
}

impl Wire<Payload> for Context<'_> {
    #[inline(always)]
    fn is_lossy(&self, peer: NodeId) -> bool {
        self.effects.routes.is_lossy(peer)
    }

    #[inline(always)]
    fn send(&mut self, to: NodeId, message: impl FnOnce() -> Message<Payload>) {
        self.post(to, move || Packet::Bare(message()));
    }

    fn send_frame(&mut self, to: NodeId, frame: Frame<Payload>) {
        if frame.body.is_some() {
            self.state.timeouts.watch(to, self.state.learner.id, self.effects);
        }
        let echo = self.answering.take_if(|(peer, _)| *peer == to).map(|(_, sent)| sent);
        let stamped = Box::new(Stamped { frame, sent: self.effects.time.tick, echo });
        self.post(to, || Packet::Framed(stamped));
    }

    fn shared(&mut self, from: NodeId, round: u64, value: Payload) {
        self.effects.shares.push((from, round, value));
    }

    fn screen(&mut self, from: NodeId, message: &Message<Payload>) -> Screening {
        let State { learner, leases, neighbors, .. } = &mut *self.state;
        if let Some(screening) = learner.exchange.as_ref().and_then(|it| it.screen(message)) {
            return screening;
        }
        let (Some(leases), &Message::Lock { attempt }) = (leases, message) else {
            return Screening::Take;
        };
        let now = [self.effects.time.slot, self.effects.time.tick];
        let admitted = neighbors.binary_search(&from).is_ok()
            && leases.admit(from, neighbors.len(), now, self.problem);
        if admitted { Screening::Take } else { Screening::Refuse(attempt) }
    }
}
