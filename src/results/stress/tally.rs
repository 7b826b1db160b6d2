//! Adds up what the runs of a stress test showed.

use serde::Serialize;

use super::trial::Trial;
use crate::engine::Delivery;
use crate::node::WaitHistogram;
use crate::{NodeState, Outcome, Violation};

/// The result of a stress test: what `stress --json` prints.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct StressReport {
    /// Runs that were done and checked.
    pub runs: u64,
    /// Checks that failed.
    pub violations: u64,
    /// The first violation of each guarantee, in each run that had any.
    pub findings: Vec<Finding>,
    /// The numbers of threads that runs had, ascending.
    pub threads: Vec<usize>,
    /// Gradient steps plus averages.
    pub updates: u64,
    /// Completed gradient steps.
    pub gradient_steps: u64,
    /// Completed averages.
    pub averages: u64,
    /// Lock requests and gradient steps that found a lock taken.
    pub conflicts: u64,
    /// Messages between nodes.
    pub messages: u64,
    /// Their size in the wire format.
    pub bytes: u64,
    /// Injected crashes.
    pub crashes: u64,
    /// Grants taken back after a crash or a lease's end.
    pub lapses: u64,
    /// Commits that reached a node after it had taken its grant back.
    pub late_commits: u64,
    /// Runs in which nodes or edges came or went.
    pub runs_with_changes: u64,
    /// Runs with `runtime.delivery = "mailbox"`.
    pub runs_on_mailbox: u64,
    /// Training time, summed over the runs.
    pub seconds: f64,
    /// Updates over that time, with the checks running alongside.
    pub updates_per_second: Option<f64>,
    /// Conflicts an update.
    pub conflict_rate: Option<f64>,
    /// Messages an average.
    pub messages_per_average: Option<f64>,
    /// The median time from the start of an average to its commit, in seconds.
    pub lock_wait_p50: Option<f64>,
    /// The 99th percentile of that time.
    pub lock_wait_p99: Option<f64>,
    /// The longest such time.
    pub lock_wait_max: Option<f64>,
    /// Jain's index of the averages that each node led, in the least fair run: 1 for equal
    /// shares, and 1/N if one node leads them all.
    pub fairness: Option<f64>,
}

/// A violation, and the run that had it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The run's seed. A test that starts from it draws the same settings.
    pub seed: u64,
    /// What went wrong.
    #[serde(flatten)]
    pub violation: Violation,
    /// The run's settings, as TOML.
    pub config: String,
}

#[derive(Default)]
pub(super) struct Tally {
    report: StressReport,
    waits: WaitHistogram,
}

impl Tally {
    pub fn runs(&self) -> u64 {
        self.report.runs
    }

    pub fn found_violation(&self) -> bool {
        self.report.violations > 0
    }

    pub fn add(&mut self, trial: Trial) {
        let (report, config) = (&mut self.report, &trial.config);
        report.runs += 1;
        report.violations += trial.violations;
        report.late_commits += trial.late_commits;
        report.runs_with_changes += u64::from(config.membership.any());
        report.runs_on_mailbox += u64::from(config.runtime.delivery == Delivery::Mailbox);
        let finding =
            |violation| Finding { seed: config.seed, violation, config: config.to_toml() };
        report.findings.extend(trial.firsts.into_iter().map(finding));

        let Some(outcome) = trial.outcome else { return };
        let metrics = &outcome.summary().metrics;
        report.threads.push(outcome.summary().threads);
        report.threads.sort_unstable();
        report.threads.dedup();
        report.updates += metrics.updates;
        report.gradient_steps += metrics.gradient_steps;
        report.averages += metrics.averages;
        report.conflicts += metrics.conflicts;
        report.messages += metrics.messages;
        report.bytes += metrics.bytes;
        report.crashes += metrics.crashes;
        report.lapses += metrics.lapses;
        report.seconds += metrics.seconds;
        report.fairness = report.fairness.into_iter().chain(fairness(&outcome)).reduce(f64::min);
        self.waits.merge(&outcome.0.waits);
    }

    pub fn report(mut self) -> StressReport {
        self.report.findings.sort_by_key(|finding| finding.seed);
        let Self { report, waits } = self;
        let ratio = |count: u64, to: f64| (to > 0.0).then(|| count as f64 / to);
        StressReport {
            updates_per_second: ratio(report.updates, report.seconds),
            conflict_rate: ratio(report.conflicts, report.updates as f64),
            messages_per_average: ratio(report.messages, report.averages as f64),
            lock_wait_p50: waits.quantile(0.5),
            lock_wait_p99: waits.quantile(0.99),
            lock_wait_max: waits.quantile(1.0),
            ..report
        }
    }
}

/// Over the nodes that were there from start to end, each count taken relative to its wake rate.
fn fairness(outcome: &Outcome) -> Option<f64> {
    let config = outcome.config();
    let joined = |node| config.membership.changes.iter().any(|change| change.join.contains(&node));
    let steady =
        outcome.nodes().iter().filter(|node| node.state == NodeState::Up && !joined(node.node));
    let shares: Vec<_> =
        steady.map(|node| node.averages as f64 / config.wake.of(node.node)).collect();
    let (sum, squares) = (shares.iter().sum::<f64>(), shares.iter().map(|x| x * x).sum::<f64>());
    (squares > 0.0).then(|| sum * sum / (shares.len() as f64 * squares))
}
