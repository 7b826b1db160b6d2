//! A merge rule that liars cannot pull far.
//!
//! With at most `b` liars among a node's neighbors, the (b+1)-th largest of its distances to them is
//! no larger than that to some honest one. The node moves halfway to a value within that radius,
//! and to one beyond it less, by the square of their ratio: the further a lie, the less it does.

use meshgrad_learning::{Params, add_difference, distance};
use meshgrad_protocol::NodeId;

use crate::node::exchange::{Exchange, Member, Values};
use crate::node::{OwnState, Payload, StepError, Value};

/// A neighbor is forgotten after so many turns of all the others without one of its own, lest the
/// old distances of nodes that have gone keep the radius wide.
const FORGOTTEN_AFTER: u64 = 32;

/// Distrust is a running mean over about this many exchanges, and is told from this many on.
const DISTRUST_SPAN: u64 = 100;
const FEWEST_EXCHANGES: u64 = 10;

pub(in crate::node) struct Clipping {
    liars: usize,
    neighbors: Vec<Neighbor>,
    /// Exchanges with all of them.
    turns: u64,
    sorted: Vec<f32>,
}

#[derive(Clone, Copy, Default)]
struct Neighbor {
    id: NodeId,
    exchanges: u64,
    last_turn: u64,
    distance: f32,
    /// The share of the way to it that the node declined to go.
    distrust: f32,
}

impl Clipping {
    pub fn new(liars: usize) -> Self {
        Self { liars, neighbors: Vec::new(), turns: 0, sorted: Vec::new() }
    }

    /// Notes a neighbor's distance, and returns how far it is trusted, from 0 to 1.
    fn trust(&mut self, id: NodeId, distance: f32) -> f32 {
        self.turns += 1;
        let oldest = self.turns.saturating_sub(FORGOTTEN_AFTER * self.neighbors.len() as u64);
        self.neighbors.retain(|neighbor| neighbor.last_turn >= oldest);
        let at =
            self.neighbors.binary_search_by_key(&id, |neighbor| neighbor.id).unwrap_or_else(|at| {
                self.neighbors.insert(at, Neighbor { id, ..Neighbor::default() });
                at
            });
        (self.neighbors[at].distance, self.neighbors[at].last_turn) = (distance, self.turns);
        if self.neighbors.len() <= self.liars {
            return 0.0;
        }
        self.sorted.clear();
        self.sorted.extend(self.neighbors.iter().map(|neighbor| neighbor.distance));
        let radius = *self.sorted.select_nth_unstable_by(self.liars, |a, b| b.total_cmp(a)).1;
        let trust = match distance {
            f32::INFINITY => 0.0,
            _ if distance <= radius => 1.0,
            _ => (radius / distance).powi(2),
        };
        let neighbor = &mut self.neighbors[at];
        neighbor.exchanges += 1;
        neighbor.distrust +=
            (1.0 - trust - neighbor.distrust) / neighbor.exchanges.min(DISTRUST_SPAN) as f32;
        trust
    }

    /// Moves `merged` from `own` toward a neighbor's value, as far as that is trusted.
    fn pull(&mut self, own: &[f32], node: NodeId, values: &[f32], merged: &mut [f32]) {
        let apart = (values.len() == own.len()).then(|| distance(own, values));
        let trust =
            self.trust(node, apart.filter(|apart| apart.is_finite()).unwrap_or(f32::INFINITY));
        if trust > 0.0 {
            add_difference(merged, trust / 2.0, values, own);
        }
    }

    fn take_in(&mut self, own: Member, values: Values) {
        let value = own.value();
        let mut merged = Params::copy_of(&value);
        for (node, other) in values {
            let other = own.packing.problem.codec.unpack(&other.params);
            self.pull(&value, node, &other, merged.make_mut());
        }
        own.weights.set(merged);
    }
}

/// Nobody takes another's word for a mean, so a commit holds the leader's own value. There is no sum
/// to keep, so a late commit is dropped.
impl Exchange for Clipping {
    fn average(
        &mut self,
        own: Member,
        granted: Values,
        commit: &mut Payload,
    ) -> Result<(), StepError> {
        *commit = own.packing.pack(own.value());
        self.merge(own, granted)
    }

    fn adopt(&mut self, own: Member, leader: NodeId, commit: Payload) {
        self.take_in(own, &mut [(leader, &commit)].into_iter());
    }

    fn merge(&mut self, own: Member, values: Values) -> Result<(), StepError> {
        self.take_in(own, values);
        Ok(())
    }

    /// Of each neighbor that it knows well enough.
    fn distrust(&self) -> Vec<(NodeId, f32)> {
        let known = self.neighbors.iter().filter(|neighbor| neighbor.exchanges >= FEWEST_EXCHANGES);
        known.map(|neighbor| (neighbor.id, neighbor.distrust)).collect()
    }

    fn save(&self, state: &mut OwnState) {
        let rows = self.neighbors.iter().flat_map(|of| {
            [
                of.id.into(),
                of.exchanges,
                of.last_turn,
                of.distance.to_bits().into(),
                of.distrust.to_bits().into(),
            ]
        });
        state.insert("neighbors".into(), Value::Counts(rows.collect()));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let Value::Counts(rows) = state.remove("neighbors")? else { return None };
        let neighbor = |&[id, exchanges, last_turn, distance, distrust]: &[u64; 5]| {
            let [distance, distrust] = [distance, distrust].map(|bits| f32::from_bits(bits as u32));
            Neighbor { id: id as NodeId, exchanges, last_turn, distance, distrust }
        };
        self.neighbors = rows.as_chunks().0.iter().map(neighbor).collect();
        self.turns = self.neighbors.iter().map(|neighbor| neighbor.last_turn).max().unwrap_or(0);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How far a node at zero moves, in each coordinate, toward `values` from `node`.
    fn moved(rule: &mut Clipping, node: NodeId, values: &[f32]) -> f32 {
        let mut merged = [0.0; 16];
        rule.pull(&[0.0; 16], node, values, &mut merged);
        merged[0]
    }

    #[test]
    fn a_far_value_counts_for_less_and_a_malformed_one_for_nothing() {
        let mut rule = Clipping::new(1);
        assert_eq!(moved(&mut rule, 1, &[1.0; 16]), 0.0, "the only one heard may be the liar");
        assert_eq!(moved(&mut rule, 2, &[1.0; 16]), 0.5);
        assert_eq!(moved(&mut rule, 3, &[4.0; 16]), 4.0 / 2.0 / 16.0);
        for lie in [&[f32::NAN; 16][..], &[f32::INFINITY; 16], &[f32::MAX; 16], &[1.0; 32], &[]] {
            assert_eq!(moved(&mut rule, 3, lie), 0.0);
            assert_eq!(moved(&mut rule, 2, &[1.0; 16]), 0.5);
        }
    }

    #[test]
    fn neighbors_that_have_gone_do_not_keep_the_radius_wide() {
        let mut rule = Clipping::new(1);
        for gone in [1, 2] {
            moved(&mut rule, gone, &[100.0; 16]);
        }
        for turn in 0..200 {
            moved(&mut rule, 3 + turn % 2, &[1.0; 16]);
        }
        assert_eq!(moved(&mut rule, 5, &[64.0; 16]), 0.5 / 64.0);
    }
}
