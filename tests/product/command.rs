//! The command line: its fixed output, its files and its exit statuses.

use crate::rig::{Process, Ran, Shell};

const TABLE: &str = "size,shade,kind\n1,dark,=cat\n2,dark,=cat\n1.5,dark,=cat\n8,light,dog\n9,light,dog\n7,light,dog\n";

#[test]
fn run_prints_the_documented_figures_and_writes_the_documented_files() {
    let shell = Shell::new();
    let summary = shell.json("run empty.toml --json --out result --set training.updates=5000");
    for (key, value) in [("nodes", 30), ("edges", 60), ("features", 50), ("updates", 5000)] {
        assert_eq!(summary[key], value, "{key}");
    }
    let positive = "gradient_steps averages conflicts messages bytes seconds updates_per_second consensus_distance objective test_error node_test_error";
    positive.split(' ').for_each(|key| assert!(summary[key].as_f64().unwrap() > 0.0, "{key}"));
    assert_eq!(summary.get("train_rows"), Some(&serde_json::Value::Null));

    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&shell.read("result/summary.json")).unwrap(),
        summary
    );
    assert!(shell.read("result/nodes.csv").starts_with("node,degree,gradient_steps,averages,"));
    assert_eq!(shell.read("result/nodes.csv").lines().count(), 31);
    let updates: Vec<u64> = shell
        .read("result/metrics.csv")
        .lines()
        .skip(1)
        .map(|row| row.split(',').next().unwrap().parse().unwrap())
        .collect();
    assert!(
        updates.len() > 10
            && updates.is_sorted()
            && updates[0] == 0
            && updates.last() == Some(&5000),
        "{updates:?}"
    );
    assert!(shell.read("result/config.toml").contains("step_size = "));
}

#[test]
fn the_resolved_config_repeats_a_simulator_run_from_anywhere() {
    let shell = Shell::new();
    shell.write("in/table.csv", TABLE);
    shell.write("in/run.toml", "topology.nodes = 3\nruntime.engine = 'simulator'\n[data]\npath = 'table.csv'\ntarget = 'KIND'\n");
    shell.json("run in/run.toml --json --out first");
    shell.json("run first/config.toml --json --out second");
    let [first, second] = ["first", "second"]
        .map(|dir| std::fs::read(shell.path(dir).join("model.safetensors")).unwrap());
    assert_eq!(first, second);
}

#[test]
fn an_earlier_result_is_replaced_only_by_force() {
    let shell = Shell::new();
    let run = "run empty.toml --json --out result --trace run.jsonl --set training.updates=";
    shell.json(&format!("{run}100"));
    for again in [format!("{run}200"), "run empty.toml --trace run.jsonl".into()] {
        let refused = shell.run(&again);
        assert!(refused.status == 2 && refused.stderr.contains("--force"), "{}", refused.stderr);
    }
    assert!(shell.read("result/summary.json").contains("\"updates\": 100,"));
    shell.json(&format!("{run}200 --force"));
    assert!(shell.read("result/summary.json").contains("\"updates\": 200,"));
}

#[test]
fn mistakes_exit_with_2_and_give_place_cause_and_remedy() {
    let cases = [
        ("[topology]\nedges = [[0, 1], [2, 3]]", "largest_component"),
        ("[topology]\nnodes = 5\ndegree = 3", "bad.toml:3: `topology.degree`"),
        ("[topology]\n\ndegre = 4", "bad.toml:3: unknown key `degre`; did you mean `degree`?"),
        (
            "[model]\nkind = 'sofmax'",
            "bad.toml:2: `model.kind`: unknown value `sofmax`; did you mean `softmax`?",
        ),
        ("[wake]\nprobability = nan", "bad.toml:2: `wake.probability` is NaN; use a probability"),
        ("wake.probability = [0.1, 0.2]", "one for each of the 30 nodes"),
        ("training.average_probability = -0.5", "is -0.5; use a probability from 0 to 1"),
        ("[training]\nupdates = 'many'", "bad.toml:2: `training.updates`: expected a whole number"),
        ("wake.slot = 5", "a time with its unit"),
        ("faults.slow = [{ node = 30, factor = 2 }]", "use a node from 0 to 29"),
        ("checkpoint.every = '1s'", "give --out"),
        ("data.path = 'missing.csv'", "missing.csv"),
        ("[topology", "bad.toml:1:"),
    ];
    let shell = Shell::new();
    for (config, expected) in cases {
        shell.write("bad.toml", config);
        shell.refuses("run bad.toml", 2, expected);
    }
    shell.refuses("run empty.toml --set traning.updates=5", 2, "did you mean `training`?");
}

#[test]
fn a_diverged_run_exits_with_1_and_writes_no_model() {
    let shell = Shell::new();
    assert_eq!(
        shell
            .run("run empty.toml --out result --set model.kind=lasso --set training.step_size=1e6")
            .status,
        1
    );
    assert!(!shell.path("result/model.safetensors").exists());
}

