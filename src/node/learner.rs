//! A node's arithmetic: its parameters and every way that they change. It knows nothing of locks
//! or time, so a replay can redo a run by calling it in the order of a trace.

use std::any::Any;
use std::borrow::Cow;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crossbeam_channel::Receiver;
use serde::{Deserialize, Serialize};

use super::algorithm::Exchange;
use super::correction::Correction;
use super::source::Source;
use super::{Batch, Payload, Problem, Sample, Sampler};
use crate::config::Algorithm;
use crate::learning::{Compression, Loss, Params, Step, Weights, add_difference, axpy};
use crate::protocol::NodeId;

/// Why a gradient step was not taken.
#[derive(Debug)]
pub(crate) enum StepError {
    NoData,
    Diverged,
    Failed(String),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Learner {
    weights: Weights,
    source: Source,
    /// Its own steps, each counted as so many steps of the mean node, so that all nodes are at
    /// the same point of the schedule without any knowing the global count.
    age: f64,
    /// See [`Problem::share`] and [`Problem::interval`].
    share: f32,
    interval: f32,
    correction: Option<Correction>,
    /// What rounding took from the sums of averages that it led, to be put into the next one.
    carry: Option<Params>,
    #[serde(skip)]
    guest: Guest,
}

/// The host program's code for this node.
#[derive(Default)]
enum Guest {
    #[default]
    Unmade,
    Ready(Box<GuestCode>),
    Failed,
}

struct GuestCode {
    loss: Option<Box<dyn Loss>>,
    sampler: Option<Box<dyn Sampler>>,
}

impl Learner {
    /// A node that is there from the start.
    pub fn founding(id: NodeId, problem: &Problem) -> Self {
        // Offsets cancel in pairs once nodes average. An unpaired or unaveraged one would stay.
        let paired = ((id | 1) as usize) < problem.nodes;
        let averages = problem.exchange == Exchange::Rounds || problem.average_probability > 0.0;
        let start = problem.model.start(
            problem.config.seed,
            &problem.data.stats,
            (paired && averages).then_some(id),
        );
        Self::new(id, start, 0.0, Vec::new(), problem)
    }

    /// A node that starts from the mean of its neighbors' parameters and ages.
    pub fn joining(
        id: NodeId,
        neighbors: &[(&Params, f64)],
        brought: Vec<Sample>,
        problem: &Problem,
    ) -> Self {
        if neighbors.is_empty() {
            return Self::new(
                id,
                problem.model.start(problem.config.seed, &problem.data.stats, None),
                0.0,
                brought,
                problem,
            );
        }
        let age = neighbors.iter().map(|neighbor| neighbor.1).sum::<f64>() / neighbors.len() as f64;
        Self::new(
            id,
            problem.model.mean(neighbors[0].0, neighbors[1..].iter().map(|neighbor| neighbor.0)),
            age,
            brought,
            problem,
        )
    }

    fn new(id: NodeId, start: Params, age: f64, brought: Vec<Sample>, problem: &Problem) -> Self {
        let source = Source::new(id, problem, brought);
        let corrected = problem.config.training.algorithm == Algorithm::Corrected;
        Self {
            weights: Weights::new(start),
            share: problem.share(source.rows()),
            interval: problem.interval(id),
            correction: corrected.then(|| Correction::new(problem.model.len())),
            carry: None,
            guest: Guest::Unmade,
            source,
            age,
        }
    }

    #[inline]
    pub fn value(&self, problem: &Problem) -> Params {
        problem.model.value(&self.weights)
    }

    pub fn age(&self) -> f64 {
        self.age
    }

    /// Skips ahead in the schedule, lest its longer steps outweigh those of nodes that went on.
    pub fn age_to(&mut self, age: f64) {
        self.age = self.age.max(age);
    }

    pub fn rows(&self) -> u64 {
        self.source.rows() as u64
    }

    pub fn connect(&mut self, queue: Receiver<Sample>) {
        self.source.connect(queue);
    }

    pub fn restart(&mut self) {
        self.guest = Guest::Unmade;
    }

