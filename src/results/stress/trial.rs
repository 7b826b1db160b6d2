//! One stress run, audited while it goes on.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use crate::node::{Entry, JOURNAL_QUEUE, Report};
use crate::results::trace::Guarantee::{Conservation, Progress};
use crate::results::trace::{Audit, Ending, Violation};
use crate::runtime::launch::{Listener, Plan};
use crate::runtime::scenario::Scenario;
use crate::{Builder, Config, Network, Outcome, Result};

/// A run is taken to hang when no update begins for this long.
const HANG: Duration = Duration::from_secs(20);
const GLANCE: Duration = Duration::from_millis(100);

/// A node is starved if others lead this many averages each while it leads none. The chance that it
/// does not even wake for one in that time is under 1e-30, backlog and clock window allowed for.
const STARVED_AFTER: f64 = 100.0;

/// What one run showed.
pub(super) struct Trial {
    pub config: Config,
    /// Absent when the run hung.
    pub outcome: Option<Outcome>,
    pub violations: u64,
    /// The first violation of each guarantee.
    pub firsts: Vec<Violation>,
    pub late_commits: u64,
}

/// Its receiver must keep reading until it is disconnected.
impl Listener for Sender<Entry> {
    fn start(&mut self, _: &Plan, _: &Scenario, _: bool) -> Result<Sender<Entry>> {
        Ok(self.clone())
    }
}

/// `None` if `halted` cut the run short.
pub(super) fn run(config: Config, halted: &AtomicBool) -> Result<Option<Trial>> {
    let (sink, entries) = crossbeam_channel::bounded(JOURNAL_QUEUE);
    let network = Builder::from_config(config).listener(sink).start()?;
    let config = network.config().clone();
    let mut trial =
        Trial { config, outcome: None, violations: 0, firsts: Vec::new(), late_commits: 0 };
    let mut audit = Audit::new(network.scenario());
    // Private steps cannot be taken again, since each is counted and has noise of its own.
    audit.redo.take_if(|_| trial.config.privacy.is_some());
    audit.redo.iter_mut().for_each(|redo| redo.keep_balance());

    let reports = match trial.follow(&network, entries, &mut audit, halted) {
        _ if halted.load(Ordering::Relaxed) => return Ok(None),
        Ok(reports) => reports,
        Err(hang) => {
            trial.note(Err(hang));
            return Ok(Some(trial));
        }
    };
    let outcome = network.wait().blocking()?;
    trial.note(audit.close(&reports.iter().map(Ending::from).collect::<Vec<_>>()));
    trial.note(audit.checker.require_all_closed());
    trial.note(conservation(&audit, &reports, &trial.config));
    trial.note(progress(&audit, &reports, &outcome));
    trial.late_commits = audit.checker.totals().late_commits;
    Ok(Some(Trial { outcome: Some(outcome), ..trial }))
}

impl Trial {
    /// Audits updates as they come, and returns the nodes' last reports.
    fn follow(
        &mut self,
        network: &Network,
        entries: Receiver<Entry>,
        audit: &mut Audit,
        halted: &AtomicBool,
    ) -> Result<Vec<Report>, Violation> {
        let (mut number, mut moved) = (0u64, (0, Instant::now()));
        while !halted.load(Ordering::Relaxed) {
            match entries.recv_timeout(GLANCE) {
                Ok(Entry::Updates(journal)) => journal.iter().for_each(|update| {
                    number += 1;
                    let place = format_args!("update {number}");
                    self.note(audit.take(update).map_err(|violation| violation.at(place)));
                }),
                Ok(Entry::End(reports)) => return Ok(reports),
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) if network.progress().0 != moved.0 => {
                    moved = (network.progress().0, Instant::now());
                }
                Err(RecvTimeoutError::Timeout) if moved.1.elapsed() > HANG => {
                    let cause = format_args!("no update has begun for {HANG:?}");
                    return Err(Progress.broken(cause).at(format_args!("update {}", moved.0)));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
        Ok(Vec::new())
    }

    fn note(&mut self, verdict: Result<(), Violation>) {
        let Err(violation) = verdict else { return };
        self.violations += 1;
        if self.firsts.iter().all(|first| first.guarantee != violation.guarantee) {
            self.firsts.push(violation);
        }
    }
}

/// Compares the sum of the parameters that the nodes ended with to what steps, joins, leaves and
/// lost commits account for. Averages must account for nothing.
fn conservation(audit: &Audit, reports: &[Report], config: &Config) -> Result<(), Violation> {
    let totals = audit.checker.totals();
    let only_averages = totals.gradient_steps + totals.lapses == 0 && !config.membership.any();
    let balance = audit.redo.as_ref().and_then(|redo| redo.balance.as_ref());
    let known = audit.redoing || only_averages;
    let Some(mut balance) = balance.filter(|_| known).cloned() else { return Ok(()) };
    reports.iter().for_each(|report| balance.add(-1.0, &report.params));
    let drifts = balance.sum.iter().map(|sum| sum.abs()).zip(0..);
    let (drift, at) = drifts.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    // Each average rounds a sum of up to all nodes, for as many nodes, and the errors add up at random.
    let spread = ((reports.len() as f64).powi(3) * (totals.averages + 1) as f64).sqrt();
    // Once tracking has converged, every average rounds the same values in the same way.
    let tracks = config.training.algorithm.properties().tracks;
    let repeated = if tracks { (reports.len() as u64 * totals.averages) as f64 / 2.0 } else { 0.0 };
    let rounding = f64::from(f32::EPSILON) * balance.scale * (2.0 * spread + repeated);
    if drift <= rounding {
        return Ok(());
    }
    let tracker = tracks && at >= balance.sum.len() / 2;
    let what = if tracker { "the trackers" } else { "a parameter" };
    Err(Conservation.broken(format_args!(
        "averages moved the sum of {what} by {drift:.2e}, and rounding explains {rounding:.1e}"
    )))
}

/// Without faults or changes, no node may ever wait long for its turn. With them, a node that was
/// spared, and has a neighbor that was, must have had a turn.
fn progress(audit: &Audit, reports: &[Report], outcome: &Outcome) -> Result<(), Violation> {
    let config = outcome.config();
    let faults = &config.faults;
    // Averages that queued up behind a fault can use the rest of a run before a newcomer first wakes.
    let joins = config.membership.changes.iter().filter(|_| faults.any());
    let struck: HashSet<_> = (reports.iter().filter(|report| report.counts.crashes > 0))
        .map(|report| report.id)
        .chain(faults.liars.iter().map(|liar| liar.node))
        .chain(faults.slow.iter().map(|slow| slow.node))
        .chain(faults.partitions.iter().flat_map(|cut| cut.nodes.iter().copied()))
        .chain(joins.flat_map(|change| change.join.iter().copied()))
        .collect();
    let spared = |node: &u32| !struck.contains(node);
    let undisturbed = !faults.any() && !config.defense.is_on() && !config.membership.any();
    let starved = reports.iter().find(|report| {
        let turn = reports.len() as f64 * config.wake.mean() / config.wake.of(report.id);
        (undisturbed || report.counts.averages == 0)
            && spared(&report.id)
            && outcome.0.graph.neighbors(report.id).iter().any(spared)
            && audit.checker.longest_wait(report.id) as f64 > STARVED_AFTER * turn
    });
    starved.map_or(Ok(()), |Report { id, .. }| {
        let wait = audit.checker.longest_wait(*id);
        Err(Progress.broken(format_args!("node {id} led no average while others led {wait}")))
    })
}
