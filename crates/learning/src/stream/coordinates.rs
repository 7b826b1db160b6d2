//! The coordinates in which a stream's step is taken, and the way there and back.
//!
//! Features are centered, scaled and, where they are few, whitened. Unlike the eigenvectors that
//! precondition stored rows, a Cholesky factor is cheap enough to be made anew for every step.

use super::{Profile, SharedMoments, lower_triangle, triangle};
use crate::rows::{Stats, Task};
use crate::{Model, Params, all_finite};

/// Added to the correlations' diagonal, so that no direction is stretched more than 30-fold.
const RIDGE: f64 = 1e-3;

/// A feature that is constant at a node, and this many spreads or fewer from the mean, teaches that
/// node nothing. Stepping on it would blow its weight up while a dying column's spread goes to zero.
const UNINFORMATIVE: f64 = 0.1;

/// A scaled value is cut off here, which only one that no fence has judged yet can reach.
const FARTHEST: f64 = 1e4;

/// No scaled weight of a model with bounded slopes grows beyond this. It is ample for certainty,
/// and few enough steps from zero to be unlearned when the world or the scale changes.
const LARGEST_WEIGHT: f64 = 32.0;

pub struct Coordinates<'a> {
    model: &'a Model,
    centers: Vec<f64>,
    /// Zero for a feature that takes no part, and keeps its weight.
    units: Vec<f64>,
    /// The lower Cholesky factor of the correlations; empty without whitening.
    factor: Vec<f64>,
    /// The features that it covers: all or none.
    whitened: usize,
    /// The target's center and unit.
    target: (f64, f64),
    /// The spread of a regression's targets in these coordinates.
    pub(super) target_spread: f64,
    /// Whether weights are held to [`LARGEST_WEIGHT`]. Least squares recovers from any size.
    bounded: bool,
}

impl<'a> Coordinates<'a> {
    /// `samples` is how many the network holds. A loss of the host's own sees its targets as they are.
    pub fn new(
        model: &'a Model,
        shared: &SharedMoments,
        own: &Profile,
        samples: f64,
        own_loss: bool,
    ) -> Self {
        let features = model.features();
        let axis = |column: usize| {
            let (mean, spread, here) =
                (shared.mean(column), shared.spread(column), own.means[column].into());
            let idle =
                own.spreads[column] == 0.0 && f64::abs(here - mean) <= UNINFORMATIVE * spread;
            if idle || spread == 0.0 { (here, 0.0) } else { (mean, spread) }
        };
        let (centers, units): (Vec<_>, Vec<_>) = (0..features).map(axis).unzip();
        // Correlations among few samples are mostly chance.
        let ridge = RIDGE + features as f64 / samples.max(1.0);
        let product = |row: usize, column: usize| match units[row] > 0.0 && units[column] > 0.0 {
            true => shared.product(row, column),
            false => 0.0,
        };
        let whitened = model.whitened_features();
        let factor = cholesky(whitened, product, ridge);

        let (regression, linear) = (model.task == Task::Regression, model.layers.len() == 1);
        let (mean, spread) = (shared.mean(features), shared.spread(features));
        // A linear step is the same in any unit, and the penalties are meant in the target's own.
        let target = match spread {
            _ if !regression || own_loss => (0.0, 1.0),
            _ if linear => (mean, 1.0),
            0.0 => (mean, mean.abs().max(1.0)),
            _ => (mean, spread),
        };
        let bounded = !regression || !(linear || own_loss);
        Self {
            model,
            centers,
            units,
            factor,
            whitened,
            target,
            target_spread: spread / target.1,
            bounded,
        }
    }

    /// Coordinates that follow from `shared` alone, in which no weight is dwarfed by its unit.
    pub(super) fn for_compression(model: &'a Model, shared: &SharedMoments) -> Self {
        let features = model.features();
        let unit =
            |column: usize| Some(shared.spread(column)).filter(|&unit| unit > 0.0).unwrap_or(1.0);
        let regression = model.task == Task::Regression;
        Self {
            model,
            centers: (0..features).map(|column| shared.mean(column)).collect(),
            units: (0..features).map(unit).collect(),
            factor: Vec::new(),
            whitened: 0,
            target: if regression { (shared.mean(features), unit(features)) } else { (0.0, 1.0) },
            target_spread: 1.0,
            bounded: false,
        }
    }

