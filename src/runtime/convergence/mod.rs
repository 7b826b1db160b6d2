//! Tells how far a run is from its optimum, and ends one that is to go on until it has converged.
//!
//! Checks only read sums. They never train: the model is always a mean of the nodes' own.

mod reading;
mod stored;
mod sums;
mod tuner;

use std::sync::Arc;

use meshgrad_base::notation::{count, figure};
use meshgrad_learning::Params;
use meshgrad_learning::rows::Task;

use super::metrics::{Cost, StopReason, Verdict};
use super::scenario::Scenario;
use crate::node::Adjustment;
use reading::{Reading, relative_gap};
pub(crate) use stored::StoredMonitor;
pub(crate) use sums::{Query, Sums};
use tuner::Tuner;

/// Puts a query to every process, and adds up the answers.
pub(crate) type Ask<'a> = &'a dyn Fn(Query) -> Sums;

/// Checks come at least so many passes over the rows, updates and wakes of each node apart...
const PASSES_APART: f64 = 2.0;
const UPDATES_APART: f64 = 2000.0;
const WAKES_APART: f64 = 8.0;
/// ...and later, this share of the run so far.
const SHARE_APART: u64 = 12;

/// A run is given up once it has made no headway for this many times as long as it took to make the
/// last, and for at least so many of the shortest gaps between checks.
const STALL_FACTOR: u64 = 3;
const STALL_INTERVALS: u64 = 200;

/// It is also given up after about this much work, or so many intervals if those take longer.
const MOST_NANOS: f64 = 240e9;
const MOST_INTERVALS: u64 = 300;

/// One that is known to be near its optimum gets this many times the work.
const NEAR_FACTOR: f64 = 3.0;

/// An MLP is done when its step size has been halved down to this share.
const SMALLEST_MLP_STEP: f32 = 1.0 / 16.0;

/// Classes count as separated once no row is wrong and the loss is this low.
const SEPARATED: f64 = 0.01;

/// A run with a budget gets a warning if it is sure to be this many tolerances from its optimum.
const FAR: f64 = 10.0;

/// What the checks of a run have found so far.
#[derive(Clone, Default)]
pub(crate) struct Monitor {
    /// The update count at the last check, and the one from which the next is due.
    checked: u64,
    due: u64,
    tuner: Tuner,
    /// A checkpoint may have been taken before it reached the nodes.
    pub last_adjustment: Option<Arc<Adjustment>>,
    /// Of the objective over the rows that count now.
    findings: Findings,
}

#[derive(Clone, Default)]
struct Findings {
    /// The weight of those rows.
    weight: f64,
    /// The lowest objective, with its parameters.
    best: Option<(f64, Params)>,
    lower_bound: Option<f64>,
    /// The update count, the objective and its slope at the last headway.
    headway: Option<(u64, f64, f64)>,
    /// The slope from which a search that found a lower objective is worth repeating.
    search_below: Option<f64>,
    ending: Option<Ending>,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Converged,
    Plateau,
    Separable,
    Stalled,
}

/// The fewest updates between two checks, for a run that needs them while it trains.
pub(crate) fn check_interval(scenario: &Scenario) -> Option<u64> {
    let training = &scenario.config.training;
    let rows_an_update = training.batch_size as f64 * (1.0 - scenario.average_probability).max(0.1);
    let by_rows = PASSES_APART * scenario.data.train_rows()? as f64 / rows_an_update;
    let updates = by_rows.max(UPDATES_APART).max(WAKES_APART * scenario.nodes as f64);
    (training.until_converged() || scenario.properties.tracks).then_some(updates as u64)
}

impl Monitor {
    pub fn is_due(&self, scenario: &Scenario, updates: u64) -> bool {
        updates >= self.due && check_interval(scenario).is_some()
    }

