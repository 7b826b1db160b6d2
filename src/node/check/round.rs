//! One check as its leader sees it: read the nodes, read the rows at their mean, and if the run
//! seems done, take a certificate.

use meshgrad_learning::Params;
use meshgrad_learning::inference::{Estimate, Newton};
use meshgrad_learning::rows::Task;
use meshgrad_protocol::{Members, NodeId, WaveId};
use serde::{Deserialize, Serialize};

use super::decision::{Ending, Findings, Headway};
use super::reading::Reading;
use super::sums::{Query, Sums};
use super::{Certificate, CheckSettings, Decision, Finding, Reason, relative_gap};
use crate::node::Problem;

/// Checks come at least this share of the run so far apart.
const SHARE_APART: u64 = 12;
/// Where nodes come and go all the time, one check in this many is acted on all the same.
const MOST_SKIPPED: u32 = 8;
/// A run is given up once it has made no headway for this many times as long as it took to make the
/// last, and for at least so many of the shortest gaps between checks.
const STALL_FACTOR: u64 = 3;
const STALL_INTERVALS: u64 = 200;
/// Headway is a fall by this many tolerances, or half the slope.
const HEADWAY: f64 = 10.0;
/// A run within this many tolerances of its optimum gets this many times the most updates.
const NEAR: f64 = 100.0;
const NEAR_FACTOR: u64 = 3;
/// An MLP is done when its step size has been halved down to this share.
const SMALLEST_MLP_STEP: f32 = 1.0 / 16.0;
/// Classes count as separated once no row is wrong and the loss is this low.
const SEPARATED: f64 = 0.01;
/// A search may take this share of the passes that training has.
const SEARCH_SHARE: f64 = 0.1;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Round {
    stage: Stage,
    /// It starts as the last one.
    decision: Decision,
    /// The members' updates since that.
    elapsed: u64,
}

#[derive(Default, Serialize, Deserialize)]
enum Stage {
    #[default]
    Nodes,
    Rows {
        nodes: Box<Sums>,
        mean: Params,
        last_members: Members,
    },
    Exact(Box<Reading>, Box<Certificate>),
    Newton(Newton),
}

pub(super) enum Step {
    Ask(Query),
    Decide,
}

fn settings(problem: &Problem) -> CheckSettings {
    problem.checks.unwrap_or_default()
}

impl Round {
    /// Takes the sums of a wave. The leader got the `last` decision so many `ticks` ago.
    pub fn advance(
        &mut self,
        sums: Sums,
        members: Members,
        last: Option<&Decision>,
        ticks: u64,
        problem: &Problem,
    ) -> Step {
        let step = match std::mem::take(&mut self.stage) {
            Stage::Nodes => self.take_nodes(sums, members, last, problem),
            Stage::Rows { nodes, mean, last_members } => {
                let before = std::mem::take(&mut self.decision.missing);
                for &node in nodes.silent.difference(&sums.silent) {
                    let waited = before.get(&node).map_or(0, |waited| waited.saturating_add(ticks));
                    self.decision.missing.insert(node, waited);
                }
                // A node that is gone for a moment must not move the objective.
                let lasting = self.may_end(problem)
                    || last_members == members
                    || self.decision.skipped >= MOST_SKIPPED;
                self.decision.skipped = if lasting { 0 } else { self.decision.skipped + 1 };
                match Reading::new(*nodes, members.count.into(), mean, sums, problem) {
                    Some(reading) if lasting => self.take_reading(reading, problem),
                    _ => Step::Decide,
                }
            }
            Stage::Exact(reading, certificate) => {
                self.take_exact(*reading, *certificate, sums, problem)
            }
            Stage::Newton(newton) => self.take_information(newton, &sums, problem),
        };
        self.decision.waves += 1;
        step
    }

