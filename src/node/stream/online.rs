//! A stream's optimizer: it scores each new sample, and then learns from it together with recent
//! ones, in coordinates that follow the stream.

use std::sync::Arc;

use meshgrad_learning::rows::{Rows, Table, Task};
use meshgrad_learning::{Coordinates, Model, Params, Profile, ScaledStep, SharedMoments, Weights};

use super::memory::{Memory, Recalled};
use super::{Intake, Outlier};
use crate::node::source::Source;
use crate::node::step::{Local, Optimizer, StepError};
use crate::node::{Batch, OwnState, Problem, Value, Weighting};

/// New samples fill at most one part in this many of a batch. A backlog is therefore worked off in
/// several batches, and is learned about as well as a trickle.
const REPLAY: usize = 8;

/// A node leaves its first samples in the queue until there are enough to tell an outlier among
/// them, but for no more than this many steps.
const FIRST_SAMPLES: u64 = 16;
const FIRST_WAIT: u64 = 20;

/// The profile is made anew once one in this many of the samples is new, or else after so many
/// steps, from at most so many rows.
const PROFILE_TURNOVER: usize = 8;
const PROFILE_STEPS: u64 = 100;
const PROFILE_ROWS: usize = 1024;

/// A node with more samples than the mean one takes longer steps, up to this factor.
const LARGEST_SHARE: f64 = 2.0;

/// The steps during which an MLP may still lack its random start.
const SEEDING_STEPS: f64 = 200.0;

/// A stored model counts as this many samples at first, so that a handful cannot undo it.
const START_WEIGHT: f64 = 200.0;

pub(in crate::node) struct Online {
    model: Arc<Model>,
    memory: Memory,
    profile: Profile,
    /// The memory's clock when the profile was made, and the steps since.
    profiled_at: u64,
    steps: u64,
    /// See [`ScaledStep::residual`].
    residual: f64,
}

impl Online {
    pub fn new(memory: usize, problem: &Problem) -> Self {
        let (model, memory) = (problem.model.clone(), Memory::new(memory));
        Self { model, memory, profile: Profile::default(), profiled_at: 0, steps: 0, residual: 0.0 }
    }

    fn awaits_more(&mut self, local: &Local) -> bool {
        if !self.profile.is_empty() || local.source.rows() > 0 || local.sampler.is_some() {
            return false;
        }
        let queued = local.problem.queues.get(local.node).map_or(0, |queue| queue.account().queued);
        self.steps += u64::from(queued > 0);
        queued < FIRST_SAMPLES && self.steps <= FIRST_WAIT
    }

    fn renew_profile(&mut self, local: &Local, shared: &SharedMoments) {
        let (stored, new) = (local.source.stored_rows(), self.memory.clock - self.profiled_at);
        self.steps += 1;
        let turned_over = new as usize >= self.memory.len(stored).div_ceil(PROFILE_TURNOVER);
        if !(self.profile.is_empty() || turned_over || (new > 0 && self.steps >= PROFILE_STEPS)) {
            return;
        }
        let samples = self.memory.survey(stored, PROFILE_ROWS);
        let mut table = Table::zeros(samples.len(), self.model.features());
        let Rows::Dense(rows) = &mut table.rows else { unreachable!("it was made dense") };
        for (row, sample) in samples.enumerate() {
            table.targets[row] = recall(sample, local.source, local.problem, rows.row_mut(row));
        }
        self.profile =
            Profile::of(table, self.memory.total_weight(stored) as f32, shared, &self.model);
        (self.profiled_at, self.steps) = (self.memory.clock, 0);
    }

    /// Scores and learns the `new` latest samples a few at a time, or else goes over old ones once.
    fn train(
        &mut self,
        local: &mut Local,
        new: usize,
        shared: &SharedMoments,
        params: &mut Params,
        batch: &mut Batch,
    ) -> Result<(), StepError> {
        let (problem, model, training) =
            (local.problem, &*local.problem.model, &local.problem.settings.training);
        let samples = shared.mean_weight() * problem.nodes as f64;
        let coordinates =
            Coordinates::new(model, shared, &self.profile, samples, local.loss.is_some());
        let mut scaled = coordinates.scale(params);
        if local.age < SEEDING_STEPS && problem.start.is_none() {
            coordinates.seed(&mut scaled, problem.settings.seed);
        }
        let (age, share) = (local.age, self.share(local, shared));
        let size = |stats| {
            let first = training
                .step_size
                .unwrap_or_else(|| model.default_scaled_step(&stats, training.batch_size));
            let scheduled = problem.decayed(first, age);
            (scheduled * share).min(model.stable_step(&stats).max(scheduled))
        };
        // A sampler's rows are free, so none need be gone over again.
        let at_once =
            training.batch_size.div_ceil(if local.sampler.is_some() { 1 } else { REPLAY });
        let (mut weights, mut intake) = (Weights::new(scaled), Intake::default());
        let (mut unseen, mut finite) = (new, true);
        loop {
            let next = unseen.saturating_sub(at_once)..unseen;
            let scored = self.fill(batch, next.clone(), local, &coordinates, &mut intake);
            let (table, rows) = batch.table(problem);
            let tally = model.evaluate(&model.value(&weights), table, 0..scored, None);
            intake.error_sum += match problem.data.task {
                Task::Regression => tally.squared_error * coordinates.squared_error_unit(),
                Task::Classes(_) => tally.wrong,
            };
            if !rows.is_empty() {
                let step = ScaledStep {
                    coordinates: &coordinates,
                    loss: local.loss,
                    size: &size,
                    residual: &mut self.residual,
                };
                finite &= model.step_scaled(&mut weights, table, rows, step).is_ok();
            }
            unseen = next.start;
            if unseen == 0 {
                break;
            }
        }
        if new > 0 {
            problem.queues.record(local.node, &intake);
        }
        finite = finite && coordinates.unscale(&model.value(&weights), params.make_mut());
        // With its own settings only samples at the edge of `f32` overflow, and they cost this step.
        match finite || (training.step_size.is_none() && local.loss.is_none()) {
            true => Ok(()),
            false => Err(StepError::Diverged),
        }
    }

