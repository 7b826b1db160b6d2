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
use super::{Batch, Parcel, Rules, Sample, Sampler};
use crate::config::Algorithm;
use crate::learning::{Compression, Loss, Params, Step, Weights, add_difference, axpy};
use crate::protocol::NodeId;

/// Why a gradient step was not taken.
#[derive(Debug)]
pub(crate) enum Setback {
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
    /// See [`Rules::share`] and [`Rules::interval`].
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
    pub fn founding(id: NodeId, rules: &Rules) -> Self {
        // Offsets cancel in pairs once nodes average. An unpaired or unaveraged one would stay.
        let paired = ((id | 1) as usize) < rules.nodes;
        let averages = rules.exchange == Exchange::Rounds || rules.average_probability > 0.0;
        let start = rules.model.start(
            rules.config.seed,
            &rules.data.stats,
            (paired && averages).then_some(id),
        );
        Self::new(id, start, 0.0, Vec::new(), rules)
    }

    /// A node that starts from the mean of its neighbors' parameters and ages.
    pub fn joining(
        id: NodeId,
        neighbors: &[(&Params, f64)],
        brought: Vec<Sample>,
        rules: &Rules,
    ) -> Self {
        if neighbors.is_empty() {
            return Self::new(
                id,
                rules.model.start(rules.config.seed, &rules.data.stats, None),
                0.0,
                brought,
                rules,
            );
        }
        let age = neighbors.iter().map(|neighbor| neighbor.1).sum::<f64>() / neighbors.len() as f64;
        Self::new(
            id,
            rules.model.mean(neighbors[0].0, neighbors[1..].iter().map(|neighbor| neighbor.0)),
            age,
            brought,
            rules,
        )
    }

    fn new(id: NodeId, start: Params, age: f64, brought: Vec<Sample>, rules: &Rules) -> Self {
        let source = Source::new(id, rules, brought);
        let corrected = rules.config.training.algorithm == Algorithm::Corrected;
        Self {
            weights: Weights::new(start),
            share: rules.share(source.rows()),
            interval: rules.interval(id),
            correction: corrected.then(|| Correction::new(rules.model.len())),
            carry: None,
            guest: Guest::Unmade,
            source,
            age,
        }
    }

    #[inline]
    pub fn value(&self, rules: &Rules) -> Params {
        rules.model.value(&self.weights)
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
        rules: &Rules,
        batch: &mut Batch,
    ) -> Result<(), Setback> {
        if !rules.hooks.any() {
            return self.descend(id, stretch, None, rules, batch);
        }
        // The guest is taken out, so that a panic drops it inside the guard and leaves `Failed`.
        let guest = std::mem::replace(&mut self.guest, Guest::Failed);
        let guarded = AssertUnwindSafe(|| {
            let mut code = match guest {
                Guest::Ready(code) => code,
                Guest::Failed => return Err(Setback::NoData),
                Guest::Unmade => Box::new(GuestCode {
                    loss: rules.hooks.loss.as_ref().map(|make| make(id)),
                    sampler: rules.hooks.sampler.as_ref().and_then(|make| make(id)),
                }),
            };
            let stepped = self.descend(id, stretch, Some(&mut code), rules, batch);
            if !matches!(stepped, Err(Setback::Failed(_))) {
                self.guest = Guest::Ready(code);
            }
            stepped
        });
        catch_unwind(guarded).unwrap_or_else(|panic| Err(Setback::Failed(describe(&*panic))))
    }

    fn descend(
        &mut self,
        id: NodeId,
        stretch: f32,
        guest: Option<&mut GuestCode>,
        rules: &Rules,
        batch: &mut Batch,
    ) -> Result<(), Setback> {
        let training = &rules.config.training;
        let (loss, sampler) =
            guest.map_or((None, None), |code| (code.loss.as_deref(), code.sampler.as_mut()));
        let (table, rows) = (self.source.draw(id, sampler, rules, batch))
            .map_err(|error| Setback::Failed(format!("its sampler gave a bad sample: {error}")))?;

        let interval =
            if rules.exchange == Exchange::Rounds { 1.0 } else { self.interval * stretch };
        let weight = self.share * if training.rate_correction { interval } else { 1.0 };
        let size = rules.weighted_step(self.scheduled_step(rules), weight);
        let shift =
            self.correction.as_ref().map(|correction| (1.0 / self.share, correction.vector()));
        match shift {
            // The corrections cancel only if every node follows its own, data or not.
            Some((scale, correction)) if rows.is_empty() => {
                let mut value = self.value(rules);
                axpy(value.make_mut(), -size * scale, correction);
                self.weights.set(value);
            }
            None if rows.is_empty() => return Err(Setback::NoData),
            _ => {
                let step = Step { size, momentum: training.momentum as f32, shift, loss };
                rules
                    .model
                    .step(&mut self.weights, table, rows, &step)
                    .map_err(|_| Setback::Diverged)?;
            }
        }
        if let (Some(correction), Some(gain)) = (&mut self.correction, training.gain) {
            correction.fade(gain as f32, interval);
        }
        self.age += f64::from(interval);
        Ok(())
    }

    #[inline]
    fn scheduled_step(&self, rules: &Rules) -> f64 {
        rules.scheduled_step(self.age, || self.source.seen())
    }

    /// Whether an average is nothing but a mean: no compression and no correction.
    #[inline(always)]
    fn is_plain(&self, rules: &Rules) -> bool {
        rules.config.training.compression == Compression::None && self.correction.is_none()
    }

