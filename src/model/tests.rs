//! Saving, loading and predicting.

use std::sync::Arc;

use meshgrad_base::random::{Purpose, stream};
use meshgrad_formats::data::{DataConfig, Want};
use meshgrad_learning::rows::Task;
use meshgrad_learning::schema::Schema;
use meshgrad_learning::{Model, ModelConfig, ModelKind, Params};
use ndarray::{Array2, array};
use rand::RngExt;

use super::*;
use crate::ErrorKind;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/model-v1.safetensors");

fn config(kind: ModelKind) -> ModelConfig {
    ModelConfig { kind, ..Default::default() }
}

/// Lays out each layer's weights and then its biases.
fn params_of(model: &Model, listed: &[f32]) -> Params {
    assert_eq!(listed.len(), model.parameter_count());
    let mut params = Params::zeros(model.len());
    let places = model.layers.iter().flat_map(|layer| layer.weights().chain(layer.biases()));
    for (index, &value) in places.zip(listed) {
        params.make_mut()[index] = value;
    }
    params
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f32]) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!(
            (found - expected).abs() <= 1e-6 * (1.0 + expected.abs()),
            "{found} for {expected}"
        );
    }
}

/// Every loss and panel width, with feature counts on both sides of a line's end.
fn shapes() -> [(ModelConfig, usize, Task); 11] {
    use ModelKind::*;
    let mlp = |hidden: &[usize]| ModelConfig { hidden: hidden.to_vec(), ..config(Mlp) };
    [
        (config(Softmax), 50, Task::Classes(10)),
        (config(Softmax), 15, Task::Classes(2)),
        (config(Softmax), 16, Task::Classes(16)),
        (config(Softmax), 33, Task::Classes(37)),
        (config(Logistic), 17, Task::Classes(2)),
        (config(Svm), 1, Task::Classes(2)),
        (config(Svm), 32, Task::Classes(7)),
        (config(Lasso), 13, Task::Regression),
        (mlp(&[16]), 20, Task::Classes(3)),
        (mlp(&[31, 5]), 7, Task::Classes(2)),
        (ModelConfig { regression: true, ..mlp(&[12]) }, 5, Task::Regression),
    ]
}

fn trained(model: Model, params: Params) -> TrainedModel {
    let schema = Schema::plain(model.features(), model.task);
    TrainedModel::new(Arc::new(model), params, Arc::new(schema))
}

fn linear(kind: ModelKind, task: Task, listed: &[f32]) -> TrainedModel {
    let model = Model::new(&config(kind), 2, task, false).unwrap();
    let params = params_of(&model, listed);
    trained(model, params)
}

