//! A host's own model and merge rule, and averaging without learning.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use meshgrad::ndarray::{Array1, Array2, ArrayView2, Axis, aview1};
use meshgrad::{
    Aggregator, Batch, Builder, Incident, Model, ModelKind, Offer, SparseMatrix, TrainedModel,
};

use crate::rig::{ENGINES, HOUR, Shell, builder, eventually, largest_difference};

const TRUTH: [f32; 4] = [1.5, -2.0, 0.5, 3.0];
pub const PLAIN: &str = "topology.nodes=8; data.scale=none; model.start_spread=0; training.step_size=0.1; \
                         training.batch_size=2; training.updates=6000";

/// Least squares on three features and a bias.
pub struct Linear;

impl Model for Linear {
    fn parameters(&self) -> usize {
        4
    }

    fn start(&self, _: u64, _: &mut [f32]) {}

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        let fitted = self.predict(parameters, batch.features).unwrap().remove_axis(Axis(1));
        let (residuals, rows) = (fitted - batch.targets, batch.targets.len() as f32);
        let slopes = batch.features.t().dot(&residuals).into_iter().chain([residuals.sum()]);
        gradient.iter_mut().zip(slopes).for_each(|(into, slope)| *into = slope / rows);
        residuals.dot(&residuals) / rows / 2.0
    }

    fn predict(&self, parameters: &[f32], features: ArrayView2<f32>) -> Option<Array2<f32>> {
        Some((features.dot(&aview1(&parameters[..3])) + parameters[3]).insert_axis(Axis(1)))
    }
}

/// The same, from other start values than zeros.
struct Started(Vec<f32>);

impl Model for Started {
    fn parameters(&self) -> usize {
        4
    }

    fn start(&self, _: u64, parameters: &mut [f32]) {
        parameters.copy_from_slice(&self.0);
    }

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        Linear.gradient(parameters, batch, gradient)
    }

    fn predict(&self, parameters: &[f32], features: ArrayView2<f32>) -> Option<Array2<f32>> {
        Linear.predict(parameters, features)
    }
}

fn rows() -> (Array2<f32>, Array1<f32>) {
    let features = Array2::from_shape_fn((200, 3), |(row, at)| ((row * (at + 2)) as f32).sin());
    let noise = Array1::from_shape_fn(200, |row| 0.05 * (row as f32 * 7.3).cos());
    let targets = features.dot(&aview1(&TRUTH[..3])) + TRUTH[3] + noise;
    (features, targets)
}

pub fn on_rows(overrides: &str) -> Builder {
    let (features, targets) = rows();
    builder(&format!("{PLAIN}; {overrides}")).data(features, targets)
}

#[track_caller]
pub fn assert_fits(model: &TrainedModel, case: &str) {
    let found = model.parameters();
    assert!(largest_difference(&found, &TRUTH) < 0.05, "{case}: {found:?}");
}

#[test]
fn a_linear_model_of_ones_own_follows_the_built_in_one() {
    // After 300 updates the run is far from its end, so that only the same path gives the same model.
    for more in ["", "training.momentum=0.5", "training.algorithm=corrected", "faults.drop=0.1"] {
        let case = format!("{}; training.updates=300; snapshots.every=50; {more}", ENGINES[0]);
        let lasso = || on_rows(&case).model(ModelKind::Lasso);
        let start = lasso().updates(0).run().unwrap().model().parameters();
        let own = on_rows(&case).custom_model(Started(start)).run().unwrap();
        let built_in = lasso().run().unwrap();
        let [a, b] = [&own, &built_in].map(|outcome| outcome.model().parameters());
        assert!(largest_difference(&a, &b) < 1e-5, "{more}: {a:?} and {b:?}");
        assert!(largest_difference(&a, &TRUTH) > 1e-2);
        for (own, built_in) in own.history().iter().zip(built_in.history()) {
            assert!((own.objective.unwrap() / built_in.objective.unwrap() - 1.0).abs() < 1e-3);
            assert!((own.test_rmse.unwrap() / built_in.test_rmse.unwrap() - 1.0).abs() < 1e-3);
        }
    }
}

