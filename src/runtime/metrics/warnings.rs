//! What a user must be told about a final model, because its headline figure would hide it.

use meshgrad_base::names::some_of;
use meshgrad_base::notation::{count, figure};
use meshgrad_learning::Tally;
use meshgrad_learning::rows::Task;
use meshgrad_protocol::NodeId;

use super::counts::{Counts, Errors, FinalCounts};
use super::{NodeMetrics, NodeState};
use crate::runtime::scenario::Scenario;

/// Fewer rows than this say little about a model, and fewer than that about a site.
const LEAST_ROWS: f64 = 20.0;
const LEAST_SITE_ROWS: u64 = 10;
/// A lead over the baseline counts from this many standard errors on.
const STANDARD_ERRORS: f64 = 2.0;
/// A model whose mean recall is this share of the way from guessing to perfect has learned
/// something, even if it gives up accuracy for the rare classes.
const USEFUL_RECALL: f64 = 0.25;
/// Features that are pure noise explain less of the test rows' variance than this many rows hold,
/// and never need credit for more than `USEFUL_R2`.
const CHANCE_ROWS: f64 = 2.0;
const USEFUL_R2: f64 = 0.02;
/// A classifier fails a site if its error there exceeds that elsewhere by this much, and this
/// many times; a regression, if its mean absolute error is `FAILING_RESIDUALS` times as large.
const FAILING_MARGIN: f64 = 0.2;
const FAILING_FACTOR: f64 = 1.5;
const FAILING_RESIDUALS: f64 = 2.0;
/// The chance that one of a run's sites is blamed for bad luck.
const FALSE_ALARMS: f64 = 1e-3;
/// Skewed residuals have a mean that is within about this many times itself over the root of their
/// count.
const RESIDUAL_SCATTER: f64 = 4.0;

pub(super) fn all(
    scenario: &Scenario,
    counts: &FinalCounts,
    [train, test]: [Tally; 2],
    nodes: &[NodeMetrics],
) -> Vec<String> {
    let (judged, tally, rows) = if test.rows > 0.0 {
        (&counts.test, test, "test")
    } else {
        (&counts.train, train, "training")
    };
    let baseline = match scenario.data.task {
        _ if tally.rows < LEAST_ROWS => None,
        // A user's loss, such as a quantile's, need not aim at the mean.
        Task::Regression if scenario.hooks.loss.is_some() || scenario.model.is_custom() => None,
        Task::Regression => no_better_than_mean(tally, rows),
        Task::Classes(_) => no_better_than_commonest(scenario, judged, rows),
    };
    let baseline = match baseline {
        Some(warning) if scenario.config.peer.is_some() => Some(format!(
            "on this site's rows, {warning}; if sites differ, try `model.site_intercepts`"
        )),
        other => other,
    };
    let failed = match counts.test.nodes.is_empty() {
        true => failed_sites(scenario, &counts.train, "training"),
        false => failed_sites(scenario, &counts.test, "test"),
    };
    // A run that only averages random values, to study consensus, has no model to find fault with.
    let trained = scenario.start.is_some() || nodes.iter().any(|node| node.gradient_steps > 0);
    let faults = [baseline, never_predicted(scenario, counts), failed].into_iter();
    faults.filter(|_| trained).chain([lost_rows(scenario, nodes)]).flatten().collect()
}

fn no_better_than_mean(tally: Tally, rows: &str) -> Option<String> {
    let r2 = tally.r_squared().filter(|&r2| r2 < (CHANCE_ROWS / tally.rows).min(USEFUL_R2))?;
    let rmse = tally.rmse()?;
    Some(format!(
        "the model does no better than predicting the mean: its {rows} RMSE is {}, against {}; \
         check `data.target` and the features, or train longer",
        figure(rmse, 4),
        figure(rmse / (1.0 - r2).sqrt(), 4)
    ))
}

fn no_better_than_commonest(scenario: &Scenario, counts: &Counts, rows: &str) -> Option<String> {
    let names = scenario.schema.classes();
    let classes = counts.by_class(names.len());
    let present: Vec<_> =
        names.iter().zip(classes).filter(|(_, class)| class.actual > 0.0).collect();
    let (name, commonest) = present.iter().max_by(|a, b| a.1.actual.total_cmp(&b.1.actual))?;
    let total: f64 = present.iter().map(|(_, class)| class.actual).sum();
    let right: f64 = present.iter().map(|(_, class)| class.right).sum();
    let luck = (commonest.actual * (1.0 - commonest.actual / total)).sqrt();
    // Guessing gives recalls that add up to 1.
    let recalls: f64 = present.iter().map(|(_, class)| class.right / class.actual).sum();
    let useless = right - commonest.actual <= STANDARD_ERRORS * luck
        && recalls - 1.0 < USEFUL_RECALL * (present.len() - 1) as f64;
    useless.then(|| {
        format!(
            "the model does no better than always predicting the commonest class, `{name}`{}: its \
             {rows} error is {:.4}, against {:.4}; check `data.target` and the features{}",
            if right > commonest.actual { ", beyond chance" } else { "" },
            1.0 - right / total,
            1.0 - commonest.actual / total,
            weighting_advice(scenario),
        )
    })
}

