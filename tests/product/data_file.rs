//! Commands that take a data file in place of a config.

use crate::rig::{Ran, Shell};

/// Runs are kept short where only the choices are tested.
const BRIEFLY: &str = "--json --set training.updates=200";

/// The price follows the size exactly, and so does the kind.
fn shop(rows: u32) -> Shell {
    let shell = Shell::new();
    let row = |row: u32| {
        let size = f64::from(row * 37 % rows) / f64::from(rows);
        let kind = if size < 0.5 { "small" } else { "large" };
        format!("{size},site {},{},{kind}\n", row % 3, 3.0 * size + 10.0)
    };
    shell.write(
        "shop.csv",
        &format!("size,site,price,kind\n{}", String::from_iter((0..rows).map(row))),
    );
    shell
}

#[track_caller]
fn assert_said(ran: &Ran, lines: &[&str]) {
    lines.iter().for_each(|line| assert!(ran.stderr.contains(line), "{line}: {}", ran.stderr));
}

#[test]
fn a_table_alone_gets_a_model_and_a_graph_that_suit_it() {
    let shell = shop(200);
    let ran = shell.run("run shop.csv --json");
    assert_said(
        &ran,
        &["data.target = \"kind\"", "model.kind = \"softmax\"", "topology.nodes = 8"],
    );
    let summary = ran.json();
    assert!(summary["nodes"] == 8 && summary["test_error"].as_f64().unwrap() < 0.1, "{summary}");

    let ran = shell.run("run shop.csv --target price --json");
    assert_said(&ran, &["model.kind = \"lasso\""]);
    assert!(ran.json()["test_rmse"].as_f64().unwrap() < 0.05);
}

#[test]
fn what_is_set_is_not_chosen() {
    let shell = shop(200);
    let inspect = |keys: &str| shell.json(&format!("inspect shop.csv --json {keys}"));
    assert_eq!(inspect("--set topology.nodes=5")["nodes"], 5);
    assert_eq!(inspect("--set topology.degree=9")["nodes"], 10);
    assert_eq!(inspect("--set data.column=site")["nodes"], 3);
    assert_eq!(inspect("--set data.sizes=[1,2]")["nodes"], 2);
    assert_eq!(inspect("--target 2")["classes"].as_array().unwrap().len(), 3);
    let network = inspect("--target price --set model.kind=mlp");
    assert!(
        network["classes"] == serde_json::json!([]) && network["parameters"].as_u64() > Some(64)
    );
    shell.refuses("inspect shop.csv --target price --set model.kind=softmax", 2, "measurements");
    shell.refuses("run shop.csv --target prize", 2, "did you mean `price`");
}

#[test]
fn a_config_keeps_the_defaults_wherever_they_train() {
    let shell = shop(200);
    shell.write("settings", "[data]\npath = 'shop.csv'\ncolumn = 'site'");
    let ran = shell.run(&format!("run settings {BRIEFLY}"));
    assert!(!ran.stderr.contains("Chose"), "{}", ran.stderr);
    assert_eq!(ran.json()["nodes"], 30);
    assert!(shell.json(&format!("run settings --target price {BRIEFLY}"))["test_rmse"].is_f64());

    shell.write("mistaken", "[data]\npth = 'shop.csv'");
    shell.refuses("run mistaken", 2, "did you mean `path`");
    shell.write("nothing.csv", "");
    shell.refuses("run nothing.csv", 2, "nothing.csv");
}

#[test]
fn data_may_come_on_standard_input() {
    let shell = shop(100);
    let table = std::fs::File::open(shell.path("shop.csv")).unwrap();
    let ran = shell.command(&format!("run - {BRIEFLY}")).stdin(table).output().unwrap();
    assert_eq!(Ran::from(ran).json()["train_rows"], 80);
}

#[test]
fn a_run_takes_the_rows_that_the_choice_read() {
    let shell = shop(100);
    let mut config = meshgrad::Config::default();
    config.set(&format!("data.path={}", shell.path("shop.csv").display())).unwrap();
    config.choose_from_data().unwrap();
    std::fs::remove_file(shell.path("shop.csv")).unwrap();
    assert_eq!(config.inspect().unwrap().train_rows, Some(80));
    assert!(config.inspect().is_err(), "the rows are not held on to");
}

#[test]
fn init_writes_the_choices_as_a_config_that_gives_the_same_run() {
    let shell = shop(200);
    let keys = "--target price --set runtime.engine=simulator --set seed=7";
    assert_eq!(shell.run(&format!("init shop.csv {keys}")).status, 0);
    let written = shell.read("meshgrad.toml");
    assert!(
        written.contains("path = \"shop.csv\"") && !written.contains("[training]"),
        "{written}"
    );
    let objective =
        |run: &str| shell.json(&format!("run {run} --json"))["objective"].as_f64().unwrap();
    assert_eq!(objective("meshgrad.toml"), objective(&format!("shop.csv {keys}")));

    shell.refuses("init shop.csv", 2, "meshgrad init shop.csv other.toml");
    shell.refuses("init missing.csv -", 2, "missing.csv");
    shell.write("deep/keep", "");
    assert_eq!(shell.run("init shop.csv deep/shop.toml").status, 0);
    assert_eq!(shell.json("inspect deep/shop.toml --json")["nodes"], 8);
}

#[test]
fn completions_name_the_commands_and_their_flags() {
    for name in ["bash", "zsh", "fish", "powershell", "elvish"] {
        let script = Shell::new().run(&format!("completions {name}")).stdout;
        assert!(script.contains("predict") && script.contains("target"), "{name}");
    }
}