    /// One gradient step. `stretch` is how much slower than planned the node runs.
    #[inline]
    pub fn step(
        &mut self,
        id: NodeId,
        stretch: f32,
        problem: &Problem,
        batch: &mut Batch,
    ) -> Result<(), StepError> {
        if !problem.hooks.any() {
            return self.descend(id, stretch, None, problem, batch);
        }
        // The guest is taken out, so that a panic drops it inside the guard and leaves `Failed`.
        let guest = std::mem::replace(&mut self.guest, Guest::Failed);
        let guarded = AssertUnwindSafe(|| {
            let mut code = match guest {
                Guest::Ready(code) => code,
                Guest::Failed => return Err(StepError::NoData),
                Guest::Unmade => Box::new(GuestCode {
                    loss: problem.hooks.loss.as_ref().map(|make| make(id)),
                    sampler: problem.hooks.sampler.as_ref().and_then(|make| make(id)),
                }),
            };
            let stepped = self.descend(id, stretch, Some(&mut code), problem, batch);
            if !matches!(stepped, Err(StepError::Failed(_))) {
                self.guest = Guest::Ready(code);
            }
            stepped
        });
        catch_unwind(guarded).unwrap_or_else(|panic| Err(StepError::Failed(describe(&*panic))))
    }

    fn descend(
        &mut self,
        id: NodeId,
        stretch: f32,
        guest: Option<&mut GuestCode>,
        problem: &Problem,
        batch: &mut Batch,
    ) -> Result<(), StepError> {
        let training = &problem.config.training;
        let (loss, sampler) =
            guest.map_or((None, None), |code| (code.loss.as_deref(), code.sampler.as_mut()));
        let (table, rows) = (self.source.draw(id, sampler, problem, batch)).map_err(|error| {
            StepError::Failed(format!("its sampler gave a bad sample: {error}"))
        })?;

        let interval =
            if problem.exchange == Exchange::Rounds { 1.0 } else { self.interval * stretch };
        let weight = self.share * if training.rate_correction { interval } else { 1.0 };
        let size = problem.weighted_step(self.scheduled_step(problem), weight);
        let shift =
            self.correction.as_ref().map(|correction| (1.0 / self.share, correction.vector()));
        match shift {
            // The corrections cancel only if every node follows its own, data or not.
            Some((scale, correction)) if rows.is_empty() => {
                let mut value = self.value(problem);
                axpy(value.make_mut(), -size * scale, correction);
                self.weights.set(value);
            }
            None if rows.is_empty() => return Err(StepError::NoData),
            _ => {
                let step = Step { size, momentum: training.momentum as f32, shift, loss };
                problem
                    .model
                    .step(&mut self.weights, table, rows, &step)
                    .map_err(|_| StepError::Diverged)?;
            }
        }
        if let (Some(correction), Some(gain)) = (&mut self.correction, training.gain) {
            correction.fade(gain as f32, interval);
        }
        self.age += f64::from(interval);
        Ok(())
    }

    #[inline]
    fn scheduled_step(&self, problem: &Problem) -> f64 {
        problem.scheduled_step(self.age, || self.source.seen())
    }

    /// Whether an average is nothing but a mean: no compression and no correction.
    #[inline(always)]
    fn is_plain(&self, problem: &Problem) -> bool {
        problem.config.training.compression == Compression::None && self.correction.is_none()
    }

    /// The parameters as they go to a neighbor.
    #[inline(always)]
    pub fn offer(&self, problem: &Problem) -> Payload {
        let payload = match self.weights.settled() {
            Some(params) if problem.config.training.compression == Compression::None => {
                params.clone()
            }
            _ => pack(self.value(problem), problem),
        };
        Payload { params: payload, weight: 0.0 }
    }

    /// Leads an average of its own value and the `granted` ones: adopts the mean and returns it.
    #[inline(always)]
    pub fn average<'a>(
        &mut self,
        granted: impl Iterator<Item = &'a Payload>,
        problem: &Problem,
    ) -> Payload {
        let Some(own) = self.weights.settled().filter(|_| self.is_plain(problem)) else {
            return self.average_in_full(granted, problem);
        };
        let payload = problem.model.mean(own, granted.map(|parcel| &parcel.params));
        self.weights.set(payload.clone());
        Payload { params: payload, weight: 0.0 }
    }

