//! Keeps a node's steps stable when its rows are far larger than those that the step size is for.

use meshgrad_formats::data::Dataset;

/// How many times larger than usual a node's mean row, and its largest, may be at the full step size.
const MEAN_ROOM: f64 = 2.0;
const PEAK_ROOM: f64 = 4.0;

/// For each node, the factor of its step size.
pub(in crate::node) fn step_factors(data: &Dataset) -> Vec<f32> {
    let mut factors = Vec::new();
    for rows in &data.shards {
        let (mut sum, mut peak) = (0.0, 0.0_f64);
        for row in rows.clone() {
            let mut square_norm = 1.0;
            data.train.visit(row as usize, |_, value| square_norm += f64::from(value).powi(2));
            (sum, peak) = (sum + square_norm, peak.max(square_norm));
        }
        let by_mean = MEAN_ROOM * data.stats.mean_square_norm * rows.len() as f64 / sum;
        let by_peak = PEAK_ROOM * data.stats.max_square_norm / peak;
        factors.push(if rows.is_empty() { 1.0 } else { by_mean.min(by_peak).min(1.0) as f32 });
    }
    factors
}
