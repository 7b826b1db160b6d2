//! Takes in what other processes send.

use std::time::Instant;

use super::{Endpoint, State};
use crate::Error;
use crate::cluster::peers::Admission;
use crate::cluster::wire::{Control, Fragment, Handshake, Message, Request, Sender, Stage, Status};
use crate::runtime::TransportEvent;

/// What a process is to this one.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::cluster) enum Relation {
    /// It is of another run. Only its heartbeats are read, to settle who leaves.
    Stranger,
    /// It may have to make requests before it is counted in.
    Newcomer,
    Member,
}

impl Endpoint {
    /// Notes that a fragment has come, and acks it if it asks for that.
    pub fn contact(&self, fragment: &Fragment<'_>) -> Relation {
        let (state, now, sender) = (&mut *self.state(), Instant::now(), fragment.origin.sender);
        let gap = now - std::mem::replace(&mut state.last_contact, now);
        let known = state.peers.contact(sender, gap);
        let other_run = self.origin().run.zip(fragment.origin.run).is_some_and(|(a, b)| a != b);
        if other_run || sender.worker >= self.workers() {
            return Relation::Stranger;
        }
        if fragment.wants_ack {
            let ack = Control::Ack { instance: sender.instance, position: fragment.position };
            self.send_urgently(Some(sender.worker), &ack);
        }
        if known && !fragment.is_whole() {
            state.peers.status.transferred += fragment.bytes.len() as u64;
        }
        if known { Relation::Member } else { Relation::Newcomer }
    }

    /// Takes a whole message. `None` if it is malformed.
    pub fn receive(&self, sender: Sender, relation: Relation, bytes: &[u8]) -> Option<()> {
        let member = relation == Relation::Member;
        let control = match Message::decode(bytes)? {
            Message::Control(control) => control,
            Message::Envelopes(envelopes) => {
                let open = member && !self.state().peers.status.detached;
                let router = self.router.get().filter(|_| open);
                return router.map_or(Some(()), |router| router.deliver(sender.worker, envelopes));
            }
        };
        match control {
            Control::Heartbeat(status, handshake) => self.hear(sender, status, handshake),
            _ if relation == Relation::Stranger => {}
            Control::Ack { instance, position } => {
                if instance == self.own.instance {
                    self.with_outbox(sender.worker, |outbox| outbox.ack(position, Instant::now()));
                }
            }
            Control::Request(_, Request::Conclude(_)) if !member => {}
            Control::Request(number, request) => {
                let _ = self.responder.send(Some((sender, number, request)));
            }
            _ if !member => {}
            Control::Response(number, response) => {
                let key = (number, sender.worker);
                self.state().responses.entry(key).and_modify(|open| *open = Some(response));
                self.changed.notify_all();
            }
            Control::Counts(counts) => self.state().ledger.record(sender.worker, counts),
            Control::Snapshot(metrics) => self.announce(TransportEvent::Snapshot(metrics)),
        }
        Some(())
    }

    fn hear(&self, sender: Sender, status: Status, handshake: Option<Handshake>) {
        let state = &mut *self.state();
        let left_out = status.concluded_without.contains(&self.own.worker);
        match state.peers.hear(sender, status, handshake.as_ref()) {
            Admission::Known if left_out && state.peers.status.stage >= Stage::Training => {
                let cause =
                    "the run ended while this worker was absent, and the others have its results";
                self.fail(state, Error::failed(cause));
            }
            Admission::Known | Admission::Ignored => {}
            Admission::New => self.heartbeat(state, true),
            Admission::Refused(reason) => {
                if state.is_news(&format!("{sender:?}")) {
                    log::warn!("refused a worker: {reason}");
                    self.heartbeat(state, true);
                }
            }
            Admission::Yield(reason) => self.give_way(state, &reason),
        }
        self.refresh(state);
    }

    pub(super) fn give_way(&self, state: &mut State, reason: &str) {
        let remedy = "give a run's workers the same settings, and each run its own `cluster.name`";
        self.fail(state, Error::config(format_args!("{reason}; {remedy}")));
    }
}
