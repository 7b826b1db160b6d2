//! Tests of the model layer, and the small random problems that they share.

mod exchange;
mod gradients;
mod step_sizes;
mod steps;
mod vectors;

use meshgrad_base::random::{Purpose, stream};
use rand::RngExt;

use super::*;
use crate::rows::{DenseRows, Rows, SparseRows, Stats, Table};

const ROWS: usize = 9;

fn config(kind: ModelKind) -> ModelConfig {
    ModelConfig { kind, ..Default::default() }
}

fn dense_table(rows: &[impl AsRef<[f32]>], targets: &[f32]) -> Table {
    let mut matrix = DenseRows::zeros(rows.len(), rows[0].as_ref().len());
    rows.iter()
        .enumerate()
        .for_each(|(index, row)| matrix.row_mut(index).copy_from_slice(row.as_ref()));
    Table::new(Rows::Dense(matrix), targets.to_vec())
}

fn sparse_table(rows: &[Vec<f32>], targets: &[f32]) -> Table {
    let mut matrix =
        SparseRows { features: rows[0].len(), starts: vec![0], columns: vec![], values: vec![] };
    for row in rows {
        matrix.columns.extend((0..).zip(row).filter(|(_, x)| **x != 0.0).map(|(column, _)| column));
        matrix.values.extend(row.iter().filter(|x| **x != 0.0));
        matrix.starts.push(matrix.values.len());
    }
    Table::new(Rows::Sparse(matrix), targets.to_vec())
}

/// A model's settings with random rows, half of whose values are zero.
struct Problem {
    config: ModelConfig,
    task: Task,
    rows: Vec<Vec<f32>>,
    targets: Vec<f32>,
}

impl Problem {
    fn new(config: ModelConfig, features: usize, task: Task) -> Self {
        let mut rng = stream(features as u64, Purpose::Synthetic, 0);
        let mut value = || if rng.random() { rng.random_range(-1.0..1.0) } else { 0.0 };
        let rows = (0..ROWS).map(|_| (0..features).map(|_| value()).collect()).collect();
        let target = |_| match task {
            Task::Classes(classes) => rng.random_range(0..classes) as f32,
            Task::Regression => rng.random_range(0.0..3.0),
        };
        Self { config, task, rows, targets: (0..ROWS).map(target).collect() }
    }

    /// Every loss and panel width, with feature counts on both sides of a line's end.
    fn all(l1: f64, l2: f64) -> Vec<Self> {
        use ModelKind::*;
        let mlp = |hidden: &[usize]| ModelConfig { hidden: hidden.to_vec(), ..config(Mlp) };
        let cases = [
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
        ];
        cases
            .map(|(config, features, task)| {
                Self::new(ModelConfig { l1, l2, ..config }, features, task)
            })
            .into()
    }

    fn model(&self, sparse: bool) -> Model {
        Model::new(&self.config, self.rows[0].len(), self.task, sparse).unwrap()
    }

    fn table(&self, sparse: bool) -> Table {
        if sparse {
            sparse_table(&self.rows, &self.targets)
        } else {
            dense_table(&self.rows, &self.targets)
        }
    }

    /// The same values in either layout. No bias is zero, so no unit sits on ReLU's corner.
    fn start(&self, model: &Model) -> Params {
        let mut params = model.start(3, &Stats::of(&self.table(false)), Some(0));
        let values = params.make_mut();
        model.layers.iter().flat_map(Layer::biases).for_each(|index| values[index] += 0.1);
        params
    }
}

/// The places of all parameters, in an order that does not depend on the layout.
fn places(model: &Model) -> impl Iterator<Item = usize> {
    model.layers.iter().flat_map(|layer| layer.weights().chain(layer.biases()))
}

/// The parameters in the order of [`places`], having checked that the padding is zero.
fn listed(model: &Model, params: &[f32]) -> Vec<f32> {
    let mut padding = params.to_vec();
    let values = places(model).map(|index| std::mem::take(&mut padding[index])).collect();
    assert!(padding.iter().all(|&value| value == 0.0), "padding was written");
    values
}

fn params_of(model: &Model, listed: &[f32]) -> Params {
    let mut params = Params::zeros(model.len());
    assert_eq!(listed.len(), model.parameter_count());
    places(model).zip(listed).for_each(|(index, &value)| params.make_mut()[index] = value);
    params
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f32], tolerance: f32, context: impl std::fmt::Debug) {
    assert_eq!(found.len(), expected.len());
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        let close = (found - expected).abs() <= tolerance * (1.0 + expected.abs());
        assert!(close, "value {index} is {found}, not {expected}, in {context:?}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused_with_a_remedy() {
    let refusal =
        |config: ModelConfig, task| Model::new(&config, 100, task, false).unwrap_err().to_string();
    let ten = Task::Classes(10);
    assert!(
        refusal(config(ModelKind::Logistic), ten).contains("10 classes, not two; use \"softmax\"")
    );
    assert!(refusal(config(ModelKind::Svm), Task::Regression).contains("use \"lasso\""));
    assert!(refusal(config(ModelKind::Lasso), ten).contains("use \"softmax\""));
    assert!(refusal(config(ModelKind::Softmax), Task::Classes(1)).contains("fewer than two"));
    assert!(
        refusal(ModelConfig { l1: f64::NAN, ..Default::default() }, ten)
            .starts_with("`model.l1` is NaN")
    );
    assert!(
        refusal(ModelConfig { l2: -1.0, ..Default::default() }, ten)
            .starts_with("`model.l2` is -1")
    );
    assert!(
        refusal(ModelConfig { regression: true, ..Default::default() }, ten)
            .starts_with("`model.regression`")
    );
    let mlp = |hidden| refusal(ModelConfig { hidden, ..config(ModelKind::Mlp) }, ten);
    assert!(mlp(vec![]).starts_with("`model.hidden`"));
    assert!(mlp(vec![8, 0]).starts_with("`model.hidden`"));
    assert!(mlp(vec![usize::MAX]).contains("over the limit"));
}

/// The mean of some vectors, and each one's distance from it.
fn consensus(values: &[Params]) -> (Params, Vec<f32>) {
    let mean = super::exact_mean(&values.iter().map(|value| (1.0, value)).collect::<Vec<_>>());
    let distances = values.iter().map(|value| super::distance(value, &mean)).collect();
    (mean, distances)
}
