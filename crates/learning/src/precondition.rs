//! A change of coordinates in which rows are centered, uncorrelated and of one size, so that one
//! step size suits every direction. The objective stays the same, and weights are folded back.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, Axis};

use super::eigen::symmetric_eigen;
use super::{Model, Moments, Params};
use crate::rows::{DenseRows, Rows, SparseRows, Stats, Table};

/// A direction with less than this share of the largest variance holds nothing but rounding.
const NEGLIGIBLE_VARIANCE: f64 = 1e-10;

/// A feature whose spread is this small beside its mean differs only by the rounding of `f32`.
const ROUNDING: f64 = 2e-7;

/// A classifier's rare directions are those of few rows, which it soon fits, and then its loss bends
/// this many times less in them than is typical.
const FLAT_ROWS: f64 = 5.0;

/// For an MLP, the share of the mean variance that is added to every direction's, at most.
const MOST_DAMPING: f64 = 0.3;

/// Rows turned at a time: enough for a matrix product to run at full speed.
const BLOCK_ROWS: usize = 512;

/// Maps a row `a` to `scales * (rotation . (a - center) / units)`.
pub struct Preconditioner {
    center: Vec<f32>,
    /// Without a penalty, which would tell units apart, each feature's own spread. Otherwise ones.
    units: Array1<f64>,
    /// Eigenvectors as rows. Absent when features are only scaled.
    rotation: Option<Array2<f64>>,
    /// Zero for a direction that is dropped.
    scales: Vec<f32>,
    /// Taken off a regression's targets, lest the bias dwarf the weights.
    target_center: f32,
    /// Whether the rows stay sparse.
    sparse: bool,
    /// The mean squared norm of the new rows, with the bias input.
    pub mean_square_norm: f64,
}

/// A loss of the host's own must see the targets as they are.
fn target_center(model: &Model, mean: f64, own_loss: bool) -> f32 {
    if model.config.is_regression() && !own_loss { mean as f32 } else { 0.0 }
}

impl Preconditioner {
    /// Whitens if `moments` have a covariance, and otherwise scales each feature.
    pub fn fit(moments: &Moments, model: &Model, rows: usize, own_loss: bool) -> Self {
        let (features, sparse) = (model.features(), model.layers[0].sparse);
        // The penalty adds its own curvature, and keeps rare directions from being blown up.
        let flatness = if model.config.is_regression() { 1.0 } else { FLAT_ROWS };
        let mut ridge = model.config.l2 / model.typical_curvature() * flatness;
        if !model.is_linear() {
            // An MLP would fit the noise in the faintest directions, unless rows are plenty.
            let mean = (0..features).map(|at| moments.variance(at)).sum::<f64>() / features as f64;
            ridge += mean * MOST_DAMPING * (features.pow(2) as f64 / rows as f64 / 10.0).min(1.0);
        }
        let constant = |at: usize| moments.variance(at) <= (ROUNDING * moments.mean[at]).powi(2);
        // A sparse feature is centered only if it is mostly non-zero anyway.
        let centered = |at: usize| !sparse || moments.mean[at].powi(2) > moments.variance(at);
        let center = |at: usize| if centered(at) { moments.mean[at] } else { 0.0 };
        let spread = |at: usize| match constant(at) {
            true => 0.0,
            false => moments.variance(at) + (moments.mean[at] - center(at)).powi(2),
        };
        let (mut variances, mut units, mut rotation) =
            ((0..features).map(spread).collect::<Vec<_>>(), Array1::ones(features), None);
        if let Some(mut covariance) = moments.covariance() {
            let unit = |at: usize| match variances[at] {
                0.0 => f64::INFINITY,
                variance if ridge == 0.0 => variance.sqrt(),
                _ => 1.0,
            };
            units = (0..features).map(unit).collect();
            covariance.indexed_iter_mut().for_each(|((a, b), value)| *value /= units[a] * units[b]);
            let (values, vectors) = symmetric_eigen(covariance.view());
            let largest = values.iter().copied().fold(0.0, f64::max);
            let least = if ridge == 0.0 { NEGLIGIBLE_VARIANCE * largest } else { 0.0 };
            variances =
                values.iter().map(|&value| if value > least { value } else { 0.0 }).collect();
            rotation = Some(vectors);
        }
        let scale = |&variance: &f64| match variance + ridge {
            0.0 => 0.0,
            size => size.sqrt().recip().min(f32::MAX.sqrt().into()) as f32,
        };
        let scales: Vec<_> = variances.iter().map(scale).collect();
        let sizes = variances.iter().zip(&scales).map(|(variance, &s)| variance * f64::from(s * s));
        Self {
            center: (0..features).map(|at| center(at) as f32).collect(),
            target_center: target_center(model, moments.mean[features], own_loss),
            mean_square_norm: 1.0 + sizes.sum::<f64>(),
            units,
            rotation,
            scales,
            sparse,
        }
    }

    /// Changes no feature.
    pub fn identity(model: &Model, stats: &Stats, own_loss: bool) -> Self {
        let features = model.features();
        Self {
            center: vec![0.0; features],
            units: Array1::ones(features),
            rotation: None,
            scales: vec![1.0; features],
            target_center: target_center(model, stats.target_mean, own_loss),
            sparse: model.layers[0].sparse,
            mean_square_norm: stats.mean_square_norm,
        }
    }

    /// Whether it makes the second moment of the rows that it was fitted to the identity.
    pub fn whitens(&self) -> bool {
        self.rotation.is_some()
    }

