//! What a check tells the nodes: a new step size, and a repair of their trackers' sum.

use meshgrad_learning::rows::Task;
use meshgrad_learning::{Params, add_multiple, dot};

use super::reading::Reading;
use crate::node::{Adjustment, Tuning};
use crate::runtime::scenario::Scenario;

/// A tracker's sum is repaired when it is off by this share of the objective's slope.
const HARMLESS_ERROR: f64 = 0.02;

/// Two readings are of the same error if they differ by less than this share of it.
const SAME_ERROR: f64 = 0.1;

/// A change of the objective by less than this share of it may be rounding.
const ROUNDING: f64 = 1e-6;

/// Checks that wait for the last adjustment to reach every node. A node that has only just joined
/// never gets it.
const MOST_WAITS: u32 = 2;

/// The step size grows and backs off by these factors.
const GROWTH: f64 = 1.5;
const BACKOFF: f64 = 0.6;

/// It grows up to this multiple of the one that is sure to be safe, since a classifier's loss
/// mostly bends far less than it can. A host's own loss might overflow, so it gets less.
const LARGEST_SCALE: f64 = 16.0;
const LARGEST_SCALE_OF_OWN_LOSS: f64 = 2.0;

/// After a step size has failed, growth stops at this share of it.
const BELOW_FAILURE: f64 = 0.6;

/// Below the safe step size, a failure says more about the network at the time than about the step.
/// So there the limit comes back, by this factor at each good check.
const RECOVERY: f64 = 1.15;

/// Steps are mostly noise when the nodes' disagreement is this many times the objective's last fall.
const NOISY: f64 = 1.5;

/// A slope is mostly a swing if the objective falls by less than this share of what it promises.
const SWINGING: f64 = 0.1;

/// A cut network disagrees at any step size, so disagreement alone takes it no lower than this.
const SMALLEST_NOISY_SCALE: f64 = 1.0 / 16.0;

/// Nothing is gained below this, and it keeps the step size from becoming zero.
const SMALLEST_SCALE: f32 = 1e-6;

/// An MLP's step size is halved after this many checks without a better model.
const PLATEAU: u32 = 3;

#[derive(Clone, Default)]
pub(super) struct Tuner {
    /// The epoch of the last adjustment, and checks since then that found nodes without it.
    pub epoch: u64,
    pub waits: u32,
    /// The objective at the last check, and its lowest.
    pub objectives: Option<(f64, f64)>,
    /// The nodes' disagreement at the last check.
    pub disagreement: f64,
    /// Checks in a row that spoke against the step size.
    pub strikes: u32,
    /// The factor that the step size may grow to, once one has failed.
    pub ceiling: Option<f64>,
    /// The factor on the step size that the nodes are yet to be told of.
    pub pending: Option<f32>,
    /// What the trackers' sum seemed to be off by at the last check, unless that was repaired.
    pub suspected_error: Vec<f64>,
}

impl Tuner {
    /// Begins anew, since the objective is now over other rows.
    pub fn reset(&mut self) {
        *self = Self { epoch: self.epoch, ..Self::default() };
    }

    /// `elapsed` updates were made since the last reading.
    pub fn adjust(
        &mut self,
        scenario: &Scenario,
        reading: &Reading,
        elapsed: u64,
    ) -> Option<Adjustment> {
        let (nodes, latest) = (&reading.nodes, &reading.nodes.latest);
        let factor = match scenario.properties.tracks {
            true => self.follow_objective(scenario, reading, elapsed),
            false => self.await_plateau(scenario, reading),
        };
        self.pending = factor.or(self.pending);
        // A repair that is still on its way must not be made twice.
        self.epoch = self.epoch.max(latest.epoch);
        let stragglers = nodes.oldest < Some(self.epoch);
        self.waits = if stragglers { self.waits + 1 } else { 0 };
        if (1..=MOST_WAITS).contains(&self.waits) {
            return None;
        }

        let mut tuning = Tuning { epoch: self.epoch + 1, reference: None, ..latest.clone() };
        tuning.step_scale =
            (latest.step_scale * self.pending.take().unwrap_or(1.0)).max(SMALLEST_SCALE);
        let mut shift = None;
        if scenario.properties.tracks {
            // Lost commits, joins, departures and rounding all move the trackers' sum off that of the
            // remembered slopes.
            let pairs = nodes.tangent.gradient.iter().zip(&nodes.trackers);
            let error: Vec<_> = pairs.map(|(right, sum)| (right - sum) / nodes.nodes).collect();
            let narrowed = |values: &[f64], by: f64| {
                values.iter().map(|x| (x / by) as f32).collect::<Vec<_>>()
            };
            if self.confirms(&error, reading) {
                shift = Some(Params::copy_of(&narrowed(&error, 1.0)));
            }
            tuning.penalty_weight = (reading.tangent.weight / nodes.nodes) as f32;
            // Through its tracker, a node with steep rows also pushes the nodes whose own are flat.
            tuning.largest_step = (nodes.nodes / nodes.steepness).sqrt() as f32;
            if !scenario.codec.is_exact() {
                let mean = [&reading.mean[..], &narrowed(&nodes.trackers, nodes.nodes)].concat();
                tuning.reference = Some(Params::copy_of(&mean));
            }
        }
        let factors = |of: &Tuning| [of.largest_step, of.step_scale, of.penalty_weight];
        if factors(&tuning) == factors(latest)
            && !stragglers
            && shift.is_none()
            && tuning.reference.is_none()
        {
            return None;
        }
        (self.epoch, self.waits) = (tuning.epoch, 0);
        let adjustment = Adjustment { tuning: Some(tuning.into()), shift, ..Adjustment::default() };
        adjustment.fits(scenario).then_some(adjustment)
    }

