//! Averages in which all members take the leader's result: with compression and error feedback, by
//! a strategy's or the host's rule, or for an optimizer that learns from them.

use meshgrad_learning::{Params, all_finite, axpy, scale_difference};
use meshgrad_protocol::NodeId;

use super::aggregator::Mean;
use super::exchange::{Exchange, Member, Packing, Values};
use super::{Aggregator, Offer, OwnState, Payload, StepError, Value};

pub(super) struct Averaging {
    /// The strategy's, unless it takes the mean.
    aggregator: Option<Box<dyn Aggregator>>,
    /// What rounding took from the sums of averages that it led, to be put into the next one.
    carry: Option<Params>,
    /// Its last grant under compression, which the commit would otherwise have to pack again.
    grant: Option<Payload>,
}

impl Averaging {
    pub fn new(aggregator: Option<Box<dyn Aggregator>>) -> Self {
        Self { aggregator, carry: None, grant: None }
    }

    /// Merges packed values with `value`. The host's rule, if it has one that works, decides the
    /// parameters and no other channel.
    fn merged(
        &mut self,
        own: &mut Member,
        value: &Params,
        others: Values,
    ) -> (Params, Result<(), StepError>) {
        let problem = own.packing.problem;
        let (codec, hooks) = (&problem.codec, &problem.hooks);
        let mut mean = Mean(problem.model.kernel());
        let built_in = self.aggregator.as_deref_mut().unwrap_or(&mut mean);
        let unpacked: Vec<_> =
            others.map(|(node, of)| (node, codec.unpack(&of.params), of.weight as f32)).collect();
        let offers = |end: usize| {
            unpacked.iter().map(move |other| Offer {
                node: other.0,
                values: &other.1[..end],
                weight: other.2,
            })
        };
        let mut merged = Params::build(value.len(), |merged| {
            built_in.merge(value, &mut offers(value.len()), merged)
        });
        if hooks.aggregator.is_none() {
            return (merged, Ok(()));
        }
        let end = codec.channels.parameters.end;
        let outcome = own.guard.call(own.node, hooks, "merge rule", |code| {
            let Some(rule) = &mut code.aggregator else { return Ok(()) };
            let ruled =
                Params::build(end, |ruled| rule.merge(&value[..end], &mut offers(end), ruled));
            if !all_finite(&ruled) {
                return Err(StepError::Failed(
                    "its merge rule gave a value that is not finite".into(),
                ));
            }
            merged.make_mut()[..end].copy_from_slice(&ruled);
            Ok(())
        });
        (merged, outcome)
    }
}

impl Exchange for Averaging {
    fn grant(&mut self, own: Params, _: NodeId, _: u64, packing: Packing) -> Payload {
        let (offer, problem) = (packing.pack(own), packing.problem);
        if !problem.codec.is_exact() && problem.settings.protocol.locking {
            self.grant = Some(offer.clone());
        }
        offer
    }

    fn average(
        &mut self,
        mut own: Member,
        granted: Values,
        commit: &mut Payload,
    ) -> Result<(), StepError> {
        let packing = own.packing;
        let (value, codec) = (packing.relative(own.value(), -1.0), &packing.problem.codec);
        // A member with another reference is left out, and ignores the commit in turn.
        let mut members = 1.0;
        let mut granted =
            granted.filter(|(_, grant)| packing.matches(grant)).inspect(|_| members += 1.0);
        let (mut exact, outcome) = self.merged(&mut own, &value, &mut granted);
        if let Some(carry) = &self.carry {
            axpy(exact.make_mut(), 1.0 / members, carry);
        }
        let params = codec.pack(exact.clone(), packing.tuning.epoch);
        let mean = codec.unpack(&params).into_owned();
        if !codec.is_exact() {
            scale_difference(exact.make_mut(), members, &mean);
            self.carry = Some(exact);
        }
        let weight = own.optimizer.gain().map_or(0.0, |gain| (gain / (own.step_size)()) as f32);
        own.optimizer.averaged(weight, &value, &mean);
        own.weights.set(packing.relative(mean, 1.0));
        *commit = Payload { params, weight: weight.into() };
        outcome
    }

    fn adopt(&mut self, own: Member, _: NodeId, commit: Payload) {
        let granted = self.grant.take().unwrap_or_else(|| own.packing.pack(own.value()));
        if own.packing.problem.codec.is_exact() {
            own.optimizer.averaged(commit.weight as f32, &granted.params, &commit.params);
            own.weights.set(commit.params);
        } else {
            // What rounding kept out of the grant stays in the value, and goes into the next one.
            self.adopt_late(own, &granted, &commit);
        }
    }

    /// Adds `commit - granted`, which keeps the network's sum whatever happened since the grant.
    fn adopt_late(&mut self, own: Member, granted: &Payload, commit: &Payload) {
        let codec = &own.packing.problem.codec;
        if codec.epoch(&granted.params) != codec.epoch(&commit.params) {
            return;
        }
        if own.optimizer.gain().is_some() {
            let [from, to] = [granted, commit].map(|payload| codec.unpack(&payload.params));
            own.optimizer.averaged(commit.weight as f32, &from, &to);
        }
        own.weights.set(own.value());
        codec.add_difference(own.weights.make_mut(), &commit.params, &granted.params);
    }

    fn merge(&mut self, mut own: Member, values: Values) -> Result<(), StepError> {
        let value = own.value();
        let (merged, outcome) = self.merged(&mut own, &value, values);
        own.weights.set(merged);
        outcome
    }

    fn save(&self, state: &mut OwnState) {
        if let Some(carry) = &self.carry {
            state.insert("carry".into(), Value::Params(carry.clone()));
        }
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        if let Some(Value::Params(carry)) = state.remove("carry") {
            self.carry = Some(carry);
        }
        Some(())
    }
}
