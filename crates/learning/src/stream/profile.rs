//! What one node's recent samples are like: which values are outliers, and the moments of the rest.

use super::{SharedMoments, lower_triangle, triangle};
use crate::rows::{Rows, Table, Task};
use crate::{Model, Moments};

/// Fewer samples cannot tell an outlier from the rest.
const FEWEST_JUDGES: usize = 8;

/// Up to one value in this many can be an outlier. More than that are a new level.
const OUTLIER_ODDS: usize = 20;

/// A fence is this many times as far from the median as all but those: 16 standard deviations of a
/// normal column, and wide enough for the tail of a skewed one.
const FENCE: f64 = 8.0;

/// The same in the network's standard deviations, for a node with too few samples of its own.
const BORROWED_FENCE: f64 = 16.0;

/// And for a column that seldom differs from its median, whose legitimate values are then hundreds
/// of standard deviations out.
const RARE_FENCE: f64 = 1000.0;

/// Each list has a value for each feature, and then one for the target.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// How much the samples count together.
    pub weight: f32,
    medians: Vec<f32>,
    /// How far from the median a value may be. Zero where no other value has been seen twice.
    fences: Vec<f32>,
    pub(super) means: Vec<f32>,
    pub(super) spreads: Vec<f32>,
    /// Of the features, as a lower triangle.
    pub(super) correlations: Vec<f32>,
}

impl Profile {
    /// Describes the dense rows of `table`, which count `weight` together.
    pub fn of(mut table: Table, weight: f32, shared: &SharedMoments, model: &Model) -> Self {
        let (features, rows) = (table.features(), table.len());
        let Rows::Dense(dense) = &mut table.rows else { unreachable!("samples are dense") };
        let (mut profile, mut values) = (Self::default(), Vec::with_capacity(rows));
        for column in 0..=features {
            values.clear();
            let value = |row: usize| dense.padded(row)[..features].get(column).copied();
            values.extend((0..rows).map(|row| f64::from(value(row).unwrap_or(table.targets[row]))));
            let (median, fence) = match model.task {
                Task::Classes(_) if column == features => (0.0, f64::INFINITY),
                _ => fence(&mut values, column, shared),
            };
            profile.medians.push(median as f32);
            profile.fences.push(fence as f32);
        }

        let mut inliers = Vec::with_capacity(rows);
        for (row, &target) in table.targets.iter().enumerate() {
            let values = dense.row_mut(row);
            if profile.outlier(values, target).is_none() {
                let unseen = (0..features).filter(|&column| profile.fences[column] == 0.0);
                unseen.for_each(|column| values[column] = profile.medians[column]);
                inliers.push((row as u32..row as u32 + 1, 1.0));
            }
        }
        let correlated = model.correlated_features();
        let block = Vec::from_iter(0..if correlated > 0 { table.features() } else { 0 });
        let moments = Moments::of(&table, &inliers, &block);
        // Without inliers there is nothing to divide by, and `max` passes over the NaN.
        let spread = |column: usize| moments.variance(column).max(0.0).sqrt();
        let covariance = moments.covariance().unwrap_or_default();
        let correlation = |(a, b)| match spread(a) * spread(b) {
            0.0 => 0.0,
            product => (covariance[[a, b]] / product) as f32,
        };
        Self {
            weight: weight * inliers.len() as f32 / rows.max(1) as f32,
            means: moments.mean.iter().map(|&mean| mean as f32).collect(),
            spreads: (0..=features).map(|column| spread(column) as f32).collect(),
            correlations: lower_triangle(correlated).map(correlation).collect(),
            ..profile
        }
    }

    pub fn is_empty(&self) -> bool {
        self.medians.is_empty()
    }

    /// The first column of a sample that is beyond its fence, the target being the last.
    ///
    /// A feature's first departure from a constant is none: in one-hot rows most samples have one,
    /// and a feature without a spread takes no part in a step anyway.
    pub fn outlier(&self, features: &[f32], target: f32) -> Option<usize> {
        let beyond =
            |column: usize, value: f32| (value - self.medians[column]).abs() > self.fences[column];
        (0..features.len())
            .find(|&column| beyond(column, features[column]) && self.fences[column] > 0.0)
            .or_else(|| beyond(features.len(), target).then_some(features.len()))
    }

    pub fn save(&self) -> Vec<f32> {
        let Self { weight, medians, fences, means, spreads, correlations } = self;
        [&[*weight][..], medians, fences, means, spreads, correlations].concat()
    }

    /// `None` unless `saved` is a profile for this model.
    pub fn load(saved: &[f32], model: &Model) -> Option<Self> {
        let (&weight, mut rest) = saved.split_first()?;
        let columns = if rest.is_empty() { 0 } else { model.features() + 1 };
        let pairs = if rest.is_empty() { 0 } else { triangle(model.correlated_features()) };
        let mut take = |count: usize| rest.split_off(..count).map(<[f32]>::to_vec);
        let (medians, fences, means) = (take(columns)?, take(columns)?, take(columns)?);
        Some(Self {
            weight,
            medians,
            fences,
            means,
            spreads: take(columns)?,
            correlations: take(pairs)?,
        })
    }
}

/// The middle of a column's `values`, and how far from it one may be.
fn fence(values: &mut Vec<f64>, column: usize, shared: &SharedMoments) -> (f64, f64) {
    let borrowed = shared.spread(column);
    if values.len() < FEWEST_JUDGES {
        let trusted = borrowed > 0.0 && shared.mean_weight() >= (4 * FEWEST_JUDGES) as f64;
        return (
            shared.mean(column),
            if trusted { BORROWED_FENCE * borrowed } else { f64::INFINITY },
        );
    }
    let middle = values.len() / 2;
    let median = *values.select_nth_unstable_by(middle, f64::total_cmp).1;
    // Leaving out values that equal the median lets a flag or a sparse count have a size.
    values.retain_mut(|value| {
        *value = (*value - median).abs();
        *value > 0.0
    });
    let usual = match values.len().checked_sub(1 + (values.len() / OUTLIER_ODDS).max(1)) {
        Some(rank) => *values.select_nth_unstable_by(rank, f64::total_cmp).1,
        None => 0.0,
    };
    let rare = if values.len() < FEWEST_JUDGES { RARE_FENCE * borrowed } else { 0.0 };
    (median, (FENCE * usual).max(rare))
}
