//! Sites as processes of the command, linked on loopback.

mod library;

use std::net::TcpListener;

use meshgrad::TrainedModel;
use serde_json::{Value, json};

use crate::inference::{FIXTURES, assert_matches};
use crate::rig::{Process, Shell, builder, parameters};

const NAMES: [&str; 3] = ["alta", "bodo", "kiel"];
const DATA: &str = "data.target='ill'\ndata.test_fraction=0\ndata.ignore=['copies','log_days','pressure','visits']\n";

pub fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// A folder for each of three sites.
struct Study {
    shell: Shell,
    keys: Vec<String>,
    addresses: Vec<String>,
}

impl Study {
    fn new() -> Self {
        let shell = Shell::new();
        let keys = NAMES.map(|name| {
            shell.write(
                &format!("{name}/rows.csv"),
                &std::fs::read_to_string(format!("{FIXTURES}/{name}.csv")).unwrap(),
            );
            shell.run(&format!("key {name}/site.key")).stdout.trim().to_owned()
        });
        Self { shell, keys: keys.into(), addresses: NAMES.map(|_| free_address()).into() }
    }

    fn configure(&self, site: usize, neighbors: &[usize], settings: &str) {
        let listed = |&other: &usize| {
            format!("{{ key = '{}', address = '{}' }}", self.keys[other], self.addresses[other])
        };
        let (name, neighbors) =
            (NAMES[site], Vec::from_iter(neighbors.iter().map(listed)).join(", "));
        let peer = format!(
            "peer.name='{name}'\npeer.key='site.key'\npeer.listen='{}'\npeer.neighbors=[{neighbors}]",
            self.addresses[site]
        );
        self.shell.write(
            &format!("{name}/site.toml"),
            &format!("{peer}\ndata.path='rows.csv'\n{DATA}{settings}"),
        );
    }

    fn start(&self, site: usize, neighbors: &[usize], settings: &str) -> Process {
        self.configure(site, neighbors, settings);
        self.shell.spawn(&format!("run {0}/site.toml --out {0}/out --force --json", NAMES[site]))
    }

    /// All three on a line.
    fn start_all(&self, settings: &str) -> Vec<Process> {
        [&[1][..], &[0, 2], &[1]]
            .iter()
            .enumerate()
            .map(|(site, neighbors)| self.start(site, neighbors, settings))
            .collect()
    }

    fn model(&self, site: usize) -> TrainedModel {
        TrainedModel::load(self.shell.path(&format!("{}/out", NAMES[site]))).unwrap()
    }

    /// The first so many sites end well, each with the model of their pooled rows.
    #[track_caller]
    fn assert_pooled(&self, sites: Vec<Process>) -> Vec<Value> {
        let names = &NAMES[..sites.len()];
        let summaries: Vec<_> = sites.into_iter().map(|site| site.finish().json()).collect();
        let paths = Vec::from_iter(names.iter().map(|name| format!("{FIXTURES}/{name}.csv")));
        let settings = format!(
            "data.paths={paths:?}; topology.kind=line; topology.nodes={}; {}",
            names.len(),
            DATA.replace('\n', ";")
        );
        let pooled = builder(&format!("{settings}; training.tolerance=1e-6")).run().unwrap();
        let mut objective = 0.0;
        for (site, summary) in summaries.iter().enumerate() {
            assert_eq!((&summary["sites"], &summary["converged"]), (&json!(names), &json!(true)));
            assert_eq!(parameters(&self.model(site)), parameters(&self.model(0)));
            objective += summary["objective"].as_f64().unwrap() * pooled.nodes()[site].rows as f64;
        }
        let gap = objective
            / pooled.summary().train_rows.unwrap() as f64
            / pooled.summary().metrics.objective.unwrap()
            - 1.0;
        assert!(gap.abs() < 1e-3, "{gap}");
        summaries
    }
}

#[test]
fn each_site_reads_its_own_export_and_gets_the_pooled_model() {
    let study = Study::new();
    let with_room = study
        .shell
        .read("bodo/rows.csv")
        .lines()
        .enumerate()
        .map(|(row, line)| {
            let room = if row == 0 { "room".into() } else { (row % 7).to_string() };
            format!("{room};{}\n", line.replace(',', ";").replace('.', ","))
        })
        .collect::<String>();
    study.shell.write("bodo/rows.csv", &with_room);
    let summaries = study.assert_pooled(study.start_all(""));
    let warnings = summaries[1]["warnings"].to_string();
    assert!(
        warnings.contains("`room` is left out") && warnings.contains("alta, kiel"),
        "{warnings}"
    );
    assert!(study.shell.path("kiel/out/report.html").exists());
}