    pub fn target_center(&self) -> f32 {
        self.target_center
    }

    /// The same objective as `model`'s, for parameters in the new coordinates.
    pub fn model(&self, model: &Model) -> Model {
        Model { input_scales: self.scales.clone(), penalized: Default::default(), ..model.clone() }
    }

    /// Some `rows` of `table` in the new coordinates.
    pub fn apply(&self, table: &Table, rows: &[u32]) -> Table {
        let target = |&row: &u32| table.targets[row as usize] - self.target_center;
        let new =
            if self.sparse { self.sparse_rows(table, rows) } else { self.dense_rows(table, rows) };
        Table { rows: new, targets: rows.iter().map(target).collect() }
    }

    fn dense_rows(&self, table: &Table, rows: &[u32]) -> Rows {
        let features = self.scales.len();
        let matrix = self.matrix().map(|matrix| matrix.mapv(|value| value as f32));
        Rows::Dense(DenseRows::build((rows.len(), features), BLOCK_ROWS, |first, mut new| {
            let mut block = Array2::zeros(new.dim());
            for (mut into, &row) in block.outer_iter_mut().zip(&rows[first..]) {
                let into = into.as_slice_mut().expect("rows are contiguous");
                table.visit(row as usize, |feature, value| into[feature] = value);
                into.iter_mut().zip(&self.center).for_each(|(value, center)| *value -= center);
            }
            match &matrix {
                Some(matrix) => general_mat_mul(1.0, &block, &matrix.t(), 0.0, &mut new),
                None => new.assign(&(block * ndarray::aview1(&self.scales))),
            }
        }))
    }

    fn sparse_rows(&self, table: &Table, rows: &[u32]) -> Rows {
        let centered: Vec<_> =
            (0..self.center.len()).filter(|&at| self.center[at] != 0.0).collect();
        let (mut sparse, mut cells) = (SparseRows::empty(self.scales.len()), Vec::new());
        for &row in rows {
            table.visit(row as usize, |feature, value| cells.push((feature, value)));
            // The sort is stable, so a stored value comes before the zero that stands in for it.
            cells.extend(centered.iter().map(|&feature| (feature, 0.0)));
            cells.sort_by_key(|cell| cell.0);
            cells.dedup_by_key(|cell| cell.0);
            let new = |(at, value): (usize, f32)| {
                (at as u32, (value - self.center[at]) * self.scales[at])
            };
            sparse.push(cells.drain(..).map(new).filter(|cell| cell.1 != 0.0));
        }
        Rows::Sparse(sparse)
    }

    /// The whole map from centered features to new ones, if it rotates.
    fn matrix(&self) -> Option<Array2<f64>> {
        let scales = Array1::from_iter(self.scales.iter().copied().map(f64::from));
        Some(self.rotation.as_ref()? * &scales.insert_axis(Axis(1)) / &self.units)
    }

    /// Parameters for plain rows that give the outputs that `params` give on preconditioned ones.
    pub fn fold(&self, model: &Model, params: &[f32]) -> Params {
        self.convert(model, params, -1.0, |mut weights| {
            let scaled = |weights: &mut Array2<f64>| {
                weights
                    .indexed_iter_mut()
                    .for_each(|((_, at), w)| *w *= f64::from(self.scales[at]));
            };
            scaled(&mut weights);
            let plain =
                self.rotation.iter().fold(weights, |weights, rotation| weights.dot(rotation));
            let plain = (plain / &self.units).mapv(|weight| f64::from(weight as f32));
            (plain.clone(), plain)
        })
    }

    /// The reverse of [`Self::fold`], but for directions that are dropped.
    pub fn unfold(&self, model: &Model, params: &[f32]) -> Params {
        self.convert(model, params, 1.0, |plain| {
            let weights =
                &plain * &self.units.mapv(|unit| if unit.is_finite() { unit } else { 0.0 });
            let mut weights =
                self.rotation.iter().fold(weights, |w, rotation| w.dot(&rotation.t()));
            for ((_, at), weight) in weights.indexed_iter_mut() {
                *weight =
                    if self.scales[at] > 0.0 { *weight / f64::from(self.scales[at]) } else { 0.0 };
            }
            (weights, plain)
        })
    }

    /// Replaces the first layer's weights. `change` also gives them as they are on plain rows,
    /// where the center's part of the outputs moves into the bias or out of it, by `sign`.
    fn convert(
        &self,
        model: &Model,
        params: &[f32],
        sign: f64,
        change: impl FnOnce(Array2<f64>) -> (Array2<f64>, Array2<f64>),
    ) -> Params {
        let (layer, mut converted) = (&model.layers[0], Params::copy_of(&params[..model.len()]));
        let weights = layer.weights().map(|at| f64::from(params[at])).collect();
        let weights = Array2::from_shape_vec((layer.outputs, layer.inputs), weights);
        let (new, plain) = change(weights.expect("a weight for each pair"));
        let values = converted.make_mut();
        layer.weights().zip(&new).for_each(|(at, &weight)| values[at] = weight as f32);
        for (at, weights) in layer.biases().zip(plain.outer_iter()) {
            let part: f64 = weights.iter().zip(&self.center).map(|(w, &c)| w * f64::from(c)).sum();
            values[at] = (f64::from(values[at]) + sign * part) as f32;
        }
        model.last_layer().biases().for_each(|at| values[at] -= sign as f32 * self.target_center);
        converted
    }
}
