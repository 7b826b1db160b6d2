//! The handle as a service uses it: hosts, streams, a host's own code, and changing membership.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use meshgrad::ndarray::{Array1, Array2, ArrayView1, ArrayViewMut1, array};
use meshgrad::{
    Builder, ErrorKind, Incident, Loss, ModelKind, Network, StopReason, Task, Topology,
};

use crate::rig::{builder, eventually, parameters};

const CENTERS: [[f32; 2]; 3] = [[2.0, 0.0], [-2.0, 0.0], [0.0, 3.0]];

/// Rows scattered around the centers of `classes`.
fn rows(classes: &[usize]) -> (Array2<f32>, Array1<f32>) {
    let class = |row: usize| classes[row % classes.len()];
    let feature = |(row, column): (usize, usize)| {
        CENTERS[class(row)][column] + (7.3 * (2 * row + column) as f32).sin() / 2.0
    };
    (Array2::from_shape_fn((30, 2), feature), Array1::from_shape_fn(30, |row| class(row) as f32))
}

fn streaming(nodes: usize) -> Builder {
    Network::builder().topology(Topology::ring(nodes)).streaming(2, Task::Classes(3))
}

fn feed(network: &Network, node: u32, classes: &[usize]) {
    let (features, targets) = rows(classes);
    features
        .outer_iter()
        .zip(targets)
        .for_each(|(row, target)| network.push(node, row, target).unwrap());
}

fn classify(network: &Network) -> Vec<usize> {
    network
        .predict(Array2::from(CENTERS.to_vec()).view())
        .blocking()
        .unwrap()
        .class_indices()
        .unwrap()
        .into()
}

fn updates(network: &Network) -> u64 {
    network.snapshot().blocking().unwrap().metrics.updates
}

fn endless() -> Builder {
    builder(
        "training.updates=unlimited; data.features=4; data.test_rows=50; data.rows_per_node=5; wake.slot=200us",
    )
}

async fn lifecycle() {
    let network = endless().start().unwrap();
    while network.snapshot().await.unwrap().metrics.averages == 0 {}
    assert_eq!(network.stop().await.unwrap().summary().stopped_by, StopReason::Requested);
}

#[test]
fn it_starts_and_stops_on_any_host() {
    fn is_shareable<T: Clone + Send + Sync>() {}
    is_shareable::<Network>();
    std::thread::spawn(|| futures_executor::block_on(lifecycle())).join().unwrap();
    for mut tokio in
        [tokio::runtime::Builder::new_multi_thread(), tokio::runtime::Builder::new_current_thread()]
    {
        let tokio = tokio.build().unwrap();
        tokio.block_on(tokio.spawn(lifecycle())).unwrap();
    }
    let system = actix_web::rt::System::new();
    system.block_on(async {
        let host = actix_web::rt::System::current().id();
        lifecycle().await;
        assert_eq!(actix_web::rt::System::current().id(), host);
        assert_eq!(actix_web::rt::spawn(async { 7 }).await.unwrap(), 7);
        actix_web::rt::System::current().stop_with_code(3);
    });
    assert_eq!(system.run_with_code().unwrap(), 3, "only the host may stop its system");
}

#[test]
fn two_networks_run_side_by_side_without_touching() {
    let simulated =
        |seed: u64| builder("runtime.engine=simulator; training.updates=8000").seed(seed);
    let together = [1, 2]
        .map(|seed| simulated(seed).start().unwrap())
        .map(|network| network.wait().blocking().unwrap());
    for (seed, outcome) in (1..).zip(together) {
        assert_eq!(parameters(outcome.model()), parameters(simulated(seed).run().unwrap().model()));
    }
}

#[test]
fn a_pause_holds_everything_and_a_stopped_network_still_answers() {
    let network = endless().threads(2).start().unwrap();
    eventually("it trains", || updates(&network) > 100);
    network.pause().blocking().unwrap();
    let held = network.snapshot().blocking().unwrap();
    assert!((0..50).all(|_| network.snapshot().blocking().unwrap().nodes == held.nodes));
    network.resume().blocking().unwrap();
    eventually("it goes on", || updates(&network) > held.metrics.updates);

    let last = network.stop().blocking().unwrap();
    assert_eq!(updates(&network), last.summary().metrics.updates);
    assert_eq!(network.predict(Array2::zeros((3, 4)).view()).blocking().unwrap().len(), 3);
    assert_eq!(network.pause().blocking().unwrap_err().kind(), ErrorKind::Stopped);
    assert_eq!(
        network.push(0, Array1::zeros(4).view(), 0.0).unwrap_err().kind(),
        ErrorKind::Stopped
    );
}

