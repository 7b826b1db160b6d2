//! What a check tells the nodes: a new step size, and a repair of their trackers' sum.

use meshgrad_learning::rows::Task;
use meshgrad_learning::{Params, dot};
use serde::{Deserialize, Serialize};

use super::reading::Reading;
use crate::node::{Adjustment, Problem, Tuning};

/// A tracker's sum is repaired when it is off by this share of the objective's slope.
const HARMLESS_ERROR: f64 = 0.02;

/// A change of the objective by less than this share of it may be rounding.
const ROUNDING: f64 = 1e-6;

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

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Tuner {
    /// The objective at the last check, and its lowest.
    pub objectives: Option<(f64, f64)>,
    /// The nodes' disagreement and the objective's slope at the last check.
    disagreement: f64,
    slope: f64,
    /// Checks in a row that spoke against the step size.
    strikes: u32,
    /// The factor that the step size may grow to, once one has failed.
    ceiling: Option<f64>,
}

impl Tuner {
    /// `elapsed` updates were made since the last reading. The tuning's epoch is yet to be set.
    pub fn adjust(
        &mut self,
        problem: &Problem,
        reading: &Reading,
        elapsed: u64,
    ) -> Option<Adjustment> {
        let (nodes, latest) = (&reading.nodes, &reading.nodes.tuning);
        let factor = match problem.remembers_slopes() {
            true => self.follow_objective(problem, reading, elapsed),
            false => self.await_plateau(problem, reading),
        };
        let step_scale = (latest.step_scale * factor.unwrap_or(1.0)).max(SMALLEST_SCALE);
        let (mut tuning, mut shift) = (Tuning { step_scale, ..latest.clone() }, None);
        if problem.remembers_slopes() {
            let mean_of = |sums: &[f64]| {
                Vec::from_iter(sums.iter().map(|sum| (sum / reading.members) as f32))
            };
            // Lost commits, joins, departures and rounding all move the trackers' sum off that of the
            // remembered slopes.
            if dot(&nodes.error, &nodes.error).sqrt() / reading.members
                > HARMLESS_ERROR * reading.slope
            {
                shift = Some(Params::copy_of(&mean_of(&nodes.error)));
            }
            tuning.penalty_weight = (reading.tangent.weight / reading.members) as f32;
            // Through its tracker, a node with steep rows also pushes the nodes whose own are flat.
            tuning.largest_step = (reading.members / nodes.steepness).sqrt() as f32;
            if !problem.codec.is_exact() {
                tuning.reference = Some(reading.mean_value());
            }
        }
        let factors = |of: &Tuning| [of.largest_step, of.step_scale, of.penalty_weight];
        let known_to_all =
            factors(&tuning) == factors(latest) && nodes.oldest == Some(latest.epoch);
        if known_to_all && shift.is_none() && tuning.reference.is_none() {
            return None;
        }
        // Momentum would carry the nodes on uphill, where ever smaller steps could not turn them.
        let restart = factor.is_some_and(|factor| factor < 1.0);
        let adjustment =
            Adjustment { tuning: Some(tuning.into()), restart, shift, ..Adjustment::default() };
        adjustment.fits(problem).then_some(adjustment)
    }

    /// With a step size that suits it, tracking lowers the objective from each check to the next,
    /// and the nodes stay close. So the step grows while that holds, and backs off when it does not.
    fn follow_objective(
        &mut self,
        problem: &Problem,
        reading: &Reading,
        elapsed: u64,
    ) -> Option<f32> {
        let Reading { objective, disagreement, .. } = *reading;
        let (last, lowest) = self.objectives.unwrap_or((objective, objective));
        self.objectives = Some((objective, lowest.min(objective)));
        let before = std::mem::replace(&mut self.disagreement, disagreement);
        let steeper = reading.slope > GROWTH * std::mem::replace(&mut self.slope, reading.slope);
        let (fall, rounding) = (last - objective, ROUNDING * lowest.abs());
        let scale = f64::from(reading.nodes.tuning.step_scale);

        let noisy = disagreement > NOISY * fall.max(rounding);
        let stays_noisy = noisy && disagreement > before / 2.0 && scale > SMALLEST_NOISY_SCALE;
        // Being above the lowest is no fault of a step size that is fast making up for it.
        let above = objective - lowest;
        let lost = above > rounding && fall < above / 4.0 || objective.is_nan();
        // A swing hardly raises the objective, but its slope would never prove the run converged.
        let swings = scale > 1.0 && fall < SWINGING * promised_fall(problem, reading, elapsed);
        let settled = fall < problem.settings.training.tolerance * objective.abs();
        self.strikes = if lost || stays_noisy || swings && settled { self.strikes + 1 } else { 0 };
        let diverges = fall < 0.0 && above > lowest.abs() / 2.0;
        if self.strikes >= 2 || diverges {
            // The new step size is judged from the next check on, and not by what the old one did.
            *self = Self { ceiling: Some(BELOW_FAILURE * scale), ..Self::default() };
            return Some(BACKOFF.powi(if diverges { 2 } else { 1 }) as f32);
        }
        if noisy || swings || steeper || lowest - objective <= rounding {
            return None;
        }
        let largest = match (&problem.hooks.loss, problem.data.task) {
            (Some(_), _) => LARGEST_SCALE_OF_OWN_LOSS,
            (None, Task::Regression) if problem.model.is_least_squares() => 1.0,
            (None, Task::Regression) => LARGEST_SCALE_OF_OWN_LOSS,
            (None, Task::Classes(_)) => LARGEST_SCALE,
        };
        self.ceiling = self.ceiling.map(|ceiling| (ceiling * RECOVERY).min(1.0).max(ceiling));
        let factor = (self.ceiling.unwrap_or(largest).min(largest) / scale).min(GROWTH);
        (factor > 1.01).then_some(factor as f32)
    }

    /// Plain SGD at a constant step size stops improving at a level that only a smaller one lowers.
    fn await_plateau(&mut self, problem: &Problem, reading: &Reading) -> Option<f32> {
        let (objective, training) = (reading.objective, &problem.settings.training);
        let lowest = self.objectives.map_or(f64::MAX, |(_, lowest)| lowest);
        // An objective that heads for zero improves by a steady share for ever, to no use.
        let unit = match problem.data.task {
            Task::Regression => problem.data.stats.target_spread().powi(2) / 2.0,
            Task::Classes(_) => 1.0,
        };
        let better = objective < lowest - training.tolerance * (objective.abs() + unit);
        self.objectives = Some((objective, if better { objective } else { lowest }));
        self.strikes = if better { 0 } else { self.strikes + 1 };
        let constant = training.schedule == crate::node::Schedule::Constant;
        (self.strikes >= PLATEAU && (constant || !problem.model.is_linear())).then(|| {
            self.strikes = 0;
            0.5
        })
    }
}

/// How far the objective would fall in `elapsed` updates, if its slope stayed as it is now.
fn promised_fall(problem: &Problem, reading: &Reading, elapsed: u64) -> f64 {
    let tuning = &reading.nodes.tuning;
    let safe = problem.settings.training.step_size.unwrap_or(0.0).min(tuning.largest_step.into());
    let steps = elapsed as f64 * (1.0 - problem.average_probability) / reading.members;
    steps * safe * f64::from(tuning.step_scale) * reading.slope.powi(2)
}
