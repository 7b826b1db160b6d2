//! Random problems, and a solver for them that shares no code with the product.

use meshgrad::ndarray::{Array1, Array2, ArrayView1, Axis, s};
use meshgrad::{Builder, TrainedModel};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::rig::builder;

pub struct Draws(rand_xoshiro::Xoshiro256PlusPlus);

impl Draws {
    pub fn new(seed: u64) -> Self {
        Self(SeedableRng::seed_from_u64(seed))
    }

    pub fn normal(&mut self, rows: usize, columns: usize) -> Array2<f64> {
        Array2::from_shape_simple_fn((rows, columns), || self.0.sample(StandardNormal))
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len() as u32) as usize]
    }
}

#[derive(Clone)]
pub struct Problem {
    pub kind: &'static str,
    pub x: Array2<f64>,
    pub y: Array1<f64>,
    pub outputs: usize,
    pub l1: f64,
    pub l2: f64,
    /// How much each row counts.
    pub weights: Array1<f64>,
}

impl Problem {
    /// Correlated features of unequal size and off center, and noisy targets.
    pub fn random(kind: &'static str, rows: usize, features: usize, draws: &mut Draws) -> Self {
        let (hidden, outputs) =
            (draws.normal(rows, features), if kind == "softmax" { 3 } else { 1 });
        let scores = hidden.dot(&draws.normal(features, outputs)) + draws.normal(rows, outputs);
        let mixing = Array2::<f64>::eye(features) + draws.normal(features, features) * 0.4;
        let sizes = (draws.normal(1, features) * 0.7).exp();
        let x = (hidden.dot(&mixing) + draws.normal(1, features) * 2.0) * sizes;
        let y = scores.map_axis(Axis(1), |row| match kind {
            "lasso" => 20.0 + row[0],
            "softmax" => (0..outputs).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap() as f64,
            _ => f64::from(row[0] > 0.0),
        });
        Self::of(kind, x, y, outputs)
    }

    pub fn of(kind: &'static str, x: Array2<f64>, y: Array1<f64>, outputs: usize) -> Self {
        let (weights, rounded) = (Array1::ones(y.len()), |value| f64::from(value as f32));
        Self { kind, x: x.mapv(rounded), y: y.mapv(rounded), outputs, l1: 0.0, l2: 0.0, weights }
    }

    pub fn penalized(self, l1: f64, l2: f64) -> Self {
        Self { l1, l2, ..self }
    }

    pub fn arrays(&self) -> (Array2<f32>, Array1<f32>) {
        (self.x.mapv(|value| value as f32), self.y.mapv(|value| value as f32))
    }

    /// Overrides that state the objective, and leave every training key alone.
    pub fn settings(&self) -> String {
        let Self { kind, l1, l2, .. } = self;
        format!(
            "model.kind={kind}; model.l1={l1:e}; model.l2={l2:e}; data.scale=none; data.test_fraction=0"
        )
    }

    pub fn builder(&self, overrides: &str) -> Builder {
        let (x, y) = self.arrays();
        builder(&format!("{}; runtime.engine=simulator; {overrides}", self.settings())).data(x, y)
    }

    /// How far above the optimum a model's objective is, relative to it.
    pub fn gap(&self, model: &TrainedModel) -> f64 {
        let weights = model.weight().unwrap().mapv(f64::from).reversed_axes();
        let outputs = self.x.dot(&weights) + model.bias().unwrap().mapv(f64::from);
        (self.loss(&outputs, 0.0).0 + self.penalty(&weights)) / self.optimum() - 1.0
    }

    fn penalty(&self, weights: &Array2<f64>) -> f64 {
        weights.iter().map(|weight| self.l1 * weight.abs() + self.l2 * weight * weight / 2.0).sum()
    }

    /// The mean loss and its slopes. The hinge's corner is rounded over a width of `smoothing`.
    fn loss(&self, outputs: &Array2<f64>, smoothing: f64) -> (f64, Array2<f64>) {
        let row = |outputs: ArrayView1<f64>, target: f64| {
            let (first, side) = (outputs[0], 2.0 * target - 1.0);
            match self.kind {
                "lasso" => ((first - target).powi(2) / 2.0, vec![first - target]),
                "logistic" => {
                    ((-side * first).exp().ln_1p(), vec![1.0 / (1.0 + (-first).exp()) - target])
                }
                "svm" => {
                    let short = (1.0 - side * first).max(0.0);
                    let pull = (short / smoothing.max(f64::MIN_POSITIVE)).min(1.0);
                    (pull * (short - pull * smoothing / 2.0), vec![-side * pull])
                }
                _ => {
                    let odds = outputs.exp();
                    let mut slopes = (&odds / odds.sum()).to_vec();
                    slopes[target as usize] -= 1.0;
                    (odds.sum().ln() - outputs[target as usize], slopes)
                }
            }
        };
        let (mut sum, mut slopes, total) = (0.0, Array2::zeros(outputs.dim()), self.weights.sum());
        for (at, weight) in self.weights.iter().map(|weight| weight / total).enumerate() {
            let (loss, slope) = row(outputs.row(at), self.y[at]);
            sum += weight * loss;
            slopes.row_mut(at).assign(&(Array1::from(slope) * weight));
        }
        (sum, slopes)
    }

    /// By accelerated proximal gradient descent with restarts, on standardized features.
    pub fn optimum(&self) -> f64 {
        let (rows, features) = self.x.dim();
        let spread =
            self.x.std_axis(Axis(0), 0.0).mapv(|spread| if spread > 0.0 { spread } else { 1.0 });
        let mut z = Array2::ones((rows, features + 1));
        z.slice_mut(s![.., ..features])
            .assign(&((&self.x - self.x.mean_axis(Axis(0)).unwrap()) / &spread));
        let plain =
            |v: &Array2<f64>| &v.slice(s![..features, ..]) / &spread.view().insert_axis(Axis(1));
        let mut now = Array2::zeros((features + 1, self.outputs));
        let widths: &[f64] = if self.kind == "svm" { &[0.1, 0.01, 0.001] } else { &[1.0] };
        for &width in widths {
            let step = width / (features + 1) as f64 * self.weights.mean().unwrap()
                / self.weights.fold(0.0, |a, &b| b.max(a));
            let (mut ahead, mut momentum) = (now.clone(), 0.0);
            for _ in 0..5_000 {
                let mut next = &ahead - z.t().dot(&self.loss(&z.dot(&ahead), width).1) * step;
                for ((at, _), value) in next.slice_mut(s![..features, ..]).indexed_iter_mut() {
                    let shrunk =
                        (value.abs() - step * self.l1 / spread[at]).max(0.0).copysign(*value);
                    *value = shrunk / (1.0 + step * self.l2 / spread[at].powi(2));
                }
                let (moved, pulled) = (&next - &now, &next - &ahead);
                momentum = if (&moved * &pulled).sum() < 0.0 { 0.0 } else { momentum + 1.0 };
                (ahead, now) = (&next + moved * (momentum / (momentum + 3.0)), next);
                if pulled.iter().all(|change| change.abs() < 1e-7 * step) {
                    break;
                }
            }
        }
        self.loss(&z.dot(&now), 0.0).0 + self.penalty(&plain(&now))
    }
}