    /// Checks a network after so many `updates`, and tunes it. Returns the bound on the mean
    /// model's gap, and why the run should end, if it should.
    pub fn check(
        &mut self,
        scenario: &Scenario,
        updates: u64,
        ask: Ask,
    ) -> (Option<f64>, Option<StopReason>) {
        let interval = check_interval(scenario).unwrap_or(u64::MAX);
        // Snapshots come about an interval apart, and the next must not just miss being due.
        let elapsed = updates.saturating_sub(std::mem::replace(&mut self.checked, updates));
        self.due = updates.saturating_add((updates / SHARE_APART).max(interval / 2));
        let reading = Reading::take(scenario, ask);
        let gap =
            reading.as_ref().and_then(|reading| self.take_in(scenario, reading, updates, ask));
        let findings = &mut self.findings;
        let last_headway = findings.headway.map_or(0, |headway| headway.0);
        let patience = (STALL_FACTOR * last_headway).max(STALL_INTERVALS.saturating_mul(interval));
        let near = gap.is_some_and(|gap| gap <= FAR * FAR * scenario.config.training.tolerance);
        let nanos = if near { NEAR_FACTOR * MOST_NANOS } else { MOST_NANOS };
        let most = (nanos / Cost::of(scenario).update()) as u64;
        if updates.saturating_sub(last_headway) > patience
            || updates > most.max(MOST_INTERVALS.saturating_mul(interval))
        {
            findings.ending.get_or_insert(Ending::Stalled);
        }
        // Nodes that are yet to join or leave will change the objective.
        let changes = &scenario.config.membership.changes;
        if changes.iter().any(|change| change.at >= updates) {
            findings.ending = None;
        }
        let reason = match findings.ending.filter(|_| scenario.config.training.until_converged()) {
            Some(Ending::Converged | Ending::Plateau) => Some(StopReason::Converged),
            Some(Ending::Separable | Ending::Stalled) => Some(StopReason::Stalled),
            None => None,
        };
        if let Some(reading) = reading.filter(|_| reason.is_none()) {
            log::debug!(
                "check at {updates}: objective {:.8e}, slope {:.2e}, gap {gap:?}, disagreement {:.1e}, step scale {}",
                reading.objective,
                reading.slope,
                reading.disagreement / reading.objective,
                reading.nodes.latest.step_scale
            );
            if let Some(adjustment) = self.tuner.adjust(scenario, &reading, elapsed) {
                ask(Query::Adjust(self.last_adjustment.insert(adjustment.into()).clone()));
            }
        }
        (gap, reason)
    }

    /// Adds a reading to the findings, and returns the bound on its gap.
    fn take_in(
        &mut self,
        scenario: &Scenario,
        reading: &Reading,
        updates: u64,
        ask: Ask,
    ) -> Option<f64> {
        let Reading { objective, slope, .. } = *reading;
        let (model, tolerance) = (&scenario.model, scenario.config.training.tolerance);
        if (self.findings.weight - reading.tangent.weight).abs() > 1e-9 * reading.tangent.weight {
            self.findings = Findings { weight: reading.tangent.weight, ..Findings::default() };
            self.tuner.reset();
        }
        let findings = &mut self.findings;
        objective.is_finite().then_some(())?;
        if findings.best.as_ref().is_none_or(|best| objective < best.0) {
            findings.best = Some((objective, reading.mean.clone()));
        }
        let gained = |(_, before, steep): (u64, f64, f64)| {
            before - objective > FAR * tolerance * objective.abs() || slope < steep / 2.0
        };
        if findings.headway.is_none_or(gained) {
            let (_, before, steep) = findings.headway.unwrap_or((0, objective, slope));
            findings.headway = Some((updates, objective.min(before), slope.min(steep)));
        }
        if !model.is_linear() {
            let done = reading.nodes.latest.step_scale <= SMALLEST_MLP_STEP;
            findings.ending = findings.ending.or(done.then_some(Ending::Plateau));
            return None;
        }

        let gap = |optimum: f64| relative_gap(scenario, objective, optimum);
        let agreed = gap(objective - reading.disagreement) <= tolerance;
        // An earlier bound that this objective is clearly below rested on an assumption that failed.
        let earlier = findings
            .lower_bound
            .filter(|&bound| bound - objective <= tolerance / FAR * objective.abs());
        findings.lower_bound = earlier.into_iter().chain(reading.lower_bound).reduce(f64::max);
        // Without a penalty to bound it, a gap rests on the optimum being within reach. A search
        // then has to confirm that there is no long, flat way down.
        let likely = reading.gap_within_reach(scenario).map(|within| objective - within);
        let proven = findings.lower_bound.is_some_and(|bound| gap(bound) <= tolerance);
        let worth_a_search = findings.search_below.is_none_or(|below| slope <= below);
        if let Some(likely) =
            likely.filter(|&likely| !proven && agreed && worth_a_search && gap(likely) <= tolerance)
        {
            let enough = objective - tolerance / 2.0 * objective.abs();
            match reading.search(scenario, ask, enough).filter(|&found| found >= enough) {
                Some(found) => findings.lower_bound = Some(likely.min(found)),
                None => findings.search_below = Some(slope / 2.0),
            }
        }
        let bound = findings.lower_bound.map(gap).filter(|gap| *gap < 1e6);
        let classifies = scenario.data.task != Task::Regression && scenario.hooks.loss.is_none();
        if agreed && bound.is_some_and(|gap| gap <= tolerance) {
            findings.ending = Some(Ending::Converged);
        } else if classifies
            && !model.is_penalized()
            && reading.tangent.wrong == 0.0
            && objective < SEPARATED
        {
            findings.ending = Some(Ending::Separable);
        }
        bound
    }

