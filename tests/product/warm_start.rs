//! `model.start_from`: a run that makes no update must predict what the earlier model did.

use std::fs;

use meshgrad::{Builder, Outcome, TrainedModel};

use crate::judging::{csv, noisy, rows};
use crate::rig::{Shell, builder, largest_difference, parameters};

const QUICK: &str = "runtime.engine=simulator; training.algorithm=neighborhood; topology.nodes=6";

/// A table with a text column, numbers on the scale of `size`, and up to three classes.
fn table(size: f32, towns: &[&str], classes: &[&str]) -> String {
    let features = rows(240, size as u64, noisy).0;
    let lines = features.outer_iter().enumerate().map(|(row, x)| {
        let class = classes[((x[0] + 1.0) / 2.0 * classes.len() as f32) as usize];
        let town = towns[row % towns.len()];
        format!("{},{town},{},{},{class}\n", x[0] * size + 50.0, x[1] * 3.0, x[2] + x[0])
    });
    format!("mass,town,age,height,y\n{}", lines.collect::<String>())
}

fn on(shell: &Shell, file: &str, overrides: &str) -> Builder {
    builder(&format!("{QUICK}; data.path={}; {overrides}", shell.path(file).display()))
}

/// Trains on `old.csv`, and saves the model as `model`.
fn earlier(shell: &Shell, overrides: &str) -> TrainedModel {
    let outcome =
        on(shell, "old.csv", &format!("training.updates=1500; {overrides}")).run().unwrap();
    outcome.model().save(shell.path("model")).unwrap();
    outcome.model().clone()
}

fn continued(shell: &Shell, overrides: &str) -> Builder {
    let start = format!("model.start_from={}; topology.nodes=7", shell.path("model").display());
    on(shell, "new.csv", &format!("{start}; training.updates=0; {overrides}"))
}

fn outputs(shell: &Shell, model: &TrainedModel) -> Vec<f32> {
    let said = model.predict_file(shell.path("new.csv"), None).unwrap();
    let by_class = said.probabilities().or(said.scores());
    by_class.into_iter().flatten().chain(said.values().unwrap_or_default()).copied().collect()
}

#[test]
fn every_kind_of_model_carries_over_to_other_scalings_columns_and_levels() {
    let shell = Shell::new();
    let kinds = ["kind=softmax", "kind=svm", "kind=mlp; model.hidden=[5, 4]"];
    let regressions = ["kind=lasso", "kind=mlp; model.regression=true"];
    let two = kinds.iter().chain(&["kind=logistic"]).map(|kind| (kind, &["1", "2"][..]));
    let three = kinds.iter().chain(&regressions).map(|kind| (kind, &["1", "2", "3"][..]));
    for (kind, classes) in two.chain(three) {
        shell.write("old.csv", &table(10.0, &["Bern", "Oslo", "Rome"], classes));
        // Two columns trade places, one town is new and one is gone.
        let new = table(14.0, &["Rome", "Aden", "Oslo"], classes);
        shell.write("new.csv", &new.replacen("age,height", "Height,age", 1));
        let before = outputs(&shell, &earlier(&shell, &format!("model.{kind}")));
        for data in ["scale=standard", "scale=max", "scale=none; data.storage=sparse"] {
            let outcome = continued(&shell, &format!("model.{kind}; data.{data}")).run().unwrap();
            let difference = largest_difference(&before, &outputs(&shell, outcome.model()));
            assert!(difference < 1e-3, "{kind}, {classes:?}, {data}: {difference}");
            assert!(outcome.summary().metrics.consensus_distance < 1e-4);
        }
    }
}

#[test]
fn classes_are_matched_by_name_and_new_ones_start_at_zero() {
    let shell = Shell::new();
    let labels = |model: &TrainedModel| {
        model.predict_file(shell.path("old.csv"), None).unwrap().labels().unwrap().join("")
    };
    for kind in ["model.kind=softmax", "model.kind=svm"] {
        shell.write("old.csv", &table(10.0, &["Bern"], &["b", "c"]));
        shell.write("new.csv", &table(10.0, &["Bern"], &["b", "c", "a"]));
        let (before, after) = (earlier(&shell, kind), continued(&shell, kind).run().unwrap());
        assert_eq!(labels(&before), labels(after.model()));
        assert!(after.model().weight().unwrap().row(0).iter().all(|&weight| weight == 0.0));

        shell.write("old.csv", &table(10.0, &["Bern"], &["b", "c", "a"]));
        shell.write("new.csv", &table(10.0, &["Bern"], &["b", "c"]));
        let (before, after) = (earlier(&shell, kind), continued(&shell, kind).run().unwrap());
        let pairs =
            labels(&before).into_bytes().into_iter().zip(labels(after.model()).into_bytes());
        assert!(pairs.into_iter().all(|(old, new)| old == new || old == b'a'));
        assert!(after.summary().warnings.iter().any(|warning| warning.ends_with("dropped: a")));
    }
}

