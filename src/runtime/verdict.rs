//! What is said of the model that a run ends with. Where the nodes ended the run, this puts their
//! verdict into words. Otherwise it reads the rows once the nodes are at rest, and tells them nothing.

use std::sync::Arc;

use meshgrad_base::names::some_of;
use meshgrad_base::notation::{count, figure};
use meshgrad_learning::{Params, Tangent};

use super::metrics::{Gathered, NodeMetrics, Snapshot, StopReason};
use super::scenario::Scenario;
use crate::node::{
    Certificate, Decision, Finding, Reason, disagreement, exact_tangent, relative_gap,
};

/// A run with a budget gets a warning if it is sure to be this many tolerances from its optimum.
const FAR: f64 = 10.0;

const NO_MAXIMUM: &str =
    "there are no standard errors, since the run did not reach the maximum of the likelihood";

/// Sums the loss at a point over the rows of every process.
pub(crate) type Sum<'a> = &'a dyn Fn(&[f64]) -> Tangent;

#[derive(Default)]
struct Verdict {
    converged: Option<bool>,
    gap: Option<f64>,
    warnings: Vec<String>,
}

impl Gathered {
    /// The latest verdict in the largest part of the network, as far as these nodes know.
    pub fn decision(&self) -> Option<&Decision> {
        let up = self.reports.iter().filter(|report| !report.down);
        let decisions = up.filter_map(|report| report.decision.as_deref());
        decisions.max_by_key(|decision| (decision.members.count, decision.epoch))
    }

    /// The same, if every node that is up has been told that the run is over.
    fn last_decision(&self) -> Option<&Decision> {
        let mut up = self.reports.iter().filter(|report| !report.down);
        let over = up.all(|report| report.decision.as_ref().is_some_and(|it| it.ending.is_some()));
        self.decision().filter(|_| over)
    }

    /// The model that the nodes ended the run with, if they did.
    pub fn result(&self) -> Option<Params> {
        Some(self.last_decision()?.ending.as_ref()?.model.clone())
    }

    pub fn stop_reason(&self) -> Option<StopReason> {
        let ending = self.last_decision()?.ending.as_ref()?;
        Some(if ending.reason.is_success() { StopReason::Converged } else { StopReason::Stalled })
    }

    /// The loss on the rows of these nodes, but for those that are down for good.
    pub fn exact_tangent(&self, point: &[f64], scenario: &Scenario) -> Tangent {
        let crashes = &scenario.config.faults.crashes;
        let mut sum = Tangent::default();
        for report in &self.reports {
            let lost = crashes.iter().any(|crash| crash.node == report.id && crash.lasts.is_none());
            if !(report.down && lost) {
                sum.add(&exact_tangent(report.id, point, scenario));
            }
        }
        sum
    }
}

/// Adds the verdict on `model` to the last snapshot.
pub(crate) fn apply(
    snapshot: &mut Snapshot,
    model: &Params,
    own: &Gathered,
    sum: Sum,
    scenario: &Scenario,
) {
    let mut verdict = match own.last_decision() {
        Some(decision) => put_into_words(decision, scenario),
        None => judge(model, &snapshot.nodes, own.decision(), sum, scenario),
    };
    snapshot.metrics.optimality_gap = verdict.gap;
    let assessment = Arc::make_mut(&mut snapshot.assessment);
    match own.last_decision().and_then(|decision| decision.ending.as_ref()?.fit.as_ref()) {
        Some(fit) => {
            let (table, warnings) = super::inference::table(fit, scenario);
            assessment.inference = Some(table);
            verdict.warnings.extend(warnings);
        }
        None if scenario.config.model.inference => verdict.warnings.push(NO_MAXIMUM.into()),
        None => {}
    }
    assessment.converged = verdict.converged;
    assessment.warnings.splice(..0, verdict.warnings);
    if let Some(decision) = own.decision() {
        assessment.waves = decision.waves;
        assessment.wave_leaders = decision.leaders.len();
    }
    assessment.summed = own.last_decision().map(|decision| decision.members.count as usize);
}

fn put_into_words(decision: &Decision, scenario: &Scenario) -> Verdict {
    let Some(ending) = &decision.ending else { return Verdict::default() };
    let (converged, warning) = match &ending.reason {
        Reason::Converged => (Some(true), None),
        Reason::Plateau => (None, None),
        Reason::Unproven => (None, Some("a search found no better model, but without a penalty nothing proves that there is none; set `model.l2` to get a proof".into())),
        Reason::Rounding(features) => (Some(false), Some(beyond_rounding(features, scenario))),
        Reason::Separable if ending.fit.is_some() => (Some(false), None),
        Reason::Separable => (
            Some(false),
            Some("the run cannot converge: the classes are separable, so without a penalty the weights grow for ever; set `model.l2`".into()),
        ),
        Reason::Stalled { nodes_disagree } => (Some(false), Some(stalled(scenario, *nodes_disagree, decision.updates, ending.gap))),
    };
    let mut warnings = Vec::from_iter(warning);
    if !decision.missing.is_empty() {
        let known =
            decision.missing.keys().filter(|&&node| (node as usize) < scenario.graph.nodes());
        warnings.push(format!(
            "the model is of the rows of {} nodes, since these did not answer: {}",
            decision.members.count,
            some_of(known.map(|&node| scenario.graph.name(node)))
        ));
    }
    Verdict { converged, gap: ending.gap, warnings }
}