#[test]
fn it_trains_on_every_engine_under_faults_compression_and_a_defense() {
    let cases = [
        "faults.drop=0.1; faults.crash_fraction=0.25; faults.uptime=300ms; faults.downtime=50ms",
        "training.compression=f16",
        "training.compression=int8; training.algorithm=pairwise",
        "defense.liars=1; faults.liars=[{node=2,attack='noise'}]",
    ];
    for case in ENGINES.iter().flat_map(|engine| cases.map(|case| format!("{engine}; {case}"))) {
        assert_fits(on_rows(&case).custom_model(Linear).run().unwrap().model(), &case);
    }
}

#[test]
fn it_resumes_to_the_same_bits_and_its_file_keeps_its_parameters() {
    let (shell, start) = (Shell::new(), || on_rows(ENGINES[0]).custom_model(Linear));
    let whole = start().updates(400).run().unwrap();
    start().updates(200).checkpoint_every(HOUR).checkpoint_dir(shell.path("state")).run().unwrap();
    let (features, targets) = rows();
    let resume = || {
        Builder::from_checkpoint(shell.path("state"))
            .unwrap()
            .data(features.clone(), targets.clone())
    };
    let refusal = resume().updates(400).run().unwrap_err().to_string();
    assert!(refusal.contains("Builder::custom_model"), "{refusal}");
    let resumed = resume().custom_model(Linear).updates(400).run().unwrap();
    assert_eq!(resumed.model().parameters(), whole.model().parameters());

    let stored = TrainedModel::from_bytes(&whole.model().to_bytes().unwrap()).unwrap();
    assert_eq!(stored.parameters(), whole.model().parameters());
    let refusal = stored.predict(features.view()).unwrap_err().to_string();
    assert!(refusal.contains("TrainedModel::parameters"), "{refusal}");
}

/// Fails at its first step on node 3.
struct Faulty(AtomicU32, fn(&mut [f32]));

impl Model for Faulty {
    fn parameters(&self) -> usize {
        4
    }

    fn start(&self, _: u64, _: &mut [f32]) {}

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        let loss = Linear.gradient(parameters, batch, gradient);
        if batch.node == 3 && batch.targets.len() == 2 && self.0.fetch_add(1, Relaxed) == 0 {
            self.1(gradient);
        }
        loss
    }
}

#[test]
fn a_panic_or_a_nan_in_it_is_an_incident_at_that_node() {
    let faults: [fn(&mut [f32]); 2] = [|_| panic!("out of range"), |slopes| slopes[1] = f32::NAN];
    for (engine, fault) in ENGINES.iter().flat_map(|engine| faults.map(|fault| (engine, fault))) {
        let network = on_rows(engine).custom_model(Faulty(0.into(), fault)).start().unwrap();
        let outcome = network.wait().blocking().unwrap();
        let incidents: Vec<_> = network.incidents().try_iter().collect();
        assert!(matches!(incidents[..], [Incident::NodeFailed { node: 3, .. }]), "{incidents:?}");
        assert_fits(outcome.model(), engine);
        assert_eq!(outcome.summary().metrics.test_rmse, None, "it has no predictions");
    }
}

/// Everyone takes the leader's value, plus this.
struct Leader(f32);

impl Aggregator for Leader {
    fn merge(&mut self, own: &[f32], _: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
        merged.iter_mut().zip(own).for_each(|(merged, own)| *merged = own + self.0);
    }
}

