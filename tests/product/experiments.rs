//! Sweeps, and the paper's experiments.

use std::collections::HashMap;
use std::ops::ControlFlow;

use meshgrad::Sweep;

use crate::report::plots;
use crate::rig::{Shell, real_file, run};

const SMALL: &str = "runtime.engine = 'simulator'\ntraining.updates = 400\ndata = { features = 4, rows_per_node = 5, test_rows = 50 }\n";

fn table(shell: &Shell, dir: &str) -> Vec<HashMap<String, String>> {
    let mut table = csv::Reader::from_path(shell.path(dir).join("sweep.csv")).unwrap();
    table.deserialize().map(Result::unwrap).collect()
}

#[test]
fn a_sweep_has_a_row_for_each_run_and_a_report_of_means_and_spread() {
    let shell = Shell::new();
    shell.write("grid.toml", &format!("{SMALL}[sweep]\nseeds = [3, 4]\ntopology.degree = [2, 4, 6]\n'model.kind' = ['softmax', 'svm']"));
    let outcome = shell.json("sweep grid.toml --json");
    let rows = table(&shell, "grid-sweep");
    assert_eq!(rows.len(), 12);

    let same = "runtime.engine=simulator; training.updates=400; data.features=4; data.rows_per_node=5; data.test_rows=50; model.kind=svm; topology.degree=6";
    let [a, b] = [3, 4]
        .map(|seed| run(&format!("{same}; seed={seed}")).summary().metrics.objective.unwrap());
    let last = &rows[11];
    assert_eq!(
        [&last["case"], &last["topology.degree"], &last["seed"], &last["status"]],
        ["svm, degree 6", "6", "4", "done"]
    );
    assert_eq!(last["objective"].parse(), Ok(b));
    let column = outcome["comparison"][0]
        .as_array()
        .unwrap()
        .iter()
        .position(|name| name == "Objective")
        .unwrap();
    let cell = outcome["comparison"][6][column].as_str().unwrap();
    let [mean, spread] =
        <[&str; 2]>::from(cell.split_once(" ± ").unwrap()).map(|text| text.parse::<f64>().unwrap());
    assert!(
        (mean - a.midpoint(b)).abs() < spread / 10.0
            && (spread * 2f64.sqrt() / (a - b).abs() - 1.0).abs() < 0.05,
        "{cell}"
    );

    let page = shell.read("grid-sweep/report.html");
    assert!(
        page.contains(cell) && plots(&shell.path("grid-sweep")).contains(&"final-error".into())
    );
    shell.write("grid-sweep/report.html", "");
    assert_eq!(shell.run("report grid-sweep").status, 0);
    assert_eq!(shell.read("grid-sweep/report.html"), page);
}

#[test]
fn a_failed_run_loses_no_other_and_names_stay_text() {
    let shell = Shell::new();
    let cases =
        "[{ name = '=1+1', topology.nodes = 5 }, { name = '<script>', topology.nodes = 6 }]";
    shell.write("grid.toml", &format!("{SMALL}topology.degree = 3\nsweep.cases = {cases}"));
    shell.refuses("sweep grid.toml --out out", 1, "=1+1, seed 1: grid.toml:4: `topology.degree`");
    let rows = table(&shell, "out");
    assert_eq!(
        [&rows[0]["case"], &rows[0]["status"], &rows[1]["status"]],
        ["'=1+1", "failed", "done"]
    );
    assert!(
        !shell.read("out/report.html").contains("<script") && !plots(&shell.path("out")).is_empty()
    );
}

#[test]
fn an_interrupted_sweep_goes_on_and_another_is_refused() {
    let shell = Shell::new();
    let grid = format!("{SMALL}sweep = {{ seeds = 2, training.updates = [300, 'unlimited'] }}");
    let stop = |done, _| if done > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    let first =
        Sweep::new(grid.parse().unwrap()).jobs(1).run_with(shell.path("out"), stop).unwrap();
    assert_eq!((first.runs, first.done, first.failures.len()), (4, 1, 0));
    let kept = table(&shell, "out").remove(0);

    shell.write("grid.toml", &grid.replace("'unlimited'", "600"));
    let second = shell.json("sweep grid.toml --out out --json");
    assert_eq!([&second["done"], &second["reused"]], [4, 1]);
    assert_eq!(table(&shell, "out")[0], kept);
    shell.refuses("sweep grid.toml --out out --set model.l2=0.1", 2, "other settings");
    assert_eq!(shell.json("sweep grid.toml --out out --json --force")["reused"], 0);
}

