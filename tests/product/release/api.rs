//! A program that uses the release's whole public API. It may grow, but what is here must compile
//! and pass unchanged.

use std::fmt::{Debug, Display};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use meshgrad::ndarray::{Array1, Array2, ArrayView1, ArrayView2, ArrayViewMut1, array};
use meshgrad::{
    Algorithm, Builder, Claim, Compression, Config, Engine, Error, ErrorKind, Finding,
    GraphFigures, Guarantee, Incident, Inspection, Loss, Metrics, ModelKind, Network, NodeData,
    NodeMetrics, NodeState, Outcome, Paper, Pending, Predictions, Replay, Result, ResultFolder,
    Sampler, Schedule, Snapshot, StopReason, Stress, StressReport, Summary, Sweep, SweepOutcome,
    Task, Topology, TrainedModel, Violation, Weighting, WorkerSummary,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Compiles only if each type has the traits, and can go to other threads.
macro_rules! implement {
    ($($types:ty),+: [$($traits:tt)+]) => {
        const _: () = {
            const fn check<T: $($traits)+ + Send + Unpin + 'static>() {}
            $(check::<$types>();)+
        };
    };
}

implement!(Builder: [Default]);
implement!(Pending<u32>: [Future<Output = Result<u32>> + Debug]);
implement!(Network, Outcome, Snapshot, TrainedModel, Predictions, ResultFolder, Stress, Sweep: [Clone + Debug + Sync]);
implement!(Paper: [Clone + Debug + Default + Sync]);
implement!(Error: [std::error::Error + Clone + Sync]);
implement!(Incident: [Clone + Debug + Display + Sync]);
implement!(Config: [Clone + Debug + Default + std::str::FromStr<Err = Error> + Serialize + DeserializeOwned + Sync]);
implement!(Topology, GraphFigures: [Clone + Debug + PartialEq + Sync]);
implement!(Inspection, NodeData, GraphFigures, Replay, Finding, StressReport, SweepOutcome, Claim: [Clone + Debug + Serialize + Sync]);
implement!(StressReport: [Default]);
implement!(Violation: [Clone + Debug + Display + Eq + Serialize + Sync]);
implement!(Metrics, NodeMetrics, Summary, WorkerSummary: [Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned + Sync]);
implement!(Algorithm, Compression, Engine, ModelKind, NodeState, Schedule, StopReason, Weighting: [Copy + Debug + Default + Eq + Serialize + DeserializeOwned + Sync]);
implement!(Task: [Copy + Debug + Display + Eq + Serialize + DeserializeOwned + Sync]);
implement!(ModelKind: [Display]);
implement!(Guarantee: [Copy + Debug + Eq + Serialize + Sync]);
implement!(ErrorKind: [Copy + Debug + Eq + Sync]);

/// Compiles only if the struct has these public fields.
macro_rules! fields {
    ($owner:ty { $($($names:ident),+: $types:ty;)+ }) => {
        const _: fn(&$owner) = |owner| { $($(let _: &$types = &owner.$names;)+)+ };
    };
}

fields!(Metrics {
    updates, gradient_steps, averages, conflicts, messages, bytes, lapses, crashes: u64;
    seconds, virtual_seconds, consensus_distance: f64;
    objective, train_error, test_error, node_test_error, test_rmse, test_r2: Option<f64>;
    lock_wait_p50, lock_wait_p99, lock_wait_max: Option<f64>;
});
fields!(NodeMetrics {
    node, degree: u32;
    gradient_steps, averages, conflicts, messages, bytes, rows, crashes: u64;
    lock_wait, distance, test_error: Option<f64>;
    state: NodeState;
});
fields!(Snapshot { metrics: Metrics; nodes: Arc<[NodeMetrics]>; model: TrainedModel; });
fields!(Summary {
    nodes, edges, features, threads: usize;
    train_rows: Option<usize>;
    metrics: Metrics;
    updates_per_second: Option<f64>;
    stopped_by: StopReason;
    warnings: Vec<String>;
    cluster: Option<WorkerSummary>;
});
fields!(WorkerSummary {
    worker, workers, reporter: u32;
    absent: Vec<u32>;
    network_messages, network_bytes, malformed_messages: u64;
});
fields!(Inspection {
    graph: GraphFigures;
    train_rows: Option<usize>;
    test_rows, features, parameters: usize;
    classes, notes, warnings: Vec<String>;
    step_size: Option<f64>;
    node_data: Vec<NodeData>;
});
fields!(NodeData { name: String; degree: usize; rows: Option<u32>; class_rows: Vec<u64>; });
fields!(GraphFigures {
    nodes, edges, components, min_degree, max_degree: usize;
    mean_degree: f64;
    diameter: Option<usize>;
    diameter_is_lower_bound, sigma2_is_estimate: bool;
    sigma2, eta_bound, c: Option<f64>;
});
fields!(Replay {
    identical: bool;
    violation: Option<Violation>;
    processes, nodes: usize;
    updates, gradient_steps, averages, lapses, late_commits, lost_commits: u64;
});
fields!(Violation { guarantee: Guarantee; place, cause: String; });
fields!(Finding { seed: u64; violation: Violation; config: String; });
fields!(StressReport {
    runs, violations, updates, gradient_steps, averages, conflicts, messages, bytes: u64;
    crashes, lapses, late_commits, runs_with_changes: u64;
    findings: Vec<Finding>;
    threads: Vec<usize>;
    seconds: f64;
    updates_per_second, conflict_rate, messages_per_average, fairness: Option<f64>;
    lock_wait_p50, lock_wait_p99, lock_wait_max: Option<f64>;
});
fields!(SweepOutcome {
    runs, done, reused: usize;
    failures: Vec<String>;
    comparison: Vec<Vec<String>>;
    report: PathBuf;
});
fields!(Claim { experiment: u32; claim, result: String; verdict: &'static str; });

const _: fn(Incident) = |incident| match incident {
    Incident::NodeFailed { node, cause, restarted, .. } => {
        drop::<(u32, String, bool)>((node, cause, restarted));
    }
    Incident::Split { components, .. } => _ = usize::to_string(&components),
    Incident::CheckpointFailed(error) => drop::<Error>(error),
    Incident::WorkerAbsent { worker, .. } | Incident::WorkerJoined { worker, .. } => {
        _ = u32::to_string(&worker);
    }
    _ => {}
};

#[cfg(feature = "nats")]
const _: fn(Builder) -> Builder = |builder| builder.nats(["nats://127.0.0.1:4222"], 0, 2);

#[test]
fn variants_keep_their_names() {
    fn names<T: Serialize>(variants: &[T]) -> String {
        serde_json::to_string(variants).unwrap().replace(['"', '[', ']'], "")
    }
    use {Algorithm as A, ErrorKind as E, Guarantee as G, ModelKind as M, StopReason as S};
    assert_eq!(
        names(&[
            A::Neighborhood,
            A::Corrected,
            A::Pairwise,
            A::Push,
            A::Synchronous,
            A::Centralized,
            A::Local
        ]),
        "neighborhood,corrected,pairwise,push,synchronous,centralized,local"
    );
    assert_eq!(
        names(&[M::Softmax, M::Logistic, M::Svm, M::Lasso, M::Mlp]),
        "softmax,logistic,svm,lasso,mlp"
    );
    assert_eq!(
        names(&[S::Updates, S::TimeLimit, S::Target, S::Requested]),
        "updates,time_limit,target,requested"
    );
    assert_eq!(
        names(&[G::Exclusion, G::Serializability, G::Conservation, G::Progress, G::Integrity]),
        "exclusion,serializability,conservation,progress,integrity"
    );
    assert_eq!(names(&[Compression::None, Compression::F16, Compression::Int8]), "none,f16,int8");
    assert_eq!(names(&[Engine::Actors, Engine::Simulator]), "actors,simulator");
    assert_eq!(names(&[NodeState::Up, NodeState::Down, NodeState::Left]), "up,down,left");
    assert_eq!(
        names(&[Schedule::Constant, Schedule::InverseSqrt, Schedule::Inverse]),
        "constant,inverse_sqrt,inverse"
    );
    assert_eq!(names(&[Weighting::Rows, Weighting::Nodes]), "rows,nodes");
    assert_eq!(names(&[Task::Classes(3), Task::Regression]), "{Classes:3},Regression");
    assert_eq!(
        format!(
            "{:?}",
            [E::Config, E::Input, E::Output, E::Diverged, E::Full, E::Stopped, E::Failed]
        ),
        "[Config, Input, Output, Diverged, Full, Stopped, Failed]"
    );
}

const SMALL: &str = "topology = { kind = 'ring', nodes = 4 }\ntraining.updates = 200\n\
                     data = { features = 2, classes = 2, rows_per_node = 5, test_rows = 10 }\n";

/// Rows whose class is the sign of their first feature.
fn rows() -> (Array2<f32>, Array1<f32>) {
    let feature = |(row, column)| if column == 0 { row as f32 - 9.5 } else { (row % 3) as f32 };
    (Array2::from_shape_fn((20, 2), feature), (0..20).map(|row| f32::from(row > 9)).collect())
}

#[test]
fn a_run_on_arrays_is_saved_loaded_and_resumed() -> Result<()> {
    let (dir, (features, targets)) = (tempfile::tempdir().unwrap(), rows());
    let given = |builder: Builder| {
        builder.data(features.clone(), targets.clone()).test_data(features.clone(), targets.clone())
    };
    let outcome: Outcome = given(Network::builder())
        .topology(Topology::ring(4))
        .model(ModelKind::Logistic)
        .l1(1e-4)
        .l2(1e-3)
        .algorithm(Algorithm::Neighborhood)
        .updates(2000)
        .time_limit(Duration::from_secs(600))
        .step_size(0.5)
        .schedule(Schedule::Constant)
        .batch_size(2)
        .wake_probability(0.5)
        .wake_probabilities([0.5, 0.4, 0.5, 0.4])
        .slot(None)
        .threads(1)
        .engine(Engine::Simulator)
        .seed(7)
        .checkpoint_every(Duration::from_secs(600))
        .checkpoint_dir(dir.path().join("state"))
        .overwrite(true)
        .set("training.momentum=0.1")?
        .run()?;
    let (history, nodes): (&[Metrics], &[NodeMetrics]) = (outcome.history(), outcome.nodes());
    assert_eq!((history[0].updates, nodes.len(), outcome.summary().metrics.updates), (0, 4, 2000));
    assert!(outcome.config().to_toml().contains("seed = 7"));
    let resumed = given(Builder::from_checkpoint(dir.path().join("state"))?).updates(Some(2100));
    assert_eq!(resumed.run()?.summary().metrics.updates, 2100);

    let folder = ResultFolder::create(dir.path().join("out"))?;
    folder.write(&outcome)?;
    assert!(ResultFolder::create(folder.path()).is_err());
    ResultFolder::replace(folder.path())?.write(&outcome)?;
    assert!(meshgrad::write_report(folder.path())?.is_file());
    outcome.model().save(dir.path().join(TrainedModel::FILE_NAME))?;
    let model = TrainedModel::load(dir.path())?;
    assert_eq!((model.kind(), model.features()), (ModelKind::Logistic, 2));
    assert_eq!((model.classes(), model.feature_names()), (&["0".to_owned(), "1".into()][..], None));
    let (weight, bias): (Array2<f32>, Array1<f32>) = model.weight().zip(model.bias()).unwrap();
    assert!(weight[[0, 0]] > 0.0 && bias.len() == 1);

    let predictions: Predictions = model.predict(array![[-8.0, 1.0], [8.0, 1.0]].view())?;
    assert_eq!(
        (predictions.len(), predictions.is_empty(), predictions.scored_rows()),
        (2, false, 0)
    );
    assert_eq!(predictions.labels(), Some(vec!["0", "1"]));
    assert_eq!(predictions.class_indices(), Some(&[0, 1][..]));
    let probabilities: ArrayView2<f32> = predictions.probabilities().unwrap();
    assert!(probabilities[[1, 1]] > 0.9);
    let _: (Option<&[f32]>, Option<&[String]>) = (predictions.values(), predictions.files());
    assert_eq!(
        [predictions.error(), predictions.rmse(), predictions.r_squared()],
        [None::<f64>; 3]
    );
    assert_eq!(predictions.warnings(), [] as [String; 0]);
    let absent = model.predict_file(dir.path().join("absent.csv"), None::<&Path>);
    assert_eq!(absent.unwrap_err().kind(), ErrorKind::Input);
    Ok(())
}

struct Squared;

impl Loss for Squared {
    fn evaluate(
        &self,
        outputs: ArrayView1<f32>,
        target: f32,
        mut slope: ArrayViewMut1<f32>,
    ) -> f32 {
        slope[0] = outputs[0] - target;
        slope[0] * slope[0] / 2.0
    }
}

struct Constant;

impl Sampler for Constant {
    fn sample(&mut self, mut features: ArrayViewMut1<'_, f32>) -> Option<f32> {
        features.fill(1.0);
        Some(3.0)
    }
}

#[test]
fn a_host_brings_its_own_loss_and_samplers() -> Result<()> {
    let base = || {
        let builder = Network::builder().topology(Topology::line(2)).engine(Engine::Simulator);
        builder.streaming(1, Task::Regression).updates(2000).loss(|_: u32| Squared)
    };
    let closure = |mut features: ArrayViewMut1<'_, f32>| Constant.sample(features.view_mut());
    for builder in [base().sampler(|_: u32| Some(Constant)), base().sampler(move |_| Some(closure))]
    {
        let predicted = builder.run()?.model().predict(array![[1.0]].view())?;
        assert!((predicted.values().unwrap()[0] - 3.0).abs() < 0.05);
    }
    Ok(())
}

#[test]
fn a_service_uses_every_call_of_the_handle() -> Result<()> {
    let (dir, (features, targets)) = (tempfile::tempdir().unwrap(), rows());
    let network: Network = Network::builder()
        .topology(Topology::ring(4))
        .streaming(2, Task::Classes(2))
        .slot(Duration::from_millis(1))
        .paused()
        .start_or_resume(dir.path())?;
    let _: (Receiver<Snapshot>, Receiver<Incident>) = (network.subscribe(), network.incidents());
    let _: &Config = network.config();
    assert_eq!((network.progress(), network.is_finished()), ((0u64, None::<u64>), false));
    network.push(0, features.row(0), 0.0)?;
    futures_executor::block_on(network.push_waiting(1, features.row(19), 1.0))?;
    network.resume().blocking()?;
    assert_eq!(network.add_node(&[0]).blocking()?, 4);
    assert_eq!(network.add_node_with_data(&[1], features.view(), targets.view()).blocking()?, 5);
    network.add_edge(0, 2).blocking()?;
    network.remove_edge(0, 1).blocking()?;
    network.remove_node(4).blocking()?;
    network.pause().blocking()?;
    network.checkpoint().blocking()?;
    assert!(network.snapshot().blocking()?.to_prometheus().contains("meshgrad_"));
    let models: [Pending<TrainedModel>; 2] = [network.model(), network.node_model(0)];
    let predictions = [network.predict(features.view()), network.node_predict(0, features.view())];
    for (model, predictions) in models.into_iter().zip(predictions) {
        assert_eq!((model.blocking()?.features(), predictions.blocking()?.len()), (2, 20));
    }
    assert_eq!(network.stop().blocking()?.summary().stopped_by, StopReason::Requested);
    assert_eq!(network.wait().blocking()?.summary().nodes, 5);
    Ok(())
}

#[test]
fn every_topology_starts() -> Result<()> {
    for (topology, edges) in [
        (Topology::regular(4, 3), 6),
        (Topology::lattice(4, 2), 4),
        (Topology::ring(4), 4),
        (Topology::line(4), 3),
        (Topology::star(4), 3),
        (Topology::complete(4), 6),
        (Topology::grid(2, 2), 4),
        (Topology::edges([(0, 1), (1, 2), (2, 3)]), 3),
    ] {
        let builder = Network::builder().topology(topology).node_data([(); 4].map(|()| rows()));
        assert_eq!(builder.updates(10).start()?.wait().blocking()?.summary().edges, edges);
    }
    Ok(())
}

#[test]
fn configs_are_inspected_traced_stressed_and_swept() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = |name| dir.path().join(name);
    std::fs::write(path("small.toml"), SMALL).unwrap();
    let mut config = Config::load(path("small.toml"))?;
    config.set("runtime.engine=simulator")?;
    assert_eq!(config.inspect()?.graph.edges, 4);
    Builder::from_config(config.clone()).trace(path("trace")).run()?;
    assert!(meshgrad::replay([path("trace")])?.identical);

    let go_on = |_: u64, _: u64| ControlFlow::Continue(());
    let stress = Stress::new(config.clone()).seeds(1u64).faults(true);
    assert_eq!((stress.run()?.runs, stress.run_with(go_on)?.violations), (1, 0));
    let grid = format!("{SMALL}sweep = {{ seeds = 1, model.l2 = [0, 0.1] }}");
    let sweep = Sweep::new(grid.parse()?).jobs(1usize).overwrite(false);
    assert_eq!(
        (sweep.run(path("sweep"))?.done, sweep.run_with(path("sweep"), go_on)?.reused),
        (2, 2)
    );

    // The paper's experiments take minutes.
    let _: fn(&Path) -> Result<Vec<Claim>> = |dir| {
        let paper = Paper::default().notmnist("notMNIST_small").seeds(1u32).overwrite(true);
        paper.run_with(dir, |_: u64, _: u64| ControlFlow::Break(()))
    };
    assert_eq!(meshgrad::spreadsheet_text("=1+x"), std::borrow::Cow::from("'=1+x"));
    assert!(["avx512", "avx2", "neon", "portable"].contains(&meshgrad::kernel_name()));
    Ok(())
}