#[test]
fn sites_get_the_same_table_as_one_process() {
    let study = Study::new();
    for site in study.start_all("model.inference=true\nmodel.site_intercepts=true") {
        assert_matches(
            &serde_json::from_value(site.finish().json()["inference"].clone()).unwrap(),
            "sites",
        );
    }
}

#[test]
fn a_budget_ends_with_one_model_and_no_verdict() {
    let study = Study::new();
    for site in study.start_all("training.updates=900") {
        assert_eq!(site.finish().json()["converged"], Value::Null);
    }
    assert_eq!(parameters(&study.model(0)), parameters(&study.model(2)));
}

#[test]
fn without_a_site_the_others_succeed_only_with_a_quorum() {
    let study = Study::new();
    let start =
        |settings: &str| vec![study.start(0, &[1], settings), study.start(1, &[0, 2], settings)];
    let summaries = study.assert_pooled(start("peer.wait='1s'\npeer.quorum=2"));
    assert_eq!(summaries[1]["missing_sites"], json!([study.addresses[2]]));
    for site in start("peer.wait='1s'") {
        let ran = site.finish();
        assert_eq!(
            (ran.status, &serde_json::from_str::<Value>(&ran.stdout).unwrap()["converged"]),
            (1, &json!(false))
        );
    }
}

#[test]
fn a_difference_is_named_at_both_ends_and_waited_out() {
    let study = Study::new();
    let (mut first, mut second) = (study.start(0, &[1], ""), study.start(1, &[0], "model.l2=0.5"));
    first.await_log("`model.l2` is 0.0 here and 0.5 there", 1);
    second.await_log("`model.l2` is 0.5 here and 0.0 there", 1);
    drop(second);
    study.assert_pooled(vec![first, study.start(1, &[0], "")]);
}

#[test]
fn a_site_is_refused_until_a_neighbor_lists_it() {
    let study = Study::new();
    // The first site keeps the others waiting, by starting last.
    let (mut second, third) = (study.start(1, &[0], ""), study.start(2, &[1], ""));
    second.await_log(&format!("does not list its key {}", study.keys[2]), 1);
    study.configure(1, &[0, 2], "");
    second.signal("HUP");
    second.await_log("now listing 2 neighbors", 1);
    study.assert_pooled(vec![study.start(0, &[1], ""), second, third]);
}

#[test]
fn a_site_that_is_killed_in_training_comes_back() {
    let study = Study::new();
    // The first line of progress comes after two seconds, and training must outlast that.
    let slow = "wake.slot='12ms'";
    let mut sites = study.start_all(slow);
    sites[1].await_log("training", 1);
    drop(sites.pop());
    sites[1].await_log("lost kiel", 1);
    sites.push(study.start(2, &[1], slow));
    study.assert_pooled(sites);
}

#[test]
fn no_rare_text_single_cell_or_path_leaves_a_site() {
    let study = Study::new();
    let rows = study.shell.read("alta/rows.csv");
    let mut lines: Vec<_> =
        rows.lines().enumerate().map(|(row, line)| format!("{line},person-{}", row / 3)).collect();
    lines[0] = lines[0].replace("person-0", "patient");
    lines.push("117,isolation,1,5,1,130,2,person-x".into());
    study.shell.write("alta/rows.csv", &lines.join("\n"));
    study.configure(0, &[1], "");
    let sent = study.shell.run("inspect alta/site.toml --outgoing").stdout;
    assert!(sent.contains("surgery") && sent.contains("\"max\": 128"), "{sent}");
    for secret in ["isolation", "person-", " 117.0", "rows.csv", "pressure"] {
        assert!(!sent.contains(secret), "{secret}: {sent}");
    }
}

#[test]
fn keys_are_private_and_bad_settings_are_named() {
    let study = Study::new();
    assert_eq!(study.shell.run("key alta/site.key").stdout.trim(), study.keys[0]);
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(
            &study.shell.path("alta/site.key").metadata().unwrap()
        ) & 0o777,
        0o600
    );
    study.shell.refuses("key alta/rows.csv", 2, "not a key");
    for (neighbor, settings, cause) in [
        (0, "", "own key"),
        (1, "privacy.epsilon=1", "spend the budget"),
        (1, "defense.liars=1", "on trust"),
    ] {
        study.configure(0, &[neighbor], settings);
        study.shell.refuses("run alta/site.toml", 2, cause);
    }
}
