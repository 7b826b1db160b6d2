//! A host program's own model: the trait, and how the rest of this layer calls it.
//!
//! Its parameters lie in order in one buffer, as those of a sparse layer with one output would. So
//! they are averaged, compressed and stored like any others.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use ndarray::{Array1, Array2, ArrayView1, ArrayView2};

use super::simd::Line;
use super::{Diverged, Params, Step, Weights, all_finite};
use crate::rows::{LANES, Table};

/// Rows that one call evaluates.
const BLOCK_ROWS: usize = 256;

/// A model of your own, for `Builder::custom_model`.
///
/// It holds no parameters: each node has its own, and all call the one model, from any thread. If a
/// step panics or gives a value that is not finite, it is abandoned and is an
/// `Incident` at that node.
///
/// Under `[privacy]`, each batch is one row. The guarantee holds only if the model keeps nothing from
/// one call to the next.
///
/// ```
/// use meshgrad::{Batch, Model, Network, Topology, ndarray::array};
///
/// /// y = exp(a * x)
/// struct Growth;
///
/// impl Model for Growth {
///     fn parameters(&self) -> usize {
///         1
///     }
///
///     fn start(&self, _seed: u64, _parameters: &mut [f32]) {}
///
///     fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
///         let (mut loss, share) = (0.0, 1.0 / batch.targets.len() as f32);
///         for (x, y) in batch.features.column(0).iter().zip(batch.targets) {
///             let fitted = (parameters[0] * x).exp();
///             gradient[0] += share * (fitted - y) * fitted * x;
///             loss += share * (fitted - y).powi(2) / 2.0;
///         }
///         loss
///     }
/// }
///
/// let x = array![[0.0], [0.5], [1.0], [1.5]];
/// let y = x.column(0).mapv(|x: f32| (0.7 * x).exp());
/// let network = Network::builder().topology(Topology::line(2)).data(x, y);
/// let outcome = network.custom_model(Growth).updates(5_000).run()?;
/// assert!((outcome.model().parameters()[0] - 0.7).abs() < 1e-3);
/// # Ok::<(), meshgrad::Error>(())
/// ```
pub trait Model: Send + Sync + 'static {
    /// The number of parameters.
    fn parameters(&self) -> usize;

    /// Writes the values that all nodes start from over zeros. Every worker must write the same
    /// ones for the run's `seed`.
    fn start(&self, seed: u64, parameters: &mut [f32]);

    /// Returns the mean loss over a batch, and writes its gradient over zeros. `model.l1` and
    /// `model.l2` are added for all parameters.
    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32;

    /// May overwrite `next` with `parameters - size * gradient`, and then tells whether that and the
    /// loss are finite. It spares the Python package three passes over a large model.
    #[doc(hidden)]
    fn step(
        &self,
        _parameters: &[f32],
        _batch: Batch,
        _size: f32,
        _next: &mut [f32],
    ) -> Option<bool> {
        None
    }

    /// The mean loss alone, for the run's objective.
    fn loss(&self, parameters: &[f32], batch: Batch) -> f32 {
        self.gradient(parameters, batch, &mut vec![0.0; parameters.len()])
    }

    /// Whether targets are classes. A batch then holds their indices in sorted order.
    fn classifies(&self) -> bool {
        false
    }

    /// For each row a logit a class, or else its one predicted number. Without predictions, a run
    /// has an objective but no errors.
    fn predict(&self, _parameters: &[f32], _features: ArrayView2<f32>) -> Option<Array2<f32>> {
        None
    }
}

/// Some rows of one node, as a [`Model`] gets them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Batch<'a> {
    /// The node that holds them.
    pub node: u32,
    /// A row a sample, unscaled unless `data.scale` is set.
    pub features: ArrayView2<'a, f32>,
    /// A target a row.
    pub targets: ArrayView1<'a, f32>,
}

/// What a model with the host's code has in place of layers that mean something.
#[derive(Clone)]
pub(super) struct Custom {
    /// A model that was read from a file has none.
    pub code: Option<Arc<dyn Model>>,
    pub features: usize,
    pub outputs: usize,
}

impl std::fmt::Debug for Custom {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Custom").finish_non_exhaustive()
    }
}

fn gather(table: &Table, rows: impl ExactSizeIterator<Item = usize>) -> (Array2<f32>, Array1<f32>) {
    let mut features = Array2::zeros((rows.len(), table.features()));
    let targets = features.outer_iter_mut().zip(rows).map(|(mut into, row)| {
        table.visit(row, |feature, value| into[feature] = value);
        table.targets[row]
    });
    let targets = targets.collect();
    (features, targets)
}

