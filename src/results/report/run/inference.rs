//! The coefficients with their intervals, and the rows that they rest on.

use meshgrad_base::notation::{Unit, count, figure};

use crate::results::output::RunFiles;
use crate::results::report::page::{Figure, Page};
use crate::results::report::plot::{Axis, Interval, forest};
use crate::{Coefficient, Inference};

/// What fits with a legible label each.
const PLOTTED_TERMS: usize = 40;

pub(super) fn section(page: &mut Page, run: &RunFiles) {
    let Some(Inference { coefficients, deviance, aic, rows }) = &run.summary.inference else {
        return;
    };
    let ratio = match run.setting("model", "kind") {
        Some("logistic") => Some("Odds ratio"),
        Some("poisson") => Some("Rate ratio"),
        _ => None,
    };
    let aic = aic.map_or_else(String::new, |aic| format!(", and the AIC is {}", figure(aic, 6)));
    page.section(
        "Coefficients",
        &format!(
            "Each is for one unit of its column, and a level is compared with the first of its column. The deviance is {}{aic}.",
            figure(*deviance, 6)
        ),
    );
    let shown = |value: Option<f64>| value.map_or("–".into(), |value| figure(value, 4));
    let mut header = vec!["Term", "Estimate", "Standard error", "95% from", "to", "p"];
    header.extend(ratio);
    let cells = |row: &Coefficient| {
        let figures =
            [row.estimate, row.std_error, row.ci_low, row.ci_high, row.p_value, row.ratio];
        [row.term.clone()].into_iter().chain(figures.map(shown)).take(header.len()).collect()
    };
    page.table(&header, coefficients.iter().map(cells));

    let drawn = |value: Option<f64>| {
        Some(if ratio.is_some() { value?.exp() } else { value? }).filter(|value| value.is_normal())
    };
    let interval = |row: &Coefficient| {
        Some(Interval {
            label: row.term.clone(),
            estimate: drawn(row.estimate)?,
            low: drawn(row.ci_low)?,
            high: drawn(row.ci_high)?,
        })
    };
    let intervals: Vec<_> =
        coefficients.iter().skip(1).filter_map(interval).take(PLOTTED_TERMS).collect();
    let axis = Axis::new(ratio.unwrap_or("Estimate"), Unit::Exact).log(ratio.is_some());
    let svg = forest(&intervals, if ratio.is_some() { 1.0 } else { 0.0 }, &axis);
    page.figures([Figure::new("forest", "Estimates with their 95% intervals", svg)]);

    let name = |site: &str| if site.is_empty() { "All".to_owned() } else { site.into() };
    let counts =
        rows.iter().map(|rows| vec![name(&rows.site), count(rows.used), count(rows.left_out)]);
    page.table(&["Site", "Rows used", "Left out for a missing value"], counts);
}