#[test]
fn sparse_rows_are_matched_by_index() {
    let shell = Shell::new();
    let lines = |extra: &str| {
        let line =
            |row: usize| format!("{} {extra}2:{} 3:{}\n", row % 2, row % 2 * 4 + row % 3, row % 5);
        (0..60).map(line).collect::<String>()
    };
    shell.write("old.csv", &lines(""));
    shell.write("new.csv", &lines("0:7 "));
    let before = outputs(&shell, &earlier(&shell, ""));
    let after = outputs(&shell, continued(&shell, "data.scale=none").run().unwrap().model());
    assert!(largest_difference(&before, &after) < 1e-5);
}

#[test]
fn a_model_that_cannot_fit_is_refused_with_the_reason() {
    let shell = Shell::new();
    let old = table(10.0, &["Bern", "Oslo"], &["1", "2"]);
    shell.write("old.csv", &old);
    let refused = |new: &str, overrides: &str, cause: &str| {
        shell.write("new.csv", new);
        let error = continued(&shell, overrides).run().unwrap_err().to_string();
        assert!(error.contains("`model.start_from`") && error.contains(cause), "{error}");
    };
    refused(&old, "", "give a model file");
    earlier(&shell, "");
    refused(&old, "model.kind=lasso", "it was trained with 2 classes");
    refused(&old, "model.kind=mlp", "its layers differ");
    refused(&old.replacen("age", "years", 1), "", "columns that the data lacks: age");
    refused(&old.replace("Bern", "1").replace("Oslo", "2"), "", "`town` is read as another type");
    refused(&table(10.0, &["Bern"], &["x", "y"]), "", "its classes (1, 2) are none");
    refused("1 1:1\n2 2:1\n1 1:2\n", "", "it takes 5 features, but the data has 2");
    earlier(&shell, "model.kind=mlp; model.hidden=[3]");
    refused(&old, "model.kind=mlp", "`model.hidden = [3]`");

    let outcome = continued(&shell, "model.kind=mlp; model.hidden=[3]; data.ignore=['age']").run();
    let left_out = |warning: &String| warning.ends_with("count as missing cells: age");
    assert!(outcome.unwrap().summary().warnings.iter().any(left_out));
}

#[test]
fn a_run_is_resumed_and_replayed_without_its_start_model() {
    let shell = Shell::new();
    shell.write("old.csv", &csv(&rows(200, 1, noisy)));
    shell.write("new.csv", &csv(&rows(200, 2, noisy)));
    earlier(&shell, "");
    let run = |updates: u64, dir: &str| -> Outcome {
        let builder =
            continued(&shell, &format!("training.updates={updates}; checkpoint.every=1h"));
        builder.start_or_resume(shell.path(dir)).unwrap().wait().blocking().unwrap()
    };
    let trace = shell.path("trace");
    continued(&shell, "training.updates=300").trace(&trace).run().unwrap();
    run(200, "kept");
    run(200, "lost");
    let expected = parameters(run(400, "kept").model());

    fs::remove_file(shell.path("model")).unwrap();
    assert_eq!(parameters(run(400, "lost").model()), expected);
    assert!(meshgrad::replay([&trace]).unwrap().identical);
}

#[test]
fn a_folder_beside_the_config_can_be_both_the_start_and_the_output() {
    let shell = Shell::new();
    shell.write("job/rows.csv", &csv(&rows(300, 1, noisy)));
    shell.write("job/first.toml", "data.path = 'rows.csv'\ntraining.updates = 3000");
    let again = "data.path = 'rows.csv'\ntraining.updates = 1\nmodel.start_from = 'out'";
    shell.write("job/again.toml", again);
    let error = |arguments| shell.json(arguments)["train_error"].as_f64().unwrap();
    let first = error("run job/first.toml --json --out job/out");
    let second = error("run job/again.toml --json --out job/out --force --trace trace");
    assert!(first < 0.2 && (second - first).abs() < 0.02, "{first}, {second}");
    assert_eq!(shell.run("replay trace").status, 0);
}
