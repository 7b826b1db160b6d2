//! The report of one run.

mod classes;
mod inference;
mod model;
mod nodes;

use meshgrad_base::notation::{Unit, bytes, count, counted, figure, seconds, short};

use super::measure::Measure;
use super::page::{Figure, Page, Tile};
use super::plot::{Axis, Chart, Series, Style};
use crate::results::output::RunFiles;
use crate::{StopReason, Summary};

/// Conflict rates are taken over this many stretches of a run; shorter ones show mostly noise.
const RATE_STRETCHES: usize = 50;

pub(super) fn page(run: &RunFiles) -> Page {
    let mut page = Page::new("Run report", &describe(run));
    page.tiles(headlines(&run.summary));
    page.warnings(&run.summary.warnings);
    inference::section(&mut page, run);
    model::section(&mut page, run);
    convergence(&mut page, run);
    progress(&mut page, run);
    nodes::section(&mut page, run);
    conflicts(&mut page, run);
    classes::section(&mut page, run);
    page.section("Settings", "With the defaults, and the values chosen from the data.");
    page.config(&run.config);
    page
}

/// What ended a run.
fn stop_cause(reason: StopReason) -> &'static str {
    match reason {
        StopReason::Updates => "update limit",
        StopReason::TimeLimit => "time limit",
        StopReason::Target => "target",
        StopReason::Requested => "request",
        StopReason::Converged => "convergence",
        StopReason::Stalled => "a lack of progress",
    }
}

fn describe(run: &RunFiles) -> String {
    let summary = &run.summary;
    let setting = |table, key| run.setting(table, key).unwrap_or("unknown");
    let graph = match summary.nodes {
        1 => String::new(),
        _ if !summary.sites.is_empty() => format!(" (the sites {})", summary.sites.join(", ")),
        _ => format!(" ({}, {})", setting("topology", "kind"), counted(summary.edges, "edge")),
    };
    format!(
        "{}{graph} trained the {} model on {} with {}, by the {} algorithm. Stopped by: {}.",
        counted(summary.nodes, "node"),
        setting("model", "kind"),
        summary.train_rows.map_or("fresh samples".into(), |rows| counted(rows, "row")),
        counted(summary.features, "feature"),
        setting("training", "algorithm"),
        stop_cause(summary.stopped_by),
    )
}

fn headlines(summary: &Summary) -> impl Iterator<Item = Tile> {
    let last = &summary.metrics;
    let remark = |label, value: Option<f64>| value.map(|value| format!("{label} {value:.4}"));
    let error = Measure::error([last].into_iter()).and_then(|error| {
        let remark = remark("nodes' own models", last.node_test_error)
            .or(remark("R²", last.test_r2))
            .unwrap_or("of the mean model".into());
        Some((error.label, figure(error.of(last)?, 4), remark))
    });
    let objective = last
        .objective
        .map(|objective| ("Objective", figure(objective, 5), "of the mean model".into()));
    let speed = summary.updates_per_second.filter(|&speed| speed > 0.0);
    let each = last.consensus_distance / summary.nodes.max(1) as f64;
    let [steps, averages, messages] =
        [last.gradient_steps, last.averages, last.messages].map(|count| short(count as f64));
    error.into_iter().chain(objective).chain([
        ("Consensus distance", short(last.consensus_distance), format!("{} a node", short(each))),
        ("Updates", count(last.updates), format!("{steps} steps, {averages} averages")),
        (
            "Wall time",
            seconds(last.seconds),
            speed.map_or_else(String::new, |speed| format!("{} updates a second", short(speed))),
        ),
        ("Traffic", bytes(last.bytes as f64), format!("{messages} messages")),
    ])
}

/// What the course of a run is plotted against.
fn across(run: &RunFiles) -> Vec<Measure> {
    let simulated = run.setting("runtime", "engine") == Some("simulator");
    let time = if simulated { Measure::VIRTUAL_TIME } else { Measure::WALL_TIME };
    let mut across = vec![Measure::UPDATES, time, Measure::BYTES];
    across.retain(|x| x.of(&run.summary.metrics).is_some_and(|end| end > 0.0));
    across
}