    /// Turns a row of raw features into these coordinates, and returns its target in them.
    pub fn convert(&self, row: &mut [f32], target: f32) -> f32 {
        for ((value, center), &unit) in row.iter_mut().zip(&self.centers).zip(&self.units) {
            let scaled = if unit > 0.0 { (f64::from(*value) - center) / unit } else { 0.0 };
            *value = scaled.clamp(-FARTHEST, FARTHEST) as f32;
        }
        for at in 0..self.whitened {
            let line = &self.factor[triangle(at)..=triangle(at) + at];
            let known: f64 = line.iter().zip(&row[..at]).map(|(a, &b)| a * f64::from(b)).sum();
            row[at] = ((f64::from(row[at]) - known) / line[at]) as f32;
        }
        ((f64::from(target) - self.target.0) / self.target.1) as f32
    }

    /// What a squared error in these coordinates is multiplied by to be in the target's own unit.
    pub fn squared_error_unit(&self) -> f64 {
        self.target.1.powi(2)
    }

    /// The same model as the first vector of `raw`, for converted rows.
    pub fn scale(&self, raw: &[f32]) -> Params {
        let mut values = self.gather(raw);
        let (weights, biases) = self.first_layer(&mut values);
        for (weights, bias) in weights.zip(biases) {
            for ((weight, center), unit) in weights.iter_mut().zip(&self.centers).zip(&self.units) {
                *bias += *weight * center;
                *weight *= unit;
            }
        }
        let (center, unit) = self.target;
        let last = self.last_layer(&mut values);
        last[last.len() - 1] -= center;
        last.iter_mut().for_each(|value| *value /= unit);
        if self.bounded {
            limit(self.last_layer(&mut values));
            limit(&mut values[..self.first_layer_len()]);
        }
        let whitened = self.whitened;
        for weights in self.first_layer(&mut values).0 {
            for at in 0..whitened {
                weights[at] =
                    (at..whitened).map(|row| self.factor[triangle(row) + at] * weights[row]).sum();
            }
        }
        Params::build(self.model.len(), |scaled| {
            scaled.fill(0.0);
            self.scatter(&values, scaled);
        })
    }

    /// Undoes [`Self::scale`] into `raw`, unless a value would not be finite.
    pub fn unscale(&self, scaled: &[f32], raw: &mut [f32]) -> bool {
        let (mut values, before) = (self.gather(scaled), self.gather(raw));
        let (center, unit) = self.target;
        let last = self.last_layer(&mut values);
        last.iter_mut().for_each(|value| *value *= unit);
        last[last.len() - 1] += center;
        let (features, whitened) = (self.model.features(), self.whitened);
        let (weights, biases) = self.first_layer(&mut values);
        for ((weights, bias), before) in weights.zip(biases).zip(before.chunks(features)) {
            for at in (0..whitened).rev() {
                let later =
                    (at + 1..whitened).map(|row| self.factor[triangle(row) + at] * weights[row]);
                weights[at] = (weights[at] - later.sum::<f64>()) / self.factor[triangle(at) + at];
            }
            for (at, weight) in weights.iter_mut().enumerate() {
                let exact =
                    if self.units[at] > 0.0 { *weight / self.units[at] } else { before[at] };
                // The bias must make up for the weight as it is stored, since the center may be huge.
                *weight = f64::from(exact as f32);
                *bias -= *weight * self.centers[at];
            }
        }
        let finite = all_finite(&values.iter().map(|&value| value as f32).collect::<Vec<_>>());
        if finite {
            self.scatter(&values, raw);
        }
        finite
    }

