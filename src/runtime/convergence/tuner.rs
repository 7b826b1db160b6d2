//! What a check tells the nodes: a new step size, and a repair of their trackers' sum.

use super::reading::Reading;
use crate::learning::{Params, dot};
use crate::node::{Adjustment, Tuning};
use crate::runtime::scenario::Scenario;

/// A tracker's sum is repaired when it is off by this share of the objective's slope.
const HARMLESS_ERROR: f64 = 0.02;

/// A change of the objective by less than this share of it may be rounding.
const ROUNDING: f64 = 1e-6;

/// Checks that wait for the last adjustment to reach every node. A node that has only just joined
/// never gets it.
const MOST_WAITS: u32 = 2;

/// The step size grows by this factor at a time, up to this multiple of the one that is sure to be safe...
const GROWTH: f64 = 1.5;
const LARGEST_SCALE: f64 = 8.0;
/// ...unless the nodes' disagreement is this many times the last fall of the objective.
const LAG: f64 = 10.0;

/// An MLP's step size is halved after this many checks without a better model.
const PLATEAU: u32 = 3;

#[derive(Clone, Default)]
pub(super) struct Tuner {
    /// The epoch of the last adjustment, and checks since then that found nodes without it.
    pub epoch: u64,
    pub waits: u32,
    /// The objective at the last check, and its lowest.
    pub objectives: Option<(f64, f64)>,
    /// Checks since the step size last changed at which the objective rose, and in a row at which it
    /// fell.
    pub rises: u32,
    pub falls: u32,
    /// The factor on the step size that the nodes are yet to be told of.
    pub pending: Option<f32>,
}

impl Tuner {
    /// Begins anew, since the objective is now over other rows.
    pub fn reset(&mut self) {
        *self = Self { epoch: self.epoch, ..Self::default() };
    }

    pub fn adjust(&mut self, scenario: &Scenario, reading: &Reading) -> Option<Adjustment> {
        let (nodes, latest) = (&reading.nodes, &reading.nodes.latest);
        let factor = match scenario.properties.tracks {
            true => self.follow_objective(scenario, reading),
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
        tuning.step_scale *= self.pending.take().unwrap_or(1.0);
        let mut shift = None;
        if scenario.properties.tracks {
            // Lost commits, joins, departures and rounding all move the trackers' sum off that of the
            // remembered slopes.
            let pairs = nodes.tangent.gradient.iter().zip(&nodes.trackers);
            let error: Vec<_> = pairs.map(|(right, sum)| (right - sum) / nodes.nodes).collect();
            let narrowed = |values: &[f64], by: f64| {
                values.iter().map(|x| (x / by) as f32).collect::<Vec<_>>()
            };
            if dot(&error, &error).sqrt() > HARMLESS_ERROR * reading.slope {
                shift = Some(Params::copy_of(&narrowed(&error, 1.0)));
            }
            tuning.penalty_weight = (reading.tangent.weight / nodes.nodes) as f32;
            if !scenario.codec.is_exact() {
                let mean = [&reading.mean[..], &narrowed(&nodes.trackers, nodes.nodes)].concat();
                tuning.reference = Some(Params::copy_of(&mean));
            }
        }
        let same = (tuning.step_scale, tuning.penalty_weight)
            == (latest.step_scale, latest.penalty_weight);
        if same && !stragglers && shift.is_none() && tuning.reference.is_none() {
            return None;
        }
        (self.epoch, self.waits) = (tuning.epoch, 0);
        let adjustment = Adjustment { tuning: Some(tuning.into()), shift, ..Adjustment::default() };
        adjustment.fits(scenario).then_some(adjustment)
    }

    /// With a step size that suits it, tracking lowers the objective from each check to the next.
    /// So the step grows while that holds, and backs off when it does not.
    fn follow_objective(&mut self, scenario: &Scenario, reading: &Reading) -> Option<f32> {
        let objective = reading.objective;
        let (last, lowest) = self.objectives.unwrap_or((objective, objective));
        self.objectives = Some((objective, lowest.min(objective)));
        let noise = ROUNDING * lowest.abs();
        let scale = f64::from(reading.nodes.latest.step_scale);
        if objective - last > noise || objective.is_nan() {
            (self.rises, self.falls) = (self.rises + 1, 0);
        } else if last - objective > noise {
            self.falls += 1;
        }
        let far_worse = objective - lowest > 0.5 * lowest.abs() && objective > last;
        // The nodes' own limits are tight for least squares. Other losses mostly bend far less
        // than they can.
        let built_in_squares = scenario.model.typical_curvature() == scenario.model.curvature()
            && scenario.hooks.loss.is_none();
        let most = if built_in_squares { 1.0 } else { LARGEST_SCALE };
        let lagging = reading.disagreement > LAG * (last - objective).abs().max(noise);
        let factor = if self.rises >= 2 || far_worse {
            0.5
        } else if self.falls >= 2 && !lagging && scale < most {
            (most / scale).min(GROWTH)
        } else {
            return None;
        };
        (self.rises, self.falls) = (0, 0);
        Some(factor as f32)
    }

    /// Plain SGD at a constant step size stops improving at a level that only a smaller one lowers.
    fn await_plateau(&mut self, scenario: &Scenario, reading: &Reading) -> Option<f32> {
        let (objective, training) = (reading.objective, &scenario.config.training);
        let lowest = self.objectives.map_or(f64::MAX, |(_, lowest)| lowest);
        let better = objective < lowest - training.tolerance * objective.abs();
        self.objectives = Some((objective, if better { objective } else { lowest }));
        self.rises = if better { 0 } else { self.rises + 1 };
        let constant = training.schedule == crate::node::Schedule::Constant;
        (self.rises >= PLATEAU && (constant || !scenario.model.is_linear())).then(|| {
            self.rises = 0;
            0.5
        })
    }
}
