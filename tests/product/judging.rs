//! What a run says about its model: figures by class and by node, and the warnings.

use meshgrad::ndarray::{Array1, Array2};
use meshgrad::{Builder, Outcome, Summary};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::rig::{Shell, builder, run};

const QUICK: &str = "runtime.engine=simulator; training.algorithm=neighborhood; \
                     training.updates=6000; topology.kind=ring; topology.nodes=6";

/// Rows of three features between -1 and 1, each with a target made from them and from a noise of
/// the same size.
pub fn rows(
    count: usize,
    seed: u64,
    target: impl Fn([f32; 4]) -> f32,
) -> (Array2<f32>, Array1<f32>) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let all: Vec<[f32; 4]> =
        (0..count).map(|_| [(); 4].map(|()| rng.random_range(-1.0..1.0))).collect();
    let features = Array2::from_shape_fn((count, 3), |(row, column)| all[row][column]);
    (features, all.into_iter().map(target).collect())
}

pub fn csv((features, targets): &(Array2<f32>, Array1<f32>)) -> String {
    let lines = features.outer_iter().zip(targets);
    let lines = lines.map(|(x, y)| format!("{},{},{},{y}\n", x[0], x[1], x[2]));
    format!("a,b,c,y\n{}", lines.collect::<String>())
}

pub fn noisy([a, _, _, noise]: [f32; 4]) -> f32 {
    (a + 0.4 * noise > 0.2).into()
}

fn pooled(overrides: &str, target: impl Fn([f32; 4]) -> f32) -> Builder {
    let (features, targets) = rows(1500, 1, target);
    builder(&format!("{QUICK}; {overrides}")).data(features, targets)
}

/// Six sites with a file each, of which the fifth has the `odd` target.
fn sites(overrides: &str, usual: fn([f32; 4]) -> f32, odd: fn([f32; 4]) -> f32) -> Outcome {
    let shell = Shell::new();
    for site in 0..6 {
        let target = if site == 4 { odd } else { usual };
        shell.write(&format!("{site}.csv"), &csv(&rows(300, site, target)));
    }
    run(&format!("{QUICK}; data.path={}; {overrides}", shell.path("{node}.csv").display()))
}

/// The one warning that has `words`, if there is one.
fn warning<'a>(summary: &'a Summary, words: &str) -> Option<&'a str> {
    let mut found = summary.warnings.iter().filter(|warning| warning.contains(words));
    let first = found.next();
    assert_eq!(found.next(), None);
    first.map(String::as_str)
}

#[test]
fn the_figures_by_class_are_those_of_the_model_s_predictions() {
    for kind in ["softmax", "logistic", "svm", "mlp"] {
        let (features, targets) = rows(400, 2, noisy);
        let builder = pooled(&format!("model.kind={kind}"), noisy);
        let outcome = builder.test_data(features.clone(), targets.clone()).run().unwrap();
        let (summary, said) =
            (outcome.summary(), outcome.model().predict(features.view()).unwrap());

        let mut confusion = vec![vec![0; 2]; 2];
        for (&actual, &predicted) in targets.iter().zip(said.class_indices().unwrap()) {
            confusion[actual as usize][predicted] += 1;
        }
        assert_eq!(summary.confusion.as_ref(), Some(&confusion), "{kind}");
        let [[_, false_alarms], [missed, found]] =
            [0, 1].map(|a| [0, 1].map(|b| confusion[a][b] as f64));
        let class = &summary.classes[1];
        assert_eq!((&*class.name, class.test_rows as f64), ("1", missed + found));
        assert_eq!(class.precision, Some(found / (found + false_alarms)));
        assert_eq!(class.recall, Some(found / (found + missed)));

        assert_eq!(said.scores().is_some(), kind == "svm");
        let scores = said.scores().or(said.probabilities()).unwrap();
        let of = |class| {
            (0..400)
                .filter(|&row| targets[row] == class)
                .map(|row| scores[[row, 1]])
                .collect::<Vec<_>>()
        };
        let (negatives, positives) = (of(0.0), of(1.0));
        let wins = positives.iter().flat_map(|p| negatives.iter().filter(move |&n| p > n)).count();
        let auc = wins as f64 / (negatives.len() * positives.len()) as f64;
        assert!((summary.test_auc.unwrap() - auc).abs() < 1e-4 && auc > 0.9, "{kind}: {auc}");
        let blamed = summary.warnings.iter().any(|warning| warning.starts_with("the model"));
        assert!(!blamed, "{:?}", summary.warnings);

        let own =
            outcome.nodes().iter().map(|node| (node.own_test_rows, node.own_test_error.unwrap()));
        let wrong: f64 = own.map(|(rows, error)| rows as f64 * error).sum();
        assert!((wrong - false_alarms - missed).abs() < 1e-9, "{kind}");
    }
}

#[test]
fn figures_that_do_not_apply_are_absent() {
    let figures = |builder: Builder| {
        let Summary { test_auc, classes, confusion, .. } = builder.run().unwrap().summary().clone();
        (test_auc.is_some(), classes.len(), confusion.is_some())
    };
    assert_eq!(figures(pooled("", |x| (x[0] * 1.4).round())), (false, 3, true));
    assert_eq!(figures(pooled("model.kind=lasso", |x| x[0])), (false, 0, false));
    assert_eq!(figures(pooled("data.test_fraction=0", noisy)), (false, 0, false));
    let many = "data.classes=1001; data.features=2; data.test_rows=50; training.updates=10";
    assert_eq!(figures(builder(&format!("{QUICK}; {many}"))), (false, 1001, false));
}

