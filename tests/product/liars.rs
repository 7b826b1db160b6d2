//! Nodes that lie, and the defense against them.

use meshgrad::{Builder, Incident, Outcome};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::rig::{ENGINES, HOUR, Shell, builder, real_file, run};

pub const SMALL: &str = "topology.nodes=12; topology.degree=7; data.features=10; data.classes=3; \
                         data.rows_per_node=60; data.test_rows=2000; training.updates=30000";
const ATTACKS: [&str; 5] = ["noise", "flip", "little", "dissensus", "labels"];

pub fn liars(nodes: &[u32], attack: &str) -> String {
    let each = nodes.iter().map(|node| format!("{{node={node},attack='{attack}'}}"));
    format!("faults.liars=[{}]", each.collect::<Vec<_>>().join(","))
}

fn error(outcome: &Outcome) -> f64 {
    outcome.summary().metrics.node_test_error.unwrap()
}

fn most_suspected(outcome: &Outcome, count: usize) -> Vec<u32> {
    let mut nodes = outcome.nodes().to_vec();
    nodes.sort_by(|a, b| b.suspicion.partial_cmp(&a.suspicion).unwrap());
    let mut first: Vec<_> = nodes[..count].iter().map(|node| node.node).collect();
    first.sort_unstable();
    first
}

#[test]
fn attacks_spoil_plain_averages_and_not_defended_ones() {
    let clean = error(&run(&format!("{SMALL}; {}", ENGINES[0])));
    for (attack, engine) in ATTACKS.into_iter().chain(["hold"]).zip(ENGINES.iter().cycle()) {
        let case = format!("{SMALL}; {engine}; {}", liars(&[2, 7], attack));
        let defended = run(&format!("{case}; defense.liars=2; training.algorithm=auto"));
        assert!(error(&defended) < clean + 0.025, "{attack}: {} and {clean}", error(&defended));
        if ["noise", "flip"].contains(&attack) {
            assert_eq!(most_suspected(&defended, 2), [2, 7], "{attack}");
            assert!(error(&run(&case)) > clean + 0.1, "{attack} does no harm");
        }
    }
}

#[test]
fn a_peer_that_keeps_its_locks_cannot_stop_honest_nodes() {
    for (engine, lossy) in ENGINES.iter().flat_map(|on| ["", "faults.drop=0.1"].map(|it| (on, it)))
    {
        let hold = liars(&[2, 7], "hold");
        let outcome = run(&format!(
            "{SMALL}; {engine}; {lossy}; {hold}; defense.liars=2; training.updates=6000"
        ));
        for node in outcome.nodes().iter().filter(|node| ![2, 7].contains(&node.node)) {
            assert!(node.gradient_steps > 100 && node.averages > 50, "{engine}; {lossy}: {node:?}");
        }
    }
}

#[test]
fn a_node_that_a_liar_keeps_waiting_is_not_shunned_by_its_honest_neighbor() {
    let ring = "topology.kind=ring; topology.nodes=18; wake.probability=1; faults.delay=3ms";
    let averages = "training.average_probability=1; training.updates=2000; faults.jitter=1ms";
    let data = "data.features=7; data.rows_per_node=8; data.test_fraction=0; data.classes=2";
    let hold = liars(&[13], "hold");
    for seed in 1..=20 {
        let outcome = run(&format!(
            "{ring}; {averages}; {data}; {hold}; defense.liars=1; {}; seed={seed}",
            ENGINES[0]
        ));
        // A fair share is 117, and shunning lasts for most of this run.
        for node in outcome.nodes().iter().filter(|node| node.node != 13) {
            assert!(node.averages > 40, "seed {seed}: {node:?}");
        }
    }
}

#[test]
fn a_host_hears_of_a_liar_and_of_no_honest_node() {
    let case = format!("{SMALL}; {}; defense.liars=2; {}", ENGINES[0], liars(&[4], "noise"));
    let network = builder(&case).start().unwrap();
    network.wait().blocking().unwrap();
    let incidents: Vec<_> = network.incidents().try_iter().collect();
    assert!(matches!(incidents[..], [Incident::Suspected { node: 4, .. }]), "{incidents:?}");
}