fn convergence(page: &mut Page, run: &RunFiles) {
    let (y, tolerance) = (Measure::GAP, run.number("training", "tolerance"));
    let gaps: Vec<_> = run.history.iter().filter_map(|row| y.of(row)).collect();
    let verdict = match run.summary.converged {
        Some(true) => "The run converged.",
        Some(false) => "The run did not converge.",
        None if gaps.is_empty() => return,
        None => "Whether the run converged could not be judged.",
    };
    let Some(&gap) = gaps.last() else {
        return page.section("Convergence", verdict);
    };
    let against = tolerance.map(|tolerance| format!(", and the tolerance is {}", short(tolerance)));
    page.section(
        "Convergence",
        &format!(
            "{verdict} The optimality gap bounds how far the objective is above its optimum, \
             relative to it. It was {} when last checked{}.",
            short(gap),
            against.unwrap_or_default()
        ),
    );
    page.figures(across(run).into_iter().filter(|_| gaps.len() > 1).map(|x| {
        let curve = y.against(x, &run.history);
        let ends = [curve.first()?.0, curve.last()?.0];
        let level =
            |level| Series::new("Tolerance", Style::Reference, ends.map(|at| (at, level)).into());
        let series =
            [Series::new("Gap", Style::Curve, curve)].into_iter().chain(tolerance.map(level));
        let (name, caption) = y.titles(x);
        Figure::new(
            &name,
            &caption,
            Chart { x: x.axis(), y: y.axis(), series: series.collect() }.draw(),
        )
    }));
}

fn progress(page: &mut Page, run: &RunFiles) {
    let last = &run.summary.metrics;
    if last.updates == 0 {
        return page.section("Progress", "The run made no update, so it has no curves.");
    }
    let across = across(run);
    let agreed = run.history.iter().all(|row| row.consensus_distance == 0.0);
    let consensus = match agreed {
        true => "The consensus distance was 0 throughout.",
        false => "The consensus distance is the sum of the nodes' distances from it.",
    };
    let sampled = match run.setting("snapshots", "every") {
        Some(_) => {
            " All but the last point of an error or objective are taken on a sample of the rows."
        }
        None => "",
    };
    page.section(
        "Progress",
        &format!("The mean model averages all nodes' models. {consensus}{sampled}"),
    );
    let error = Measure::error(run.history.iter());
    let measures = [error, Some(Measure::OBJECTIVE), (!agreed).then_some(Measure::CONSENSUS)];
    let curves = measures.into_iter().flatten().flat_map(|y| across.iter().map(move |&x| (x, y)));
    page.figures(curves.map(|(x, y)| {
        let line = |label, y: Measure| Series::new(label, Style::Curve, y.against(x, &run.history));
        let series = match y.label == Measure::TEST_ERROR.label && !agreed {
            true => vec![line("Mean model", y), line("Nodes' own models", Measure::NODE_ERROR)],
            false => vec![line("", y)],
        };
        let (name, caption) = y.titles(x);
        Figure::new(&name, &caption, Chart { x: x.axis(), y: y.axis(), series }.draw())
    }));
}

fn conflicts(page: &mut Page, run: &RunFiles) {
    let last = &run.summary.metrics;
    if last.messages == 0 {
        return;
    }
    page.section(
        "Conflicts",
        "A conflict is a lock request or a gradient step that found a lock taken, and waited. \
         A lock wait is the time from the start of an average to its commit.",
    );
    let rate = last.conflicts as f64 / last.updates.max(1) as f64;
    let wait = |label, wait: Option<f64>| wait.map(|wait| (label, seconds(wait), String::new()));
    let faults = format!("{} grants taken back", count(last.lapses));
    let tiles = [
        Some(("Conflicts", count(last.conflicts), format!("{} an update", short(rate)))),
        wait("Median lock wait", last.lock_wait_p50),
        wait("99th percentile", last.lock_wait_p99),
        wait("Longest lock wait", last.lock_wait_max),
        Some(("Crashes", count(last.crashes), faults)),
    ];
    page.tiles(tiles.into_iter().flatten());

    let x = Measure::UPDATES;
    let totals = Measure::CONFLICTS.against(x, &run.history);
    let stride = totals.len().div_ceil(RATE_STRETCHES).max(1);
    let totals: Vec<_> = totals.into_iter().step_by(stride).collect();
    let rates = totals.windows(2).filter(|pair| pair[1].0 > pair[0].0).map(|pair| {
        let [(from, before), (to, after)] = [pair[0], pair[1]];
        (to, (after - before) / (to - from))
    });
    let rates = Chart {
        x: x.axis(),
        y: Axis::new("Conflicts an update", Unit::Plain).zeroed(),
        series: vec![Series::new("", Style::Curve, rates.collect())],
    };
    let waits = [Measure::MEDIAN_WAIT, Measure::LONG_WAIT]
        .map(|wait| Series::new(wait.label, Style::Curve, wait.against(x, &run.history)));
    let y = Axis::new("Lock wait so far", Unit::Seconds).zeroed();
    let waits = Chart { x: x.axis(), y, series: waits.into() };
    page.figures([
        Figure::new("conflicts-by-updates", "Conflicts against updates", rates.draw()),
        Figure::new("lock-wait-by-updates", "Lock waits against updates", waits.draw()),
        nodes::histogram(run, nodes::CONFLICTS).filter(|_| last.conflicts > 0),
    ]);
}