    /// Judges a run that has ended.
    pub fn conclude(&mut self, scenario: &Scenario, ask: Ask) -> Verdict {
        let (training, updates) = (&scenario.config.training, self.checked);
        let judged = scenario.data.train_rows() > Some(0) && scenario.hooks.sampler.is_none();
        // A run that only averages is not after an optimum.
        let judged =
            judged && !scenario.config.distrusts_peers() && scenario.average_probability < 1.0;
        let judged = judged && (scenario.model.is_linear() || training.until_converged());
        let Some(reading) = judged.then(|| Reading::take(scenario, ask)).flatten() else {
            return Verdict::default();
        };
        let mut gap = self.take_in(scenario, &reading, updates, ask);
        let Findings { best, lower_bound, ending, .. } = self.findings.clone();
        let within = |gap: Option<f64>| gap.is_some_and(|gap| gap <= training.tolerance);
        let best = best.filter(|best| {
            training.until_converged() && !within(gap) && best.0 < reading.objective
        });
        if let (Some((objective, _)), Some(bound)) = (&best, lower_bound) {
            gap = Some(relative_gap(scenario, *objective, bound)).filter(|gap| *gap < 1e6);
        }
        let (converged, warning) = match ending {
            Some(Ending::Converged) if within(gap) => (Some(true), None),
            Some(Ending::Plateau) => (None, None),
            Some(Ending::Separable) => (
                Some(false),
                Some("the run cannot converge: the classes are separable, so without a penalty the weights grow for ever; set `model.l2`".into()),
            ),
            Some(Ending::Stalled) if training.until_converged() => (Some(false), Some(stalled(scenario, &reading, updates, gap))),
            _ if !scenario.model.is_linear() => (None, None),
            _ => refute(scenario, &reading, ask, best.as_ref().map(|best| best.0), within(gap)),
        };
        Verdict { converged, gap, warning, best: best.map(|best| best.1) }
    }
}

/// Why a run was given up, and what to change.
fn stalled(scenario: &Scenario, reading: &Reading, updates: u64, gap: Option<f64>) -> String {
    let apart = relative_gap(scenario, reading.objective, reading.objective - reading.disagreement);
    let remedy = if !scenario.model.is_linear() {
        "give `training.updates` a larger count"
    } else if !scenario.properties.tracks {
        "set `training.algorithm` to \"auto\""
    } else if apart > scenario.config.training.tolerance {
        "its nodes still disagree, so give them a better connected graph, or use fewer"
    } else {
        "raise `model.l2` or `training.tolerance`, or give `training.updates` a larger count"
    };
    let bound = gap.map_or_else(String::new, |gap| {
        format!(", and may be up to {}% above its optimum", figure(100.0 * gap, 2))
    });
    format!("the run did not converge in {} updates{bound}; {remedy}", count(updates))
}

/// Looks for proof that a model which is not known to have converged has not.
fn refute(
    scenario: &Scenario,
    reading: &Reading,
    ask: Ask,
    best: Option<f64>,
    near: bool,
) -> (Option<bool>, Option<String>) {
    let (training, objective) = (&scenario.config.training, best.unwrap_or(reading.objective));
    if near {
        // The mean model is good, but the nodes do not agree on it yet.
        return (Some(false), None);
    }
    let far = FAR * training.tolerance;
    let found = reading.search(scenario, ask, objective - 2.0 * far * objective.abs());
    let gap = found.map_or(0.0, |found| relative_gap(scenario, objective, found).min(1e4));
    let remedy = match (training.until_converged(), scenario.properties.tracks) {
        (true, _) => "resume it to go on",
        (false, true) => "set `training.updates` to \"auto\"",
        (false, false) => "set `training.algorithm` and `training.updates` to \"auto\"",
    };
    let warning = format!(
        "the run has not converged: its objective is at least {}% above the optimum; {remedy}",
        figure(100.0 * gap, 2)
    );
    ((gap > training.tolerance).then_some(false), (gap > far).then_some(warning))
}