#[test]
fn an_honest_node_with_unusual_rows_still_teaches_the_others() {
    // Only node 0 has the third class. The classes overlap, as real ones do.
    let mut draws = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut site = |node: usize| {
        let class = |row: usize| if node == 0 { 2 } else { row % 2 };
        let value = |(row, at): (usize, usize)| {
            f32::from(at == class(row)) * 2.0 + draws.sample::<f32, _>(StandardNormal)
        };
        let features = meshgrad::ndarray::Array2::from_shape_fn((300, 20), value);
        (features, (0..300).map(|row| class(row) as f32).collect())
    };
    let sites: Vec<_> = (0..12).map(&mut site).collect();
    let recall = |liars| {
        let case =
            format!("topology.nodes=12; topology.degree=7; {}; defense.liars={liars}", ENGINES[0]);
        builder(&case).node_data(sites.clone()).run().unwrap().summary().classes[2].recall.unwrap()
    };
    let (plain, defended) = (recall(0), recall(2));
    assert!(plain > 0.5 && defended > plain / 4.0, "{plain} and {defended}");
}

#[test]
fn liars_that_negate_their_model_do_no_harm_under_a_budget() {
    let case =
        format!("{SMALL}; {}; training.algorithm=pairwise; training.updates=20000", ENGINES[0]);
    let error =
        |more: &str| run(&format!("{case}; {more}")).summary().metrics.node_test_error.unwrap();
    let defended = error(&format!("defense.liars=2; {}", liars(&[2, 7], "flip")));
    assert!(defended < error("") + 0.02, "{defended}");
}

#[test]
fn defended_runs_replay_and_resume_to_the_same_bits() {
    for attack in ATTACKS.into_iter().chain(["hold"]) {
        let shell = Shell::new();
        let case =
            format!("{SMALL}; defense.liars=2; {}; training.updates=1500", liars(&[2, 7], attack));
        for more in
            [ENGINES[2], &format!("{}; faults.drop=0.1; training.compression=f16", ENGINES[0])]
        {
            let traced = builder(&format!("{case}; {more}")).trace(shell.path("trace"));
            traced.overwrite(true).run().unwrap();
            let replay = meshgrad::replay([shell.path("trace")]).unwrap();
            assert_eq!((replay.violation, replay.identical), (None, true), "{attack}; {more}");
        }
        // Where a budget ends among averages that wait for each other, the drain reorders them.
        let start =
            || builder(&format!("{case}; {}; training.average_probability=0.5", ENGINES[0]));
        let whole = start().run().unwrap();
        start()
            .updates(700)
            .checkpoint_every(HOUR)
            .checkpoint_dir(shell.path("state"))
            .run()
            .unwrap();
        let resumed = Builder::from_checkpoint(shell.path("state")).unwrap().updates(1500).run();
        assert_eq!(resumed.unwrap().model().parameters(), whole.model().parameters(), "{attack}");
    }
}

#[test]
fn inspect_names_weak_nodes_and_what_cannot_be_defended_is_refused() {
    let shell = Shell::new();
    let inspect =
        |more: &str| shell.json(&format!("inspect empty.toml --json --set defense.liars=1 {more}"));
    assert_eq!(inspect("")["defense"]["bears"], true);
    let grid = inspect("--set topology.kind=grid --set topology.nodes=9");
    assert_eq!(grid["defense"]["weak_nodes"], serde_json::json!(["0", "2", "6", "8"]));
    let cases = [
        ("defense.liars=4", "would learn from none"),
        ("defense.liars=1; training.algorithm=tracking", "one liar can move without bound"),
        ("defense.liars=1; protocol.locking=false", "needs `protocol.locking`"),
        (&liars(&[1], "hold"), "would stop a run for ever"),
        (&liars(&[30], "flip"), "30"),
    ];
    for (case, cause) in cases {
        let refusal = builder(case).start().unwrap_err().to_string();
        assert!(refusal.contains(cause), "{case}: {refusal}");
    }
}

#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn three_liars_among_thirty_do_not_move_the_error_on_notmnist() {
    let images = real_file("MESHGRAD_DATA", "notmnist/notMNIST_small.tar.gz");
    let data = format!(
        "data.path={}; data.resize=16; data.partition=dirichlet; data.alpha=0.5",
        images.display()
    );
    let case = format!("{data}; topology.degree=10; defense.liars=3; {}", ENGINES[0]);
    let (clean, attacked) = (run(&case), run(&format!("{case}; {}", liars(&[3, 13, 23], "flip"))));
    assert!(error(&clean) < 0.13 && error(&attacked) < error(&clean) + 0.01, "{attacked:?}");
    assert_eq!(most_suspected(&attacked, 3), [3, 13, 23]);
}

#[test]
fn heavy_loss_does_not_make_honest_nodes_shun_each_other() {
    let case = "topology.kind=complete; topology.nodes=5; wake.probability=1; defense.liars=1; \
                training.average_probability=1; training.updates=2000; faults.drop=0.4";
    let metrics = run(&format!("{case}; {}", ENGINES[0])).summary().metrics.clone();
    assert!(metrics.averages == 2000 && metrics.lapses < 20, "{metrics:?}");
}
