//! Synchronous rounds (D-PSGD): step, send to every neighbor, wait for all of them, and mix.

use serde::{Deserialize, Serialize};

use super::{Body, Payload, Site, share, step};
use crate::protocol::{NodeId, Protocol};

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Round {
    /// The countdown, which stands for the time that a step takes, is running.
    #[default]
    Counting,
    Due,
    /// This round's value is sent.
    Waiting,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Rounds {
    pub state: Round,
    round: u64,
    /// Values for this round or later, by sender and round. A neighbor is at most one round ahead
    /// unless it has given up on this node, which then skips forward.
    received: Vec<(NodeId, u64, Payload)>,
}

impl Rounds {
    pub fn receive(&mut self, from: NodeId, round: u64, value: Payload) {
        if round >= self.round {
            self.received.retain(|&(peer, held, _)| peer != from || held + 1 == round);
            let at = self.received.partition_point(|&(peer, ..)| peer <= from);
            self.received.insert(at, (from, round, value));
        }
    }

    pub fn crash(&mut self) {
        self.received.clear();
        if self.state == Round::Waiting {
            self.state = Round::Due;
        }
    }

    fn value_of(&self, peer: NodeId) -> Option<&Payload> {
        let at = self.received.partition_point(|&(from, ..)| from < peer);
        self.received.get(at).filter(|&&(from, ..)| from == peer).map(|(.., value)| value)
    }
}

pub(super) fn awaits(body: &Body, peer: NodeId) -> bool {
    let waiting = body.rounds.as_ref().filter(|rounds| rounds.state == Round::Waiting);
    waiting.is_some_and(|rounds| rounds.value_of(peer).is_none()) && body.neighbors.contains(&peer)
}

/// Sends this round's value to a peer that may have missed it.
pub(super) fn catch_up(protocol: &mut Protocol<Payload>, site: &mut Site<'_>, peer: NodeId) {
    if let Some(rounds) = site.body.rounds.as_ref().filter(|rounds| rounds.state == Round::Waiting)
    {
        protocol.send(peer, share(rounds.round, site), site);
    }
}

pub(super) fn work(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) {
    let Some(mut rounds) = site.body.rounds.take() else { return };
    if rounds.state == Round::Due && site.admit() {
        step(protocol, site);
        let message = share(rounds.round, site);
        for at in 0..site.body.neighbors.len() {
            let peer = site.body.neighbors[at];
            if !protocol.suspects(peer) {
                protocol.send(peer, message.clone(), site);
            }
        }
        rounds.state = Round::Waiting;
        site.body.leading_since = site.effects.nanos;
    }

    let heard_from = |&peer: &NodeId| rounds.value_of(peer).is_some() || protocol.suspects(peer);
    if rounds.state == Round::Waiting && site.body.neighbors.iter().all(heard_from) && site.admit()
    {
        let body = &mut *site.body;
        let values: Vec<_> =
            body.neighbors.iter().filter_map(|&peer| rounds.value_of(peer)).collect();
        if values.is_empty() {
            site.effects.tickets.refund();
        } else {
            body.learner.mix(body.neighbors.len(), &values, site.problem);
            site.count_average();
        }
        let ahead = rounds.received.iter().map(|&(_, round, _)| round).max().unwrap_or(0);
        rounds.round = ahead.max(rounds.round + 1);
        let round = rounds.round;
        rounds.received.retain(|&(_, held, _)| held >= round);
        rounds.state = Round::Counting;
        site.count_down();
    }
    site.body.rounds = Some(rounds);
}