#[test]
fn a_model_that_learned_nothing_says_so() {
    let said = |builder: Builder| {
        warning(builder.run().unwrap().summary(), "no better than").map(str::to_owned)
    };
    for rows in ["", "data.test_fraction=0"] {
        let guess = said(pooled(rows, |x| (x[3] > 0.4).into())).unwrap();
        assert!(guess.contains("the commonest class, `0`"), "{guess}");
    }
    assert!(said(pooled("model.kind=lasso", |x| x[3])).unwrap().contains("the mean"));
    assert_eq!(said(pooled("model.kind=lasso", |x| x[3] + 0.5 * x[0])), None);
    assert_eq!(said(pooled("", |x| (x[3] + 0.6 * x[0] > 0.0).into())), None);
}

#[test]
fn a_class_that_is_never_predicted_is_named() {
    let target = |x: [f32; 4]| if x[3] > 0.96 { 7.0 } else { (x[0] > 0.0).into() };
    let rare = rows(1500, 1, target).1.iter().filter(|&&class| class == 7.0).count();
    let outcome = pooled("", target).run().unwrap();
    let said = warning(outcome.summary(), "never predicts").unwrap();
    assert!(said.contains(&format!("the class `7` ({rare} of the rows)")), "{said}");
    let class = &outcome.summary().classes[2];
    assert_eq!((class.precision, class.recall), (None, Some(0.0)));
}

#[test]
fn a_site_that_the_model_fails_shows_in_its_own_error_and_is_named() {
    let flipped = |x| 1.0 - noisy(x);
    let outcome = sites("", noisy, flipped);
    for node in outcome.nodes() {
        let error = node.own_test_error.unwrap();
        assert!(if node.node == 4 { error > 0.75 } else { error < 0.25 }, "{node:?}");
        assert_eq!(node.own_test_rows, 60);
    }
    let blamed = |outcome: &Outcome| {
        let said = warning(outcome.summary(), "fails on the rows of ")?;
        Some(said.matches("node ").count() == 1 && said.contains("of node 4 ("))
    };
    assert_eq!(blamed(&outcome), Some(true));
    assert_eq!(blamed(&sites("data.test_fraction=0", noisy, flipped)), Some(true));
    assert_eq!(blamed(&sites("", noisy, noisy)), None);

    let line = |x: [f32; 4]| x[0] + 0.1 * x[3];
    let shifted = sites("model.kind=lasso", line, |x| x[0] + 0.1 * x[3] + 6.0);
    assert_eq!(blamed(&shifted), Some(true));
    let rmse = shifted.nodes()[4].own_test_error.unwrap();
    assert!((rmse - 5.0).abs() < 0.5, "the model takes a sixth of the shift: {rmse}");
    assert_eq!(blamed(&sites("model.kind=lasso", line, line)), None);
}

#[test]
fn rows_whose_nodes_are_gone_for_good_are_counted() {
    let said = |overrides| {
        let outcome = pooled(overrides, noisy).run().unwrap();
        warning(outcome.summary(), "no longer count").map(str::to_owned)
    };
    let both = said("membership.changes=[{ at = 50, leave = [3] }]; faults.crashes=[{ node = 4 }]");
    assert_eq!(
        both.unwrap(),
        "400 of the 1,200 training rows no longer count, so the model fits the others only: \
         node 3 left, node 4 is down"
    );
    assert_eq!(said("faults.crashes=[{ node = 4, lasts = '10ms' }]"), None);
}

#[test]
fn the_command_prints_and_writes_the_figures_and_an_svm_s_scores() {
    let shell = Shell::new();
    shell.write("rows.csv", &csv(&rows(500, 1, noisy)));
    shell.write("run.toml", "data.path = 'rows.csv'\nmodel.kind = 'svm'\ntraining.updates = 4000");
    let printed = shell.run("run run.toml --out out").stdout;
    let summary: Summary = serde_json::from_str(&shell.read("out/summary.json")).unwrap();
    let [auc, recall] = [summary.test_auc, summary.classes[1].recall].map(Option::unwrap);
    assert!(
        printed.contains(&format!("{auc:.4}")) && printed.contains(&format!("{recall:.3} for 1"))
    );
    let found = summary.confusion.unwrap()[1][1];
    assert!(shell.read("out/confusion.csv").ends_with(&format!("\n1,1,{found}\n")));
    assert!(shell.read("out/class_metrics.csv").ends_with(&format!(",{recall:?}\n")));
    assert!(shell.read("out/weights.csv").starts_with("feature,class,weight\na,1,"));
    assert!(shell.read("out/nodes.csv").contains(",own_test_error,"));

    let predicted = shell.run("predict out rows.csv").stdout;
    assert!(predicted.starts_with("prediction,score_0,score_1\n"));
    for line in predicted.lines().skip(1) {
        let cells: Vec<f32> = line.split(',').map(|cell| cell.parse().unwrap()).collect();
        assert!(cells[1] == -cells[2] && (cells[0] == 1.0) == (cells[2] > 0.0), "{line}");
    }
}