#[test]
fn a_loaded_model_predicts_and_saves_as_the_original_did() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(TrainedModel::FILE_NAME);
    let mut rng = stream(1, Purpose::Synthetic, 0);
    for (config, features, task) in shapes() {
        let rows = Array2::from_shape_simple_fn((9, features), || rng.random_range(-1.0..1.0));
        let models =
            [false, true].map(|sparse| Model::new(&config, features, task, sparse).unwrap());
        let listed: Vec<f32> =
            (0..models[0].parameter_count()).map(|_| rng.random_range(-0.2..0.2)).collect();
        let [dense, sparse] = models.map(|model| {
            let params = params_of(&model, &listed);
            trained(model, params)
        });
        let bytes = |model: &TrainedModel| {
            model.save(&path).map(|()| std::fs::read(&path).unwrap()).unwrap()
        };
        let saved = bytes(&dense);
        let loaded = TrainedModel::load(folder.path()).unwrap();
        assert!(bytes(&loaded) == saved && bytes(&sparse) == saved);

        let [before, after] = [&sparse, &loaded].map(|model| model.predict(rows.view()).unwrap());
        let numbers = |p: &Predictions| -> Vec<f32> {
            p.probabilities()
                .into_iter()
                .flatten()
                .chain(p.values().unwrap_or_default())
                .copied()
                .collect()
        };
        assert_eq!((before.labels(), before.len()), (after.labels(), 9));
        assert_close(&numbers(&before), &numbers(&after));
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn two_class_softmax_is_exported_as_one_output() {
    let model = linear(ModelKind::Softmax, Task::Classes(2), &[1.0, 2.0, 4.0, 0.0, 0.5, -0.5]);
    assert_eq!((model.weight(), model.bias()), (Some(array![[3.0, -2.0]]), Some(array![-1.0])));
    assert_eq!(model.kind(), ModelKind::Logistic);
}

#[test]
fn predictions_hold_what_the_loss_gives() {
    let rows = array![[1.0, 0.0], [0.0, 1.0]];
    let predict =
        |kind, task| linear(kind, task, &[3_f32.ln(), -1.0, 0.0]).predict(rows.view()).unwrap();
    let logistic = predict(ModelKind::Logistic, Task::Classes(2));
    assert_eq!(
        (logistic.labels(), logistic.values(), logistic.error()),
        (Some(vec!["1", "0"]), None, None)
    );
    assert_close(&logistic.probabilities().unwrap().row(0).to_vec(), &[0.25, 0.75]);
    assert_eq!(predict(ModelKind::Svm, Task::Classes(2)).probabilities(), None);
    let lasso = predict(ModelKind::Lasso, Task::Regression);
    assert_eq!((lasso.labels(), lasso.values()), (None, Some(&[3_f32.ln(), -1.0][..])));
}

#[test]
fn bad_rows_are_errors_and_no_rows_are_fine() {
    let model = linear(ModelKind::Logistic, Task::Classes(2), &[10.0, 10.0, 0.0]);
    for rows in [array![[1.0]], array![[0.0, 0.0], [1.0, f32::NAN]], array![[3e38, 3e38]]] {
        assert_eq!(model.predict(rows.view()).unwrap_err().kind(), ErrorKind::Input);
    }
    assert!(model.predict(Array2::zeros((0, 2)).view()).unwrap().is_empty());
}

#[test]
fn a_model_that_is_not_finite_never_replaces_a_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "earlier").unwrap();
    let error =
        linear(ModelKind::Lasso, Task::Regression, &[1.0, f32::NAN, 0.0]).save(&file).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Diverged);
    assert_eq!(std::fs::read_to_string(&file).unwrap(), "earlier");
}

#[test]
fn a_version_1_file_opens() {
    let model = TrainedModel::load(FIXTURE).unwrap();
    assert_eq!(model.classes(), ["0", "1", "2"]);
    assert_eq!(model.weight(), Some(array![[1.0, 2.0], [-3.0, 4.0], [5.0, -6.0]]));
    assert_eq!(model.bias(), Some(array![0.5, 0.0, -0.5]));
    assert_eq!(
        model.predict(array![[1.0, 0.0], [-1.0, 0.0]].view()).unwrap().labels().unwrap(),
        ["2", "1"]
    );
}

