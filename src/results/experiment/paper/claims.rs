//! A claim of the paper, and the rules by which it is judged.

use serde::Serialize;

use crate::results::report::spread::Spread;

/// One claim of the paper beside what was measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Claim {
    /// The experiment's number, from 1.
    pub experiment: u32,
    /// What the paper says.
    pub claim: String,
    /// The figures, as mean ± standard deviation over the seeds.
    pub result: String,
    /// `"holds"`, `"does not hold"`, `"within the noise"` or `"skipped"`.
    pub verdict: &'static str,
}

/// Ordered from the worst, so that the least of several is the verdict on all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Skipped,
    Fails,
    Unclear,
    Holds,
}

impl Verdict {
    pub fn of(holds: bool) -> Self {
        if holds { Self::Holds } else { Self::Fails }
    }

    /// Whether `low` is below `high`, seed against seed, by more than two standard errors.
    pub fn below(low: &[f64], high: &[f64]) -> Self {
        match Spread::of(low.iter().zip(high).map(|(low, high)| high - low)) {
            Some(gap)
                if gap.count > 1
                    && gap.mean.abs() > 2.0 * gap.deviation / (gap.count as f64).sqrt() =>
            {
                Self::of(gap.mean > 0.0)
            }
            _ => Self::Unclear,
        }
    }

    pub fn all(verdicts: impl IntoIterator<Item = Self>) -> Self {
        verdicts.into_iter().min().unwrap_or(Self::Unclear)
    }

    pub fn on(self, claim: &str, result: String) -> Claim {
        let verdict = ["skipped", "does not hold", "within the noise", "holds"][self as usize];
        Claim { experiment: 0, claim: claim.into(), result, verdict }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comparison_needs_more_than_noise() {
        let base = [10.0, 20.0, 30.0];
        assert_eq!(Verdict::below(&base, &[11.0, 21.2, 30.9]), Verdict::Holds);
        assert_eq!(Verdict::below(&base, &[9.0, 19.2, 28.9]), Verdict::Fails);
        assert_eq!(Verdict::below(&base, &[13.0, 18.0, 31.0]), Verdict::Unclear);
        assert_eq!(Verdict::below(&[1.0], &[2.0]), Verdict::Unclear);
    }
}