fn beyond_rounding(features: &[usize], scenario: &Scenario) -> String {
    let lead = "the run cannot be shown to converge, since it trains in 32-bit floats";
    if features.is_empty() {
        return format!(
            "{lead}: the target is too far from zero for its precision; subtract a round number from it"
        );
    }
    let names = scenario.schema.feature_names().unwrap_or_default();
    let name = |&at: &usize| {
        let at =
            scenario.subset.as_ref().and_then(|of| of.kept.get(at)).map_or(at, |&at| at as usize);
        names.get(at).map_or_else(|| format!("feature {at}"), |name| format!("`{name}`"))
    };
    format!(
        "{lead}: the model rests on a tiny difference between {}; replace one of them by that difference",
        some_of(features.iter().map(name))
    )
}

/// Why a run was given up, and what to change.
fn stalled(scenario: &Scenario, nodes_disagree: bool, updates: u64, gap: Option<f64>) -> String {
    let remedy = if !scenario.model.is_linear() {
        "give `training.updates` a larger count"
    } else if !scenario.remembers_slopes() {
        "set `training.algorithm` to \"auto\""
    } else if nodes_disagree {
        "its nodes still disagree, so give them a better connected graph, or use fewer"
    } else {
        "raise `model.l2` or `training.tolerance`, or give `training.updates` a larger count"
    };
    let bound = gap.map_or_else(String::new, |gap| {
        format!(", and may be up to {}% above its optimum", figure(100.0 * gap, 2))
    });
    format!("the run did not converge in {} updates{bound}; {remedy}", count(updates))
}

/// Judges a run that a budget or a request has ended.
fn judge(
    model: &Params,
    nodes: &[NodeMetrics],
    decision: Option<&Decision>,
    sum: Sum,
    scenario: &Scenario,
) -> Verdict {
    let training = &scenario.config.training;
    let stored = nodes.iter().all(|node| {
        scenario.data.node_rows.get(node.node as usize).map_or(0, |&rows| rows.into()) >= node.rows
    });
    // A run that only averages is not after an optimum.
    let trains = scenario.data.train_rows() > Some(0) && scenario.average_probability < 1.0;
    let hidden = scenario.hooks.sampler.is_some() || scenario.config.distrusts_peers();
    if !(stored && trains && scenario.model.is_linear()) || hidden {
        return Verdict::default();
    }
    let distances: Vec<_> = nodes.iter().filter_map(|node| node.distance).collect();
    let of_all = decision
        .map(|decision| &decision.findings)
        .filter(|findings| findings.members.count as usize == distances.len());
    let far = FAR * training.tolerance;
    let mut certificate = Certificate::new(
        model.clone(),
        of_all.and_then(|findings| findings.lower_bound),
        0,
        2.0 * far,
        scenario,
    );
    let finding = loop {
        if let Some(finding) = certificate.advance(sum(certificate.trial()), scenario) {
            break finding;
        }
    };
    let spread =
        distances.iter().map(|distance| distance * distance).sum::<f64>() / distances.len() as f64;
    let apart = relative_gap(
        scenario,
        certificate.lowest() + disagreement(scenario, spread),
        certificate.lowest(),
    );
    let remedy = match (training.until_converged(), scenario.remembers_slopes()) {
        (true, _) => "resume it to go on",
        (false, true) => "set `training.updates` to \"auto\"",
        (false, false) => "set `training.algorithm` and `training.updates` to \"auto\"",
    };
    let (converged, warning) = match finding {
        Finding::Within => (Some(apart <= training.tolerance), None),
        Finding::Beyond(gap) if gap > far => {
            let gap = figure(100.0 * gap.min(1e4), 2);
            (
                Some(false),
                Some(format!(
                    "the run has not converged: its objective is at least {gap}% above the optimum; {remedy}"
                )),
            )
        }
        Finding::Beyond(_) => (Some(false), None),
        Finding::Rounding(features) => (Some(false), Some(beyond_rounding(&features, scenario))),
        Finding::Open => (None, None),
    };
    Verdict { converged, gap: certificate.gap(scenario), warnings: Vec::from_iter(warning) }
}