    fn take_nodes(
        &mut self,
        mut nodes: Sums,
        members: Members,
        last: Option<&Decision>,
        problem: &Problem,
    ) -> Step {
        let last = nodes.decision.take().as_deref().or(last).cloned().unwrap_or_default();
        let last_members = last.members;
        self.elapsed = nodes.updates.saturating_sub(last.updates);
        self.decision = Decision {
            members,
            updates: nodes.updates,
            adjustment: None,
            mean: None,
            gap: None,
            ..last
        };
        if last_members != members {
            self.decision.ending = None;
        }
        let mean = nodes.params.iter().map(|sum| (sum / f64::from(members.count)) as f32);
        let mean = Params::copy_of(&mean.collect::<Vec<_>>());
        if nodes.void || !problem.model.admits(&mean) || self.decision.ending.is_some() {
            return Step::Decide;
        }
        nodes.params = Vec::new();
        let query = Query::Rows { mean: mean.clone(), silent: nodes.silent.clone() };
        self.stage = Stage::Rows { nodes: nodes.into(), mean, last_members };
        Step::Ask(query)
    }

    /// Whether everybody is there, or has been waited for.
    fn may_end(&self, problem: &Problem) -> bool {
        self.decision.missing.values().all(|&waited| waited >= settings(problem).patience)
    }

    /// The updates that the whole network would have made at the members' pace.
    fn age(&self, problem: &Problem) -> u64 {
        let share = f64::from(self.decision.members.count) / problem.nodes as f64;
        (self.decision.updates as f64 / share.min(1.0)) as u64
    }

    fn take_reading(&mut self, reading: Reading, problem: &Problem) -> Step {
        let (age, training) = (self.age(problem), &problem.settings.training);
        let ends = training.until_converged()
            && self.may_end(problem)
            && self.decision.updates >= settings(problem).least_updates;
        let overdue =
            training.until_converged() && age / NEAR_FACTOR > settings(problem).most_updates;
        let Decision { findings, tuner, members, gap, .. } = &mut self.decision;
        if findings.members != *members {
            *findings = Findings { members: *members, ..Findings::default() };
            *tuner = Default::default();
        }
        let fall = tuner.objectives.map(|(last, _)| last - reading.objective);
        findings.take_in(&reading, age, problem);
        *gap = findings.gap(reading.objective, problem);
        if !ends {
            return if overdue {
                self.give_up_or_steer(&reading, problem)
            } else {
                self.steer(&reading, problem)
            };
        }

        let within =
            |bound: f64| relative_gap(problem, reading.objective, bound) <= training.tolerance;
        let seems_done =
            findings.lower_bound.is_some_and(within) || problem.hooks.loss.is_none() && within(0.0);
        let unmoved = fall.is_some_and(|fall| {
            relative_gap(problem, reading.objective + fall.abs(), reading.objective)
                < settings(problem).settled * training.tolerance
        });
        // The hinge's own gradient tells a search nothing, so there the remembered slopes must do.
        let searchable = !problem.model.is_hinge() || problem.hooks.loss.is_some();
        let promising = unmoved && searchable || reading.likely_bound.is_some_and(within);
        let worth_a_search =
            promising && age >= findings.next_search && findings.upper_bound.is_none_or(within);
        let agreed = within(reading.objective - reading.disagreement);
        if problem.model.config.inference {
            let near =
                seems_done || fall.is_some_and(|fall| within(reading.objective - fall.abs()));
            return if near {
                self.begin_newton(&reading, problem)
            } else {
                self.give_up_or_steer(&reading, problem)
            };
        }
        if !(problem.model.is_linear() && agreed && (seems_done || worth_a_search)) {
            return self.give_up_or_steer(&reading, problem);
        }
        let mean = match problem.preconditioned {
            Some(_) => {
                problem.step_model().without_idle_weights(&reading.mean, &reading.tangent.gradient)
            }
            None => reading.mean.clone(),
        };
        let rows = age as f64 * (1.0 - problem.average_probability) * training.batch_size as f64;
        let passes = SEARCH_SHARE * rows / problem.data.train_rows().unwrap_or(1) as f64;
        let certificate = Certificate::new(
            problem.plain(&mean),
            findings.lower_bound,
            passes as usize,
            training.tolerance,
            problem,
        );
        self.ask_exact(reading, certificate)
    }

