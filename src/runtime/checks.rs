//! Chooses how often the nodes check their progress, and how long they go on.

use std::time::Duration;

use meshgrad_graph::Graph;

use super::Transport;
use super::metrics::Cost;
use crate::Config;
use crate::node::{CheckSettings, Problem};

/// Checks come at least so many passes over the rows, updates and wakes of each node apart.
const PASSES_APART: f64 = 2.0;
const UPDATES_APART: f64 = 2000.0;
const WAKES_APART: f64 = 8.0;
/// Between sites, they come so many averages of each apart.
const SITE_AVERAGES_APART: f64 = 2.0;
/// See [`CheckSettings::settled`]. Sites try sooner, since a further check costs them as much as a try.
const SETTLED: f64 = 0.1;
const SETTLED_AT_SITES: f64 = 2.0;
/// A run is given up after about this much work, or so many intervals if those take longer.
const MOST_NANOS: f64 = 240e9;
const MOST_INTERVALS: u64 = 300;
/// Nodes that crash again and again are waited for through this many of their cycles.
const CRASH_CYCLES: u32 = 20;
/// How long it takes to hear a node again that is back, in slots.
const RETURN_SLOTS: u64 = 2000;

/// The updates between the checks of nodes that are not sites.
pub(super) fn interval(rows: usize, nodes: usize, batch: f64, averaging: f64) -> f64 {
    least_interval(rows, nodes, batch, averaging).max(UPDATES_APART)
}

fn least_interval(rows: usize, nodes: usize, batch: f64, averaging: f64) -> f64 {
    let rows_an_update = batch * (1.0 - averaging).max(0.1);
    (PASSES_APART * rows as f64 / rows_an_update).max(WAKES_APART * nodes as f64)
}

/// `None` for a run that needs no checks.
pub(super) fn choose(
    config: &Config,
    problem: &Problem,
    graph: &Graph,
    transport: Option<&dyn Transport>,
) -> Option<CheckSettings> {
    let (training, faults) = (&problem.settings.training, &config.faults);
    if !(training.until_converged() || problem.remembers_slopes()) {
        return None;
    }
    let (rows, batch) = (problem.data.train_rows()?, training.batch_size as f64);
    let averages =
        SITE_AVERAGES_APART * problem.nodes as f64 / problem.average_probability.max(0.01);
    // Between sites, updates are few and a check costs no more than some of them.
    let is_site = transport.is_some_and(|transport| transport.site().is_some());
    let interval = match is_site {
        true => {
            least_interval(rows, problem.nodes, batch, problem.average_probability).max(averages)
        }
        false => interval(rows, problem.nodes, batch, problem.average_probability),
    } as u64;

    // Nodes cannot tell a neighbor that will be back from one that is gone, so they wait as long as
    // the longest outage that the faults plan.
    let crashes = faults.crashes.iter().filter_map(|crash| crash.lasts);
    let mut outages: Vec<_> = crashes
        .chain(faults.partitions.iter().filter_map(|cut| cut.lasts))
        .map(|span| span.0)
        .collect();
    if faults.crash_fraction > 0.0 {
        outages.push((faults.uptime.0 + faults.downtime.0).saturating_mul(CRASH_CYCLES));
    }
    let ticks = |time: Duration| time.div_duration_f64(config.wake.slot_length()) as u64;
    let planned =
        outages.into_iter().max().map_or(0, |outage| ticks(outage).saturating_add(RETURN_SLOTS));
    let work = (MOST_NANOS / Cost::of(problem, graph).update()) as u64;
    Some(CheckSettings {
        interval,
        settled: if is_site { SETTLED_AT_SITES } else { SETTLED },
        least_updates: config
            .membership
            .changes
            .iter()
            .map(|change| change.at + 1)
            .max()
            .unwrap_or(0),
        most_updates: work.max(MOST_INTERVALS.saturating_mul(interval)),
        patience: match transport {
            // Sites that go on without another set up again among themselves.
            Some(_) if is_site => u64::MAX,
            Some(_) => planned.max(ticks(config.cluster.wait.0)),
            None => planned,
        },
    })
}
