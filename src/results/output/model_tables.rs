//! The CSV files that describe a result's model: its errors by class, and its largest weights.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::tables::{spreadsheet_text, write};
use crate::{ClassMetrics, Coefficient, Inference, Outcome};

/// Enough to read through. The model file has them all.
const LISTED_WEIGHTS: usize = 1000;

/// A wider model is of pixels or words, which nobody reads one by one.
const MOST_RAW_WEIGHTS: usize = 5000;

/// One row of `weights.csv`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Weight {
    pub feature: String,
    /// The class that a positive weight speaks for; empty in a regression.
    pub class: String,
    pub weight: f32,
}

pub(super) fn class_metrics(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "name,test_rows,precision,recall")?;
    let rows = outcome.summary().classes.iter().map(|class| {
        let ClassMetrics { name, test_rows, precision, recall } = class;
        (spreadsheet_text(name), test_rows, precision, recall)
    });
    write(rows, out)
}

pub(super) fn confusion(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    let summary = outcome.summary();
    let name = |class: usize| spreadsheet_text(&summary.classes[class].name);
    let matrix = summary.confusion.iter().flatten().enumerate();
    let cells = matrix.flat_map(|(actual, row)| {
        let filled = row.iter().enumerate().filter(|&(_, &rows)| rows > 0);
        filled.map(move |(predicted, rows)| (name(actual), name(predicted), rows))
    });
    writeln!(out, "actual,predicted,rows")?;
    write(cells, out)
}

pub(super) fn weights(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    let (model, schema) = (outcome.model(), &outcome.0.scenario.schema);
    let matrix = model.weight().unwrap_or_default();
    let mut largest = Vec::new();
    let keep_largest = |weights: &mut Vec<(_, f32)>| {
        weights.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
        weights.truncate(LISTED_WEIGHTS);
    };
    for (place, &weight) in matrix.indexed_iter().filter(|&(_, &weight)| weight != 0.0) {
        largest.push((place, weight));
        if largest.len() == 2 * LISTED_WEIGHTS {
            keep_largest(&mut largest);
        }
    }
    keep_largest(&mut largest);

    // A single output speaks for the second of two classes.
    let classes = &model.classes()[model.classes().len().saturating_sub(matrix.nrows())..];
    let label = schema.feature_labels();
    let rows = largest.into_iter().map(|((output, feature), weight)| {
        let class = classes.get(output).map_or("", String::as_str);
        (spreadsheet_text(&label(feature)).into_owned(), spreadsheet_text(class), weight)
    });
    writeln!(out, "feature,class,weight")?;
    write(rows, out)
}

/// A linear model's intercepts and weights, for rows in the data's own units.
pub(super) fn raw_weights(outcome: &Outcome, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "term,class,weight")?;
    let model = outcome.model();
    let listed = model.features() * model.classes().len().max(1) <= MOST_RAW_WEIGHTS;
    let Some((weights, intercepts)) = listed.then(|| model.coefficients()).flatten() else {
        return Ok(());
    };
    let classes = &model.classes()[model.classes().len().saturating_sub(weights.nrows())..];
    let (label, mut rows) = (outcome.0.scenario.schema.feature_labels(), Vec::new());
    for (output, weights) in weights.outer_iter().enumerate() {
        let class = spreadsheet_text(classes.get(output).map_or("", String::as_str));
        rows.push(("intercept".to_owned(), class.clone(), intercepts[output]));
        for (feature, &weight) in weights.iter().enumerate() {
            rows.push((spreadsheet_text(&label(feature)).into_owned(), class.clone(), weight));
        }
    }
    write(rows, out)
}

pub(super) fn coefficients(inference: &Inference, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "term,estimate,std_error,statistic,p_value,ci_low,ci_high,ratio")?;
    let rows = inference.coefficients.iter().map(|row| {
        let Coefficient { term, estimate, std_error, statistic, p_value, ci_low, ci_high, ratio } =
            row;
        (spreadsheet_text(term), estimate, std_error, statistic, p_value, ci_low, ci_high, ratio)
    });
    write(rows, out)
}
