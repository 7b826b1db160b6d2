//! What a stream learns: in any units, from a changing world, and despite bad samples.

use meshgrad::ndarray::{Array2, array, s};
use meshgrad::{
    Algorithm, Builder, Compression, Engine, ErrorKind, Faults, Incident, ModelKind, Network,
    Schedule, Task, Topology, TrainedModel,
};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{NODES, World, service, totals};
use crate::rig::{eventually, parameters, real_file};

const TASKS: [Task; 2] = [Task::Classes(2), Task::Regression];

#[test]
fn raw_readings_are_learned_however_the_network_is_set_up() {
    type Setting = fn(Builder) -> Builder;
    let settings: [(&str, Setting); 8] = [
        ("the defaults", |builder| builder),
        ("two threads", |builder| builder.threads(2)),
        ("the simulator", |builder| builder.engine(Engine::Simulator)),
        ("pairwise", |builder| builder.algorithm(Algorithm::Pairwise)),
        ("push", |builder| builder.algorithm(Algorithm::Push)),
        ("synchronous", |builder| builder.algorithm(Algorithm::Synchronous)),
        ("compression", |builder| builder.compression(Compression::Int8)),
        ("lost messages", |builder| builder.faults(Faults::default().drop_messages(0.05))),
    ];
    for (name, setting) in settings {
        for task in TASKS {
            let (network, mut world) = (setting(service(task)).start().unwrap(), World::new(task));
            world.feed(&network, 0..NODES, 8);
            world.assert_learned(&network, &format!("{name}, {task}"));
        }
    }
}

#[test]
fn so_they_are_by_every_kind_of_model() {
    let [classes, regression] = TASKS;
    for (kind, task) in [
        (ModelKind::Logistic, classes),
        (ModelKind::Svm, classes),
        (ModelKind::Mlp, classes),
        (ModelKind::Mlp, regression),
    ] {
        let (network, mut world) =
            (service(task).model(kind).hidden([16]).start().unwrap(), World::new(task));
        world.feed(&network, 0..NODES, 8);
        let limit = if task == regression { 0.12 } else { 0.06 };
        world.assert_learned_to(limit, &network, &format!("{kind}, {task}"));
    }
}

#[test]
fn an_mlp_learns_what_no_line_can() {
    let builder = Network::builder().topology(Topology::ring(4)).streaming(2, Task::Classes(2));
    let network = builder.model(ModelKind::Mlp).slot(None).start().unwrap();
    let corners = array![[0.001, 5e4], [0.002, 6e4], [0.001, 6e4], [0.002, 5e4]];
    for (node, corner) in (0..).zip(corners.outer_iter()) {
        network.push(node, corner, (node / 2) as f32).unwrap();
    }
    let classes =
        || network.predict(corners.view()).blocking().unwrap().class_indices().unwrap().to_vec();
    eventually("it has the four corners", || classes() == [0, 0, 1, 1]);
}

#[test]
fn a_new_node_and_a_resumed_run_mean_the_same_by_the_parameters() {
    let (dir, mut world) = (tempfile::tempdir().unwrap(), World::new(Task::Regression));
    let network = service(Task::Regression).start_or_resume(dir.path()).unwrap();
    world.feed(&network, 0..NODES, 4);
    world.assert_learned(&network, "before");
    let before = network.stop().blocking().unwrap();
    drop(network);

    let network = service(Task::Regression).paused().start_or_resume(dir.path()).unwrap();
    assert_eq!(parameters(&network.model().blocking().unwrap()), parameters(before.model()));
    let node = network.add_node(&[0]).blocking().unwrap();
    network.resume().blocking().unwrap();
    // Its climate and altitude are beyond all others, and yet its very first samples are predicted.
    world.feed(&network, node..node + 1, 1);
    let error = network.snapshot().blocking().unwrap().stream.nodes[&node].running_error.unwrap();
    assert!(error < 0.1 * 3200.0, "{error}");
    world.assert_learned(&network, "after");
}