    fn ask_exact(&mut self, reading: Reading, certificate: Certificate) -> Step {
        let query = Query::Exact(certificate.trial().into());
        self.stage = Stage::Exact(reading.into(), certificate.into());
        Step::Ask(query)
    }

    fn take_exact(
        &mut self,
        reading: Reading,
        mut certificate: Certificate,
        sums: Sums,
        problem: &Problem,
    ) -> Step {
        if sums.void {
            return Step::Decide;
        }
        let Some(finding) = certificate.advance(sums.tangent, problem) else {
            return self.ask_exact(reading, certificate);
        };
        let (age, tolerance) = (self.age(problem), problem.settings.training.tolerance);
        let findings = &mut self.decision.findings;
        findings.lower_bound = certificate.lower_bound();
        findings.upper_bound =
            Some(certificate.lowest().min(findings.upper_bound.unwrap_or(f64::MAX)));
        findings.next_search = age + age / 2;
        let mut gap = certificate.gap(problem);
        let likely = reading
            .likely_bound
            .and_then(|bound| certificate.gap_above(bound.min(certificate.lowest()), problem));
        let whitened =
            problem.preconditioned.as_ref().is_some_and(|view| view.preconditioner.whitens());
        let reason = match finding {
            Finding::Within => Reason::Converged,
            Finding::Rounding(features) => Reason::Rounding(features),
            // Only whitened rows have no long, flat way down that a search could miss.
            Finding::Open if whitened && likely.is_some_and(|gap| gap <= tolerance) => {
                gap = likely;
                Reason::Converged
            }
            Finding::Open
                if likely.is_some_and(|gap| gap <= tolerance) && !problem.model.is_penalized() =>
            {
                Reason::Unproven
            }
            Finding::Open | Finding::Beyond(_) => return self.give_up_or_steer(&reading, problem),
        };
        self.decision.gap = gap;
        self.decision.ending = Some(Ending { reason, model: certificate.model, gap, fit: None });
        Step::Decide
    }

    fn begin_newton(&mut self, reading: &Reading, problem: &Problem) -> Step {
        let best = self.decision.findings.best.as_ref().map_or(&reading.mean, |best| &best.1);
        self.ask_information(Newton::new(&problem.model, &problem.plain(best), &problem.schema))
    }

    fn ask_information(&mut self, newton: Newton) -> Step {
        let query = Query::Information(newton.trial.clone());
        self.stage = Stage::Newton(newton);
        Step::Ask(query)
    }

    fn take_information(&mut self, mut newton: Newton, sums: &Sums, problem: &Problem) -> Step {
        if sums.void {
            return Step::Decide;
        }
        let Some(fit) = newton.advance(&sums.information, &problem.model, &problem.schema) else {
            return self.ask_information(newton);
        };
        let reason = match &fit {
            None => Reason::Stalled { nodes_disagree: false },
            Some(fit) if fit.terms.iter().any(|term| term.estimate == Estimate::Separated) => {
                Reason::Separable
            }
            Some(_) => Reason::Converged,
        };

        let model = Some(newton.params(&problem.model)).filter(|model| problem.model.admits(model));
        self.decision.ending = Some(Ending {
            reason,
            model: model.unwrap_or_else(|| Params::zeros(problem.model.len())),
            gap: None,
            fit,
        });
        Step::Decide
    }

