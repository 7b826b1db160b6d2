//! A change of coordinates in which rows are centered, uncorrelated and of one size, so that one
//! step size suits every direction. The objective stays the same, and weights are folded back.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, Axis};

use super::eigen::symmetric_eigen;
use super::{Model, Moments, Params};
use crate::rows::{DenseRows, Rows, SparseRows, Stats, Table};

/// A direction with less than this share of the largest variance holds nothing but rounding.
const NEGLIGIBLE_VARIANCE: f64 = 1e-13;
/// Below this share, a direction would drown in the rounding of a product in `f32`.
const FAINT_VARIANCE: f64 = 1e-6;
/// What is dropped under `data.rules` of 2 or less, where every product is in `f32`.
const COARSE_VARIANCE: f64 = 1e-10;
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
    /// Eigenvectors as rows, for the features in `block`. The others are only scaled.
    rotation: Option<Array2<f64>>,
    block: Vec<usize>,
    /// Whether rows can be turned in `f32`.
    narrow: bool,
    /// Each feature's root mean square about `center`.
    spreads: Vec<f64>,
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
    if model.is_least_squares() && !own_loss { mean as f32 } else { 0.0 }
}

impl Preconditioner {
    /// Whitens the features whose covariance `moments` have, and scales the others. It is `coarse`
    /// for stored work whose parameters are in the coordinates of earlier rules.
    pub fn fit(
        moments: &Moments,
        model: &Model,
        rows: usize,
        own_loss: bool,
        coarse: bool,
    ) -> Self {
        let (features, sparse) = (model.features(), model.layers[0].sparse);
        // The penalty adds its own curvature, and keeps rare directions from being blown up.
        let flatness = if model.config.is_regression() { 1.0 } else { FLAT_ROWS };
        let mut ridge = model.config.l2 / model.typical_curvature() * flatness;
        let mut loudest = f64::INFINITY;
        if !model.is_linear() {
            let mean = (0..features).map(|at| moments.variance(at)).sum::<f64>() / features as f64;
            // What many columns share is mostly signal, and an MLP learns it first if it stays loud.
            if !coarse && !moments.block.is_empty() {
                loudest = mean;
            }
            // It would fit the noise in the faintest directions, unless rows are plenty.
            ridge += mean * MOST_DAMPING * (features.pow(2) as f64 / rows as f64 / 10.0).min(1.0);
        }
        let constant = |at: usize| moments.variance(at) <= (ROUNDING * moments.mean[at]).powi(2);
        // A sparse feature is centered only if it is mostly non-zero anyway.
        let block = &moments.block;
        let centered = |at: usize| {
            !sparse
                || block.binary_search(&at).is_ok()
                || moments.mean[at].powi(2) > moments.variance(at)
        };
        let center = |at: usize| if centered(at) { moments.mean[at] } else { 0.0 };
        let spread = |at: usize| match constant(at) {
            true => 0.0,
            false => moments.variance(at) + (moments.mean[at] - center(at)).powi(2),
        };
        let mut variances: Vec<_> = (0..features).map(spread).collect();
        let spreads = variances.iter().map(|variance| variance.sqrt()).collect();
        let (mut units, mut rotation, mut narrow) = (Array1::ones(features), None, true);
        if let Some(mut covariance) = moments.covariance() {
            for &at in block {
                units[at] = match variances[at] {
                    0.0 => f64::INFINITY,
                    variance if ridge == 0.0 => variance.sqrt(),
                    _ => 1.0,
                };
            }
            for ((a, b), value) in covariance.indexed_iter_mut() {
                *value /= units[block[a]] * units[block[b]];
            }
            let (values, vectors) = symmetric_eigen(covariance.view());
            let largest = values.iter().copied().fold(0.0, f64::max);
            let negligible = if coarse { COARSE_VARIANCE } else { NEGLIGIBLE_VARIANCE };
            let least = if ridge == 0.0 { negligible * largest } else { 0.0 };
            for (&at, &value) in block.iter().zip(&values) {
                variances[at] = if value > least { value } else { 0.0 };
                narrow &= coarse || value <= least || value + ridge > FAINT_VARIANCE * largest;
            }
            rotation = Some(vectors);
        }
        let scale = |&variance: &f64| match variance.min(loudest) + ridge {
            0.0 => 0.0,
            size => size.sqrt().recip().min(f32::MAX.sqrt().into()) as f32,
        };
        let scales: Vec<_> = variances.iter().map(scale).collect();
        let sizes = variances.iter().zip(&scales).map(|(variance, &s)| variance * f64::from(s * s));
        Self {
            center: (0..features).map(|at| center(at) as f32).collect(),
            target_center: target_center(model, moments.mean[features], own_loss),
            mean_square_norm: 1.0 + sizes.sum::<f64>(),
            block: block.clone(),
            narrow,
            spreads,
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
            block: Vec::new(),
            narrow: true,
            spreads: vec![1.0; features],
            scales: vec![1.0; features],
            target_center: target_center(model, stats.target_mean, own_loss),
            sparse: model.layers[0].sparse,
            mean_square_norm: stats.mean_square_norm,
        }
    }