#[test]
fn mistakes_in_a_sweep_are_found_before_any_run() {
    let shell = Shell::new();
    let mistakes = [
        ("", "no [sweep] table"),
        ("[sweep]\ntopology.degre = [2]", "did you mean `degree`?"),
        ("[sweep]\ntopology.degree = 2", "bad.toml:2: `sweep.topology.degree` is 2; use a list"),
        ("[sweep]\ntopology.degree = [2, 2]", "twice"),
        ("[sweep]\nseeds = 0", "a count above 0"),
        ("[sweep]\nseeds = 1_000_000_000_000", "over 100000 runs"),
    ];
    for (config, cause) in mistakes {
        shell.write("bad.toml", config);
        shell.refuses("sweep bad.toml --out out", 2, cause);
    }
    assert!(!shell.path("out").exists());
}

#[test]
fn a_sweep_folder_of_format_version_1_still_gives_its_report_and_is_continued() {
    let shell = Shell::new();
    shell.write("old/sweep.json", include_str!("../fixtures/sweep-v1/sweep.json"));
    for file in
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/sweep-v1/runs"))
            .unwrap()
    {
        let file = file.unwrap();
        shell.write(
            &format!("old/runs/{}", file.file_name().display()),
            &std::fs::read_to_string(file.path()).unwrap(),
        );
    }
    assert_eq!(shell.run("report old").status, 0);
    assert!(shell.read("old/report.html").contains("2 cases, 2 of 2 runs done"));

    shell.write(
        "sweep.toml",
        "topology = { nodes = 4, degree = 2 }\ntraining.updates = 100\nsnapshots.every = 0\n\
         data = { features = 3, classes = 3, rows_per_node = 10, test_rows = 20 }\n\
         runtime.engine = 'simulator'\nsweep = { seeds = 2, model.l2 = [0.0, 0.1] }",
    );
    for reused in [2, 4] {
        let outcome = shell.json("sweep sweep.toml --out old --json");
        assert_eq!((outcome["done"].as_u64(), outcome["reused"].as_u64()), (Some(4), Some(reused)));
    }
}

#[test]
fn with_a_straggler_rounds_take_far_longer_to_the_target() {
    let shell = Shell::new();
    shell.write("straggler.toml", include_str!("../../configs/straggler.toml"));
    shell.json("sweep straggler.toml --out out --json --set sweep.seeds=1");
    let rows = table(&shell, "out");
    assert!(rows.iter().all(|row| row["stopped_by"] == "target"));
    let [asynchronous, rounds] =
        [0, 2].map(|at| rows[at]["virtual_seconds"].parse::<f64>().unwrap());
    assert!(rounds > 3.0 * asynchronous, "{rounds} against {asynchronous}");
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn the_papers_experiments_run_and_notmnist_is_skipped_until_it_is_given() {
    let shell = Shell::new();
    let verdict = |found: &serde_json::Value, experiment: u32| {
        let claim = found["claims"]
            .as_array()
            .unwrap()
            .iter()
            .find(|claim| claim["experiment"] == experiment)
            .unwrap();
        format!("{}: {}", claim["verdict"].as_str().unwrap(), claim["result"])
    };
    let without = shell.json("paper --seeds 2 --json");
    assert!(
        verdict(&without, 4).starts_with("skipped") && verdict(&without, 4).contains("http://")
    );
    let data = real_file("MESHGRAD_DATA", "notmnist/notMNIST_small.tar.gz");
    let with = shell.json(&format!("paper --seeds 2 --json --notmnist {}", data.display()));
    for experiment in [2, 4, 5, 6] {
        assert!(verdict(&with, experiment).starts_with("holds"), "{}", verdict(&with, experiment));
    }
    assert_eq!(plots(&shell.path("paper-results")).len(), 7);
}

#[test]
fn a_sweep_of_many_cases_draws_them_all_and_lists_their_curves() {
    let shell = crate::rig::Shell::new();
    shell.write(
        "sweep.toml",
        "topology.nodes = 12\ntraining.updates = 200\nsnapshots.every = 100\nruntime.engine = 'simulator'\n\
         sweep = { topology.degree = [2, 3, 4, 5, 6], training.algorithm = ['pairwise', 'push'] }",
    );
    assert_eq!(shell.run("sweep sweep.toml --out out").status, 0);
    let plots =
        ["", "-2"].map(|part| shell.read(&format!("out/plots/objective-by-updates{part}.svg")));
    assert_eq!(plots.concat().matches(">degree ").count(), 10);
    // The palette's third color is not needed for two algorithms.
    assert!(plots.iter().all(|plot| plot.contains("#d55e00") && !plot.contains("#009e73")));

    let curves = shell.read("out/curves.csv");
    assert!(curves.starts_with("case,topology.degree,training.algorithm,seed,updates,"));
    assert_eq!(curves.lines().filter(|line| line.contains(",push,1,200,")).count(), 5);
    assert!(shell.run("run sweep.toml").stderr.contains("without the values in `[sweep]`"));
}