#[test]
fn a_subscriber_that_never_reads_holds_nothing_up() {
    let network = builder("runtime.engine=simulator; data.rows_per_node=5; data.test_rows=20; snapshots.every=20; training.updates=5000").paused().start().unwrap();
    let unread = network.subscribe();
    network.resume().blocking().unwrap();
    assert!(network.wait().blocking().unwrap().history().len() > 200);
    assert_eq!(unread.iter().count(), 64);
}

#[test]
fn bad_samples_are_the_callers_error_and_reach_no_model() {
    let network = streaming(3).start().unwrap();
    let bad = [
        (0, array![1.0], 0.0, "has 1 features, but the model takes 2"),
        (0, array![1.0, f32::NAN], 0.0, "index 1 is NaN"),
        (0, array![1.0, 1.0], f32::INFINITY, "must be finite"),
        (0, array![1.0, 1.0], 3.0, "not one of the classes"),
        (3, array![1.0, 1.0], 0.0, "node 3 is not in the network"),
    ];
    for (node, features, target, cause) in bad {
        let errors = [
            network.push(node, features.view(), target),
            network.push_waiting(node, features.view(), target).blocking(),
        ];
        assert!(
            errors.into_iter().all(|error| error.unwrap_err().to_string().contains(cause)),
            "{cause}"
        );
    }
    assert!(network.predict(array![[f32::NAN, 0.0]].view()).blocking().is_err());
    eventually("the nodes relay", || updates(&network) > 20);
    assert_eq!(network.snapshot().blocking().unwrap().metrics.gradient_steps, 0);

    feed(&network, 0, &[0, 1, 2]);
    eventually("it learns", || classify(&network) == [0, 1, 2]);
    let far = || network.node_predict(2, array![CENTERS[2]].view()).blocking().unwrap();
    eventually("a relay has the model", || far().class_indices() == Some(&[2]));
    assert!(
        network.snapshot().blocking().unwrap().to_prometheus().contains("\nmeshgrad_nodes 3\n")
    );
}

#[test]
fn a_full_queue_refuses_or_waits() {
    let network = streaming(3).set("stream.queue=2").unwrap().paused().start().unwrap();
    let sample = array![1.0, 2.0];
    let kinds =
        [(); 3].map(|()| network.push(1, sample.view(), 0.0).err().map(|error| error.kind()));
    assert_eq!(kinds, [None, None, Some(ErrorKind::Full)]);
    let waiting = network.push_waiting(1, sample.view(), 0.0);
    network.resume().blocking().unwrap();
    waiting.blocking().unwrap();
    eventually("all three are in", || network.snapshot().blocking().unwrap().nodes[1].rows == 3);
}

#[test]
fn a_network_grows_and_learns_a_class_that_only_the_new_nodes_hold() {
    let network = streaming(5).threads(2).start().unwrap();
    (0..5).for_each(|node| feed(&network, node, &[0, 1]));
    eventually("it learns two classes", || {
        classify(&network)[..2] == [0, 1] && updates(&network) > 300
    });
    assert_ne!(classify(&network)[2], 2);

    network.pause().blocking().unwrap();
    let (features, targets) = rows(&[2]);
    for node in 0..5 {
        let new = network
            .add_node_with_data(&[node], features.view(), targets.view())
            .blocking()
            .unwrap();
        let [own, neighbor] =
            [new, node].map(|node| parameters(&network.node_model(node).blocking().unwrap()));
        assert_eq!((new, own), (node + 5, neighbor));
    }
    network.resume().blocking().unwrap();
    eventually("it learns the third", || classify(&network) == [0, 1, 2]);
    assert_eq!(network.stop().blocking().unwrap().summary().nodes, 10);
}

#[test]
fn a_change_that_splits_the_graph_is_reported_and_an_impossible_one_refused() {
    let network = endless().topology(Topology::ring(6)).threads(2).start().unwrap();
    let incidents = network.incidents();
    network.remove_edge(0, 1).blocking().unwrap();
    assert!(incidents.is_empty());
    network.remove_node(3).blocking().unwrap();
    assert!(matches!(incidents.try_recv(), Ok(Incident::Split { components: 2, .. })));
    for refused in [network.add_edge(3, 0), network.add_edge(2, 2), network.remove_node(3)] {
        assert_eq!(refused.blocking().unwrap_err().kind(), ErrorKind::Config);
    }
    network.add_edge(2, 4).blocking().unwrap();
    let summary = network.stop().blocking().unwrap().summary().clone();
    assert_eq!((summary.nodes, summary.edges), (5, 4));
    // What is said of the model depends on how far it came before the stop.
    let about_graph = summary
        .warnings
        .iter()
        .filter(|warning| !warning.starts_with("the model") && !warning.starts_with("the run"));
    let expected = [
        "the graph has split into 2 parts, which train apart",
        "5 of the 30 training rows no longer count, so the model fits the others only: node 3 left",
    ];
    assert_eq!(about_graph.collect::<Vec<_>>(), expected);
}