    /// Whether it makes the second moment of the rows that it was fitted to the identity.
    pub fn whitens(&self) -> bool {
        self.block.len() == self.scales.len()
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
        let new =
            if self.sparse { self.sparse_rows(table, rows) } else { self.dense_rows(table, rows) };
        let mut new = table.with_rows(new, rows.iter().map(|&row| row as usize));
        new.targets.iter_mut().for_each(|target| *target -= self.target_center);
        new
    }

    fn dense_rows(&self, table: &Table, rows: &[u32]) -> Rows {
        let (features, exact) = (self.scales.len(), self.matrix());
        let whole = exact.as_ref().filter(|_| self.narrow && self.whitens());
        let whole = whole.map(|matrix| matrix.mapv(|value| value as f32));
        Rows::Dense(DenseRows::build((rows.len(), features), BLOCK_ROWS, |first, mut new| {
            let rows = &rows[first..first + new.nrows()];
            let mut block = Array2::zeros(new.dim());
            for (mut into, &row) in block.outer_iter_mut().zip(rows) {
                let into = into.as_slice_mut().expect("rows are contiguous");
                table.visit(row as usize, |feature, value| into[feature] = value);
                into.iter_mut().zip(&self.center).for_each(|(value, center)| *value -= center);
            }
            if let Some(whole) = &whole {
                return general_mat_mul(1.0, &block, &whole.t(), 0.0, &mut new);
            }
            new.assign(&(block * ndarray::aview1(&self.scales)));
            if let Some(exact) = &exact {
                for ((row, at), &value) in self.turned(exact, table, rows).indexed_iter() {
                    new[[row, self.block[at]]] = value as f32;
                }
            }
        }))
    }

    /// The block of some rows in the new coordinates, computed in `f64`.
    fn turned(&self, matrix: &Array2<f64>, table: &Table, rows: &[u32]) -> Array2<f64> {
        let mut block = Array2::zeros((rows.len(), self.block.len()));
        for (mut into, &row) in block.outer_iter_mut().zip(rows) {
            let into = into.as_slice_mut().expect("rows are contiguous");
            table.read(row as usize, &self.block, into);
            for (value, &feature) in into.iter_mut().zip(&self.block) {
                *value -= f64::from(self.center[feature]);
            }
        }
        block.dot(&matrix.t())
    }

    fn sparse_rows(&self, table: &Table, rows: &[u32]) -> Rows {
        let centered: Vec<_> =
            (0..self.center.len()).filter(|&at| self.center[at] != 0.0).collect();
        let (mut sparse, mut cells) = (SparseRows::empty(self.scales.len()), Vec::new());
        let scaled =
            |at: usize, value: f32| (at as u32, (value - self.center[at]) * self.scales[at]);
        let matrix = self.matrix().unwrap_or_default();
        for rows in rows.chunks(BLOCK_ROWS) {
            for (&row, turned) in rows.iter().zip(self.turned(&matrix, table, rows).outer_iter()) {
                // The sort is stable, so of the cells of one feature, the first that is added stays.
                cells.extend(
                    self.block.iter().zip(turned).map(|(&at, &value)| (at as u32, value as f32)),
                );
                table.visit(row as usize, |feature, value| cells.push(scaled(feature, value)));
                cells.extend(centered.iter().map(|&feature| scaled(feature, 0.0)));
                cells.sort_by_key(|cell| cell.0);
                cells.dedup_by_key(|cell| cell.0);
                sparse.push(cells.drain(..).filter(|cell| cell.1 != 0.0));
            }
        }
        Rows::Sparse(sparse)
    }

    /// The whole map from the block's centered features to new ones.
    fn matrix(&self) -> Option<Array2<f64>> {
        let scales = Array1::from_iter(self.block.iter().map(|&at| f64::from(self.scales[at])));
        let units = self.units.select(Axis(0), &self.block);
        Some(self.rotation.as_ref()? * &scales.insert_axis(Axis(1)) / &units)
    }

