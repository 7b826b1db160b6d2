//! The report of a sweep: its cases side by side, with means and spread over the seeds.

use std::collections::BTreeSet;

use meshgrad_base::notation::{Unit, counted};

use super::measure::Measure;
use super::page::{Figure, Page};
use super::plot::{Axis, Chart, Series, Style, Svg};
use super::spread::{Spread, interpolate};
use crate::StopReason;
use crate::results::output::{Case, SweepFiles};

/// More lines than this in one plot cannot be told apart, so further ones get further plots.
const MOST_SERIES: usize = 8;

pub(crate) const BANDS: &str =
    "Lines are means over the seeds, and bands and whiskers span the least and the greatest.";

pub(super) fn page(sweep: &SweepFiles) -> Page {
    let done = sweep.runs().filter(|(_, run)| run.record.is_some()).count();
    let lead = format!(
        "{}, {} of {} done. Figures are the mean ± the standard deviation over the seeds.",
        counted(sweep.cases.len(), "case"),
        done,
        counted(sweep.runs().count(), "run")
    );
    let mut page = Page::new("Sweep report", &lead);
    page.warnings(&failures(sweep));
    let mut rows = comparison(sweep).into_iter();
    let header = rows.next().unwrap_or_default();
    page.table(&header.iter().map(String::as_str).collect::<Vec<_>>(), rows);

    let outcomes: Vec<_> = [error(sweep), Some(Measure::OBJECTIVE), Some(Measure::CONSENSUS)]
        .into_iter()
        .flatten()
        .collect();
    if let Some(key) = numeric_key(sweep) {
        page.section("At the end", BANDS);
        let costs = [Measure::NODE_ERROR, time(sweep), Measure::BYTES];
        page.figures(outcomes.iter().chain(&costs).flat_map(|&y| {
            let caption = format!("{} by {}", y.label, sweep.key_name(key));
            let series = marked(sweep, key, Style::Marked, &|case| ending(case, y));
            figures(&format!("final-{}", y.slug), &caption, &|| key_axis(sweep, key), y, series)
        }));
    }
    page.section("Progress", BANDS);
    let across = [Measure::UPDATES, time(sweep), Measure::BYTES];
    page.figures(outcomes.iter().flat_map(|&y| across.map(|x| (x, y))).flat_map(|(x, y)| {
        let (name, caption) = y.titles(x);
        figures(&name, &caption, &|| x.axis(), y, curve_series(sweep, x, y))
    }));
    page.section("Settings", "What every case starts from.");
    page.config(&sweep.config);
    page
}

/// A line for each run that failed.
pub(crate) fn failures(sweep: &SweepFiles) -> Vec<String> {
    let failed = sweep.runs().filter_map(|(case, run)| Some((case, run.seed, run.error.as_ref()?)));
    failed
        .map(|(case, seed, error)| format!("{}, seed {seed}: {error}", name(sweep, case)))
        .collect()
}

/// A header, and then a row for each case.
pub(crate) fn comparison(sweep: &SweepFiles) -> Vec<Vec<String>> {
    let others = [
        Measure::NODE_ERROR,
        Measure::OBJECTIVE,
        Measure::CONSENSUS,
        Measure::UPDATES,
        time(sweep),
        Measure::BYTES,
    ];
    let mut measures: Vec<_> = error(sweep).into_iter().chain(others).collect();
    measures.retain(|&measure| sweep.cases.iter().any(|case| ending(case, measure).is_some()));
    let hits = |case: &Case| {
        case.records().filter(|run| run.summary.stopped_by == StopReason::Target).count()
    };
    let aimed = sweep.cases.iter().any(|case| hits(case) > 0);

    let header = ["Case", "Runs"].into_iter().chain(aimed.then_some("At the target"));
    let header =
        header.chain(measures.iter().map(|measure| measure.label)).map(String::from).collect();
    let rows = sweep.cases.iter().map(|case| {
        let cells = measures.iter().map(|&measure| {
            ending(case, measure).map_or("–".into(), |spread| spread.show(measure.unit))
        });
        let counts = [case.records().count()].into_iter().chain(aimed.then(|| hits(case)));
        [name(sweep, case)]
            .into_iter()
            .chain(counts.map(|count| count.to_string()))
            .chain(cells)
            .collect()
    });
    [header].into_iter().chain(rows).collect()
}

/// A figure at the end of a case's runs.
pub(crate) fn ending(case: &Case, measure: Measure) -> Option<Spread> {
    Spread::of(case.records().filter_map(|run| measure.of(&run.summary.metrics)))
}

/// As many plots as it takes to show all `series`.
fn figures(
    name: &str,
    caption: &str,
    x: &dyn Fn() -> Axis,
    y: Measure,
    mut series: Vec<Series>,
) -> Vec<Option<Figure>> {
    let plots = series.len().div_ceil(MOST_SERIES);
    let mut figures = Vec::new();
    for plot in 1..=plots {
        let shown = series.drain(..series.len().div_ceil(plots + 1 - plot)).collect();
        let name = if plot == 1 { name.into() } else { format!("{name}-{plot}") };
        let caption =
            if plots == 1 { caption.into() } else { format!("{caption} ({plot} of {plots})") };
        figures.push(Figure::new(
            &name,
            &caption,
            Chart { x: x(), y: y.axis(), series: shown }.draw(),
        ));
    }
    figures
}