/// Judged on the training rows too, since a few test rows may miss a rare class by chance.
fn never_predicted(scenario: &Scenario, counts: &FinalCounts) -> Option<String> {
    let names = scenario.schema.classes();
    let [train, test] = [&counts.train, &counts.test].map(|counts| counts.by_class(names.len()));
    let missed: Vec<_> = (names.iter().zip(train).zip(test))
        .filter(|((_, train), test)| train.predicted + test.predicted == 0.0)
        .map(|((name, train), test)| (name, (train.actual + test.actual) as u64))
        .filter(|&(_, rows)| rows > 0)
        .map(|(name, rows)| format!("`{name}` ({} of the rows)", count(rows)))
        .collect();
    (!missed.is_empty()).then(|| {
        format!(
            "the model never predicts the {} {}{}",
            if missed.len() == 1 { "class" } else { "classes" },
            some_of(missed),
            weighting_advice(scenario)
        )
    })
}

fn weighting_advice(scenario: &Scenario) -> &'static str {
    match scenario.config.model.class_weight {
        Some(_) => "",
        None => "; `model.class_weight = \"balanced\"` gives rare classes more weight",
    }
}

/// Only real sites are judged: a partition by label gives some nodes the hard classes on purpose.
fn failed_sites(scenario: &Scenario, counts: &Counts, rows: &str) -> Option<String> {
    let data = &scenario.data;
    data.sites.as_ref()?;
    let mut all = Errors::default();
    counts.nodes.values().for_each(|&own| all.add(own));
    let (mut failed, mut rest) = (Vec::new(), Errors::default());
    for (&node, &own) in &counts.nodes {
        let elsewhere = (all.absolute - own.absolute) / (all.rows - own.rows) as f64;
        let judged = own.rows.min(all.rows - own.rows) >= LEAST_SITE_ROWS;
        match judged && fails(data.task, own, elsewhere, counts.nodes.len()) {
            true => failed.push((node, own)),
            false => rest.add(own),
        }
    }
    failed.sort_by(|a, b| b.1.mean().total_cmp(&a.1.mean()));
    let describe = |(node, own): &(NodeId, Errors)| {
        let error = figure(own.figure(data.task), 3);
        format!("{} ({error} on {} rows)", data.site_name(*node), count(own.rows))
    };
    (!failed.is_empty()).then(|| {
        format!(
            "the model fails on the rows of {}, while its {rows} {} at the other sites is {}; \
             check the labels and units there",
            some_of(failed.iter().map(describe)),
            if data.task == Task::Regression { "RMSE" } else { "error" },
            figure(rest.figure(data.task), 3)
        )
    })
}

/// Whether one of `sites` sites is far worse than the mean error `elsewhere`, and not by chance.
fn fails(task: Task, own: Errors, elsewhere: f64, sites: usize) -> bool {
    let (error, rows) = (own.mean(), own.rows as f64);
    if task == Task::Regression {
        return error > elsewhere * FAILING_RESIDUALS * (1.0 + RESIDUAL_SCATTER / rows.sqrt());
    }
    // Chernoff's bound on so many wrong rows, were the site like the others.
    let term = |p: f64, q: f64| if p > 0.0 { p * (p / q).ln() } else { 0.0 };
    let divergence = term(error, elsewhere) + term(1.0 - error, 1.0 - elsewhere);
    error >= (elsewhere + FAILING_MARGIN).max(elsewhere * FAILING_FACTOR)
        && rows * divergence >= (sites as f64 / FALSE_ALARMS).ln()
}

/// A node that a passing crash has down at the end still counts: it trained until a moment ago.
fn lost_rows(scenario: &Scenario, nodes: &[NodeMetrics]) -> Option<String> {
    // A site sees its own node alone, and names the missing sites itself.
    if scenario.config.peer.is_some() {
        return None;
    }
    let (data, crashes) = (&scenario.data, &scenario.config.faults.crashes);
    let for_good = |node| crashes.iter().any(|crash| crash.node == node && crash.lasts.is_none());
    let fate = |node: NodeId| {
        let Ok(place) = nodes.binary_search_by_key(&node, |metrics| metrics.node) else {
            return Some("never took part");
        };
        match nodes[place].state {
            NodeState::Left => Some("left"),
            NodeState::Down if nodes[place].crashes == 0 || for_good(node) => Some("is down"),
            NodeState::Down | NodeState::Up => None,
        }
    };
    let lost: Vec<_> = ((0..).zip(&data.node_rows).filter(|&(_, &rows)| rows > 0))
        .filter_map(|(node, &rows)| Some((node, u64::from(rows), fate(node)?)))
        .collect();
    let all = data.train_rows().filter(|_| !lost.is_empty())?;
    Some(format!(
        "{} of the {} training rows no longer count, so the model fits the others only: {}",
        count(lost.iter().map(|&(_, rows, _)| rows).sum::<u64>()),
        count(all),
        some_of(lost.iter().map(|&(node, _, fate)| format!("{} {fate}", data.site_name(node))))
    ))
}
