//! Leaves out the features that no training row has, as most hashed ones are.

use meshgrad_learning::rows::{Rows, SparseRows, Table};
use meshgrad_learning::schema::Layout;

use super::Dataset;

/// A model of fewer features costs too little for this to matter.
const FEWEST_FEATURES: usize = 4096;
const ABSENT: u32 = u32::MAX;

impl Dataset {
    /// Renumbers the features of sparse rows, if that at least halves them. Returns the old number of
    /// each that is kept. The schema stays that of all.
    pub fn keep_occurring_features(&mut self) -> Option<Vec<u32>> {
        let Rows::Sparse(rows) = &self.train.rows else { return None };
        if self.features < FEWEST_FEATURES || matches!(self.schema.layout, Layout::Table { .. }) {
            return None;
        }
        let mut places = vec![ABSENT; self.features];
        for &column in &rows.columns {
            places[column as usize] = 0;
        }
        let kept: Vec<_> =
            (0..self.features as u32).filter(|&at| places[at as usize] == 0).collect();
        if kept.is_empty() || 2 * kept.len() > self.features {
            return None;
        }
        for (&feature, place) in kept.iter().zip(0..) {
            places[feature as usize] = place;
        }
        self.features = kept.len();
        for table in std::iter::once(&mut self.train).chain(&mut self.test) {
            table.rows = Rows::Sparse(renumbered(table, &places, kept.len()));
        }
        Some(kept)
    }
}

fn renumbered(table: &Table, places: &[u32], features: usize) -> SparseRows {
    let (mut rows, mut cells) = (SparseRows::empty(features), Vec::new());
    for row in 0..table.len() {
        table.visit(row, |feature, value| cells.push((places[feature], value)));
        rows.push(cells.drain(..).filter(|cell| cell.0 != ABSENT));
    }
    rows
}
