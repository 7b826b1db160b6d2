//! Sets a run up for inference, weights and counts, and turns the nodes' fit into a table.

use meshgrad_base::names::some_of;
use meshgrad_formats::data::Dataset;
use meshgrad_learning::inference::{Estimate, Fit, MOST_TERMS};
use meshgrad_learning::rows::Task;
use meshgrad_learning::schema::{Column, Layout};
use serde::{Deserialize, Serialize};

use super::scenario::Scenario;
use crate::node::{Hooks, Weighting};
use crate::{Config, Error, ModelKind, Result};

/// Sums over fewer rows a term than this can give rows away.
const ROWS_PER_TERM: usize = 3;

/// The result of `model.inference`, in the data's own units.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inference {
    /// The intercept first.
    pub coefficients: Vec<Coefficient>,
    /// For least squares, the sum of squared residuals.
    pub deviance: f64,
    /// Akaike's information criterion. An exact fit has none.
    pub aic: Option<f64>,
    /// For each site, or else for all rows together.
    pub rows: Vec<SiteRows>,
}

/// One row of `coefficients.csv`. A term that is separated or collinear has no figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coefficient {
    /// `intercept`, a column's name, or a level such as `ward=icu`.
    pub term: String,
    /// The maximum-likelihood estimate.
    pub estimate: Option<f64>,
    /// Its standard error.
    pub std_error: Option<f64>,
    /// The one over the other: t for least squares, and otherwise z.
    pub statistic: Option<f64>,
    /// Two-sided.
    pub p_value: Option<f64>,
    /// The lower end of the 95% interval.
    pub ci_low: Option<f64>,
    /// Its upper end.
    pub ci_high: Option<f64>,
    /// The odds ratio of a logistic model, or the rate ratio of a Poisson model.
    pub ratio: Option<f64>,
}

/// The rows of one site.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SiteRows {
    /// Its name. It is empty for rows that were pooled in one file.
    pub site: String,
    /// The rows that the fit is of.
    pub used: u64,
    /// The rows with a missing value.
    pub left_out: u64,
}

/// Refuses what these settings cannot go with.
pub(super) fn check(config: &Config, hooks: &Hooks) -> Result<()> {
    let Config { model, data, training, .. } = config;
    let (on, counts) = (model.inference, model.kind == ModelKind::Poisson);
    let (weighted, streams) = (data.weight.is_some(), config.stream.memory.is_some());
    let has_likelihood = !matches!(model.kind, ModelKind::Svm | ModelKind::Mlp | ModelKind::Custom)
        && hooks.loss.is_none();
    Error::refuse([
        (
            on && !has_likelihood,
            "`model.inference` needs a likelihood: set `model.kind` to \"lasso\" for least squares, \"logistic\" or \"poisson\"",
        ),
        (
            on && model.l1 + model.l2 > 0.0,
            "`model.inference` does not go with a penalty, which biases the estimates; leave out `model.l1` and `model.l2`",
        ),
        (
            on && config.privacy.is_some(),
            "`model.inference` needs exact sums over the rows, which `[privacy]` does not let out",
        ),
        (
            on && config.defense.is_on(),
            "`model.inference` takes every node's sums on trust, so it does not go with `defense.liars`",
        ),
        (
            on && (model.class_weight.is_some() || training.weighting == Weighting::Nodes),
            "`model.inference` counts each row once, or by `data.weight`; leave out `model.class_weight` and `training.weighting`",
        ),
        (
            on && !training.until_converged(),
            "`model.inference` needs stored rows and a run that converges; leave out any budget, or set `training.updates` to \"auto\"",
        ),
        (model.robust_errors && !on, "`model.robust_errors` needs `model.inference = true`"),
        (data.offset.is_some() && !counts, "`data.offset` is for `model.kind = \"poisson\"`"),
        (
            data.offset.is_some() && data.test_path.is_some(),
            "`data.offset` is not read from `data.test_path`; hold rows out with `data.test_fraction`",
        ),
        (
            (weighted || data.offset.is_some() || model.site_intercepts) && !data.names_files(),
            "`data.weight`, `data.offset` and `model.site_intercepts` need tables with named columns",
        ),
        (
            weighted && hooks.model.is_some(),
            "a custom model computes its own loss, so it takes no `data.weight`",
        ),
        (
            (weighted || counts) && config.privacy.is_some(),
            "`data.weight` and Poisson models are scaled by the rows' own sums, which `[privacy]` does not let out",
        ),
        (
            counts && (streams || hooks.sampler.is_some()),
            "a Poisson model takes its step size from stored counts, so it does not learn from a stream",
        ),
    ])
}