    /// Fills the batch with the `new` samples, counted back from the latest, and then with earlier
    /// ones. Outliers are left out. Returns how many new ones are in it.
    fn fill(
        &self,
        batch: &mut Batch,
        new: std::ops::Range<usize>,
        local: &mut Local,
        coordinates: &Coordinates,
        intake: &mut Intake,
    ) -> usize {
        let (problem, stored) = (local.problem, local.source.stored_rows());
        let wanted = problem.settings.training.batch_size - new.len();
        let earlier: Vec<_> =
            self.memory.draw(wanted, new.end, stored, &mut local.source.draws).collect();
        batch.clear();
        let mut add = |sample| {
            batch.try_push(|row| {
                let target = recall(sample, local.source, problem, row);
                match self.profile.outlier(row, target) {
                    Some(column) => {
                        Err(Outlier { column, value: row.get(column).copied().unwrap_or(target) })
                    }
                    None => Ok(coordinates.convert(row, target)),
                }
            })
        };
        let outliers: Vec<_> =
            new.clone().rev().filter_map(|back| add(Recalled::Recent(back)).err()).collect();
        earlier.into_iter().for_each(|sample| _ = add(sample));
        let (taken, last_outlier) = (new.len() as u64, outliers.last().copied());
        intake.add(&Intake {
            taken,
            outliers: outliers.len() as u64,
            error_sum: 0.0,
            last_outlier,
        });
        new.len() - outliers.len()
    }

    /// How much of the objective this node's step carries, the mean node's being 1.
    fn share(&self, local: &Local, shared: &SharedMoments) -> f64 {
        let training = &local.problem.settings.training;
        let rate = if training.rate_correction { local.interval.into() } else { 1.0 };
        let rows = match training.weighting {
            Weighting::Rows => {
                f64::from(self.profile.weight) / shared.mean_weight().max(f64::MIN_POSITIVE)
            }
            Weighting::Nodes => 1.0,
        };
        (rate * rows).min(LARGEST_SHARE)
    }

    /// Moves back toward the stored model that the stream started from, for as long as a sample
    /// from that time would be remembered.
    fn recall_start(&self, problem: &Problem, shared: &SharedMoments, params: &mut [f32]) {
        let (Some(start), weight @ 1e-9..) = (&problem.start, START_WEIGHT * self.memory.weight(0))
        else {
            return;
        };
        let samples = shared.mean_weight() * problem.nodes as f64;
        // A step goes about one part in this many of the way to the samples' own optimum.
        let steps = (self.model.features() + 1) as f64;
        let pull = (weight / (weight + steps * samples)) as f32;
        // It says nothing of the classes and features that it lacks, whose weights are zero.
        params
            .iter_mut()
            .zip(start.iter())
            .filter(|(_, start)| **start != 0.0)
            .for_each(|(value, start)| *value += pull * (start - *value));
    }
}

/// Writes a sample's features to `row`, and returns its target.
fn recall(sample: Recalled, source: &Source, problem: &Problem, row: &mut [f32]) -> f32 {
    match sample {
        Recalled::Recent(back) => source.recent(back).write_to(row),
        Recalled::Stored(at) => {
            let (table, at) = (&problem.data.train, source.first_stored_row() + at);
            row.fill(0.0);
            table.visit(at, |feature, value| row[feature] = value);
            table.targets[at]
        }
    }
}

impl Optimizer for Online {
    fn step(&mut self, local: &mut Local, batch: &mut Batch) -> Result<(), StepError> {
        if self.awaits_more(local) {
            return Err(StepError::NoData);
        }
        let (problem, stored) = (local.problem, local.source.stored_rows());
        self.memory.start_with(local.source.rows() - stored);
        let new = local.source.take_in(local.node, local.sampler.as_deref_mut(), problem);
        let new = new.map_err(StepError::bad_sample)?;
        if new == 0 && self.memory.len(stored) == 0 {
            return Err(StepError::NoData);
        }
        let mut params = problem.model.value(local.weights);
        let mut shared = SharedMoments::read(&params, &problem.model);
        self.memory.advance(new, shared.exchange_arrivals(new), local.source.rows() - stored);
        self.renew_profile(local, &shared);
        shared.blend(&self.profile, &problem.model);
        self.train(local, new, &shared, &mut params, batch)?;
        self.recall_start(problem, &shared, &mut params.make_mut()[..problem.model.len()]);
        shared.write(params.make_mut(), &problem.model);
        local.weights.set(params);
        Ok(())
    }

    fn save(&self, state: &mut OwnState) {
        self.memory.save(state);
        state.insert("profile".into(), Value::Floats(self.profile.save()));
        state.insert("profiled_at".into(), Value::Count(self.profiled_at));
        state.insert("steps".into(), Value::Count(self.steps));
        state.insert("residual".into(), Value::Number(self.residual));
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        self.memory.load(state)?;
        let [
            Some(Value::Floats(profile)),
            Some(Value::Count(at)),
            Some(Value::Count(steps)),
            Some(Value::Number(residual)),
        ] = ["profile", "profiled_at", "steps", "residual"].map(|name| state.remove(name))
        else {
            return None;
        };
        self.profile = Profile::load(&profile, &self.model)?;
        (self.profiled_at, self.steps, self.residual) = (at, steps, residual);
        (at <= self.memory.clock).then_some(())
    }
}
