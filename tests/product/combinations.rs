//! Each pair of the features that change a step or an average, and the updates that go under them.

use meshgrad::ndarray::{Array1, Array2, ArrayViewMut1, aview1};
use meshgrad::{Aggregator, Builder, ModelKind, Offer, Task};

use crate::custom::Linear;
use crate::rig::{HOUR, Shell, builder, largest_difference, run};

const TRUTH: [f32; 4] = [1.5, -2.0, 0.5, 1.0];
const NODES: usize = 8;
const FEATURES: [&str; 6] = ["tracking", "stream", "model", "rule", "defense", "privacy"];

/// Writes a row's features, and gives its target.
fn sample(row: usize, mut features: ArrayViewMut1<f32>) -> f32 {
    for (at, feature) in features.iter_mut().enumerate() {
        *feature = ((row * (at + 2)) as f32).sin();
    }
    features.dot(&aview1(&TRUTH[..3])) + TRUTH[3] + 0.05 * (row as f32 * 7.3).cos()
}

/// Halfway between the least and the greatest.
struct Midrange;

impl Aggregator for Midrange {
    fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
        let others: Vec<_> = others.collect();
        for (at, merged) in merged.iter_mut().enumerate() {
            let values = others.iter().map(|other| other.values[at]);
            *merged =
                values.clone().fold(own[at], f32::min).midpoint(values.fold(own[at], f32::max));
        }
    }
}

fn with(features: &[&str], more: &str) -> Builder {
    let mut settings = format!(
        "topology.nodes={NODES}; runtime.engine=simulator; data.scale=none; training.updates=12000"
    );
    for feature in features {
        settings += match *feature {
            "tracking" => "; training.algorithm=tracking",
            "stream" => "; stream.memory=500",
            "model" if !features.contains(&"privacy") => "; training.step_size=0.1",
            "defense" => "; defense.liars=1",
            "privacy" => "; privacy.epsilon=8; privacy.clip=2; privacy.insecure_seed=true",
            _ => "",
        };
    }
    let mut network = builder(&format!("{settings}; {more}")).model(ModelKind::Lasso);
    if features.contains(&"stream") {
        network = network.streaming(3, Task::Regression).sampler(|node| {
            let mut rows = (node as usize..).step_by(NODES).map(|row| row % 8000);
            Some(move |features: ArrayViewMut1<f32>| Some(sample(rows.next()?, features)))
        });
    } else {
        let mut rows = Array2::zeros((8000, 3));
        let targets: Array1<_> =
            rows.outer_iter_mut().zip(0..).map(|(row, at)| sample(at, row)).collect();
        network = network.data(rows, targets);
    }
    if features.contains(&"model") {
        network = network.custom_model(Linear);
    }
    if features.contains(&"rule") {
        network = network.aggregator(|_| Midrange);
    }
    network
}

#[track_caller]
fn assert_trains(features: &[&str], more: &str) {
    let outcome =
        with(features, more).run().unwrap_or_else(|error| panic!("{features:?} {more}: {error}"));
    let found = outcome.model().parameters();
    let tolerance = if features.contains(&"privacy") { 0.2 } else { 0.05 };
    assert!(largest_difference(&found, &TRUTH) < tolerance, "{features:?} {more}: {found:?}");
}

#[test]
fn ten_of_the_fifteen_pairs_train_a_good_model_and_the_others_are_refused() {
    let refused =
        ["tracking rule", "tracking defense", "stream defense", "stream privacy", "rule defense"];
    for (at, first) in FEATURES.into_iter().enumerate() {
        for &second in &FEATURES[at + 1..] {
            if refused.contains(&format!("{first} {second}").as_str()) {
                let refusal = with(&[first, second], "").run().unwrap_err().to_string();
                assert!(refusal.contains("does not go with"), "{first} {second}: {refusal}");
            } else {
                assert_trains(&[first, second], "");
            }
        }
    }
}

#[test]
fn corrections_and_trackers_go_with_privacy_adam_compression_and_loss() {
    assert_trains(&["privacy"], "training.algorithm=corrected");
    let adam = "training.optimizer=adam; training.step_size=0.03; training.batch_size=8";
    assert_trains(&["model"], adam);
    assert_trains(&["model"], &format!("{adam}; training.algorithm=corrected"));
    assert_trains(&["model", "tracking"], &format!("{adam}; faults.drop=0.1"));
    assert_trains(&["model", "tracking"], "training.compression=int8");
    assert_trains(
        &["model", "tracking"],
        "wake.probability=[0.01,0.01,0.01,0.01,0.01,0.05,0.05,0.2]",
    );
    assert_trains(&["stream", "tracking"], "training.compression=f16");
}

const MLP: &str = "runtime.engine=simulator; model.kind=mlp; model.hidden=[16]; topology.kind=ring; \
                   topology.nodes=10; data.rows_per_node=100; data.features=20; training.batch_size=8";

#[test]
fn tracking_removes_an_mlps_drift_between_rare_averages() {
    let dir = tempfile::tempdir().unwrap();
    let mut text = String::from("a,b,label\n");
    for row in 0..1000 {
        let (angle, class) = (row as f32 * 0.00628, row / 200);
        text += &format!("{},{},c{class}\n", angle.sin(), angle.cos());
    }
    std::fs::write(dir.path().join("rows.csv"), text).unwrap();
    let own_error = |algorithm: &str| {
        let outcome = run(&format!(
            "runtime.engine=simulator; model.kind=mlp; model.hidden=[16]; topology.kind=ring; \
             topology.nodes=10; data.path={}; data.partition=sorted; training.algorithm={algorithm}; \
             training.updates=40000; training.average_probability=0.2; training.schedule=constant; \
             training.batch_size=8; training.step_size=0.05",
            dir.path().join("rows.csv").display()
        ));
        outcome.summary().metrics.node_test_error.unwrap()
    };
    let (plain, tracked) = (own_error("neighborhood"), own_error("tracking"));
    assert!(tracked < 0.06 && tracked < plain / 2.0, "{tracked} against {plain}");
}

#[test]
fn adam_under_a_tracker_replays_and_resumes_to_the_same_bits() {
    let (shell, case) =
        (Shell::new(), format!("{MLP}; training.optimizer=adam; training.algorithm=tracking"));
    let whole = builder(&case).updates(600).trace(shell.path("trace.jsonl")).run().unwrap();
    assert!(meshgrad::replay([shell.path("trace.jsonl")]).unwrap().identical);
    builder(&case)
        .updates(300)
        .checkpoint_every(HOUR)
        .checkpoint_dir(shell.path("state"))
        .run()
        .unwrap();
    let resumed =
        Builder::from_checkpoint(shell.path("state")).unwrap().updates(600).run().unwrap();
    assert_eq!(resumed.model().parameters(), whole.model().parameters());
}

#[test]
fn adams_first_step_moves_each_parameter_by_the_step_size() {
    let case = "topology.kind=line; topology.nodes=1; training.optimizer=adam; training.step_size=0.01; \
                training.schedule=constant; training.batch_size=64; training.updates=1";
    let found = with(&["model"], case).run().unwrap().model().parameters();
    assert!(
        largest_difference(&found, &TRUTH.map(|truth| 0.01 * truth.signum())) < 1e-6,
        "{found:?}"
    );
}