/// The intercept, and each feature but a text column's first.
fn terms(data: &Dataset) -> usize {
    let columns =
        if let Layout::Table { columns, .. } = &data.schema.layout { &columns[..] } else { &[] };
    1 + data.features
        - columns.iter().filter(|column| matches!(column, Column::Text { .. })).count()
}

/// Refuses data that inference cannot be made on, and warns of sites with few rows.
pub(super) fn check_data(config: &mut Config, data: &mut Dataset) -> Result<()> {
    if !config.model.inference {
        return Ok(());
    }
    match data.task {
        Task::Classes(2) => config.model.kind = ModelKind::Logistic,
        Task::Classes(classes) => {
            return Err(Error::config(format_args!(
                "`model.inference` takes two classes or a number, but the target has {classes} classes; for counts, set `model.kind = \"poisson\"`"
            )));
        }
        Task::Regression => {}
    }
    let (terms, rows) = (terms(data), data.train_rows().unwrap_or(0));
    if terms > MOST_TERMS || terms as f64 >= rows as f64 * data.mean_weight {
        return Err(Error::config(format_args!(
            "`model.inference` would have {terms} terms for {rows} rows, but takes fewer terms than rows, and at most {MOST_TERMS}; list some columns in `data.ignore`"
        )));
    }
    let small = (0..)
        .zip(&data.node_rows)
        .filter(|(_, rows)| (1..ROWS_PER_TERM * terms).contains(&(**rows as usize)));
    let small: Vec<_> = small.map(|(node, _)| data.site_name(node)).collect();
    if data.sites.is_some() && !small.is_empty() {
        data.warnings.push(format!(
            "with {terms} terms, sums over fewer than {} rows can give single rows away, as do those of {}",
            ROWS_PER_TERM * terms,
            some_of(small)
        ));
    }
    Ok(())
}

/// The table, and a warning for each kind of term that has no figures.
pub(super) fn table(fit: &Fit, scenario: &Scenario) -> (Inference, Vec<String>) {
    let (label, data) = (scenario.schema.feature_labels(), &scenario.data);
    let name = |feature: Option<usize>| feature.map_or("intercept".into(), &label);
    let finite = |value: f64| value.is_finite().then_some(value);
    let coefficients = fit.terms.iter().map(|term| {
        let Estimate::Found { value, std_error } = term.estimate else {
            return Coefficient { term: name(term.feature), ..Coefficient::default() };
        };
        let reach = fit.reach() * std_error;
        Coefficient {
            term: name(term.feature),
            estimate: finite(value),
            std_error: finite(std_error),
            statistic: finite(value / std_error),
            p_value: finite(fit.p_value(value / std_error)),
            ci_low: finite(value - reach),
            ci_high: finite(value + reach),
            ratio: finite(value.exp()).filter(|_| !scenario.model.is_least_squares()),
        }
    });
    let rows = data.incomplete_rows.iter().map(|(&node, &left_out)| {
        let used = data.node_rows.get(node as usize).map(|&rows| rows as usize);
        SiteRows {
            site: used.map_or_else(String::new, |_| scenario.graph.name(node).into()),
            used: used.or(data.train_rows()).unwrap_or(0) as u64,
            left_out: left_out.into(),
        }
    });
    let mut warnings = Vec::new();
    for (kind, cause) in [
        (Estimate::Collinear, "are collinear with the terms before them, so they are left out"),
        (
            Estimate::Separated,
            "are separated: they predict some rows' target perfectly, so they have no estimate",
        ),
    ] {
        let named: Vec<_> = fit
            .terms
            .iter()
            .filter(|term| term.estimate == kind)
            .map(|term| format!("`{}`", name(term.feature)))
            .collect();
        if !named.is_empty() {
            warnings.push(format!("these terms {cause}: {}", some_of(named)));
        }
    }
    (
        Inference {
            coefficients: coefficients.collect(),
            deviance: fit.deviance,
            aic: finite(fit.aic),
            rows: rows.collect(),
        },
        warnings,
    )
}