#[test]
fn the_old_world_is_forgotten_in_samples_in_stored_rows_and_at_silent_nodes() {
    for task in TASKS {
        let mut world = World::new(task);
        let (rows, targets) = world.rows((0..NODES).cycle().take(6000));
        let network = service(task).data(rows, targets).start().unwrap();
        world.assert_learned(&network, "the stored rows");
        world.sign = -1.0;
        world.feed(&network, 0..NODES, 10);
        world.assert_learned(&network, "the first change");
        world.sign = 1.0;
        world.feed(&network, 0..NODES - 1, 20);
        world.assert_learned_to(0.06, &network, "a change that one node never hears of");
    }
}

#[test]
fn a_shorter_memory_follows_sooner() {
    let errors = [100, 10_000].map(|memory| {
        let (network, mut world) = (
            service(Task::Regression).memory(memory).start().unwrap(),
            World::new(Task::Regression),
        );
        world.feed(&network, 0..NODES, 10);
        world.sign = -1.0;
        world.feed(&network, 0..NODES, 3);
        world.error(&network.model().blocking().unwrap(), NODES)
    });
    assert!(errors[0] < 0.1 && errors[1] > 0.5, "{errors:?}");
}

#[test]
fn a_bad_sample_is_counted_reported_and_left_out_even_if_it_is_the_first() {
    for (feature, value) in [(Some(0), 9999.0), (Some(2), -1e30), (None, 1e30), (None, f32::MAX)] {
        let (network, mut world) =
            (service(Task::Regression).paused().start().unwrap(), World::new(Task::Regression));
        let mut errors_before = 0.0;
        for round in 0..2 {
            errors_before = totals(&network).error_sum;
            for node in 0..NODES {
                let (mut rows, mut targets) = world.rows(std::iter::repeat_n(node, 100));
                *feature.map_or(&mut targets[0], |feature| &mut rows[[0, feature]]) = value;
                network.push_batch(node, rows.view(), targets.view()).unwrap();
            }
            network.resume().blocking().unwrap();
            world.feed(&network, 0..NODES, 3);
            world.assert_learned_to(0.01, &network, &format!("{value} in round {round}"));
        }
        let totals = totals(&network);
        assert_eq!((totals.taken, totals.outliers), (3200, 8), "{value}");
        let rmse_of_last_round = ((totals.error_sum - errors_before) / 1600.0).sqrt();
        assert!(rmse_of_last_round < 0.05 * 3200.0, "{rmse_of_last_round}, {totals:?}");
        let told = network.incidents().recv().unwrap();
        assert!(
            matches!(told, Incident::Outliers { feature: at, value: bad, .. } if (at, bad) == (feature, value)),
            "{told}"
        );
    }
}

#[test]
fn a_real_jump_in_level_is_followed() {
    let (network, mut world) =
        (service(Task::Regression).memory(400).start().unwrap(), World::new(Task::Regression));
    world.feed(&network, 0..NODES, 4);
    world.pressure_offset = 1e6;
    world.feed(&network, 0..NODES, 8);
    world.assert_learned(&network, "the new level");
    assert!(totals(&network).outliers < 600, "{:?}", totals(&network));
}

#[test]
fn the_running_error_is_of_samples_not_yet_learned() {
    // Either way of learning fits 80 random labels on 100 features perfectly, and predicts none.
    for own_step in [false, true] {
        let builder = Network::builder()
            .topology(Topology::line(2))
            .streaming(100, Task::Classes(2))
            .slot(None);
        let network = if own_step { builder.step_size(1.0) } else { builder }.start().unwrap();
        let mut draws = Xoshiro256PlusPlus::seed_from_u64(1);
        let rows = Array2::from_shape_simple_fn((80, 100), || draws.random::<f32>() - 0.5);
        let labels: Vec<usize> = (0..80).map(|_| draws.random_range(0..2)).collect();
        for (at, row) in rows.outer_iter().enumerate() {
            network.push(at as u32 % 2, row, labels[at] as f32).unwrap();
        }
        network.flush().blocking().unwrap();
        eventually("it knows them by heart", || {
            network.predict(rows.view()).blocking().unwrap().class_indices() == Some(&labels)
        });
        let totals = totals(&network);
        assert!((0.3..0.7).contains(&totals.running_error.unwrap()), "{totals:?}");
        assert!((24.0..56.0).contains(&totals.error_sum), "{totals:?}");
    }
}