    /// Whether an error in the trackers' sum is real, and worth a repair. Threads are read at
    /// different moments, so an average between them can look like one. Only a real one lasts.
    fn confirms(&mut self, error: &[f64], reading: &Reading) -> bool {
        let mut change = std::mem::replace(&mut self.suspected_error, error.to_vec());
        change.resize(error.len(), 0.0);
        add_multiple(&mut change, -1.0, error);
        let [size, change] = [error, &change].map(|vector| dot(vector, vector).sqrt());
        let lasts = reading.nodes.threads == 1 || change < SAME_ERROR * size;
        let confirmed = lasts && size > HARMLESS_ERROR * reading.slope;
        if confirmed {
            self.suspected_error.clear();
        }
        confirmed
    }

    /// With a step size that suits it, tracking lowers the objective from each check to the next,
    /// and the nodes stay close. So the step grows while that holds, and backs off when it does not.
    fn follow_objective(
        &mut self,
        scenario: &Scenario,
        reading: &Reading,
        elapsed: u64,
    ) -> Option<f32> {
        let Reading { objective, disagreement, .. } = *reading;
        let (last, lowest) = self.objectives.unwrap_or((objective, objective));
        self.objectives = Some((objective, lowest.min(objective)));
        let before = std::mem::replace(&mut self.disagreement, disagreement);
        let (fall, rounding) = (last - objective, ROUNDING * lowest.abs());
        let scale = f64::from(reading.nodes.latest.step_scale);

        let noisy = disagreement > NOISY * fall.max(rounding);
        let stays_noisy = noisy && disagreement > before / 2.0 && scale > SMALLEST_NOISY_SCALE;
        // Being above the lowest is no fault of a step size that is fast making up for it.
        let above = objective - lowest;
        let lost = above > rounding && fall < above / 4.0 || objective.is_nan();
        // A swing hardly raises the objective, but its slope would never prove the run converged.
        let swings = scale > 1.0 && fall < SWINGING * promised_fall(scenario, reading, elapsed);
        let settled = fall < scenario.config.training.tolerance * objective.abs();
        self.strikes = if lost || stays_noisy || swings && settled { self.strikes + 1 } else { 0 };
        let diverges = fall < 0.0 && above > lowest.abs() / 2.0;
        if self.strikes >= 2 || diverges {
            (self.strikes, self.ceiling) = (0, Some(BELOW_FAILURE * scale));
            return Some(BACKOFF.powi(if diverges { 2 } else { 1 }) as f32);
        }
        if noisy || swings || lowest - objective <= rounding {
            return None;
        }
        let largest = match (&scenario.hooks.loss, scenario.data.task) {
            (Some(_), _) => LARGEST_SCALE_OF_OWN_LOSS,
            (None, Task::Regression) => 1.0,
            (None, Task::Classes(_)) => LARGEST_SCALE,
        };
        self.ceiling = self.ceiling.map(|ceiling| (ceiling * RECOVERY).min(1.0).max(ceiling));
        let factor = (self.ceiling.unwrap_or(largest).min(largest) / scale).min(GROWTH);
        (factor > 1.01).then_some(factor as f32)
    }

    /// Plain SGD at a constant step size stops improving at a level that only a smaller one lowers.
    fn await_plateau(&mut self, scenario: &Scenario, reading: &Reading) -> Option<f32> {
        let (objective, training) = (reading.objective, &scenario.config.training);
        let lowest = self.objectives.map_or(f64::MAX, |(_, lowest)| lowest);
        // An objective that heads for zero improves by a steady share for ever, to no use.
        let unit = match scenario.data.task {
            Task::Regression => scenario.data.stats.target_spread().powi(2) / 2.0,
            Task::Classes(_) => 1.0,
        };
        let better = objective < lowest - training.tolerance * (objective.abs() + unit / 10.0);
        self.objectives = Some((objective, if better { objective } else { lowest }));
        self.strikes = if better { 0 } else { self.strikes + 1 };
        let constant = training.schedule == crate::node::Schedule::Constant;
        (self.strikes >= PLATEAU && (constant || !scenario.model.is_linear())).then(|| {
            self.strikes = 0;
            0.5
        })
    }
}

/// How far the objective would fall in `elapsed` updates, if its slope stayed as it is now.
fn promised_fall(scenario: &Scenario, reading: &Reading, elapsed: u64) -> f64 {
    let tuning = &reading.nodes.latest;
    let safe = scenario.config.training.step_size.unwrap_or(0.0).min(tuning.largest_step.into());
    let steps = elapsed as f64 * (1.0 - scenario.average_probability) / reading.nodes.nodes;
    steps * safe * f64::from(tuning.step_scale) * reading.slope.powi(2)
}