#[test]
fn init_writes_a_config_that_trains_and_never_replaces_one() {
    let shell = Shell::new();
    assert_eq!(shell.run("init").status, 0);
    assert_eq!(shell.json("run meshgrad.toml --json")["updates"], 40_000);
    assert_eq!(shell.run("init").status, 2);
}

#[test]
fn predict_matches_columns_by_name_and_keeps_labels_as_text() {
    let shell = Shell::new();
    shell.write("table.csv", TABLE);
    shell.write("new.csv", "Kind;Shade;Size\ndog;light;8,5\ndog;dark;1,2\n");
    shell.json("run empty.toml --json --out result --set data.path=table.csv --set data.target=kind --set topology.nodes=2");
    let ran = shell.run("predict result new.csv");
    let labels: Vec<_> = ran.stdout.lines().map(|line| line.split(',').next().unwrap()).collect();
    assert_eq!(labels, ["prediction", "dog", "'=cat"], "{}", ran.stderr);
    assert!(ran.stdout.starts_with("prediction,probability_=cat,probability_dog\n"));
    assert!(ran.stderr.contains("error 0.5000 on 2 rows"), "{}", ran.stderr);
}

#[test]
fn inspect_prints_the_theory_figures_also_of_a_graph_in_parts() {
    let shell = Shell::new();
    let ring = shell
        .json("inspect empty.toml --json --set topology.kind=ring --set data.rows_per_node=10");
    for (key, value) in [
        ("nodes", 30.0),
        ("edges", 30.0),
        ("train_rows", 300.0),
        ("sigma2", 0.985432),
        ("eta_bound", 0.00289243),
    ] {
        assert!((ring[key].as_f64().unwrap() / value - 1.0).abs() < 1e-5, "{key}: {}", ring[key]);
    }
    assert_eq!(
        shell.json("inspect empty.toml --json --set topology.edges=[[0,1],[2,3]]")["components"],
        2
    );
}

#[cfg(unix)]
#[test]
fn an_interrupt_drains_writes_the_results_and_leaves_a_checkpoint() {
    for signal in ["INT", "TERM"] {
        let shell = Shell::new();
        let mut command =
            shell.command("run empty.toml --json --out result --set training.updates=unlimited");
        let mut running = Process::start(command.env("RUST_LOG", "debug"));
        running.await_log("Metrics", 2);
        running.signal(signal);
        let ran = running.finish();
        assert!(
            ran.status == 0 && ran.stdout.contains("\"stopped_by\": \"requested\""),
            "{}",
            ran.stdout
        );

        let stopped: serde_json::Value =
            serde_json::from_str(&shell.read("result/summary.json")).unwrap();
        let further = stopped["updates"].as_u64().unwrap() + 1000;
        assert_eq!(
            shell.json(&format!("resume result --json --set training.updates={further}"))["updates"],
            further
        );
    }
}

#[test]
#[ignore = "needs `script`, for a terminal"]
fn watch_draws_every_panel_and_gives_the_terminal_back() {
    let run = "run /dev/null --watch --set wake.slot=1ms --set training.updates=1000";
    let session = format!("stty cols 120 rows 30; {} {run}", env!("CARGO_BIN_EXE_meshgrad"));
    let mut script = std::process::Command::new("script");
    let ran =
        Process::start(script.args(["--quiet", "--return", "--command", &session, "/dev/null"]))
            .finish();
    let (view, after) =
        ran.stdout.split_once("\x1b[?1049l").expect("it leaves the alternate screen");
    for word in ["error", "Objective", "Consensus", "second", "Conflicts"] {
        assert!(view.contains(word), "{word}");
    }
    assert!(ran.status == 0 && after.contains("1,000 ("), "{after}");
}

#[test]
fn data_on_standard_input_trains_predicts_resumes_and_replays() {
    let shell = Shell::new();
    shell.write("table.csv", TABLE);
    shell.write("other.csv", &TABLE.replace('8', "6"));
    shell.write("row.json", r#"{"shade": "light", "size": 8}"#);
    let piped = |name: &str, arguments: &str| -> Ran {
        let input = std::fs::File::open(shell.path(name)).unwrap();
        shell.command(arguments).stdin(input).output().unwrap().into()
    };
    let run = "run empty.toml --json --out result --trace trace.jsonl --set checkpoint.dir=saved \
               --set data.path=- --set data.test_fraction=0 --set training.updates=500 \
               --set topology.kind=ring --set topology.nodes=3 --set checkpoint.every=1h";
    shell.refuses(run, 2, "nothing came on standard input");
    assert_eq!(piped("table.csv", run).json()["train_rows"], 6);
    let predicted = piped("row.json", "predict result -").stdout;
    assert!(predicted.lines().nth(1).unwrap().starts_with("dog,"), "{predicted}");

    for again in ["replay trace.jsonl", "resume saved --set training.updates=900"] {
        shell.refuses(again, 2, "`resume` and `replay` need it again");
        piped("other.csv", again).assert_refused(2, "has changed");
        let ran = piped("table.csv", again);
        assert_eq!(ran.status, 0, "{}", ran.stderr);
    }
}