/// Half the squared distance from a goal of the node's own, which panics while `panics` lasts.
struct Toward {
    goal: f32,
    panics: Option<Arc<AtomicU32>>,
}

impl Loss for Toward {
    fn evaluate(&self, outputs: ArrayView1<f32>, _: f32, mut slope: ArrayViewMut1<f32>) -> f32 {
        let spend = |left: &AtomicU32| {
            left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1))
                .is_ok()
        };
        assert!(!self.panics.as_deref().is_some_and(spend), "on purpose");
        slope[0] = outputs[0] - self.goal;
        slope[0].powi(2) / 2.0
    }
}

fn constant(mut features: ArrayViewMut1<'_, f32>) -> Option<f32> {
    features.fill(0.0);
    Some(0.0)
}

fn regression() -> Builder {
    let builder = Network::builder().topology(Topology::complete(3)).streaming(1, Task::Regression);
    builder
        .model(ModelKind::Lasso)
        .batch_size(1)
        .step_size(0.01)
        .threads(2)
        .slot(std::time::Duration::from_micros(100))
}

fn is_near(network: &Network, goal: f32) -> bool {
    (network.model().blocking().unwrap().bias().unwrap()[0] - goal).abs() < 0.1
}

#[test]
fn a_loss_that_panics_is_restarted_a_few_times_and_then_its_node_only_relays() {
    // With all three nodes the optimum is 4; without node 2 it is 1.5.
    for (panics, restarts, goal) in
        [(2, vec![true; 2], 4.0), (u32::MAX, vec![true, true, true, false], 1.5)]
    {
        let panics = Arc::new(AtomicU32::new(panics));
        let loss = move |node| Toward {
            goal: [1.0, 2.0, 9.0][node as usize],
            panics: (node == 2).then(|| panics.clone()),
        };
        let network = regression().sampler(|_| Some(constant)).loss(loss).start().unwrap();
        let told =
            network.incidents().into_iter().take(restarts.len()).map(|incident| match incident {
                Incident::NodeFailed { node: 2, cause, restarted, .. }
                    if cause.contains("on purpose") =>
                {
                    restarted
                }
                other => panic!("{other}"),
            });
        assert_eq!(told.collect::<Vec<_>>(), restarts);
        eventually("it settles", || is_near(&network, goal) && updates(&network) > 3000);
        let outcome = network.stop().blocking().unwrap();
        assert!(
            outcome.nodes()[2].averages > 100 && outcome.summary().warnings.len() == restarts.len()
        );
    }
}

#[test]
fn a_sampler_that_panics_or_gives_nan_costs_only_its_own_node() {
    let sampler = |node| {
        Some(move |mut features: ArrayViewMut1<'_, f32>| {
            assert!(node != 1, "on purpose");
            features.fill(if node == 2 { f32::NAN } else { 0.0 });
            Some(5.0)
        })
    };
    let network = regression().set("runtime.restarts=0").unwrap().sampler(sampler).start().unwrap();
    let mut told: Vec<_> =
        network.incidents().iter().take(2).map(|incident| incident.to_string()).collect();
    told.sort();
    assert!(told[0].starts_with("node 1 only relays") && told[1].contains("NaN"), "{told:?}");
    eventually("the rest learn", || is_near(&network, 5.0));
}

#[test]
fn arrays_train_and_their_mistakes_are_named() {
    let pair = || Network::builder().topology(Topology::line(2)).updates(2000);
    let (features, targets) = rows(&[0, 1, 2]);
    let outcome = pair()
        .node_data([rows(&[0, 1]), rows(&[2])])
        .test_data(features.clone(), targets.clone())
        .run()
        .unwrap();
    assert_eq!(
        (outcome.summary().metrics.test_error, outcome.summary().train_rows),
        (Some(0.0), Some(60))
    );
    let mistakes = [
        (pair().data(features, array![0.0]), "30 rows of features but 1 targets"),
        (pair().node_data([rows(&[0, 1])]), "data for 1 nodes"),
        (pair().streaming(2, Task::Classes(1)), "announces 1 classes"),
        (pair().topology(Topology::edges([(0, 1), (2, 3)])), "connected"),
    ];
    for (builder, cause) in mistakes {
        let error = builder.start().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
