//! A node's geometric countdown, and the other draws that decide what it does and when.

use meshgrad_base::random::{Purpose, Stream, stream};
use meshgrad_protocol::NodeId;
use rand::RngExt;
use rand_distr::Exp1;

pub(super) struct Countdown {
    pub draws: Stream,
    /// `-1 / ln(1 - probability)`, which turns an exponential draw into a geometric one.
    scale: f64,
    pub started: u64,
    pub drawn: u64,
    pub stretch: f32,
}

impl Countdown {
    pub fn new(seed: u64, node: NodeId, probability: f64) -> Self {
        let draws = stream(seed, Purpose::Countdown, node.into());
        Self { draws, scale: -1.0 / (-probability).ln_1p(), started: 0, drawn: 1, stretch: 1.0 }
    }

    /// Draws the number of slots, at least 1, from `slot` to the next wake.
    #[inline]
    pub fn start(&mut self, slot: u64) -> u64 {
        let wait: f64 = self.draws.sample(Exp1);
        (self.started, self.drawn) = (slot, 1 + (wait * self.scale) as i64 as u64);
        self.drawn
    }

    #[inline]
    pub fn expire(&mut self, slot: u64) {
        let elapsed = slot - self.started;
        self.stretch = if elapsed == self.drawn { 1.0 } else { elapsed as f32 / self.drawn as f32 };
    }

    /// How many times longer than drawn the last countdown took: how a slow node knows that it is.
    pub fn stretch(&self) -> f32 {
        self.stretch
    }

    #[inline]
    pub fn flip(&mut self, probability: f64) -> bool {
        self.draws.random::<f64>() < probability
    }

    pub fn pick(&mut self, choices: usize) -> Option<usize> {
        (choices > 0).then(|| self.draws.random_range(0..choices as u32) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRAWS: usize = 100_000;

    fn draws(node: NodeId, probability: f64) -> Vec<f64> {
        let mut countdown = Countdown::new(1, node, probability);
        (0..DRAWS).map(|_| countdown.start(0) as f64).collect()
    }

    #[test]
    fn countdowns_fit_the_geometric_distribution() {
        const BINS: usize = 10;
        // The 99.9th percentile of chi-squared with 9 degrees of freedom.
        const CRITICAL: f64 = 27.88;
        for probability in [0.05, 0.2, 0.5] {
            let mut seen = [0.0; BINS];
            draws(0, probability)
                .iter()
                .for_each(|&slots| seen[(slots as usize).min(BINS) - 1] += 1.0);
            let chi_squared: f64 = (0..BINS)
                .map(|bin| {
                    let at_least = (1.0 - probability).powi(bin as i32);
                    let expected =
                        DRAWS as f64 * at_least * if bin + 1 < BINS { probability } else { 1.0 };
                    (seen[bin] - expected).powi(2) / expected
                })
                .sum();
            assert!(chi_squared < CRITICAL, "probability {probability}: chi-squared {chi_squared}");
        }
    }

    #[test]
    fn probability_one_wakes_in_every_slot() {
        assert!(draws(0, 1.0).iter().all(|&slots| slots == 1.0));
    }

    #[test]
    fn nodes_count_down_independently() {
        let (mean, variance) = (20.0, 380.0);
        let nodes: Vec<_> = (0..4).map(|node| draws(node, 0.05)).collect();
        for (a, b, lag) in [(0, 1, 0), (1, 2, 0), (0, 3, 0), (0, 1, 1), (1, 0, 1), (2, 2, 1)] {
            let products =
                nodes[a].iter().zip(&nodes[b][lag..]).map(|(x, y)| (x - mean) * (y - mean));
            let correlation = products.sum::<f64>() / DRAWS as f64 / variance;
            assert!(
                correlation.abs() < 4.0 / (DRAWS as f64).sqrt(),
                "nodes {a} and {b}: {correlation}"
            );
        }
    }
}
