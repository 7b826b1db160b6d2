//! How a node offers its value to others, and merges theirs into it.
//!
//! A node without an [`Exchange`] takes the plain mean of exact values, which is the common case and
//! must be quick.

use meshgrad_learning::{Params, Weights, axpy};
use meshgrad_protocol::{Message, NodeId, Screening};

use super::averaging::Averaging;
use super::defense::Clipping;
use super::hooks::Guard;
use super::host_vector::Piecewise;
use super::liar::Liar;
use super::step::Optimizer;
use super::{OwnState, Payload, Problem, StepError, Tuning};

/// Values of other nodes, each with its sender.
pub(crate) type Values<'a, 'v> = &'a mut dyn Iterator<Item = (NodeId, &'v Payload)>;

pub(super) trait Exchange: Send {
    /// The node's value as it goes to a neighbor.
    fn offer(&self, own: Params, _to: NodeId, packing: Packing) -> Payload {
        packing.pack(own)
    }

    /// An offer that comes with the lock, so that the value stays as it is until the commit.
    fn grant(&mut self, own: Params, leader: NodeId, _attempt: u64, packing: Packing) -> Payload {
        self.offer(own, leader, packing)
    }

    /// What a member is sent, once this node has made `commit` of an average.
    fn commit_for(&self, _own: &Weights, _to: NodeId, commit: Payload, _: Packing) -> Payload {
        commit
    }

    /// Leads an average. The commit is made even if the host's rule fails.
    fn average(
        &mut self,
        own: Member,
        granted: Values,
        commit: &mut Payload,
    ) -> Result<(), StepError>;

    /// Takes the commit of an average that the node was locked for.
    fn adopt(&mut self, own: Member, leader: NodeId, commit: Payload);

    /// Takes a commit that comes after the node has given up on its grant.
    fn adopt_late(&mut self, _own: Member, _granted: &Payload, _commit: &Payload) {}

    /// Merges values that came outside any lock.
    fn merge(&mut self, own: Member, values: Values) -> Result<(), StepError>;

    /// How little it trusts each neighbor, from 0 to 1, if it judges them.
    fn distrust(&self) -> Vec<(NodeId, f32)> {
        Vec::new()
    }

    /// The age that it claims for an average that it leads from `slot`.
    fn claim(&self, slot: u64) -> u64 {
        slot
    }

    /// How it treats a lock message, if not as the protocol says.
    fn screen(&self, _message: &Message<Payload>) -> Option<Screening> {
        None
    }

    fn save(&self, state: &mut OwnState);

    /// `None` if `state` is not what [`Self::save`] writes.
    fn load(&mut self, state: &mut OwnState) -> Option<()>;
}

pub(super) fn choose(
    node: NodeId,
    optimizer: &dyn Optimizer,
    problem: &Problem,
) -> Option<Box<dyn Exchange>> {
    if let Some(vector) = &problem.hooks.host_vector {
        return Some(Box::new(Piecewise::new(vector.clone())));
    }
    let (defense, aggregator) = (&problem.settings.defense, problem.strategy().aggregator(problem));
    let attack = problem.settings.attack_of(node);
    let is_plain_mean = problem.codec.is_exact()
        && optimizer.gain().is_none()
        && problem.hooks.aggregator.is_none()
        && aggregator.is_none();
    let honest: Box<dyn Exchange> = if defense.is_on() {
        Box::new(Clipping::new(defense.liars))
    } else if is_plain_mean && attack.is_none() {
        return None;
    } else {
        Box::new(Averaging::new(aggregator))
    };
    match attack {
        Some(attack) => Some(Box::new(Liar::new(node, attack, honest))),
        None => Some(honest),
    }
}

/// What an exchange may change at its node.
pub(super) struct Member<'a> {
    pub node: NodeId,
    pub weights: &'a mut Weights,
    pub optimizer: &'a mut dyn Optimizer,
    pub guard: &'a mut Guard,
    pub packing: Packing<'a>,
    /// The step size that its schedule has come to.
    pub step_size: &'a dyn Fn() -> f64,
}

impl Member<'_> {
    pub fn value(&self) -> Params {
        self.packing.problem.model.value(self.weights)
    }
}

/// Puts a node's values into the form in which they travel.
#[derive(Clone, Copy)]
pub(super) struct Packing<'a> {
    pub problem: &'a Problem,
    pub tuning: &'a Tuning,
}

impl Packing<'_> {
    pub fn pack(&self, value: Params) -> Payload {
        let params = self.problem.codec.pack(self.relative(value, -1.0), self.tuning.epoch);
        Payload { params, weight: 0.0 }
    }

    /// Takes the reference for compression off a value, or with a `sign` of 1, puts it back.
    pub fn relative(&self, mut value: Params, sign: f32) -> Params {
        if let Some(reference) = &self.tuning.reference {
            axpy(value.make_mut(), sign, reference);
        }
        value
    }

    /// Whether another node's value is relative to the same reference.
    pub fn matches(&self, value: &Payload) -> bool {
        self.problem.codec.epoch(&value.params).is_none_or(|epoch| epoch == self.tuning.epoch)
    }
}
