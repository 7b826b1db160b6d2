//! A host's own model, liars and privacy, across workers.

use super::servers::{Server, Team, conclude};
use crate::rig::{config, run};
use crate::{custom, liars, privacy};

#[test]
#[ignore = "needs nats-server"]
fn a_model_of_ones_own_trains_across_workers() {
    let server = Server::new("");
    let workers = [0, 1].map(|worker| {
        let builder = custom::on_rows("").custom_model(custom::Linear);
        let builder = builder.nats([server.url()], worker, 2);
        std::thread::spawn(|| builder.run().unwrap())
    });
    for worker in workers {
        custom::assert_fits(worker.join().unwrap().model(), "");
    }
}

#[test]
#[ignore = "needs nats-server"]
fn liars_on_either_worker_are_borne_and_suspected() {
    let (server, case) = (Server::new(""), format!("{}; training.updates=12000", liars::SMALL));
    let clean = run(&case).summary().metrics.node_test_error.unwrap();
    let attacked = format!("{case}; defense.liars=2; {}", liars::liars(&[2, 9], "noise"));
    let team = Team::new(2, &config(&attacked));
    let summary = conclude(team.start(&server.url(), "--out result"));
    assert!(summary["node_test_error"].as_f64().unwrap() < clean + 0.03, "{summary}");
    let mut nodes = csv::Reader::from_path(team.shell.path("result/nodes.csv")).unwrap();
    let nodes =
        nodes.deserialize::<std::collections::HashMap<String, String>>().map(Result::unwrap);
    let suspects = nodes.filter(|node| node["suspicion"].parse::<f64>().unwrap() > 0.9);
    assert_eq!(suspects.map(|node| node["node"].clone()).collect::<Vec<_>>(), ["2", "9"]);
}

#[test]
#[ignore = "needs nats-server"]
fn each_private_worker_keeps_its_own_ledger() {
    let (server, team) = (Server::new(""), Team::new(2, &config(privacy::SMALL)));
    let summary = conclude(team.start(&server.url(), "--out result"));
    assert!((1.95..=2.0).contains(&summary["epsilon"].as_f64().unwrap()), "{summary}");
    assert!(summary["objective"].is_null());
    let counted = [0, 1].map(|worker| {
        let ledger = team.shell.read(&format!("result/privacy-{worker}.json"));
        let ledger: serde_json::Value = serde_json::from_str(&ledger).unwrap();
        ledger["steps"].as_array().unwrap().iter().filter_map(|steps| steps.as_u64()).sum::<u64>()
    });
    assert_eq!(counted[0] + counted[1], summary["gradient_steps"].as_u64().unwrap());
}
