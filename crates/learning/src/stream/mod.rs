//! Learning from samples in raw units, whose sizes are not known in advance and may change.
//!
//! Parameters always apply to the raw values, so any two nodes can average them. Only a step is
//! taken in scaled [`Coordinates`], which nodes therefore need not agree on exactly. Each node
//! describes its recent samples by a [`Profile`], and blends that into [`SharedMoments`], which lie
//! behind its parameters and are averaged with them.

mod coordinates;
mod profile;
mod shared;
mod step;
mod wire;

pub use coordinates::Coordinates;
pub use profile::Profile;
pub use shared::SharedMoments;
pub use step::ScaledStep;

use super::Model;

/// Correlations cost the square of the width, in every message and for every row of a step.
const WIDEST_WHITENED: usize = 32;

impl Model {
    /// The features whose correlations are taken out: all or none. A penalty is on single weights,
    /// which whitening would mix.
    fn whitened_features(&self) -> usize {
        let penalized = self.config.l1 > 0.0 || self.config.l2 > 0.0;
        if penalized { 0 } else { self.correlated_features() }
    }

    /// Those whose correlations nodes share. It does not depend on the penalties, which may change
    /// when a run resumes.
    fn correlated_features(&self) -> usize {
        if self.features() <= WIDEST_WHITENED { self.features() } else { 0 }
    }
}

/// The pairs `(row, column)` of a matrix's lower triangle, row by row.
fn lower_triangle(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|row| (0..=row).map(move |column| (row, column)))
}

/// Where a row starts in a lower triangle, which is the size of the triangle above it.
fn triangle(rows: usize) -> usize {
    rows * (rows + 1) / 2
}
