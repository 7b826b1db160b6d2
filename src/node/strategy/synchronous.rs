//! Synchronous rounds (D-PSGD): step, send to every neighbor, wait for all of them, and mix.

use meshgrad_learning::{Params, axpy};

use super::{Aggregator, Driver, NodeId, OwnState, Payload, Properties, Strategy};
use crate::node::{Codec, Offer, Problem, Value};

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// The countdown, which stands for the time that a step takes, is running.
    #[default]
    Counting,
    Due,
    /// This round's value is sent.
    Waiting,
}

#[derive(Default)]
pub(super) struct Synchronous {
    stage: Stage,
    round: u64,
    /// Values for this round or later, by sender and round. A neighbor is at most one round ahead
    /// unless it has given up on this node, which then skips forward.
    received: Vec<(NodeId, u64, Payload)>,
}

impl Synchronous {
    fn value_of(&self, peer: NodeId) -> Option<&Payload> {
        let at = self.received.partition_point(|&(from, ..)| from < peer);
        self.received.get(at).filter(|&&(from, ..)| from == peer).map(|(.., value)| value)
    }

    fn mix(&mut self, node: &mut Driver) {
        // The lesser of the two ends' weights is the same both ways, which keeps the network's sum.
        let own = own_weight(node);
        let weighted = |value: &Payload| Payload { weight: value.weight.min(own), ..value.clone() };
        let heard = |&peer: &NodeId| Some((peer, weighted(self.value_of(peer)?)));
        let values: Vec<_> = node.neighbors().iter().filter_map(heard).collect();
        if values.is_empty() {
            node.refund();
        } else {
            node.merge(&values);
            node.count_average();
        }
        let ahead = self.received.iter().map(|&(_, round, _)| round).max().unwrap_or(0);
        self.round = ahead.max(self.round + 1);
        self.received.retain(|&(_, held, _)| held >= self.round);
    }
}

fn own_weight(node: &Driver) -> f64 {
    (1.0 / (node.neighbors().len() + 1) as f32).into()
}

fn offer(node: &Driver, to: NodeId) -> Payload {
    Payload { weight: own_weight(node), ..node.offer(to) }
}

impl Strategy for Synchronous {
    fn properties(&self) -> Properties {
        Properties { serializable: false, lockstep: true, ..Properties::LOCKING }
    }

    fn aggregator(&self, problem: &Problem) -> Option<Box<dyn Aggregator>> {
        Some(Box::new(Metropolis(problem.codec.clone())))
    }

    /// The coin still paces the steps, so that a round's step takes as long as any other.
    fn wake(&mut self, node: &mut Driver, averages: bool) {
        if averages { node.count_down() } else { self.stage = Stage::Due }
    }

    fn receive(&mut self, _: &mut Driver, from: NodeId, round: u64, value: Payload) {
        if round >= self.round {
            self.received.retain(|&(peer, held, _)| peer != from || held + 1 == round);
            let at = self.received.partition_point(|&(peer, ..)| peer <= from);
            self.received.insert(at, (from, round, value));
        }
    }

    fn advance(&mut self, node: &mut Driver) {
        if self.stage == Stage::Due && node.admit() {
            node.step();
            for peer in node.trusted_neighbors().collect::<Vec<_>>() {
                node.send(peer, self.round, offer(node, peer));
            }
            self.stage = Stage::Waiting;
            node.begin_waiting();
        }
        let heard_from = |peer| self.value_of(peer).is_some();
        if self.stage == Stage::Waiting && node.trusted_neighbors().all(heard_from) && node.admit()
        {
            self.mix(node);
            self.stage = Stage::Counting;
            node.count_down();
        }
    }

    fn awaits(&self, peer: NodeId) -> bool {
        self.stage == Stage::Waiting && self.value_of(peer).is_none()
    }

    fn greet(&mut self, node: &mut Driver, peer: NodeId) {
        if self.stage == Stage::Waiting {
            node.send(peer, self.round, offer(node, peer));
        }
    }

    fn crash(&mut self) {
        self.received.clear();
        if self.stage == Stage::Waiting {
            self.stage = Stage::Due;
        }
    }

    fn restart(&mut self, _: &mut Driver) {
        self.stage = Stage::Due;
    }

    fn save(&self, state: &mut OwnState) {
        state.insert("stage".into(), Value::Count(self.stage as u64));
        state.insert("round".into(), Value::Count(self.round));
        state.insert("received".into(), Value::Shares(self.received.clone()));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let [Some(Value::Count(stage)), Some(Value::Count(round)), Some(Value::Shares(received))] =
            ["stage", "round", "received"].map(|name| state.remove(name))
        else {
            return None;
        };
        let stage = *[Stage::Counting, Stage::Due, Stage::Waiting].get(stage as usize)?;
        *self = Self { stage, round, received };
        Some(())
    }
}

/// Moves toward each value by its weight.
struct Metropolis(Codec);

impl Aggregator for Metropolis {
    fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
        let mut total = 0.0;
        merged.copy_from_slice(own);
        for other in others {
            axpy(merged, other.weight, other.values);
            total += other.weight;
        }
        // The others moved toward its value as they saw it, rounding included.
        match self.0.is_exact() {
            true => axpy(merged, -total, own),
            false => axpy(merged, -total, &self.0.unpack(&self.0.pack(Params::copy_of(own), 0))),
        }
    }
}
