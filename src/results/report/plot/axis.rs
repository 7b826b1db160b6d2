//! Axes: the range that covers the data, and round ticks along it.

use meshgrad_base::notation::Unit;

use super::svg::text_width;

/// More labels than this would touch each other.
const MOST_TICKS: usize = 7;
/// Values that differ by less than this share of their size count as one.
const NARROWEST: f64 = 1e-4;
/// Slack for rounding errors.
const RESOLUTION: f64 = 1e-6;
/// Enough digits for ticks that are [`NARROWEST`] apart, and too few for rounding noise.
const TICK_DIGITS: usize = 9;
/// Beyond this size the width of a range could overflow.
const LARGEST: f64 = 1e300;

#[derive(Clone)]
pub(crate) struct Axis {
    pub label: String,
    pub unit: Unit,
    log: bool,
    whole: bool,
    zeroed: bool,
    marks: Vec<f64>,
}

/// An axis fitted to data.
pub(super) struct Scale {
    low: f64,
    high: f64,
    log: bool,
    pub ticks: Vec<(f64, String)>,
    /// Unlabelled ticks within the decades of a logarithmic scale.
    pub minor: Vec<f64>,
}

impl Axis {
    pub fn new(label: &str, unit: Unit) -> Self {
        Self {
            label: label.into(),
            unit,
            log: false,
            whole: false,
            zeroed: false,
            marks: Vec::new(),
        }
    }

    /// Logarithmic, unless no value is above zero.
    pub fn log(self, log: bool) -> Self {
        Self { log, ..self }
    }

    /// Ticks only at whole numbers.
    pub fn whole(self) -> Self {
        Self { whole: true, ..self }
    }

    /// Starts at zero.
    pub fn zeroed(self) -> Self {
        Self { zeroed: true, ..self }
    }

    /// Ticks at just these values, if there is room for them.
    pub fn marked(self, marks: impl IntoIterator<Item = f64>) -> Self {
        let mut marks: Vec<_> = marks.into_iter().collect();
        marks.sort_by(f64::total_cmp);
        marks.dedup();
        Self { marks, ..self }
    }

    /// A scale that covers `values`. A `snug` one ends at the data, and others at round numbers.
    pub(super) fn fit(&self, values: impl Iterator<Item = f64>, snug: bool) -> Scale {
        let values = values.chain(self.zeroed.then_some(0.0));
        let values: Vec<_> = values.filter(|value| value.abs() < LARGEST).collect();
        let range = |values: &mut dyn Iterator<Item = &f64>| {
            values.map(|&value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
        };
        let positive = range(&mut values.iter().filter(|&&value| value > 1.0 / LARGEST));
        let (low, high) = range(&mut values.iter()).unwrap_or((0.0, 1.0));
        let scale = match positive {
            Some((low, high)) if self.log => self.logarithmic(low, high),
            _ => self.linear(low, high, snug),
        };
        self.at_marks(scale.log).unwrap_or(scale)
    }

    fn at_marks(&self, log: bool) -> Option<Scale> {
        let (&first, &last) = self.marks.first().zip(self.marks.last())?;
        let ticks = self.marks.iter().map(|&mark| (mark, self.unit.show(mark, 4))).collect();
        let mut scale = Scale { low: first, high: last, log, ticks, minor: Vec::new() };
        let (from, to) = (scale.warp(first), scale.warp(last));
        let unwarp = |value: f64| if log { value.exp() } else { value };
        let margin = 0.05 * (to - from);
        (scale.low, scale.high) = (unwarp(from - margin), unwarp(to + margin));
        let roomy = |pair: &[f64]| scale.share(pair[1]) - scale.share(pair[0]) > 0.06;
        (first < last && self.marks.windows(2).all(roomy)).then_some(scale)
    }

    fn linear(&self, mut low: f64, mut high: f64, snug: bool) -> Scale {
        if high - low <= NARROWEST * high.abs() + 1.0 / LARGEST {
            let margin = if high.abs() < 1.0 / LARGEST { 1.0 } else { high.abs() / 10.0 };
            (low, high) = (if low == 0.0 { 0.0 } else { low - margin }, high + margin);
        }
        let gaps = if self.unit == Unit::Plain || !snug { MOST_TICKS - 1 } else { MOST_TICKS - 2 };
        let step = round_up((high - low) / gaps as f64).max(if self.whole { 1.0 } else { 0.0 });
        if !snug {
            (low, high) = ((low / step).floor() * step, (high / step - RESOLUTION).ceil() * step);
        } else if low > 0.0 && low < step / 10.0 {
            low = 0.0;
        }
        let indices = (low / step - RESOLUTION).ceil() as i64..=(high / step + RESOLUTION) as i64;
        let label = |value: f64| match self.unit {
            Unit::Exact | Unit::Plain if (1e-4..1.0).contains(&step) && high < 1e3 => {
                format!("{value:.*}", (-step.log10() - RESOLUTION).ceil() as usize)
            }
            unit => unit.show(value, TICK_DIGITS),
        };
        let ticks = indices.map(|index| index as f64 * step).map(|value| (value, label(value)));
        Scale { low, high, log: false, ticks: ticks.collect(), minor: Vec::new() }
    }

    fn logarithmic(&self, low: f64, high: f64) -> Scale {
        let decades = |low: f64, high: f64| low.log10().floor() as i32..=high.log10().ceil() as i32;
        let multiples = |factors: &'static [f64], low, high| {
            decades(low, high).flat_map(|power| factors.iter().map(move |f| f * 10f64.powi(power)))
        };
        let ends = || multiples(&[1.0, 2.0, 5.0, 10.0], low, high);
        let low = ends().rfind(|&end| end <= low * (1.0 + RESOLUTION)).unwrap_or(low);
        let high = ends()
            .find(|&end| end >= high * (1.0 - RESOLUTION) && end > 1.5 * low)
            .unwrap_or(2.0 * high);
        let within = |factors| -> Vec<f64> {
            let range = low * (1.0 - RESOLUTION)..=high * (1.0 + RESOLUTION);
            multiples(factors, low, high).filter(|value| range.contains(value)).collect()
        };
        let fine = within(&[1.0, 2.0, 5.0]);
        let major = if fine.len() < MOST_TICKS { fine } else { within(&[1.0]) };
        let stride = major.len().div_ceil(MOST_TICKS).max(1);
        let minor = match stride {
            1 => within(&[2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0]),
            _ => major.clone(),
        };
        let ticks = major.into_iter().step_by(stride).map(|at| (at, self.unit.show(at, 1)));
        Scale { low, high, log: true, ticks: ticks.collect(), minor }
    }
}

