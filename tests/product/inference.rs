//! Standard errors, counts, weights and site effects, beside what statsmodels gave for the same rows.

use std::fmt::Write;

use meshgrad::{Inference, Outcome};
use serde_json::Value;

use crate::convergence::Draws;
use crate::rig::{Shell, builder};

pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/inference");
const COLUMNS: [&str; 5] = ["copies", "log_days", "ill", "pressure", "visits"];

/// Settings for the three sites' files, with the columns of [`COLUMNS`] that are not `used` ignored.
fn study(used: &[&str]) -> String {
    let ignored: Vec<_> = COLUMNS.iter().filter(|column| !used.contains(column)).collect();
    let edges = "topology.edges=[['alta','bodo'],['bodo','kiel']]";
    format!(
        "data.path={FIXTURES}/{{node}}.csv; {edges}; data.target={}; data.ignore={ignored:?}",
        used[0]
    )
}

fn infer(settings: &str) -> Outcome {
    builder(&format!("{settings}; model.inference=true"))
        .run()
        .unwrap_or_else(|error| panic!("{error}"))
}

#[track_caller]
pub fn assert_matches(found: &Inference, case: &str) {
    let all: Value =
        serde_json::from_slice(&std::fs::read(format!("{FIXTURES}/statsmodels.json")).unwrap())
            .unwrap();
    let right = &all[case];
    assert_eq!(found.coefficients.len(), right["terms"].as_object().unwrap().len(), "{case}");
    for row in &found.coefficients {
        let right: [f64; 5] = serde_json::from_value(right["terms"][&row.term].clone()).unwrap();
        let found = [row.estimate, row.std_error, row.ci_low, row.ci_high].map(Option::unwrap);
        assert!(
            found.iter().zip(right).all(|(found, it)| (found - it).abs() < 1e-3 * right[1]),
            "{case}: {row:?}"
        );
        assert!((row.p_value.unwrap() - right[4]).abs() < 1e-4, "{case}: {row:?}");
    }
    for (found, name) in [(found.deviance, "deviance"), (found.aic.unwrap(), "aic")] {
        assert!(
            (found / right[name].as_f64().unwrap() - 1.0).abs() < 1e-5,
            "{case}: {name} {found}"
        );
    }
}

#[test]
fn each_model_matches_statsmodels_to_a_thousandth_of_a_standard_error() {
    for (case, used, settings) in [
        ("logistic", &["ill"][..], "runtime.threads=2"),
        ("logistic", &["ill"], "runtime.engine=simulator; faults.drop=0.2; data.scale=column_max"),
        ("sites", &["ill"], "model.site_intercepts=true"),
        ("weights", &["ill", "copies"], "data.weight=copies"),
        ("counts", &["visits", "log_days"], "model.kind=poisson; data.offset=log_days"),
        ("squares", &["pressure"], "model.kind=lasso"),
        ("robust", &["pressure"], "model.kind=lasso; model.robust_errors=true"),
    ] {
        let outcome = infer(&format!("{}; {settings}", study(used)));
        let found = outcome.summary().inference.as_ref().unwrap();
        assert_matches(found, case);
        assert_eq!(outcome.summary().converged, Some(true));
        assert_eq!(found.rows.iter().map(|site| site.used + site.left_out).sum::<u64>(), 330);
        assert!(found.rows[1].site == "bodo" && found.rows[1].left_out > 0);
    }
}

#[test]
fn counts_and_weights_train_without_inference_too() {
    let counts = format!(
        "{}; model.kind=poisson; data.offset=log_days; data.test_fraction=0",
        study(&["visits", "log_days"])
    );
    let best = builder(&counts).run().unwrap();
    assert_eq!(best.summary().converged, Some(true));
    let age = best.model().coefficients().unwrap().0[[0, 0]];
    assert!((0.04..0.07).contains(&age), "{age}");
    let plain = builder(&format!("{counts}; training.algorithm=neighborhood")).run().unwrap();
    assert!(
        plain.summary().metrics.objective.unwrap()
            < 1.05 * best.summary().metrics.objective.unwrap()
    );

    // A row with a weight stands for so many copies.
    let (shell, noise) = (Shell::new(), Draws::new(1).normal(200, 2));
    let (mut weighted, mut copied) = (String::from("x,n,y\n"), String::from("x,n,y\n"));
    for row in noise.outer_iter() {
        let (class, copies) = (u8::from(row[0] > row[1]), if row[0] > row[1] { 4 } else { 1 });
        writeln!(weighted, "{},{copies},{class}", row[0]).unwrap();
        copied += &format!("{},1,{class}\n", row[0]).repeat(copies);
    }
    shell.write("weighted.csv", &weighted);
    shell.write("copied.csv", &copied);
    for kind in ["logistic", "svm", "lasso"] {
        let [weighted, copied] = ["weighted", "copied"].map(|name| {
            let data = format!(
                "data.path={}; data.weight=n; data.scale=none; data.test_fraction=0",
                shell.path(&format!("{name}.csv")).display()
            );
            builder(&format!("{data}; model.kind={kind}; topology.nodes=5"))
                .run()
                .unwrap()
                .summary()
                .metrics
                .objective
                .unwrap()
        });
        assert!((weighted / copied - 1.0).abs() < 1e-3, "{kind}: {weighted} and {copied}");
    }
}