    /// Gives the outer layers of an MLP their random start, as far as neither training nor an
    /// average has yet. See [`Model::blank_start`].
    pub fn seed(&self, scaled: &mut Params, seed: u64) {
        let (model, first) = (self.model, &self.model.layers[0]);
        let live = self.units.iter().filter(|&&unit| unit > 0.0).count() as f64;
        let weights = &model.stored_order()[..first.inputs * first.outputs];
        let squares: f64 =
            weights.iter().map(|&place| f64::from(scaled[place as usize]).powi(2)).sum();
        // He's rule gives each unit's weights a squared norm of 2.
        let present = (squares / (2.0 * first.outputs as f64)).sqrt();
        if model.layers.len() == 1 || live == 0.0 || present > 0.5 {
            return;
        }
        let (start, values) = (model.start(seed, &unit_stats(1.0 + live), None), scaled.make_mut());
        for place in first.weights().chain(model.last_layer().weights()) {
            values[place] += (1.0 - present) as f32 * start[place];
        }
        if self.target.0 != 0.0 {
            model.last_layer().biases().for_each(|place| values[place] *= present as f32);
        }
    }

    /// The values layer by layer: each output's weights in turn, and then the biases.
    fn gather(&self, params: &[f32]) -> Vec<f64> {
        self.model.stored_order().iter().map(|&place| params[place as usize].into()).collect()
    }

    fn scatter(&self, values: &[f64], params: &mut [f32]) {
        let pairs = self.model.stored_order().iter().zip(values);
        pairs.for_each(|(&place, &value)| params[place as usize] = value as f32);
    }

    fn first_layer_len(&self) -> usize {
        (self.model.features() + 1) * self.model.layers[0].outputs
    }

    fn first_layer<'v>(
        &self,
        values: &'v mut [f64],
    ) -> (std::slice::ChunksMut<'v, f64>, &'v mut [f64]) {
        let layer = &self.model.layers[0];
        let (weights, biases) =
            values[..self.first_layer_len()].split_at_mut(layer.inputs * layer.outputs);
        (weights.chunks_mut(layer.inputs), biases)
    }

    fn last_layer<'v>(&self, values: &'v mut [f64]) -> &'v mut [f64] {
        let (layer, count) = (self.model.last_layer(), values.len());
        &mut values[count - (layer.inputs + 1) * layer.outputs..]
    }
}

impl Model {
    /// Where a stream's nodes start: the layers that touch raw units are zero, since no size for
    /// them is known before the first samples.
    pub fn blank_start(&self, seed: u64) -> Params {
        let mut start = self.start(seed, &unit_stats(1.0), None);
        for layer in [&self.layers[0], self.last_layer()] {
            start.make_mut()[layer.span()].fill(0.0);
        }
        start
    }
}

pub(super) fn unit_stats(square_norm: f64) -> Stats {
    Stats {
        mean_square_norm: square_norm,
        max_square_norm: square_norm,
        target_mean: 0.0,
        target_size: 1.0,
    }
}

/// Shrinks a layer as a whole, which leaves a classifier's boundaries where they are.
fn limit(layer: &mut [f64]) {
    let largest = layer.iter().fold(0.0, |largest, value| value.abs().max(largest));
    if largest > LARGEST_WEIGHT {
        layer.iter_mut().for_each(|value| *value *= LARGEST_WEIGHT / largest);
    }
}

/// The lower factor of a symmetric matrix plus `ridge` on its diagonal. Should a late commit have
/// left the matrix indefinite, it is the identity.
fn cholesky(size: usize, matrix: impl Fn(usize, usize) -> f64, ridge: f64) -> Vec<f64> {
    let mut factor: Vec<f64> = Vec::with_capacity(triangle(size));
    for (row, column) in lower_triangle(size) {
        let known =
            (0..column).map(|at| factor[triangle(row) + at] * factor[triangle(column) + at]);
        let left = matrix(row, column) - known.sum::<f64>();
        if row != column {
            factor.push(left / factor[triangle(column) + column]);
        } else if left > -0.5 * ridge {
            factor.push((left + ridge).sqrt());
        } else {
            return lower_triangle(size).map(|(row, column)| f64::from(row == column)).collect();
        }
    }
    factor
}
