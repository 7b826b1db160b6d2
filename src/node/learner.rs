//! A node's arithmetic. Its parameters change only by [`Learner::apply`], which knows nothing of
//! locks or time, so a replay redoes a run by calling it in the order of a trace.

use std::sync::Arc;

use meshgrad_learning::{Params, Weights, add_difference};
use meshgrad_protocol::NodeId;

use super::exchange::{self, Exchange, Member, Packing, Values};
use super::hooks::{Guard, UserCode};
use super::source::Source;
use super::step::{Local, Optimizer};
use super::{Adjustment, Batch, Payload, Problem, Sample, StepError, Tuning};

/// The revision of the arithmetic, which a trace names. Raise it whenever an [`Operation`] comes
/// to give other bits, so that older traces are checked for their order alone.
pub(crate) const ARITHMETIC: u32 = 1;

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
    pub(super) optimizer: Box<dyn Optimizer>,
    pub(super) exchange: Option<Box<dyn Exchange>>,
    pub(super) extra: Box<Extra>,
}

/// What a plain update never reads. Each line of a large network's nodes costs a cache miss.
#[derive(Default)]
pub(super) struct Extra {
    /// The host's latest vector for this node, when it only averages and has been given another.
    pub vector: Option<Params>,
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
        let source = Source::new(id, problem, brought);
        let optimizer = problem.strategy().optimizer(id, problem);
        Self {
            id,
            weights: Weights::new(start),
            age,
            share: problem.step_weight(id, source.rows()),
            interval: problem.interval(id),
            tuning: None,
            exchange: exchange::choose(id, &*optimizer, problem),
            optimizer,
            source,
            extra: Box::default(),
        }
    }

    #[inline(always)]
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

    /// The parameters as they go to a neighbor.
    #[inline(always)]
    pub fn offer(&self, to: NodeId, problem: &Problem) -> Payload {
        match &self.exchange {
            None => Payload { params: self.value(problem), weight: 0.0 },
            Some(exchange) => {
                exchange.offer(self.value(problem), to, packing(&self.tuning, problem))
            }
        }
    }

    /// An offer that comes with the lock, so that the parameters stay as they are until the commit.
    #[inline(always)]
    pub fn grant(&mut self, leader: NodeId, attempt: u64, problem: &Problem) -> Payload {
        let params = self.value(problem);
        match &mut self.exchange {
            None => Payload { params, weight: 0.0 },
            Some(exchange) => {
                exchange.grant(params, leader, attempt, packing(&self.tuning, problem))
            }
        }
    }

    /// What a member is sent, once this node has made `mean` of an average.
    #[inline(always)]
    pub fn commit_for(&self, member: NodeId, mean: Payload, problem: &Problem) -> Payload {
        match &self.exchange {
            None => mean,
            Some(exchange) => {
                exchange.commit_for(&self.weights, member, mean, packing(&self.tuning, problem))
            }
        }
    }

    /// A gradient step that fails changes no parameter. A merge whose rule is the host's and fails
    /// is made by the built-in one. Nothing else can fail.
    #[inline(always)]
    pub fn apply(&mut self, operation: Operation, problem: &Problem) -> Result<(), StepError> {
        match operation {
            Operation::Gradient { stretch, batch } => return self.step(stretch, problem, batch),
            Operation::Adjust(adjustment) => self.adjust(adjustment, problem),
            other if self.exchange.is_some() => return self.exchange(other, problem),
            Operation::Average { granted, mean } => {
                mean.params = self.mean_with(granted.map(|(_, grant)| &grant.params), problem);
                self.weights.set(mean.params.clone());
            }
            Operation::Commit { mean, .. } => self.weights.set(mean.params),
            Operation::Late { granted, mean } => {
                self.weights.set(self.value(problem));
                add_difference(self.weights.make_mut(), 1.0, &mean.params, &granted.params);
            }
            Operation::Merge(values) => {
                let mean = self.mean_with(values.iter().map(|(_, value)| &value.params), problem);
                self.weights.set(mean);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn mean_with<'v>(&self, others: impl Iterator<Item = &'v Params>, problem: &Problem) -> Params {
        match self.weights.settled() {
            Some(own) => problem.model.mean(own, others),
            None => problem.model.mean(&self.value(problem), others),
        }
    }

    #[inline(never)]
    fn exchange(&mut self, operation: Operation, problem: &Problem) -> Result<(), StepError> {
        let Some(exchange) = &mut self.exchange else { return Ok(()) };
        let own = Member {
            node: self.id,
            weights: &mut self.weights,
            optimizer: &mut *self.optimizer,
            guard: &mut self.extra.guard,
            packing: packing(&self.tuning, problem),
            step_size: &|| problem.scheduled_step(self.age, || self.source.seen()),
        };
        match operation {
            Operation::Average { granted, mean } => return exchange.average(own, granted, mean),
            Operation::Commit { leader, mean } => exchange.adopt(own, leader, mean),
            Operation::Late { granted, mean } => exchange.adopt_late(own, granted, mean),
            Operation::Merge(values) => {
                return exchange.merge(own, &mut values.iter().map(|(from, value)| (*from, value)));
            }
            Operation::Gradient { .. } | Operation::Adjust(_) => {
                unreachable!("they exchange nothing")
            }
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
}

fn packing<'a>(tuning: &'a Option<Arc<Tuning>>, problem: &'a Problem) -> Packing<'a> {
    Packing { problem, tuning: tuning.as_deref().unwrap_or(Tuning::first()) }
}