#[test]
fn a_merge_rule_decides_every_average_unless_it_fails() {
    for engine in ENGINES {
        let mixing = format!("{engine}; training.average_probability=1; model.start_spread=1");
        let start = on_rows(&mixing).model(ModelKind::Lasso).paused().start().unwrap();
        let firsts = (0..8).map(|node| start.node_model(node).blocking().unwrap().parameters());
        let run =
            |shift| on_rows(&mixing).model(ModelKind::Lasso).aggregator(move |_| Leader(shift));
        let last = run(0.0).run().unwrap().model().parameters();
        assert_eq!(firsts.filter(|first| largest_difference(first, &last) < 1e-6).count(), 1);

        let broken = run(f32::NAN).updates(3).start().unwrap();
        let mean = start.model().blocking().unwrap().parameters();
        let last = broken.wait().blocking().unwrap().model().parameters();
        assert!(largest_difference(&last, &mean) < 1e-6 && !broken.incidents().is_empty());
    }
}

#[test]
fn vectors_reach_their_mean_under_loss_and_follow_a_change() {
    for engine in ENGINES {
        let mut vectors =
            Array2::from_shape_fn((12, 20), |(node, at)| ((node * at + node) as f32).sin());
        let lossy = builder(&format!("{engine}; topology.nodes=12; faults.drop=0.2"));
        let network = lossy.averaging(vectors.clone()).slot(None).start().unwrap();
        for changed in [None, Some(5), Some(5), Some(0)] {
            if let Some(node) = changed {
                vectors.row_mut(node).mapv_inplace(|value| 0.5 - value / 2.0);
                network.set_vector(node as u32, &vectors.row(node).to_vec()).blocking().unwrap();
            }
            let mean = vectors.mean_axis(Axis(0)).unwrap().to_vec();
            let estimate = |node| network.estimate(node).blocking().unwrap();
            eventually("all have the mean", || {
                (0..12).all(|node| largest_difference(&estimate(node), &mean) < 1e-5)
            });
        }
        let refusal = network.set_vector(0, &[1.0]).blocking().unwrap_err().to_string();
        assert!(refusal.contains("20 finite numbers"), "{refusal}");
    }
}

#[test]
fn sparse_rows_give_the_model_of_dense_ones_with_coefficients_in_their_units() {
    let (features, targets) = rows();
    let matrix = SparseMatrix {
        features: 3,
        starts: (0..=200).map(|row| 3 * row).collect(),
        columns: (0..600).map(|at| at % 3).collect(),
        values: features.iter().map(|value| 1000.0 * value).collect(),
    };
    let lasso = || builder("topology.nodes=4; model.kind=lasso");
    let sparse = lasso().sparse_data([(matrix.clone(), targets.clone())]);
    for given in [sparse, lasso().data(1000.0 * features, targets.clone())] {
        let (weight, bias) = given.run().unwrap().model().coefficients().unwrap();
        let found: Vec<_> = (1000.0 * weight).into_iter().chain(bias).map(|x| x as f32).collect();
        assert!(largest_difference(&found, &TRUTH) < 0.02, "{found:?}");
    }
    let misfit = SparseMatrix { features: 2, ..matrix };
    let refusal = lasso().sparse_data([(misfit, targets)]).run().unwrap_err().to_string();
    assert!(refusal.contains("column"), "{refusal}");
}

#[test]
fn what_cannot_go_with_ones_own_code_is_refused() {
    let vectors = || Array2::zeros((8, 2));
    let cases = [
        (on_rows("training.updates=auto").custom_model(Linear), "curvature is unknown"),
        (on_rows("training.algorithm=corrected").aggregator(|_| Leader(0.0)), "nodes' sum"),
        (on_rows("defense.liars=1").aggregator(|_| Leader(0.0)), "is a merge rule"),
        (builder("topology.nodes=9").averaging(vectors()), "8 vectors, but the graph has 9"),
        (builder("topology.nodes=8; training.algorithm=push").averaging(vectors()), "needs locks"),
    ];
    for (builder, cause) in cases {
        let refusal = builder.start().unwrap_err().to_string();
        assert!(refusal.contains(cause), "{cause}: {refusal}");
    }
}