impl super::Model {
    pub fn is_custom(&self) -> bool {
        self.custom.is_some()
    }

    fn code(&self) -> Option<&dyn Model> {
        self.custom.as_ref()?.code.as_deref()
    }

    /// `None` if it panics or is not finite.
    pub fn custom_start(&self, seed: u64) -> Option<Params> {
        let mut params = Params::zeros(self.len());
        let (code, values) = (self.code()?, &mut params.make_mut()[..self.parameter_count()]);
        catch_unwind(AssertUnwindSafe(|| code.start(seed, values))).ok()?;
        all_finite(&params).then_some(params)
    }

    /// The caller contains its panics.
    pub(super) fn custom_gradient(
        &self,
        params: &[f32],
        table: &Table,
        rows: &[u32],
        node: u32,
    ) -> Result<Params, Diverged> {
        let (features, targets) = gather(table, rows.iter().map(|&row| row as usize));
        self.gradient_of(params, Batch { node, features: features.view(), targets: targets.view() })
    }

    fn gradient_of(&self, params: &[f32], batch: Batch) -> Result<Params, Diverged> {
        let (code, count) = (self.code().ok_or(Diverged)?, self.parameter_count());
        let mut gradient = Params::zeros(self.len());
        let loss = code.gradient(&params[..count], batch, &mut gradient.make_mut()[..count]);
        (loss.is_finite() && all_finite(&gradient)).then_some(gradient).ok_or(Diverged)
    }

    /// A step with no momentum, shift or penalty. The caller contains its panics.
    pub(super) fn custom_step(
        &self,
        weights: &mut Weights,
        table: &Table,
        rows: &[u32],
        step: &Step,
    ) -> Result<(), Diverged> {
        let (code, count) = (self.code().ok_or(Diverged)?, self.parameter_count());
        let (features, targets) = gather(table, rows.iter().map(|&row| row as usize));
        let batch = Batch { node: step.node, features: features.view(), targets: targets.view() };
        let mut next = Params::build(self.len(), |next| next[count..].fill(0.0));
        match code.step(&weights.params[..count], batch, step.size, &mut next.make_mut()[..count]) {
            Some(true) => weights.set(next),
            Some(false) => return Err(Diverged),
            None => {
                drop(next);
                self.descend_along(self.gradient_of(&weights.params, batch)?, weights, step)?;
            }
        }
        Ok(())
    }

    /// The mean loss on some of a node's rows. The caller contains its panics.
    pub fn custom_loss(
        &self,
        params: &[f32],
        table: &Table,
        rows: &[usize],
        node: u32,
    ) -> Option<f64> {
        let code = self.code()?;
        let sums = rows.chunks(BLOCK_ROWS).map(|block| {
            let (features, targets) = gather(table, block.iter().copied());
            let batch = Batch { node, features: features.view(), targets: targets.view() };
            f64::from(code.loss(&params[..self.parameter_count()], batch)) * block.len() as f64
        });
        Some(sums.sum::<f64>() / rows.len() as f64).filter(|loss| loss.is_finite())
    }

    /// Shows `visit` the predictions for `rows`, up to the first block that has none of the right
    /// shape.
    pub(super) fn visit_predictions(
        &self,
        params: &[f32],
        table: &Table,
        rows: &[usize],
        visit: &mut super::evaluate::Visitor,
    ) {
        let (Some(code), outputs) = (self.code(), self.outputs()) else { return };
        let mut lines: [Vec<Line>; 2] = [(); 2].map(|()| vec![[0.0; LANES]; outputs / LANES + 1]);
        for block in rows.chunks(BLOCK_ROWS) {
            let features = gather(table, block.iter().copied()).0;
            let predict = || code.predict(&params[..self.parameter_count()], features.view());
            let predicted = catch_unwind(AssertUnwindSafe(predict)).ok().flatten();
            let Some(predicted) = predicted.filter(|all| all.dim() == (block.len(), outputs))
            else {
                return;
            };
            for (&row, values) in block.iter().zip(predicted.outer_iter()) {
                let [padded, spare] = &mut lines;
                padded.as_flattened_mut().iter_mut().zip(values).for_each(|(into, &x)| *into = x);
                visit(row, padded, spare);
            }
        }
    }
}
