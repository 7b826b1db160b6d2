//! The whole network's means, spreads and correlations, as one node knows them.
//!
//! Each is kept as a product with its weight, so that the plain mean of two nodes' values pools
//! them, and a node without samples passes on what it hears. A node keeps moving its values toward
//! its own samples', which also heals whatever a lost message or a departure did to their sum.

use super::{Profile, lower_triangle, triangle};
use crate::{Model, Params};

/// The share of its values that a node replaces in a step. Slower would reach further through the
/// graph, and faster would follow a change sooner.
const RENEWAL: f64 = 0.05;

/// Weights are stored in this unit, lest a product with a large reading overflow.
const WEIGHT_UNIT: f64 = (1 << 24) as f64;

/// Means that differ by this share may be equal but for the rounding of averages in `f32`.
const ROUNDING: f64 = 2e-6;

/// The least spread, as a share of the mean. A weight on a narrower column would need a bias so
/// large that `f32` could not hold their difference.
const NARROWEST: f64 = 1e-5;

/// The values that come before the means.
const PRESENCE: usize = 0;
const WEIGHT: usize = 1;
const ARRIVALS: usize = 2;
const MEANS: usize = 3;

pub struct SharedMoments {
    values: Vec<f64>,
    /// The features and the target.
    columns: usize,
}

impl SharedMoments {
    /// The model-sized vectors that they take.
    pub fn vectors(model: &Model) -> usize {
        Self::count(model).div_ceil(model.parameter_count())
    }

    pub(super) fn count(model: &Model) -> usize {
        MEANS + 2 * (model.features() + 1) + triangle(model.correlated_features())
    }

    /// They avoid the padding of those vectors, which is neither sent nor stored.
    pub(super) fn places(model: &Model) -> impl Iterator<Item = usize> {
        let vector = move |at: usize| {
            model.stored_order().iter().map(move |&place| at * model.len() + place as usize)
        };
        (1..).flat_map(vector).take(Self::count(model))
    }

    pub fn read(params: &Params, model: &Model) -> Self {
        let values = Self::places(model).map(|place| params[place].into()).collect();
        Self { values, columns: model.features() + 1 }
    }

    pub fn write(&self, params: &mut [f32], model: &Model) {
        let limit = f64::from(f32::MAX);
        for (place, value) in Self::places(model).zip(&self.values) {
            params[place] = value.clamp(-limit, limit) as f32;
        }
    }

    /// What the samples of the mean node that has any count together.
    pub fn mean_weight(&self) -> f64 {
        let presence = self.values[PRESENCE];
        if presence > 0.0 { (self.values[WEIGHT] * WEIGHT_UNIT / presence).max(0.0) } else { 0.0 }
    }

    pub(super) fn mean(&self, column: usize) -> f64 {
        self.pooled(MEANS + column)
    }

    /// Zero for a column that is the same in all samples.
    pub(super) fn spread(&self, column: usize) -> f64 {
        let spread = self.pooled(MEANS + self.columns + column);
        let least = NARROWEST * self.mean(column).abs();
        if spread >= f64::from(f32::MIN_POSITIVE).sqrt() { spread.max(least) } else { 0.0 }
    }

    /// The mean product of two features once each is centered and scaled; `column <= row`.
    pub(super) fn product(&self, row: usize, column: usize) -> f64 {
        self.pooled(MEANS + 2 * self.columns + triangle(row) + column)
    }

    fn pooled(&self, at: usize) -> f64 {
        if self.values[WEIGHT] > 0.0 { self.values[at] / self.values[WEIGHT] } else { 0.0 }
    }

    /// Tells the network of this node's new samples, and returns its part of all nodes' new ones.
    pub fn exchange_arrivals(&mut self, own: usize) -> f64 {
        let heard = RENEWAL * self.values[ARRIVALS].max(0.0);
        self.values[ARRIVALS] += own as f64 - heard;
        heard
    }

    /// Moves toward a node's own samples, whose spread is measured around the network's mean.
    pub fn blend(&mut self, own: &Profile, model: &Model) {
        let (weight, columns) = (f64::from(own.weight) / WEIGHT_UNIT, self.columns);
        self.renew(PRESENCE, 1.0);
        self.renew(WEIGHT, weight);
        let mut scaled = Vec::with_capacity(columns);
        for column in 0..columns {
            let (mean, spread) = (f64::from(own.means[column]), f64::from(own.spreads[column]));
            self.renew(MEANS + column, weight * mean);
            let offset = mean - self.mean(column);
            let offset = (offset.abs() - ROUNDING * mean.abs()).max(0.0).copysign(offset);
            self.renew(
                MEANS + columns + column,
                weight * (spread * spread + offset * offset).sqrt(),
            );
            scaled.push(match self.spread(column) {
                0.0 => (0.0, 0.0),
                unit => (spread / unit, offset / unit),
            });
        }
        let pairs = lower_triangle(model.correlated_features()).zip(&own.correlations);
        for (at, ((row, column), &correlation)) in (MEANS + 2 * columns..).zip(pairs) {
            let (a, b) = (scaled[row], scaled[column]);
            self.renew(at, weight * (f64::from(correlation) * a.0 * b.0 + a.1 * b.1));
        }
    }

    fn renew(&mut self, at: usize, own: f64) {
        self.values[at] += RENEWAL * (own - self.values[at]);
    }
}