#[test]
fn a_separated_or_collinear_term_is_named_and_has_no_number() {
    let (shell, noise) = (Shell::new(), Draws::new(2).normal(300, 2));
    let mut text = String::from("kilos,grams,ward,ill\n");
    for (at, row) in noise.outer_iter().enumerate() {
        let (ward, kilos) = (["day", "icu", "surgery"][at % 3], (10.0 * row[0]).round());
        writeln!(
            text,
            "{kilos},{},{ward},{}",
            1000.0 * kilos,
            u8::from(ward != "icu" && row[0] > 2.0 * row[1])
        )
        .unwrap();
    }
    shell.write("rows.csv", &text);
    let summary = shell.json("run rows.csv --set model.inference=true --out out --json");
    let warnings = summary["warnings"].to_string();
    assert!(
        warnings.contains("left out: `grams`") && warnings.contains("no estimate: `ward=icu`\""),
        "{warnings}"
    );
    assert_eq!(summary["converged"], false);
    let table = shell.read("out/coefficients.csv");
    assert!(
        table.contains("\ngrams,,,,,,,\n")
            && table.contains("\nward=icu,,,,,,,\n")
            && table.contains("\nkilos,0.1"),
        "{table}"
    );
    assert!(shell.read("out/report.html").contains("Odds ratio"));
}

#[test]
fn predict_takes_the_site() {
    let outcome = infer(&format!("{}; model.site_intercepts=true", study(&["ill"])));
    let shell = Shell::new();
    outcome.model().save(shell.path("model.safetensors")).unwrap();
    shell.write("one.csv", "age,ward\n60,day\n");
    shell.write("named.csv", "age,ward,site\n60,day,kiel\n");
    let terms = &outcome.summary().inference.as_ref().unwrap().coefficients;
    let term = |name: &str| terms.iter().find(|row| row.term == name).unwrap().estimate.unwrap();
    let right = 1.0 / (1.0 + (-term("intercept") - 60.0 * term("age") - term("site=kiel")).exp());
    for arguments in ["one.csv --site kiel", "named.csv"] {
        let printed = shell.run(&format!("predict . {arguments}")).stdout;
        let found: f64 = printed.trim().rsplit(',').next().unwrap().parse().unwrap();
        assert!((found - right).abs() < 1e-4, "{arguments}: {found} for {right}");
    }
    shell.refuses("predict . one.csv --site oslo", 2, "alta, bodo, kiel");
}

#[test]
fn what_would_make_the_errors_wrong_is_refused() {
    for (setting, cause) in [
        ("model.l2=0.1", "penalty"),
        ("privacy.epsilon=1", "[privacy]"),
        ("defense.liars=1", "on trust"),
        ("model.kind=svm", "likelihood"),
        ("training.updates=100", "converges"),
    ] {
        let error = builder(&format!("{}; model.inference=true; {setting}", study(&["ill"])))
            .run()
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
#[ignore = "takes a minute"]
fn exhaustive_intervals_cover_the_truth_95_times_in_100() {
    let truth = [-0.3, 0.8, 0.0];
    let mut covered = [0; 3];
    for seed in 0..1000 {
        let draws = Draws::new(seed).normal(400, 4);
        // The difference of the logarithms of two exponential draws is logistic.
        let more = Draws::new(seed + 1000).normal(400, 2);
        let y = (0..400).map(|row| {
            let exponential = |a: f64, b: f64| a * a + b * b;
            let noise = (exponential(draws[[row, 2]], draws[[row, 3]])
                / exponential(more[[row, 0]], more[[row, 1]]))
            .ln();
            f32::from(truth[0] + truth[1] * draws[[row, 0]] > noise)
        });
        let x = draws.slice(meshgrad::ndarray::s![.., ..2]).mapv(|value| value as f32);
        let settings =
            "model.inference=true; topology.kind=ring; topology.nodes=4; runtime.engine=simulator";
        let outcome = builder(settings).data(x, y.collect()).run().unwrap();
        for (at, row) in
            outcome.summary().inference.as_ref().unwrap().coefficients.iter().enumerate()
        {
            covered[at] +=
                usize::from((row.ci_low.unwrap()..row.ci_high.unwrap()).contains(&truth[at]));
        }
    }
    println!("covered {covered:?} of 1000");
    assert!(covered.iter().all(|count| (930..=970).contains(count)), "{covered:?}");
}
