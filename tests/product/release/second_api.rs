//! The public API that the second release added. What is here must compile unchanged.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_core::Stream;
use meshgrad::actix::Recipient;
use meshgrad::ndarray::{Array1, Array2, ArrayView1, ArrayView2};
use meshgrad::{
    Aggregator, Attack, Builder, ClassMetrics, Compression, Config, Faults, Incident, Model,
    Network, Outcome, Pending, Predictions, Resilience, Result, ResultFolder, SampleMetrics,
    Snapshot, SparseMatrix, StreamMetrics, TrainedModel, Weighting,
};

const SECOND: Duration = Duration::from_secs(1);

#[expect(dead_code, reason = "it need only compile")]
fn builder<A: Aggregator>(model: impl Model, rule: fn(u32) -> A, start: TrainedModel) -> Builder {
    let matrix = SparseMatrix {
        features: 1,
        starts: vec![0_usize],
        columns: vec![0_u32],
        values: vec![0_f32],
    };
    Network::builder()
        .sparse_data([(matrix, Array1::zeros(0))])
        .custom_model(model)
        .aggregator(rule)
        .averaging(Array2::<f32>::zeros((1, 1)))
        .hidden([1_usize])
        .class_weights([("yes", 1_f64)])
        .balanced_classes()
        .until_converged()
        .tolerance(0.1_f64)
        .compression(Compression::F16)
        .weighting(Weighting::Nodes)
        .defense(1_usize)
        .privacy(1_f64, 1e-5_f64)
        .memory(1_usize)
        .queue(1_usize)
        .model_age(SECOND)
        .classes(["yes"])
        .spare_classes(1_usize)
        .start_from(start)
        .faults(faults())
}

fn faults() -> Faults {
    Faults::default()
        .drop_messages(0.1_f64)
        .duplicate_messages(0.1_f64)
        .reorder_messages(0.1_f64)
        .delay_messages(SECOND, SECOND)
        .slow(0_u32, 2_f64)
        .crash(0_u32, SECOND, SECOND)
        .churn(0.1_f64, SECOND, SECOND)
        .liar(0_u32, Attack::Flip)
        .partition([0_u32], SECOND, None)
}

#[expect(dead_code, reason = "it need only compile")]
fn network(network: &Network, rows: ArrayView2<f32>, targets: ArrayView1<f32>) {
    let _: Box<dyn Stream<Item = Snapshot> + Send + Unpin> = Box::new(network.snapshot_stream());
    let _: Box<dyn Stream<Item = Incident> + Send + Unpin> = Box::new(network.incident_stream());
    let _: fn(&Network, Recipient<Snapshot>) = Network::send_snapshots_to;
    let _: fn(&Network, Recipient<Incident>) = Network::send_incidents_to;
    let _predicted: Pending<Predictions> = network.predict_slice(&[0_f32]);
    let _: Duration = network.model_age();
    let _estimated: Pending<Vec<f32>> = network.estimate(0_u32);
    let _: [Result<()>; 3] = [
        network.push_slice(0_u32, &[0_f32], 0_f32),
        network.push_class(0_u32, &[0_f32], "yes"),
        network.push_batch(0_u32, rows, targets),
    ];
    let _: [Pending<()>; 4] = [
        network.set_vector(0_u32, &[0_f32]),
        network.push_batch_waiting(0_u32, rows, targets),
        network.flush(),
        network.add_class("yes"),
    ];
}

#[expect(dead_code, reason = "it need only compile")]
fn results(config: &mut Config, outcome: &Outcome, predictions: &Predictions) -> Result<()> {
    let _: Vec<(&'static str, String)> = config.choose_from_data()?;
    let _: f64 = config.sequential_speed()?;
    let model = TrainedModel::from_bytes(&outcome.model().to_bytes()?)?;
    let _: Vec<f32> = model.parameters();
    let _: Option<(Array2<f64>, Array1<f64>)> = model.coefficients();
    let _: Option<ArrayView2<f32>> = predictions.scores();
    ResultFolder::open("folder")?.check(outcome)
}

#[expect(dead_code, reason = "it need only compile")]
fn figures(stream: StreamMetrics, class: ClassMetrics, graph: Resilience) {
    let SampleMetrics {
        accepted, refused, queued, taken, outliers, running_error, error_sum, ..
    } = stream.total;
    let _: ([u64; 5], Option<f64>, f64) =
        ([accepted, refused, queued, taken, outliers], running_error, error_sum);
    let _: (Arc<BTreeMap<u32, SampleMetrics>>, Option<Duration>) =
        (stream.nodes, stream.checkpoint_age);
    let _: (String, u64, [Option<f64>; 2]) =
        (class.name, class.test_rows, [class.precision, class.recall]);
    let _: (usize, bool, Vec<String>, Option<usize>) =
        (graph.liars, graph.bears, graph.weak_nodes, graph.connectivity);
}