#[test]
fn a_program_that_tuned_its_steps_keeps_plain_descent_unless_it_sets_the_memory() {
    let has_memory = |builder: Builder| {
        builder.paused().start().unwrap().config().to_toml().contains("\nmemory = ")
    };
    let service = || service(Task::Regression);
    assert!(has_memory(service()) && has_memory(service().step_size(0.1).memory(50)));
    assert!(
        !has_memory(service().step_size(0.1))
            && !has_memory(service().schedule(Schedule::Constant))
    );
    let refusal = service().algorithm(Algorithm::Corrected).memory(50).start().unwrap_err();
    assert!(refusal.to_string().contains("`stream.memory` does not go with"), "{refusal}");
}

const PLACES: [(&str, [f32; 2]); 3] =
    [("coast", [20.0, 101_000.0]), ("hills", [20.0, 95_000.0]), ("desert", [45.0, 101_000.0])];

fn places(classes: usize) -> Builder {
    Network::builder().topology(Topology::ring(3)).streaming(2, Task::Classes(classes)).slot(None)
}

fn teach(network: &Network, classes: usize) {
    for at in 0..90 {
        let (name, [heat, air]) = PLACES[at / 3 % classes];
        network
            .push_class(
                at as u32 % 3,
                &[heat + (at as f32).sin(), air + 300.0 * (at as f32).cos()],
                name,
            )
            .unwrap();
    }
    eventually("it knows the places", || knows(network, classes));
}

fn knows(network: &Network, classes: usize) -> bool {
    PLACES[..classes].iter().all(|(name, row)| {
        network.predict_slice(row).blocking().unwrap().labels().unwrap() == [*name]
    })
}

#[test]
fn a_running_stream_gains_a_class_and_keeps_it_over_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let start = || {
        places(2).classes(["coast", "hills"]).spare_classes(1).start_or_resume(dir.path()).unwrap()
    };
    let network = start();
    teach(&network, 2);
    assert_eq!(network.model().blocking().unwrap().classes(), ["coast", "hills"]);
    assert_eq!(network.push_class(0, &PLACES[2].1, "desert").unwrap_err().kind(), ErrorKind::Input);
    assert!(network.push_slice(0, &PLACES[2].1, 2.0).is_err());

    network.add_class("desert").blocking().unwrap();
    teach(&network, 3);
    assert!(network.add_class("ice").blocking().unwrap_err().to_string().contains("no room"));
    network.stop().blocking().unwrap();
    drop(network);
    assert!(knows(&start(), 3));
}

#[test]
fn a_stream_starts_from_a_stored_model_with_its_classes_or_with_more() {
    let network = places(2).classes(["coast", "hills"]).start().unwrap();
    teach(&network, 2);
    let bytes = network.stop().blocking().unwrap().model().to_bytes().unwrap();
    assert_eq!(
        TrainedModel::from_bytes(&bytes[..bytes.len() - 1]).unwrap_err().kind(),
        ErrorKind::Input
    );
    let model = TrainedModel::from_bytes(&bytes).unwrap();
    assert!(knows(&places(2).start_from(model.clone()).paused().start().unwrap(), 2));

    let wider = places(3).classes(["desert", "hills", "coast"]).start_from(model).start().unwrap();
    assert!(knows(&wider, 2));
    teach(&wider, 3);
    let twice = places(2).classes(["coast", "coast"]).start().unwrap_err();
    assert!(twice.to_string().contains("two classes are named"), "{twice}");
}

#[test]
fn a_few_noisy_samples_do_not_undo_a_stored_model() {
    let (network, mut world) =
        (service(Task::Regression).start().unwrap(), World::new(Task::Regression));
    world.feed(&network, 0..NODES, 4);
    world.assert_learned_to(0.01, &network, "the first run");
    let model = network.stop().blocking().unwrap().model().clone();

    let network = service(Task::Regression)
        .start_from(model)
        .slot(None)
        .updates(20_000)
        .paused()
        .start()
        .unwrap();
    for (node, noise) in (0..NODES).cycle().zip([1500.0, -1500.0, 900.0, -900.0, -1200.0, 1200.0]) {
        let (row, target) = world.reading(node);
        network.push_slice(node, &row, target + noise).unwrap();
    }
    network.resume().blocking().unwrap();
    let error = world.error(network.wait().blocking().unwrap().model(), NODES);
    assert!(error < 0.1, "{error}");
}

