//! A histogram of how long leaders waited for their locks.

use serde::{Deserialize, Serialize};

/// Each power of two is cut into `1 << PRECISION` buckets: percentiles are within 7%.
const PRECISION: u32 = 3;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct WaitHistogram {
    pub buckets: Vec<u64>,
}

impl WaitHistogram {
    #[inline]
    pub fn record(&mut self, nanos: u64) {
        let shift = (nanos | 1).ilog2().saturating_sub(PRECISION);
        let bucket = ((shift as usize) << PRECISION) + (nanos >> shift) as usize;
        if bucket >= self.buckets.len() {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
    }

    pub fn merge(&mut self, other: &Self) {
        self.buckets.resize(self.buckets.len().max(other.buckets.len()), 0);
        self.buckets.iter_mut().zip(&other.buckets).for_each(|(own, other)| *own += other);
    }

    /// The wait, in seconds, that `fraction` of all waits do not exceed.
    pub fn quantile(&self, fraction: f64) -> Option<f64> {
        let rank = ((self.buckets.iter().sum::<u64>() as f64 * fraction).ceil() as u64).max(1);
        let mut seen = 0;
        let bucket = self.buckets.iter().position(|count| {
            seen += count;
            seen >= rank
        })?;
        let shift = (bucket >> PRECISION).saturating_sub(1);
        let middle = (bucket - (shift << PRECISION)) as f64 + if shift == 0 { 0.0 } else { 0.5 };
        Some(middle * 2f64.powi(shift as i32) / 1e9)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_of_merged_histograms_are_close_to_the_true_ones() {
        let (mut odd, mut even) = (WaitHistogram::default(), WaitHistogram::default());
        assert_eq!(odd.quantile(0.5), None);
        (1..=100_000)
            .for_each(|nanos| if nanos % 2 == 1 { &mut odd } else { &mut even }.record(nanos));
        odd.merge(&even);
        for (fraction, nanos) in
            [(0.00005, 5.0), (0.5, 50_000.0), (0.99, 99_000.0), (1.0, 100_000.0)]
        {
            let found = odd.quantile(fraction).unwrap() * 1e9;
            assert!((found / nanos - 1.0).abs() < 0.07, "{fraction}: {found}");
        }
    }
}