    #[inline(never)]
    fn average_in_full<'a>(
        &mut self,
        granted: impl Iterator<Item = &'a Payload>,
        problem: &Problem,
    ) -> Payload {
        let own = self.value(problem);
        let (payload, mean) = if problem.config.training.compression == Compression::None {
            let mean = problem.model.mean(&own, granted.map(|parcel| &parcel.params));
            (mean.clone(), mean)
        } else {
            self.average_coded(&own, granted, problem)
        };
        let gain = self.correction.as_ref().and(problem.config.training.gain);
        let weight = gain.map_or(0.0, |gain| (gain / self.scheduled_step(problem)) as f32);
        if let Some(correction) = &mut self.correction {
            correction.learn(weight, &own, &mean);
        }
        self.weights.set(mean);
        Payload { params: payload, weight: weight.into() }
    }

    fn average_coded<'a>(
        &mut self,
        own: &Params,
        granted: impl Iterator<Item = &'a Payload>,
        problem: &Problem,
    ) -> (Params, Params) {
        let granted: Vec<_> =
            granted.map(|parcel| unpack(&parcel.params, problem).into_owned()).collect();
        let members = (granted.len() + 1) as f32;
        let mut exact = problem.model.mean(own, &granted);
        if let Some(carry) = &self.carry {
            axpy(exact.make_mut(), 1.0 / members, carry);
        }
        let payload = pack(exact.clone(), problem);
        let rounded = unpack(&payload, problem).into_owned();
        exact
            .make_mut()
            .iter_mut()
            .zip(rounded.iter())
            .for_each(|(exact, rounded)| *exact = (*exact - rounded) * members);
        self.carry = Some(exact);
        (payload, rounded)
    }

    /// Takes the mean of an average that it was locked for.
    #[inline(always)]
    pub fn adopt(&mut self, mean: Payload, problem: &Problem) {
        if self.is_plain(problem) {
            self.weights.set(mean.params)
        } else {
            self.adopt_in_full(mean, problem)
        }
    }

    #[inline(never)]
    fn adopt_in_full(&mut self, mean: Payload, problem: &Problem) {
        let granted = self.offer(problem);
        match &mut self.correction {
            Some(correction) if problem.config.training.compression == Compression::None => {
                correction.learn(mean.weight as f32, &granted.params, &mean.params);
                self.weights.set(mean.params);
            }
            // What rounding kept out of the grant stays in the value, and goes into the next one.
            _ => self.adopt_difference(&granted, &mean, problem),
        }
    }

    /// Adds `mean - granted`, which keeps the network's sum whatever happened since the grant.
    pub fn adopt_difference(&mut self, granted: &Payload, mean: &Payload, problem: &Problem) {
        let (pull, granted, mean) =
            (mean.weight as f32, unpack(&granted.params, problem), unpack(&mean.params, problem));
        if let Some(correction) = &mut self.correction {
            correction.learn(pull, &granted, &mean);
        }
        let mut value = self.value(problem);
        add_difference(value.make_mut(), 1.0, &mean, &granted);
        self.weights.set(value);
    }

    /// Moves halfway to a neighbor's pushed parameters.
    pub fn merge(&mut self, pushed: &Payload, problem: &Problem) {
        let (own, pushed) = (self.value(problem), unpack(&pushed.params, problem));
        self.weights.set(problem.model.mean(&own, [&*pushed]));
    }

    /// Ends a synchronous round. Metropolis weights are symmetric, so they keep the network's sum.
    pub fn mix(&mut self, degree: usize, shared: &[&Payload], problem: &Problem) {
        let sent = self.offer(problem);
        let mut value = self.value(problem);
        let mut total = 0.0;
        for parcel in shared {
            let weight = (parcel.weight as f32).min(1.0 / (degree + 1) as f32);
            axpy(value.make_mut(), weight, &unpack(&parcel.params, problem));
            total += weight;
        }
        axpy(value.make_mut(), -total, &unpack(&sent.params, problem));
        self.weights.set(value);
    }
}

#[inline(never)]
fn pack(params: Params, problem: &Problem) -> Params {
    match problem.config.training.compression {
        Compression::None => params,
        compression => Params::of_bytes(&problem.model.encode(&params, compression)),
    }
}

/// Only a diverged node sends bytes that do not decode. They become NaN, which ends the run.
fn unpack<'a>(payload: &'a Params, problem: &Problem) -> Cow<'a, Params> {
    let poisoned = || Params::build(problem.model.len(), |values| values.fill(f32::NAN));
    match problem.config.training.compression {
        Compression::None => Cow::Borrowed(payload),
        compression => {
            let bytes = payload.bytes(problem.payload_bytes as usize);
            Cow::Owned(problem.model.decode(bytes, compression).unwrap_or_else(poisoned))
        }
    }
}

fn describe(panic: &(dyn Any + Send)) -> String {
    let message = panic
        .downcast_ref::<&str>()
        .copied()
        .or(panic.downcast_ref::<String>().map(String::as_str));
    format!("its loss or sampler panicked: {}", message.unwrap_or("no message"))
}