#[test]
fn a_checkpoint_holds_all_that_a_stream_has_learned() {
    let (rows, targets) = World::new(Task::Regression).rows((0..NODES).cycle().take(900));
    let dir = tempfile::tempdir().unwrap();
    let start = || {
        service(Task::Regression)
            .engine(Engine::Simulator)
            .updates(600)
            .paused()
            .start_or_resume(dir.path())
            .unwrap()
    };
    let finish = |network: Network| {
        network.resume().blocking().unwrap();
        parameters(network.wait().blocking().unwrap().model())
    };
    let first = service(Task::Regression)
        .engine(Engine::Simulator)
        .updates(60)
        .paused()
        .start_or_resume(dir.path())
        .unwrap();
    first.push_batch(1, rows.view(), targets.view()).unwrap();
    finish(first);
    // One run goes on from that file, and the other from a copy that was loaded and saved again.
    let (path, copied) = (dir.path().join("checkpoint.bin"), start());
    let original = std::fs::read(&path).unwrap();
    assert!((1..900).contains(&totals(&copied).queued));
    copied.stop().blocking().unwrap();
    drop(copied);
    let from_copy = finish(start());
    std::fs::write(&path, original).unwrap();
    assert_eq!(finish(start()), from_copy);
}

/// The rows of a public table that have all of their first `columns` cells, in a random order.
fn shuffled(name: &str, columns: usize, seed: u64) -> Array2<f32> {
    let text =
        std::fs::read_to_string(real_file("MESHGRAD_DATA", &format!("tables/{name}"))).unwrap();
    let parse = |line: &str| {
        line.split(',').take(columns).map(|cell| cell.parse().ok()).collect::<Option<Vec<f32>>>()
    };
    let mut rows: Vec<_> = text.lines().filter_map(parse).collect();
    rows.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
    Array2::from_shape_vec((rows.len(), columns), rows.concat()).unwrap()
}

/// The running error over the last quarter of `rows`, which go to eight nodes in turn.
fn last_quarters_error(rows: Array2<f32>, task: Task) -> f64 {
    let features = rows.ncols() - 1;
    let network =
        Network::builder().topology(Topology::ring(8)).streaming(features, task).start().unwrap();
    let stream = |rows: meshgrad::ndarray::ArrayView2<f32>| {
        for (node, row) in (0..8).cycle().zip(rows.outer_iter()) {
            network.push_waiting(node, row.slice(s![..-1]), row[features]).blocking().unwrap();
        }
        network.flush().blocking().unwrap();
        totals(&network)
    };
    let (first, last) = rows.view().split_at(meshgrad::ndarray::Axis(0), rows.nrows() * 3 / 4);
    let (before, after) = (stream(first), stream(last));
    let scored = last.nrows() as u64 - (after.outliers - before.outliers);
    let mean = (after.error_sum - before.error_sum) / scored as f64;
    if task == Task::Regression { mean.sqrt() } else { mean }
}

/// The limits are the errors of River 0.27's `StandardScaler` with its `LinearRegression` or
/// `LogisticRegression`, at their defaults, on the same rows in the same three orders.
#[test]
#[ignore = "needs MESHGRAD_DATA"]
fn public_tables_are_streamed_as_well_as_a_pooled_learner_does() {
    let tables = [
        ("california_housing.csv", 9, Task::Regression, [79_375.0, 73_206.0, 80_500.0]),
        ("spambase_header.csv", 58, Task::Classes(2), [0.0652, 0.0773, 0.1034]),
    ];
    for (name, columns, task, pooled) in tables {
        let errors = [1, 2, 3].map(|seed| last_quarters_error(shuffled(name, columns, seed), task));
        println!("{name}: {errors:.4?}, and pooled {pooled:?}");
        assert!(errors.iter().sum::<f64>() <= pooled.iter().sum(), "{name}");
    }
}
