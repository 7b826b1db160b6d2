//! The figures, the warnings and the start of a model that several workers train.

use meshgrad::{Summary, TrainedModel};

use super::servers::{Server, Team, conclude};
use crate::judging::{csv, noisy, rows};
use crate::rig::config;

/// Three workers of two sites each, with a model of the first site in `start`. The last site has
/// its labels the other way around, and the second gives a column in other units.
fn team() -> Team {
    let settings = "topology.kind=ring; topology.nodes=6; training.algorithm=neighborhood; \
                    training.updates=0";
    let team = Team::new(3, &config(settings));
    for site in 0..6 {
        let mut table = rows(200, site, |x| if site == 5 { 1.0 - noisy(x) } else { noisy(x) });
        table.0.column_mut(2).mapv_inplace(|x| (x + 3.0) * if site == 1 { 10.0 } else { 1.0 });
        team.shell.write(&format!("{site}.csv"), &csv(&table));
    }
    team.shell
        .json("run run.toml --json --out start --set data.path=0.csv --set training.updates=5000");
    team
}

#[test]
#[ignore = "needs nats-server"]
fn workers_with_their_own_rows_judge_a_model_as_one_process_does() {
    let (server, team) = (Server::new(""), team());
    for (test_set, test_rows) in [("", 240), ("--set data.test_path=3.csv", 200)] {
        let settings =
            format!("--set data.path={{node}}.csv --set model.start_from=start {test_set}");
        let spread =
            conclude(team.start(&server.url(), &format!("--out spread --force {settings}")));
        let alone = team.shell.json(&format!("run run.toml --json --out alone --force {settings}"));
        let [spread, alone]: [Summary; 2] =
            [spread, alone].map(|json| serde_json::from_value(json).unwrap());
        assert_eq!((&spread.confusion, &spread.classes), (&alone.confusion, &alone.classes));
        assert_eq!(spread.confusion.iter().flatten().flatten().sum::<u64>(), test_rows);
        assert!((spread.test_auc.unwrap() - alone.test_auc.unwrap()).abs() < 1e-3);
        for words in ["node 1 is on another scale", "fails on the rows of node 5"] {
            let said = spread.warnings.iter().filter(|warning| warning.contains(words));
            assert_eq!(said.count(), 1, "{words}: {:?}", spread.warnings);
        }
        let own_errors = |folder: &str| {
            let table = team.shell.read(&format!("{folder}/nodes.csv"));
            let column = table.split(',').position(|name| name == "own_test_error").unwrap();
            table
                .lines()
                .map(|line| line.split(',').nth(column).unwrap().to_owned())
                .collect::<Vec<_>>()
        };
        assert_eq!(own_errors("spread"), own_errors("alone"));
    }
}

#[test]
#[ignore = "needs nats-server"]
fn workers_may_keep_the_start_model_anywhere_but_it_must_be_the_same() {
    let (server, team) = (Server::new(""), team());
    let model = TrainedModel::load(team.shell.path("start")).unwrap();
    (0..3).for_each(|worker| model.save(team.shell.path(&format!("copy-{worker}"))).unwrap());
    let settings = "--set data.path=0.csv --set model.start_from=copy-{}";
    assert!(conclude(team.start(&server.url(), settings))["test_auc"].as_f64().unwrap() > 0.9);

    team.shell.json("run run.toml --json --out other --set data.path=0.csv");
    TrainedModel::load(team.shell.path("other")).unwrap().save(team.shell.path("copy-2")).unwrap();
    let workers = team.start(&server.url(), settings);
    crate::rig::eventually("one is refused", || {
        workers.iter().any(|worker| worker.log().contains("the hash of `model.start_from`"))
    });
}
