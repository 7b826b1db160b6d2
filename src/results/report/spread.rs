//! A figure over several seeds.

use meshgrad_base::notation::Unit;

use super::plot::Point;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread {
    pub mean: f64,
    /// The sample standard deviation; zero for one value.
    pub deviation: f64,
    pub least: f64,
    pub greatest: f64,
    pub count: usize,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values.into_iter().collect();
        let (least, greatest) =
            values.iter().map(|&x| (x, x)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        let count = values.len();
        let mean = (values.iter().sum::<f64>() / count as f64).max(least).min(greatest);
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        Some(Self {
            mean,
            deviation: (squares / (count - 1).max(1) as f64).sqrt(),
            least,
            greatest,
            count,
        })
    }

    /// `mean ± deviation`
    pub fn show(self, unit: Unit) -> String {
        if self.deviation == 0.0 {
            return unit.show(self.mean, 4);
        }
        // The mean ends at the same decimal place as the deviation.
        let digits = 2.0 + self.mean.abs().log10().floor() - self.deviation.log10().floor();
        format!(
            "{} ± {}",
            unit.show(self.mean, digits.clamp(1.0, 5.0) as usize),
            unit.show(self.deviation, 2)
        )
    }

    pub fn at(self, x: f64) -> Point {
        Point { x, y: self.mean, low: self.least, high: self.greatest }
    }
}

/// The height of a curve at `x`, on the line between its two nearest points.
pub(crate) fn interpolate(curve: &[(f64, f64)], x: f64) -> Option<f64> {
    let after = curve.partition_point(|point| point.0 < x);
    let (right, left) = (*curve.get(after)?, curve[after.saturating_sub(1)]);
    let share = if right.0 > left.0 { (x - left.0) / (right.0 - left.0) } else { 1.0 };
    Some(left.1 + share * (right.1 - left.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spreads_and_heights_match_hand_calculation() {
        assert_eq!(Spread::of([2.0, 4.0, 9.0]).unwrap().show(Unit::Plain), "5 ± 3.6");
        assert_eq!(Spread::of([0.1; 3]).unwrap().show(Unit::Plain), "0.1");
        let heights = [0.0, 1.0, 4.0, 5.0].map(|x| interpolate(&[(0.0, 8.0), (4.0, 0.0)], x));
        assert_eq!(heights, [Some(8.0), Some(6.0), Some(0.0), None]);
    }
}