/// Each case's curve, as far as all its runs went.
pub(crate) fn curves(sweep: &SweepFiles, x: Measure, y: Measure) -> Option<Svg> {
    Chart { x: x.axis(), y: y.axis(), series: curve_series(sweep, x, y) }.draw()
}

/// A curve has a point where its sparsest run has a snapshot, so none is finer than what was measured.
fn curve_series(sweep: &SweepFiles, x: Measure, y: Measure) -> Vec<Series> {
    let mut series = Vec::new();
    for case in &sweep.cases {
        let runs: Vec<_> = case.records().map(|run| y.against(x, &run.history)).collect();
        let mut points = Vec::new();
        for &(at, _) in runs.iter().min_by_key(|run| run.len()).into_iter().flatten() {
            let heights: Option<Vec<_>> = runs.iter().map(|run| interpolate(run, at)).collect();
            points.extend(heights.and_then(Spread::of).map(|spread| spread.at(at)));
        }
        // A case that sends nothing has no curve against bytes.
        if points.iter().all(|point| point.x == 0.0) {
            points.clear();
        }
        series.push(
            Series::new(&sweep.label(case, None), Style::Curve, points).colored(color(sweep, case)),
        );
    }
    series
}

/// Where algorithms are compared, each has one color in all plots.
fn color(sweep: &SweepFiles, case: &Case) -> Option<usize> {
    let key = sweep.keys.iter().position(|key| key == "training.algorithm")?;
    let mut algorithms = Vec::new();
    for other in &sweep.cases {
        if !algorithms.contains(&&other.values[key]) {
            algorithms.push(&other.values[key]);
        }
    }
    algorithms.iter().position(|&name| *name == case.values[key]).filter(|_| algorithms.len() > 1)
}

/// A figure at the end, against the key at `key`.
pub(crate) fn finals(sweep: &SweepFiles, key: usize, y: Measure) -> Option<Svg> {
    let series = marked(sweep, key, Style::Marked, &|case| ending(case, y));
    Chart { x: key_axis(sweep, key), y: y.axis(), series }.draw()
}

/// A series for each group of cases that differ in `key` alone.
pub(crate) fn marked(
    sweep: &SweepFiles,
    key: usize,
    style: Style,
    height: &dyn Fn(&Case) -> Option<Spread>,
) -> Vec<Series> {
    let mut groups: Vec<(String, Vec<_>, &Case)> = Vec::new();
    for case in &sweep.cases {
        let label = sweep.label(case, Some(key));
        let at = groups.iter().position(|group| group.0 == label).unwrap_or(groups.len());
        groups.resize(groups.len().max(at + 1), (label, Vec::new(), case));
        groups[at].1.extend(number(case, key).zip(height(case)).map(|(x, spread)| spread.at(x)));
    }
    groups.iter_mut().for_each(|group| group.1.sort_by(|a, b| a.x.total_cmp(&b.x)));
    let label = |label| if style == Style::Bound { "" } else { label };
    groups
        .iter()
        .map(|(name, points, case)| {
            Series::new(label(name), style, points.clone()).colored(color(sweep, case))
        })
        .collect()
}

pub(crate) fn key_axis(sweep: &SweepFiles, key: usize) -> Axis {
    let values = || sweep.cases.iter().filter_map(|case| number(case, key));
    let wide =
        Spread::of(values()).is_some_and(|all| all.least > 0.0 && all.greatest > 30.0 * all.least);
    let name = sweep.key_name(key);
    let capitalized: String =
        name.chars().take(1).flat_map(char::to_uppercase).chain(name.chars().skip(1)).collect();
    Axis::new(&capitalized, Unit::Plain).log(wide).marked(values())
}

fn name(sweep: &SweepFiles, case: &Case) -> String {
    Some(sweep.label(case, None))
        .filter(|label| !label.is_empty())
        .unwrap_or("as configured".into())
}

fn number(case: &Case, key: usize) -> Option<f64> {
    case.values[key].parse().ok().filter(|value: &f64| value.is_finite())
}

/// The key that takes the most values, among those that take only numbers.
fn numeric_key(sweep: &SweepFiles) -> Option<usize> {
    let distinct = |key| {
        let values: Option<BTreeSet<_>> =
            sweep.cases.iter().map(|case| number(case, key).map(f64::to_bits)).collect();
        values.map_or(0, |values| values.len())
    };
    (0..sweep.keys.len()).filter(|&key| distinct(key) > 2).max_by_key(|&key| distinct(key))
}

fn error(sweep: &SweepFiles) -> Option<Measure> {
    Measure::error(sweep.cases.iter().flat_map(Case::records).map(|run| &run.summary.metrics))
}

/// The simulator's wall time says nothing about the network that it simulates.
fn time(sweep: &SweepFiles) -> Measure {
    let simulated = sweep.config.lines().any(|line| line == "engine = \"simulator\"");
    if simulated && !sweep.keys.iter().any(|key| key == "runtime.engine") {
        Measure::VIRTUAL_TIME
    } else {
        Measure::WALL_TIME
    }
}
