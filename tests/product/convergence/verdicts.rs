//! `converged` is true when it is said, and is said when it is true, on tables as users have them.

use std::fmt::Write;

use meshgrad::ndarray::{Array1, Array2, Axis};
use meshgrad::{Outcome, StopReason};

use super::{Draws, Problem};
use crate::rig::{Shell, builder};

/// Trains by least squares on a CSV file, which keeps every digit.
fn fit(x: &Array2<f64>, y: &Array1<f64>) -> Outcome {
    fit_with(x, y, "")
}

fn fit_with(x: &Array2<f64>, y: &Array1<f64>, overrides: &str) -> Outcome {
    let mut text = String::new();
    (0..x.ncols()).for_each(|column| write!(text, "x{column},").unwrap());
    text.push_str("y\n");
    for (row, target) in x.outer_iter().zip(y) {
        row.iter().for_each(|value| write!(text, "{value},").unwrap());
        writeln!(text, "{target}").unwrap();
    }
    let shell = Shell::new();
    shell.write("rows.csv", &text);
    let data = format!("data.path={}; data.test_fraction=0", shell.path("rows.csv").display());
    builder(&format!(
        "{data}; model.kind=lasso; topology.nodes=6; runtime.engine=simulator; {overrides}"
    ))
    .run()
    .unwrap()
}

/// How far the exported model is above the optimum, which Gram-Schmidt in `f64` gives.
fn true_gap(x: &Array2<f64>, y: &Array1<f64>, outcome: &Outcome) -> f64 {
    let mut basis = vec![Array1::from_elem(y.len(), (y.len() as f64).sqrt().recip())];
    let rest = |mut vector: Array1<f64>, basis: &[Array1<f64>]| {
        for unit in basis.iter().chain(basis) {
            let along = vector.dot(unit);
            vector.scaled_add(-along, unit);
        }
        vector
    };
    for column in x.columns() {
        let new = rest(column.to_owned(), &basis);
        basis.push(&new / new.dot(&new).sqrt());
    }
    let (weights, bias) = outcome.model().coefficients().unwrap();
    let (own, least) = (x.dot(&weights.row(0)) + bias[0] - y, rest(y.clone(), &basis));
    own.dot(&own) / least.dot(&least) - 1.0
}

/// Two readings of a meter that are `spread` apart from row to row, and about 1 from each other.
fn readings(
    rows: usize,
    others: usize,
    spread: f64,
    draws: &mut Draws,
) -> (Array2<f64>, Array1<f64>) {
    let (mut x, noise) = (draws.normal(rows, others + 2), draws.normal(rows, 1));
    let y = &x.column(others + 1) * 3.0
        + x.column(0).mapv(|x| x * f64::from(others > 0))
        + noise.column(0);
    for mut row in x.outer_iter_mut() {
        row[others] = spread * (row[others] + 2.0);
        row[others + 1] += row[others];
    }
    (x, y)
}

#[test]
fn badly_scaled_and_nearly_collinear_tables_get_no_false_verdict() {
    let (mut draws, mut converged) = (Draws::new(11), 0);
    for case in 0..60 {
        let spread = draws.pick(&[1.0, 1e2, 1e3, 1e4, 1e5, 3e5, 1e6, 1e7]);
        let (mut x, y) = readings(draws.pick(&[60, 300]), draws.pick(&[0, 3]), spread, &mut draws);
        x.axis_iter_mut(Axis(1)).for_each(|mut column| column *= draws.pick(&[1e-6, 1.0, 1e5]));
        let y = y + draws.pick(&[0.0, 0.0, 1e3, 1e7]);
        let outcome = fit(&x, &y);
        let (said, gap) = (outcome.summary().converged, true_gap(&x, &y, &outcome));
        assert!(
            said == Some(false) || said == Some(true) && gap <= 1e-3,
            "case {case}, spread {spread}: {gap}"
        );
        let plain = spread <= 1e4 && y[0] < 1e6;
        assert!(said == Some(true) || !plain, "case {case}: {:?}", outcome.summary().warnings);
        converged += usize::from(said == Some(true));
    }
    assert!((20..55).contains(&converged), "{converged}");
}

#[test]
fn what_f32_cannot_hold_is_named() {
    let (x, y) = readings(300, 1, 1e7, &mut Draws::new(1));
    let named = |outcome: Outcome, words: &str| {
        let summary = outcome.summary();
        assert!(summary.warnings.iter().any(|warning| warning.contains(words)), "{summary:?}");
    };
    named(fit(&x, &y), "between `x1`, `x2`");
    let (x, y) = readings(300, 1, 1.0, &mut Draws::new(1));
    named(fit(&x, &(y + 1e8)), "the target is too far from zero");
}

#[test]
fn a_flat_direction_among_columns_that_are_not_whitened_is_not_missed() {
    let (x, y) = readings(300, 40, 1e4, &mut Draws::new(2));
    let outcome = fit_with(&x, &y, "training.precondition=diagonal");
    assert_eq!(outcome.summary().converged, Some(false), "{:?}", outcome.summary());
}

/// The share of ordinary problems that are given up.
fn share_stalled(cases: u64) -> f64 {
    let stalled = (0..cases).filter(|&seed| {
        let draws = &mut Draws::new(seed);
        let kind = draws.pick(&["lasso", "logistic", "softmax"]);
        let (rows, features) = (draws.pick(&[100, 400, 2000]), draws.pick(&[3, 12, 50]));
        let problem =
            Problem::random(kind, rows, features, draws).penalized(0.0, 1.0 / rows as f64);
        let graph = draws.pick(&["regular", "ring", "star", "complete"]);
        let nodes = draws.pick(&[6, 16, 40]);
        let settings =
            format!("topology.kind={graph}; topology.nodes={nodes}; runtime.engine=simulator");
        let outcome = problem.builder(&settings).run().unwrap();
        let stalled = outcome.summary().stopped_by == StopReason::Stalled;
        if stalled {
            println!("{seed}: {kind}, {rows} x {features}, {settings}");
        }
        stalled
    });
    stalled.count() as f64 / cases as f64
}

#[test]
fn ordinary_problems_are_not_given_up() {
    assert_eq!(share_stalled(20), 0.0);
}

#[test]
#[ignore = "takes a minute"]
fn exhaustive_fewer_than_one_in_a_hundred_is_given_up() {
    let share = share_stalled(500);
    println!("{share} of 500 stalled");
    assert!(share < 0.01);
}