    /// Turns the block's columns of `weights` into the eigenvectors' coordinates, or `back`.
    fn rotate(&self, mut weights: Array2<f64>, back: bool) -> Array2<f64> {
        let Some(rotation) = &self.rotation else { return weights };
        let rotation = if back { rotation.view() } else { rotation.t() };
        if self.whitens() {
            return weights.dot(&rotation);
        }
        let turned = weights.select(Axis(1), &self.block).dot(&rotation);
        for ((output, at), &weight) in turned.indexed_iter() {
            weights[[output, self.block[at]]] = weight;
        }
        weights
    }

    /// A linear model's gradient by its weights, as it would be on centered rows.
    fn centered_slopes(&self, model: &Model, gradient: &[f64]) -> Array2<f64> {
        let layer = &model.layers[0];
        let biases: Vec<_> = layer.biases().map(|at| gradient[at]).collect();
        Array2::from_shape_fn((layer.outputs, layer.inputs), |(output, input)| {
            gradient[layer.index(output, input)] - f64::from(self.center[input]) * biases[output]
        })
    }

    /// A linear model's parameters and gradient as they would be on centered rows and targets.
    pub(super) fn centered(
        &self,
        model: &Model,
        params: &[f64],
        gradient: &[f64],
    ) -> (Vec<f64>, Vec<f64>) {
        let layer = &model.layers[0];
        let (mut new_params, mut new_gradient) = (params.to_vec(), gradient.to_vec());
        for (output, bias) in layer.biases().enumerate() {
            new_params[bias] -= f64::from(self.target_center);
            for (input, &center) in
                self.center.iter().enumerate().filter(|(_, center)| **center != 0.0)
            {
                let at = layer.index(output, input);
                new_params[bias] += f64::from(center) * params[at];
                new_gradient[at] -= f64::from(center) * gradient[bias];
            }
        }
        (new_params, new_gradient)
    }

    /// Its gradient on centered features of size 1: a row for each output, with the bias last.
    pub(super) fn standardized(&self, model: &Model, gradient: &[f64]) -> Array2<f64> {
        let mut slopes = self.centered_slopes(model, gradient);
        for ((_, at), slope) in slopes.indexed_iter_mut() {
            *slope /= if self.spreads[at] > 0.0 { self.spreads[at] } else { 1.0 };
        }
        let biases = Array1::from_iter(model.layers[0].biases().map(|at| gradient[at]));
        slopes.push_column(biases.view()).expect("each output has a bias");
        slopes
    }

    /// The step on plain rows that `gradient` would give on preconditioned ones.
    pub(super) fn solve(&self, model: &Model, gradient: &[f64]) -> Vec<f64> {
        let mut turned = self.rotate(self.centered_slopes(model, gradient) / &self.units, false);
        for ((_, at), slope) in turned.indexed_iter_mut() {
            *slope *= f64::from(self.scales[at]).powi(2);
        }
        let (layer, weights) = (&model.layers[0], self.rotate(turned, true) / &self.units);
        let mut step = gradient.to_vec();
        for (bias, (output, weights)) in layer.biases().zip(weights.outer_iter().enumerate()) {
            for (input, &weight) in weights.iter().enumerate() {
                step[layer.index(output, input)] = weight;
                step[bias] -= f64::from(self.center[input]) * weight;
            }
        }
        step
    }

    /// For each feature, the mean square of its part in a linear model's outputs.
    pub fn output_sizes(&self, model: &Model, params: &[f32]) -> Vec<f64> {
        let (layer, mut sizes) = (&model.layers[0], vec![0.0; self.spreads.len()]);
        for (at, input) in layer.weights().zip((0..layer.inputs).cycle()) {
            let square = self.spreads[input].powi(2) + f64::from(self.center[input]).powi(2);
            sizes[input] += square * f64::from(params[at]).powi(2);
        }
        sizes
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
                (self.rotate(weights, true) / &self.units).mapv(|weight| f64::from(weight as f32));
            (plain.clone(), plain)
        })
    }

    /// The reverse of [`Self::fold`], but for directions that are dropped.
    pub fn unfold(&self, model: &Model, params: &[f32]) -> Params {
        self.convert(model, params, 1.0, |plain| {
            let weights =
                &plain * &self.units.mapv(|unit| if unit.is_finite() { unit } else { 0.0 });
            let mut weights = self.rotate(weights, false);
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
