//! A node's arithmetic. Its parameters change only by [`Learner::apply`], which knows nothing of
//! locks or time, so a replay redoes a run by calling it in the order of a trace.

use std::sync::Arc;

use meshgrad_learning::{Params, Weights, add_difference, all_finite, axpy, scale_difference};
use meshgrad_protocol::NodeId;

use super::aggregator::Mean;
use super::defense::Clipping;
use super::hooks::{Guard, UserCode};
use super::liar::Liar;
use super::optimizer::{Local, Optimizer};
use super::source::Source;
use super::{Adjustment, Aggregator, Batch, Offer, Payload, Problem, Sample, StepError, Tuning};

/// The revision of the arithmetic, which a trace names. Raise it whenever an [`Operation`] comes
/// to give other bits, so that older traces are checked for their order alone.
pub(crate) const ARITHMETIC: u32 = 1;

/// Values of other nodes, each with its sender.
type Values<'a, 'v> = &'a mut dyn Iterator<Item = (NodeId, &'v Payload)>;

/// A change to a node's parameters, with all that it needs from outside the node.
pub(crate) enum Operation<'a, 'v> {
    /// `stretch` is how much slower than planned the node runs.
    Gradient {
        stretch: f32,
        batch: &'a mut Batch,
    },
    /// Leads an average of its own value and the `granted` ones, and leaves the result in `mean`.
    Average {
        granted: Values<'a, 'v>,
        mean: &'a mut Payload,
    },
    /// Takes the mean of an average that it was locked for.
    Commit {
        leader: NodeId,
        mean: Payload,
    },
    /// Adds `mean - granted`, which keeps the network's sum whatever happened since the grant.
    Late {
        granted: &'a Payload,
        mean: &'a Payload,
    },
    /// Merges values that came outside any lock.
    Merge(&'a [(NodeId, Payload)]),
    Adjust(&'a Adjustment),
}

pub(crate) struct Learner {
    pub(super) id: NodeId,
    pub(super) weights: Weights,
    pub(super) source: Source,
    /// Its own steps, each counted as so many steps of the mean node, so that all nodes are at
    /// the same point of the schedule without any knowing the global count.
    pub(super) age: f64,
    /// See [`Problem::share`] and [`Problem::interval`].
    pub(super) share: f32,
    interval: f32,
    pub(super) tuning: Option<Arc<Tuning>>,
    /// Whether an average is the mean alone, and its commit only replaces the parameters.
    plain: bool,
    pub(super) optimizer: Box<dyn Optimizer>,
    pub(super) extra: Box<Extra>,
}

/// What a plain update never reads. Each line of a large network's nodes costs a cache miss.
pub(super) struct Extra {
    /// What rounding took from the sums of averages that it led, to be put into the next one.
    pub carry: Option<Params>,
    /// Its last grant under compression, which the commit would otherwise have to pack again.
    grant: Option<Payload>,
    /// The host's latest vector for this node, when it only averages.
    pub vector: Option<Params>,
    /// The strategy's, unless it takes the mean.
    aggregator: Option<Box<dyn Aggregator>>,
    /// Under a defense it takes the aggregator's place, and a commit holds the leader's own value.
    pub clipping: Option<Box<Clipping>>,
    pub liar: Option<Box<Liar>>,
    pub guard: Guard,
}

impl Learner {
    /// A node that is there from the start.
    pub fn founding(id: NodeId, problem: &Problem) -> Self {
        Self::new(id, problem.start_of(id), 0.0, Vec::new(), problem)
    }

    /// A node that starts from the mean of at least one other's parameters and age.
    pub fn joining(
        id: NodeId,
        others: &[(&Params, f64)],
        brought: Vec<Sample>,
        problem: &Problem,
    ) -> Self {
        let values: Vec<_> = others.iter().map(|other| other.0).collect();
        let start = match problem.settings.defense.is_on() {
            true => meshgrad_learning::median(&values),
            false => problem.model.mean(values[0], values[1..].iter().copied()),
        };
        let age = others.iter().map(|other| other.1).sum::<f64>() / others.len() as f64;
        Self::new(id, start, age, brought, problem)
    }

    pub(super) fn new(
        id: NodeId,
        start: Params,
        age: f64,
        brought: Vec<Sample>,
        problem: &Problem,
    ) -> Self {
        let (source, strategy) = (Source::new(id, problem, brought), problem.strategy());
        let (optimizer, defense) = (strategy.optimizer(id, problem), &problem.settings.defense);
        let aggregator = strategy.aggregator(problem);
        let clipping = defense.is_on().then(|| Box::new(Clipping::new(defense.liars)));
        let liar = problem.settings.attack_of(id).map(|attack| Box::new(Liar::new(id, attack)));
        let plain = problem.codec.is_exact()
            && optimizer.gain().is_none()
            && problem.hooks.aggregator.is_none()
            && aggregator.is_none()
            && clipping.is_none()
            && liar.is_none();
        let vector = problem.hooks.vectors.as_ref().map(|_| start.clone());
        let (carry, grant, guard) = Default::default();
        Self {
            id,
            weights: Weights::new(start),
            age,
            share: problem.step_weight(id, source.rows()),
            interval: problem.interval(id),
            tuning: None,
            plain,
            optimizer,
            source,
            extra: Box::new(Extra { carry, grant, vector, aggregator, clipping, liar, guard }),
        }
    }

    #[inline]
    pub fn value(&self, problem: &Problem) -> Params {
        problem.model.value(&self.weights)
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        self.weights.settled().into_iter().for_each(Params::prefetch);
    }

    pub fn age(&self) -> f64 {
        self.age
    }

    #[inline(always)]
    fn tuning(&self) -> &Tuning {
        self.tuning.as_deref().unwrap_or(Tuning::first())
    }

    /// Takes the reference for compression off a value, or with a `sign` of 1, puts it back.
    fn relative(&self, mut value: Params, sign: f32) -> Params {
        self.tuning()
            .reference
            .iter()
            .for_each(|reference| axpy(value.make_mut(), sign, reference));
        value
    }

    /// The parameters as they go to a neighbor.
    #[inline(always)]
    pub fn offer(&self, to: NodeId, problem: &Problem) -> Payload {
        match self.weights.settled() {
            Some(params) if self.plain => Payload { params: params.clone(), weight: 0.0 },
            _ => self.lie(to, problem).unwrap_or_else(|| self.packed(self.value(problem), problem)),
        }
    }

    /// An offer that comes with the lock, so that the parameters stay as they are until the commit.
    #[inline(always)]
    pub fn grant(&mut self, leader: NodeId, problem: &Problem) -> Payload {
        let offer = self.offer(leader, problem);
        if !problem.codec.is_exact()
            && self.extra.liar.is_none()
            && problem.settings.protocol.locking
        {
            self.extra.grant = Some(offer.clone());
        }
        offer
    }

    /// What a member is sent, once this node has made `mean` of an average.
    #[inline(always)]
    pub fn commit_for(&self, member: NodeId, mean: Payload, problem: &Problem) -> Payload {
        if self.plain {
            return mean;
        }
        self.lie(member, problem).map(|lie| Payload { weight: mean.weight, ..lie }).unwrap_or(mean)
    }

    #[inline(never)]
    fn lie(&self, to: NodeId, problem: &Problem) -> Option<Payload> {
        Some(
            self.packed(self.extra.liar.as_ref()?.lie(to, &self.value(problem), problem)?, problem),
        )
    }

    #[inline(never)]
    fn packed(&self, value: Params, problem: &Problem) -> Payload {
        Payload {
            params: problem.codec.pack(self.relative(value, -1.0), self.tuning().epoch),
            weight: 0.0,
        }
    }

    /// A gradient step that fails changes no parameter. A merge whose rule is the host's and fails
    /// is made by the built-in one. Nothing else can fail.
    #[inline(always)]
    pub fn apply(&mut self, operation: Operation, problem: &Problem) -> Result<(), StepError> {
        match operation {
            Operation::Gradient { stretch, batch } => return self.step(stretch, problem, batch),
            Operation::Average { granted, mean } => return self.average(granted, mean, problem),
            Operation::Commit { mean, .. } if self.plain => self.weights.set(mean.params),
            Operation::Commit { leader, mean } => return self.adopt(leader, mean, problem),
            // There is no sum to keep for either.
            Operation::Late { .. }
                if self.extra.clipping.is_some() || self.extra.liar.is_some() => {}
            Operation::Late { granted, mean } => self.add_difference(granted, mean, problem),
            Operation::Merge(values) => {
                return self
                    .merge_alone(&mut values.iter().map(|(from, value)| (*from, value)), problem);
            }
            Operation::Adjust(adjustment) => self.adjust(adjustment, problem),
        }
        Ok(())
    }

    #[inline(always)]
    fn step(
        &mut self,
        stretch: f32,
        problem: &Problem,
        batch: &mut Batch,
    ) -> Result<(), StepError> {
        let Self { id: node, weights, source, age, share, optimizer, extra, tuning, .. } = self;
        let tuning = tuning.as_deref().unwrap_or(Tuning::first());
        let (node, age, share) = (*node, *age, *share);
        let interval = if problem.properties.lockstep { 1.0 } else { self.interval * stretch };
        let mut step = |code: &mut UserCode| {
            let (loss, sampler) = (code.loss.as_deref(), code.sampler.as_mut());
            let mut local = Local {
                node,
                problem,
                weights,
                source,
                loss,
                sampler,
                age,
                share,
                interval,
                tuning,
            };
            optimizer.step(&mut local, batch)
        };
        if problem.hooks.any() {
            let culprit =
                if problem.model.is_custom() { "model or sampler" } else { "loss or sampler" };
            extra.guard.call(node, &problem.hooks, culprit, step)?;
        } else {
            step(&mut UserCode::default())?;
        }
        self.age += f64::from(interval);
        Ok(())
    }

    #[inline(always)]
    fn average(
        &mut self,
        granted: Values,
        mean: &mut Payload,
        problem: &Problem,
    ) -> Result<(), StepError> {
        let Some(own) = self.weights.settled().filter(|_| self.plain) else {
            return self.average_in_full(granted, mean, problem);
        };
        mean.params = problem.model.mean(own, granted.map(|(_, grant)| &grant.params));
        self.weights.set(mean.params.clone());
        Ok(())
    }

    /// Merges values into its own, and tells nobody the result.
    fn merge_alone(&mut self, values: Values, problem: &Problem) -> Result<(), StepError> {
        let (merged, outcome) = self.merge(&self.value(problem), values, problem);
        self.weights.set(merged);
        outcome
    }

    /// Merges packed values, by the host's rule if there is one and it works.
    fn merge(
        &mut self,
        own: &Params,
        values: Values,
        problem: &Problem,
    ) -> (Params, Result<(), StepError>) {
        let by = |aggregator: &mut dyn Aggregator, offers: &mut dyn Iterator<Item = Offer>| {
            Params::build(own.len(), |merged| aggregator.merge(own, offers, merged))
        };
        let offer = |node, values, of: &Payload| Offer { node, values, weight: of.weight as f32 };
        let (codec, hooks) = (&problem.codec, &problem.hooks);
        let values = values.inspect(|(from, value)| {
            self.extra.liar.iter_mut().for_each(|liar| liar.hear(*from, value, problem))
        });
        let built_in: &mut dyn Aggregator =
            match (&mut self.extra.clipping, &mut self.extra.aggregator) {
                (Some(clipping), _) => &mut **clipping,
                (None, Some(aggregator)) => &mut **aggregator,
                (None, None) => &mut Mean(problem.model.kernel()),
            };
        if codec.is_exact() && hooks.aggregator.is_none() {
            let offers = &mut values.map(|(node, value)| Offer {
                node,
                values: &value.params,
                weight: value.weight as f32,
            });
            return (by(built_in, offers), Ok(()));
        }
        let unpacked: Vec<_> =
            values.map(|(node, value)| (node, codec.unpack(&value.params), value)).collect();
        let offers = || unpacked.iter().map(|(node, values, of)| offer(*node, values, of));
        let (mut merged, mut outcome) = (None, Ok(()));
        if hooks.aggregator.is_some() {
            outcome = self.extra.guard.call(self.id, hooks, "merge rule", |code| {
                merged = code.aggregator.as_deref_mut().map(|rule| by(rule, &mut offers()));
                merged.take_if(|merged| !all_finite(merged)).map_or(Ok(()), |_| {
                    Err(StepError::Failed("its merge rule gave a value that is not finite".into()))
                })
            });
        }
        (merged.unwrap_or_else(|| by(built_in, &mut offers())), outcome)
    }

    #[inline(never)]
    fn average_in_full(
        &mut self,
        granted: Values,
        commit: &mut Payload,
        problem: &Problem,
    ) -> Result<(), StepError> {
        if self.extra.clipping.is_some() {
            *commit = self.packed(self.value(problem), problem);
            return self.merge_alone(granted, problem);
        }
        let (own, codec) = (self.relative(self.value(problem), -1.0), &problem.codec);
        let (epoch, mut members) = (self.tuning().epoch, 1.0);
        // A member with another reference is left out, and ignores the commit in turn.
        let granted =
            granted.filter(|(_, grant)| codec.epoch(&grant.params).is_none_or(|of| of == epoch));
        let (mut exact, outcome) =
            self.merge(&own, &mut granted.inspect(|_| members += 1.0), problem);
        if let Some(carry) = &self.extra.carry {
            axpy(exact.make_mut(), 1.0 / members, carry);
        }
        let params = codec.pack(exact.clone(), epoch);
        let mean = codec.unpack(&params).into_owned();
        if !codec.is_exact() {
            scale_difference(exact.make_mut(), members, &mean);
            self.extra.carry = Some(exact);
        }
        let step = || problem.scheduled_step(self.age, || self.source.seen());
        let weight = self.optimizer.gain().map_or(0.0, |gain| (gain / step()) as f32);
        self.optimizer.averaged(weight, &own, &mean);
        self.weights.set(self.relative(mean, 1.0));
        *commit = Payload { params, weight: weight.into() };
        outcome
    }

    #[inline(never)]
    fn adopt(&mut self, leader: NodeId, mean: Payload, problem: &Problem) -> Result<(), StepError> {
        if self.extra.clipping.is_some() {
            return self.merge_alone(&mut [(leader, &mean)].into_iter(), problem);
        }
        self.extra.liar.iter_mut().for_each(|liar| liar.hear(leader, &mean, problem));
        let granted =
            self.extra.grant.take().unwrap_or_else(|| self.packed(self.value(problem), problem));
        if problem.codec.is_exact() {
            self.optimizer.averaged(mean.weight as f32, &granted.params, &mean.params);
            self.weights.set(mean.params);
        } else {
            // What rounding kept out of the grant stays in the value, and goes into the next one.
            self.add_difference(&granted, &mean, problem);
        }
        Ok(())
    }

    fn add_difference(&mut self, granted: &Payload, mean: &Payload, problem: &Problem) {
        if problem.codec.epoch(&granted.params) != problem.codec.epoch(&mean.params) {
            return;
        }
        // Only an optimizer with a gain learns from averages.
        if self.optimizer.gain().is_some() {
            let [from, to] = [granted, mean].map(|payload| problem.codec.unpack(&payload.params));
            self.optimizer.averaged(mean.weight as f32, &from, &to);
        }
        self.weights.set(self.value(problem));
        problem.codec.add_difference(self.weights.make_mut(), &mean.params, &granted.params);
    }

    #[cold]
    fn adjust(&mut self, adjustment: &Adjustment, problem: &Problem) {
        // Under a defense, nothing that another worker says of the model or the step size is taken.
        let foreign =
            adjustment.start.is_some() || adjustment.tuning.is_some() || adjustment.shift.is_some();
        if foreign && self.extra.clipping.is_some()
            || adjustment.tuning.as_ref().is_some_and(|tuning| tuning.epoch <= self.tuning().epoch)
        {
            return;
        }
        self.tuning = adjustment.tuning.clone().or(self.tuning.take());
        if let Some(shift) = &adjustment.shift {
            axpy(&mut self.weights.make_mut()[problem.model.len()..], 1.0, shift);
        }
        self.age = self.age.max(adjustment.age.unwrap_or(0.0));
        if let Some(start) = &adjustment.start {
            self.weights.set(start.clone());
        }
        // Adding the change keeps the estimates' sum equal to the vectors'.
        if let Some((before, after)) = self.extra.vector.as_mut().zip(adjustment.vector.as_ref()) {
            add_difference(self.weights.make_mut(), 1.0, after, before);
            *before = after.clone();
        }
    }
}
