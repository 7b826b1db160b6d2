//! Which runs get `auto`, and what it chooses.

use meshgrad::{Builder, Config, StopReason};

use super::small;
use crate::rig::{Shell, builder, parameters, run};

fn setting(config: &Config, table: &str, key: &str) -> String {
    let all: toml::Table = config.to_toml().parse().unwrap();
    all[table].get(key).map_or_else(String::new, |value| value.to_string())
}

fn resolved(overrides: &str) -> Config {
    let (x, y) = small("logistic").arrays();
    builder(overrides).data(x, y).paused().start().unwrap().config().clone()
}

#[test]
fn own_rows_get_auto_unless_the_papers_rule_is_being_tuned() {
    let method = |config: &Config| {
        [setting(config, "training", "algorithm"), setting(config, "training", "updates")]
    };
    for (overrides, expected) in [
        ("", ["\"tracking\"", "\"auto\""]),
        ("training.batch_size=1; training.compression=f16", ["\"tracking\"", "\"auto\""]),
        ("training.updates=auto", ["\"tracking\"", "\"auto\""]),
        ("training.algorithm=auto; training.updates=50", ["\"tracking\"", "50"]),
        ("model.kind=mlp", ["\"neighborhood\"", "\"auto\""]),
        ("training.algorithm=neighborhood", ["\"neighborhood\"", "40000"]),
        ("training.updates=50", ["\"neighborhood\"", "50"]),
        ("training.time_limit=1s", ["\"neighborhood\"", "\"unlimited\""]),
        ("training.target_error=0.1", ["\"neighborhood\"", "40000"]),
        ("training.step_size=0.1", ["\"neighborhood\"", "40000"]),
        ("training.schedule=inverse", ["\"neighborhood\"", "40000"]),
    ] {
        assert_eq!(method(&resolved(overrides)), expected, "{overrides}");
    }
    assert_eq!(method(run("").config()), ["\"neighborhood\"", "40000"]);
    assert_eq!(setting(&resolved("training.batch_size=1"), "training", "batch_size"), "1");
}

#[test]
fn a_classifier_with_neither_penalty_set_gets_one_over_its_rows() {
    let l2 = |overrides| setting(&resolved(overrides), "model", "l2").parse::<f64>().unwrap();
    assert_eq!(l2("data.test_fraction=0"), 1.0 / 240.0);
    assert_eq!(
        [l2("model.l2=0"), l2("model.l1=0.1"), l2("model.kind=lasso"), l2("training.updates=9")],
        [0.0; 4]
    );
}

#[test]
fn a_config_means_the_same_when_written_out_before_or_after_its_run() {
    let (shell, problem) = (Shell::new(), small("logistic"));
    let lines =
        problem.x.outer_iter().zip(&problem.y).map(|(x, y)| format!("{},{},{y}\n", x[0], x[1]));
    shell.write("rows.csv", &format!("a,b,y\n{}", lines.collect::<String>()));
    shell.write("rows.toml", "data.path = 'rows.csv'\nruntime.engine = 'simulator'");
    let config = Config::load(shell.path("rows.toml")).unwrap();
    let first = Builder::from_config(config.clone()).run().unwrap();
    assert_eq!(first.summary().stopped_by, StopReason::Converged);
    for written in [config.to_toml(), first.config().to_toml()] {
        let again = Builder::from_config(written.parse().unwrap()).run().unwrap();
        assert_eq!(parameters(again.model()), parameters(first.model()), "{written}");
    }
}

#[test]
fn what_needs_stored_rows_is_refused_without_them() {
    for overrides in ["training.updates=auto", "training.precondition=full"] {
        let refusal = builder(overrides).run().unwrap_err().to_string();
        assert!(refusal.contains("stored rows"), "{overrides}: {refusal}");
    }
}
