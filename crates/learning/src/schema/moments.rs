//! The mean, spread and range of a column, in a form that can be merged.

use serde::{Deserialize, Serialize};

/// A few roundings to 32 bits, relative to the number.
const ROUNDING: f64 = 2.0 * f32::EPSILON as f64;
/// Below this, rounding to 32 bits moves a number by far less than 1. A column above it with a small
/// range is more likely a clock or a counter.
const EXACT_PEAK: f64 = 1e6;

/// Of the values that are present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Moments {
    pub count: u64,
    pub mean: f64,
    /// The sum of squared distances from the mean.
    pub scatter: f64,
    pub min: f64,
    pub max: f64,
}

/// Sums for `Moments`, taken around a value of the column so that a large mean costs no precision.
#[derive(Clone, Copy)]
pub struct Sums {
    pivot: f64,
    sum: f64,
    squares: f64,
    min: f64,
    max: f64,
}

impl Sums {
    pub fn around(pivot: f64) -> Self {
        Self { pivot, sum: 0.0, squares: 0.0, min: pivot, max: pivot }
    }

    #[inline]
    pub fn add(&mut self, value: f64) {
        let distance = value - self.pivot;
        self.sum += distance;
        self.squares += distance * distance;
        self.min = if value < self.min { value } else { self.min };
        self.max = if value > self.max { value } else { self.max };
    }

    pub fn moments(&self, count: usize) -> Moments {
        let shift = self.sum / count.max(1) as f64;
        let scatter = (self.squares - self.sum * shift).max(0.0);
        Moments {
            count: count as u64,
            mean: self.pivot + shift,
            scatter,
            min: self.min,
            max: self.max,
        }
    }
}

impl Moments {
    /// NaN is a missing value.
    pub fn of(values: impl Iterator<Item = f64> + Clone) -> Self {
        let present = values.filter(|value| !value.is_nan());
        let sums = Sums::around(present.clone().next().unwrap_or(0.0));
        let (sums, count) = present.fold((sums, 0), |(mut sums, count), value| {
            sums.add(value);
            (sums, count + 1)
        });
        sums.moments(count)
    }

    /// Of a feature that is 1 in `ones` of `count` rows, and otherwise 0.
    pub fn of_indicator(ones: f64, count: u64) -> Self {
        let mean = ones / count as f64;
        Self { count, mean, scatter: ones * (1.0 - mean), min: 0.0, max: 1.0 }
    }

    /// Whether the values are no further apart than rounding to 32 bits could put two copies of one
    /// number.
    pub fn differ_by_rounding(&self) -> bool {
        let range = self.max - self.min;
        range > 0.0 && range <= ROUNDING * self.peak() && self.peak() < EXACT_PEAK
    }

    pub fn zeros(count: u64) -> Self {
        Self { count, ..Self::default() }
    }

    pub fn peak(&self) -> f64 {
        self.max.max(-self.min)
    }

    /// Chan, Golub and LeVeque's pairwise update.
    pub fn merge(&mut self, other: &Self) {
        if self.count == 0 {
            *self = *other;
        } else if other.count > 0 {
            let gap = other.mean - self.mean;
            let share = other.count as f64 / (self.count + other.count) as f64;
            self.scatter += other.scatter + gap * gap * share * self.count as f64;
            self.mean += gap * share;
            self.count += other.count;
            (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
        }
    }
}