    fn give_up_or_steer(&mut self, reading: &Reading, problem: &Problem) -> Step {
        let (model, age, checks) = (&problem.model, self.age(problem), settings(problem));
        let (findings, tolerance) = (&self.decision.findings, problem.settings.training.tolerance);
        let classifies = problem.data.task != Task::Regression && problem.hooks.loss.is_none();
        let separated = reading.tangent.wrong == 0.0 && reading.objective < SEPARATED;
        let last_headway = findings.headway.map_or(0, |headway| headway.updates);
        let patience = (STALL_FACTOR * last_headway).max(STALL_INTERVALS * checks.interval);
        let near = self.decision.gap.is_some_and(|gap| gap <= NEAR * tolerance);
        let most = checks.most_updates.saturating_mul(if near { NEAR_FACTOR } else { 1 });
        let reason = if !model.is_linear() && reading.nodes.tuning.step_scale <= SMALLEST_MLP_STEP {
            Reason::Plateau
        } else if model.is_linear() && classifies && !model.is_penalized() && separated {
            Reason::Separable
        } else if age.saturating_sub(last_headway) > patience || age > most {
            let apart =
                relative_gap(problem, reading.objective, reading.objective - reading.disagreement);
            Reason::Stalled { nodes_disagree: apart > tolerance }
        } else {
            return self.steer(reading, problem);
        };
        if model.config.inference {
            return self.begin_newton(reading, problem);
        }
        let (objective, best) =
            findings.best.clone().unwrap_or((reading.objective, reading.mean.clone()));
        let gap = findings.gap(objective, problem);
        self.decision.ending = Some(Ending { reason, model: problem.plain(&best), gap, fit: None });
        Step::Decide
    }

    fn steer(&mut self, reading: &Reading, problem: &Problem) -> Step {
        let decision = &mut self.decision;
        log::debug!(
            "check at {}: objective {:.8e}, slope {:.2e}, gap {:?}, disagreement {:.1e}, step scale {}",
            decision.updates,
            reading.objective,
            reading.slope,
            decision.gap,
            reading.disagreement / reading.objective,
            reading.nodes.tuning.step_scale
        );
        decision.mean = problem.averages_by_waves().then(|| reading.mean_value());
        decision.adjustment = decision.tuner.adjust(problem, reading, self.elapsed).map(Into::into);
        Step::Decide
    }

    /// The verdict of the round whose last wave this is.
    pub fn into_decision(self, wave: WaveId, successor: NodeId, problem: &Problem) -> Decision {
        // A node that is waited for must not be taken for gone because it was down at two rare checks.
        let may_thin_out = self.may_end(problem) && !problem.averages_by_waves();
        let spacing = if may_thin_out { self.age(problem) / SHARE_APART } else { 0 };
        let next_after = spacing.max(settings(problem).interval);
        let epoch = u64::from(wave.number) << 32 | u64::from(wave.starter);
        let mut decision = Decision { epoch, successor, next_after, ..self.decision };
        decision.leaders.insert(wave.starter);
        if let Some(adjustment) = &mut decision.adjustment
            && let Some(tuning) = &mut std::sync::Arc::make_mut(adjustment).tuning
        {
            std::sync::Arc::make_mut(tuning).epoch = epoch;
        }
        decision
    }
}

impl Findings {
    fn take_in(&mut self, reading: &Reading, updates: u64, problem: &Problem) {
        let Reading { objective, slope, .. } = *reading;
        let tolerance = problem.settings.training.tolerance * objective.abs();
        if !objective.is_finite() {
            return;
        }
        if self.best.as_ref().is_none_or(|best| objective < best.0) {
            self.best = Some((objective, reading.mean.clone()));
        }
        let before = *self.headway.get_or_insert(Headway { updates, objective, slope });
        if before.objective - objective > HEADWAY * tolerance || slope < before.slope / 2.0 {
            self.headway = Some(Headway {
                updates,
                objective: objective.min(before.objective),
                slope: slope.min(before.slope),
            });
        }
        // A bound that this objective is clearly below took the biases to be nearer than they were.
        self.lower_bound.take_if(|bound| *bound - objective > tolerance / 10.0);
        self.lower_bound = self.lower_bound.into_iter().chain(reading.lower_bound).reduce(f64::max);
    }

    fn gap(&self, objective: f64, problem: &Problem) -> Option<f64> {
        let gap = relative_gap(problem, objective, self.lower_bound?);
        (objective.is_finite() && gap < 1e6).then_some(gap)
    }
}
