//! The Renyi accountant of the Poisson-sampled Gaussian mechanism, for rows that are added or
//! removed (Mironov, Talwar and Zhang 2019), with the conversion to epsilon of Balle et al. 2020.

/// Orders are 1 plus a geometric series from the first value, by this ratio, up to the last. Every
/// order gives a sound bound, and the best is taken.
const ORDERS: (f64, f64, f64) = (0.05, 1.06, 8192.0);

/// The integrand is negligible this many standard deviations beyond its two peaks.
const TAILS: f64 = 14.0;

/// Far more than rounding and the trapezoid rule can take from the logarithm of a moment.
const MARGIN: f64 = 1e-13;

/// The noise multipliers that a search considers.
const NOISE: [f64; 2] = [0.3, 1e5];

pub(crate) struct Accountant {
    pub sampling_rate: f64,
    /// The noise's standard deviation, in units of the clipping norm.
    pub noise_multiplier: f64,
    /// For each order, the divergence of one step, and what the conversion adds.
    curve: Vec<(f64, f64)>,
}

impl Accountant {
    pub fn new(sampling_rate: f64, noise_multiplier: f64, delta: f64) -> Self {
        let excesses = std::iter::successors(Some(ORDERS.0), |excess| Some(excess * ORDERS.1));
        let (mut curve, mut least) = (Vec::new(), f64::INFINITY);
        for excess in excesses.take_while(|&excess| excess <= ORDERS.2) {
            let order = 1.0 + excess;
            let divergence = (log_moment(order, sampling_rate, noise_multiplier) + MARGIN) / excess;
            let conversion = (excess / order).ln() - (delta.ln() + order.ln()) / excess;
            curve.push((divergence, conversion));
            // The best order for more steps is lower than that for one.
            least = least.min(divergence + conversion);
            if divergence > least.abs() {
                break;
            }
        }
        Self { sampling_rate, noise_multiplier, curve }
    }

    /// The one with the least noise, to three digits, that keeps `steps` within `epsilon`, if any does.
    pub fn for_budget(epsilon: f64, delta: f64, sampling_rate: f64, steps: u64) -> Option<Self> {
        let within = |noise: f64| {
            Some(Self::new(sampling_rate, noise, delta)).filter(|it| it.epsilon(steps) <= epsilon)
        };
        let [mut low, mut high] = NOISE;
        while high > 1.001 * low {
            let middle = (low * high).sqrt();
            *(if within(middle).is_some() { &mut high } else { &mut low }) = middle;
        }
        let unit = 10f64.powf(2.0 - high.log10().floor());
        within((high * unit).ceil() / unit)
    }

    pub fn epsilon(&self, steps: u64) -> f64 {
        let bounds = self
            .curve
            .iter()
            .map(|(divergence, conversion)| steps as f64 * divergence + conversion);
        if steps == 0 { 0.0 } else { bounds.fold(f64::INFINITY, f64::min).max(0.0) }
    }
}

/// The logarithm of the mean, under the noise alone, of the likelihood ratio to the power `order`.
/// The integrand is smooth and dies out, so the trapezoid rule is exact to rounding.
fn log_moment(order: f64, rate: f64, noise: f64) -> f64 {
    let width = noise.min(noise * noise) / 3.0;
    let points = ((order + 2.0 * TAILS * noise) / width) as usize;
    let terms = (0..=points).map(|point| {
        let z = point as f64 * width - TAILS * noise;
        let (without, with) =
            ((-rate).ln_1p(), rate.ln() + (2.0 * z - 1.0) / (2.0 * noise * noise));
        let ratio = without.max(with) + (-(without - with).abs()).exp().ln_1p();
        order * ratio - z * z / (2.0 * noise * noise)
    });
    let terms: Vec<_> = terms.collect();
    let top = terms.iter().copied().fold(f64::MIN, f64::max);
    let sum: f64 = terms.iter().map(|term| (term - top).exp()).sum();
    top + (sum * width / (noise * std::f64::consts::TAU.sqrt())).ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// By the `dp-accounting` package: the rate, the noise, the steps, and epsilon at a delta of 1e-5
    /// by Renyi divergence and by the privacy loss distribution, which is the true one.
    const REFERENCES: [(f64, f64, u64, f64, f64); 5] = [
        (256.0 / 60_000.0, 1.1, 14_063, 2.5967, 2.3818),
        (0.01, 4.0, 10_000, 1.0355, 0.9470),
        (0.01, 1.0, 1_000, 2.1014, 1.8282),
        (0.04, 1.5, 2_250, 7.3293, 6.7688),
        (1.0, 10.0, 100, 4.7285, 4.3772),
    ];

    #[test]
    fn reference_epsilons_are_matched_and_never_understated() {
        for (rate, noise, steps, renyi, exact) in REFERENCES {
            let epsilon = Accountant::new(rate, noise, 1e-5).epsilon(steps);
            assert!(
                epsilon >= exact && (epsilon / renyi - 1.0).abs() < 0.005,
                "{epsilon} for {renyi}"
            );
        }
    }

    #[test]
    fn the_noise_for_a_budget_spends_nearly_all_of_it_and_no_more() {
        for epsilon in [0.05, 1.0, 3.0, 20.0] {
            let spent = Accountant::for_budget(epsilon, 1e-5, 0.05, 400).unwrap().epsilon(400);
            assert!((0.97 * epsilon..=epsilon).contains(&spent), "{spent} of {epsilon}");
        }
        assert!(Accountant::for_budget(1e-6, 1e-9, 0.05, 400).is_none());
    }
}