impl Scale {
    /// Whether `value` has a place on this scale.
    pub fn shows(&self, value: f64) -> bool {
        value.abs() < LARGEST && (!self.log || value > 1.0 / LARGEST)
    }

    /// How far along the axis `value` is, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        let [low, high, value] =
            [self.low, self.high, value.max(self.low)].map(|value| self.warp(value));
        ((value - low) / (high - low)).min(1.0)
    }

    /// Drops ticks evenly, zero not among them, until their labels fit side by side in `width`.
    pub fn thin_ticks(&mut self, width: f64) {
        let widest = self.ticks.iter().map(|tick| text_width(&tick.1) + 10.0).fold(0.0, f64::max);
        let stride = (widest * (self.ticks.len() as f64 - 1.0) / width).ceil().max(1.0) as usize;
        let first = self.ticks.iter().position(|tick| tick.0 == 0.0).unwrap_or(0) % stride;
        self.ticks = self.ticks.drain(..).skip(first).step_by(stride).collect();
    }

    fn warp(&self, value: f64) -> f64 {
        if self.log { value.ln() } else { value }
    }
}

/// The next of 1, 2, 5, 10, 20... times a power of ten.
fn round_up(value: f64) -> f64 {
    let decade = 10f64.powi(value.log10().floor() as i32);
    [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade >= value).unwrap_or(10.0) * decade
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, values: [f64; 2]) -> String {
        let ticks = axis.fit(values.into_iter(), false).ticks;
        ticks.into_iter().map(|tick| tick.1).collect::<Vec<_>>().join("|")
    }

    #[test]
    fn ticks_are_round_and_short() {
        let plain = || Axis::new("", Unit::Plain);
        assert_eq!(labels(plain(), [0.0, 40_000.0]), "0|10k|20k|30k|40k");
        assert_eq!(labels(plain(), [0.21, 0.9]), "0.2|0.4|0.6|0.8|1.0");
        assert_eq!(labels(plain().log(true), [0.011, 950.0]), "0.01|0.1|1|10|100|1k");
        assert_eq!(labels(plain().log(true), [2.5, 18.0]), "2|5|10|20");
        assert_eq!(labels(Axis::new("", Unit::Bytes), [0.0, 1.4e6]), "0|500 kB|1 MB|1.5 MB");
    }

    #[test]
    fn any_range_gets_a_finite_scale_that_covers_it() {
        let values = [0.0, -3.0, 1e-310, 1e-30, 0.3, 0.300_000_1, 1.0, 7e18, 1e290];
        for (a, b, log) in
            values.iter().flat_map(|&a| values.map(|b| [(a, b, false), (a, b, true)])).flatten()
        {
            let scale = Axis::new("", Unit::Plain).log(log).fit([a, b].into_iter(), false);
            assert!((2..=MOST_TICKS + 2).contains(&scale.ticks.len()), "{a} {b} {log}");
            assert!([a, b].iter().all(|&at| (0.0..=1.0).contains(&scale.share(at))), "{a} {b}");
        }
    }
}