    /// The parameters as they go to a neighbor.
    #[inline(always)]
    pub fn offer(&self, rules: &Rules) -> Parcel {
        let payload = match self.weights.settled() {
            Some(params) if rules.config.training.compression == Compression::None => {
                params.clone()
            }
            _ => pack(self.value(rules), rules),
        };
        Parcel { payload, weight: 0.0 }
    }

    /// Leads an average of its own value and the `granted` ones: adopts the mean and returns it.
    #[inline(always)]
    pub fn average<'a>(
        &mut self,
        granted: impl Iterator<Item = &'a Parcel>,
        rules: &Rules,
    ) -> Parcel {
        let Some(own) = self.weights.settled().filter(|_| self.is_plain(rules)) else {
            return self.average_in_full(granted, rules);
        };
        let payload = rules.model.mean(own, granted.map(|parcel| &parcel.payload));
        self.weights.set(payload.clone());
        Parcel { payload, weight: 0.0 }
    }

    #[inline(never)]
    fn average_in_full<'a>(
        &mut self,
        granted: impl Iterator<Item = &'a Parcel>,
        rules: &Rules,
    ) -> Parcel {
        let own = self.value(rules);
        let (payload, mean) = if rules.config.training.compression == Compression::None {
            let mean = rules.model.mean(&own, granted.map(|parcel| &parcel.payload));
            (mean.clone(), mean)
        } else {
            self.average_coded(&own, granted, rules)
        };
        let gain = self.correction.as_ref().and(rules.config.training.gain);
        let weight = gain.map_or(0.0, |gain| (gain / self.scheduled_step(rules)) as f32);
        if let Some(correction) = &mut self.correction {
            correction.learn(weight, &own, &mean);
        }
        self.weights.set(mean);
        Parcel { payload, weight: weight.into() }
    }

    fn average_coded<'a>(
        &mut self,
        own: &Params,
        granted: impl Iterator<Item = &'a Parcel>,
        rules: &Rules,
    ) -> (Params, Params) {
        let granted: Vec<_> =
            granted.map(|parcel| unpack(&parcel.payload, rules).into_owned()).collect();
        let members = (granted.len() + 1) as f32;
        let mut exact = rules.model.mean(own, &granted);
        if let Some(carry) = &self.carry {
            axpy(exact.make_mut(), 1.0 / members, carry);
        }
        let payload = pack(exact.clone(), rules);
        let rounded = unpack(&payload, rules).into_owned();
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
    pub fn adopt(&mut self, mean: Parcel, rules: &Rules) {
        if self.is_plain(rules) {
            self.weights.set(mean.payload)
        } else {
            self.adopt_in_full(mean, rules)
        }
    }

    #[inline(never)]
    fn adopt_in_full(&mut self, mean: Parcel, rules: &Rules) {
        let granted = self.offer(rules);
        match &mut self.correction {
            Some(correction) if rules.config.training.compression == Compression::None => {
                correction.learn(mean.weight as f32, &granted.payload, &mean.payload);
                self.weights.set(mean.payload);
            }
            // What rounding kept out of the grant stays in the value, and goes into the next one.
            _ => self.adopt_difference(&granted, &mean, rules),
        }
    }

    /// Adds `mean - granted`, which keeps the network's sum whatever happened since the grant.
    pub fn adopt_difference(&mut self, granted: &Parcel, mean: &Parcel, rules: &Rules) {
        let (pull, granted, mean) =
            (mean.weight as f32, unpack(&granted.payload, rules), unpack(&mean.payload, rules));
        if let Some(correction) = &mut self.correction {
            correction.learn(pull, &granted, &mean);
        }
        let mut value = self.value(rules);
        add_difference(value.make_mut(), 1.0, &mean, &granted);
        self.weights.set(value);
    }

    /// Moves halfway to a neighbor's pushed parameters.
    pub fn merge(&mut self, pushed: &Parcel, rules: &Rules) {
        let (own, pushed) = (self.value(rules), unpack(&pushed.payload, rules));
        self.weights.set(rules.model.mean(&own, [&*pushed]));
    }

    /// Ends a synchronous round. Metropolis weights are symmetric, so they keep the network's sum.
    pub fn mix(&mut self, degree: usize, shared: &[&Parcel], rules: &Rules) {
        let sent = self.offer(rules);
        let mut value = self.value(rules);
        let mut total = 0.0;
        for parcel in shared {
            let weight = (parcel.weight as f32).min(1.0 / (degree + 1) as f32);
            axpy(value.make_mut(), weight, &unpack(&parcel.payload, rules));
            total += weight;
        }
        axpy(value.make_mut(), -total, &unpack(&sent.payload, rules));
        self.weights.set(value);
    }
}

#[inline(never)]
fn pack(params: Params, rules: &Rules) -> Params {
    match rules.config.training.compression {
        Compression::None => params,
        compression => Params::of_bytes(&rules.model.encode(&params, compression)),
    }
}

/// Only a diverged node sends bytes that do not decode. They become NaN, which ends the run.
fn unpack<'a>(payload: &'a Params, rules: &Rules) -> Cow<'a, Params> {
    let poisoned = || Params::build(rules.model.len(), |values| values.fill(f32::NAN));
    match rules.config.training.compression {
        Compression::None => Cow::Borrowed(payload),
        compression => {
            let bytes = payload.bytes(rules.payload_bytes as usize);
            Cow::Owned(rules.model.decode(bytes, compression).unwrap_or_else(poisoned))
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