/// It was trained on `days since 2022-01-03 / 100 + 4 * weekend + 2 * (region == "NA")`, with the
/// month before the day and `fehlt` for a missing mass.
#[test]
fn a_version_2_file_keeps_its_reading_of_dates_and_cells() {
    let (folder, fixture) = (tempfile::tempdir().unwrap(), FIXTURE.replace("-v1.", "-v2."));
    let rows = folder.path().join("rows");
    std::fs::write(&rows, "day,region,mass\n02/04/2023,NA,fehlt\n02/06/2023,EU,3\n").unwrap();
    let model = TrainedModel::load(&fixture).unwrap();
    let predictions = model.predict_file(&rows, None).unwrap();
    let &[saturday, monday] = predictions.values().unwrap() else { panic!("two rows") };
    assert!((saturday - 9.97).abs() < 1e-3 && (monday - 3.99).abs() < 1e-3);

    let saved = folder.path().join(TrainedModel::FILE_NAME);
    model.save(&saved).unwrap();
    assert!(
        String::from_utf8_lossy(&std::fs::read(saved).unwrap()).contains(r#""format_version":"2""#)
    );
}

#[test]
fn damage_is_refused_or_harmless() {
    let (whole, file) = (std::fs::read(FIXTURE).unwrap(), tempfile::NamedTempFile::new().unwrap());
    let load =
        |bytes: &[u8]| std::fs::write(&file, bytes).map(|()| TrainedModel::load(&file)).unwrap();
    let summary = |model: TrainedModel| {
        (model.kind(), model.weight(), model.bias(), model.classes().to_vec())
    };
    let original = summary(load(&whole).unwrap());
    for index in 0..whole.len() {
        assert!(load(&whole[..index]).is_err());
        for bit in [1, 4] {
            let mut bytes = whole.clone();
            bytes[index] ^= bit;
            match load(&bytes) {
                Ok(model) => assert_eq!(summary(model), original, "byte {index}"),
                Err(error) => assert!(error.to_string().contains(file.path().to_str().unwrap())),
            }
        }
    }
    let (mut newer, key) = (whole.clone(), br#""format_version":""#);
    newer[whole.windows(key.len()).position(|window| window == key).unwrap() + key.len()] = b'3';
    assert!(load(&newer).unwrap_err().to_string().contains("format version 3"));
}

/// Gives `listed` the schema of the `training` file, and saves, loads and applies it to the `unseen` one.
fn predict_file(
    kind: ModelKind,
    settings: &str,
    listed: &[f32],
    training: &str,
    unseen: &str,
) -> Predictions {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text| {
        let path = folder.path().join(name);
        std::fs::write(&path, text).map(|()| path).unwrap()
    };
    let settings: DataConfig = toml::from_str(settings).unwrap();
    let settings =
        DataConfig { path: Some(write("training", training)), test_fraction: 0.0, ..settings };
    let want = Want { regression: config(kind).is_regression(), ..Want::new(1, 0) };
    let data = meshgrad_formats::data::load(&settings, &want).unwrap();
    let model = Model::new(&config(kind), data.features, data.task, false).unwrap();
    let params = params_of(&model, listed);
    let trained = TrainedModel::new(Arc::new(model), params, Arc::new(data.schema));
    trained.save(folder.path().join(TrainedModel::FILE_NAME)).unwrap();
    TrainedModel::load(folder.path()).unwrap().predict_file(write("unseen", unseen), None).unwrap()
}

#[test]
fn a_table_is_scaled_as_in_training_and_scored_where_it_has_targets() {
    // The first feature is centered on 20, and decides alone.
    let training = "mass,age,pet\n10,1,cat\n30,2,dog\n10,3,cat\n30,5,dog\n";
    let predict = |unseen| {
        predict_file(ModelKind::Logistic, "target = 'pet'", &[1.0, 0.0, 0.0], training, unseen)
    };
    let scored = predict("pet,age,mass\ncat,50,19\ncat,1,21\n,1,40\n");
    assert_eq!(scored.labels().unwrap(), ["cat", "dog", "dog"]);
    assert_eq!((scored.scored_rows(), scored.error(), scored.rmse()), (2, Some(0.5), None));
    let unscored = predict("mass,age\n25,1\n");
    assert_eq!((unscored.labels().unwrap(), unscored.error()), (vec!["dog"], None));
}

#[test]
fn sparse_rows_get_values_and_regression_scores() {
    let (settings, training) = ("scale = 'none'\nstorage = 'sparse'", "1 1:1\n2 2:1\n3 3:1\n");
    let unseen = "4 1:1 3:1\n3 2:2\n";
    let fit = predict_file(ModelKind::Lasso, settings, &[1.0, 2.0, 3.0, 0.5], training, unseen);
    assert_eq!(fit.values().unwrap(), [4.5, 4.5]);
    assert_eq!(
        (fit.rmse(), fit.r_squared(), fit.error()),
        (Some(1.25_f64.sqrt()), Some(-4.0), None)
    );
}
