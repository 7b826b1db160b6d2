//! Dates and times as features: a trend, and the cycles of day, week and year.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::moments::Moments;

pub const DAY: f64 = 86_400.0;
const WEEKDAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
/// The mean Gregorian year, which keeps step with the seasons.
pub const YEAR: f64 = 365.2425 * DAY;
pub const DAY_HARMONICS: usize = 8;
pub const YEAR_HARMONICS: usize = 4;

/// The order of the numbers in a date such as `01/02/03`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(clippy::enum_variant_names, reason = "they are the values of `data.dates`")]
pub enum Order {
    DayFirst,
    MonthFirst,
    YearFirst,
}

impl Order {
    pub const ALL: [Self; 3] = [Self::DayFirst, Self::MonthFirst, Self::YearFirst];

    /// The value of `data.dates` that asks for this order.
    pub fn key(self) -> &'static str {
        ["day_first", "month_first", "year_first"][self as usize]
    }
}

/// Days since 1970, whose first day was a Thursday, as days since Monday.
pub fn weekday(seconds: f64) -> usize {
    ((seconds / DAY).floor() as i64 + 3).rem_euclid(7) as usize
}

/// How a column of times becomes features. It is stored with the model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeFeatures {
    /// For cells that do not show their own.
    pub order: Option<Order>,
    pub clock: bool,
    /// The trend is 0 at `start` and 1 `span` seconds later; `fill` replaces a missing cell.
    pub start: f64,
    pub span: f64,
    pub fill: f64,
    /// Pairs of a sine and a cosine, with one, two or more waves a day.
    pub day: usize,
    /// Whether there is a 0/1 feature for each weekday.
    pub week: bool,
    pub year: usize,
}

impl TimeFeatures {
    pub fn is_sound(&self) -> bool {
        self.day <= DAY_HARMONICS && self.year <= YEAR_HARMONICS && self.span > 0.0
    }

    pub fn width(&self) -> usize {
        1 + 2 * self.day + WEEKDAYS.len() * usize::from(self.week) + 2 * self.year
    }

    /// What is added to the column's name to name each feature.
    pub fn suffixes(&self) -> impl Iterator<Item = String> {
        let waves = |cycle: &'static str, harmonics: usize| {
            (1..=harmonics)
                .flat_map(move |k| ["sin", "cos"].map(|wave| format!(":{cycle}_{wave}{k}")))
        };
        let weekdays = WEEKDAYS.iter().filter(|_| self.week).map(|day| format!("={day}"));
        [":trend".to_owned()]
            .into_iter()
            .chain(waves("day", self.day))
            .chain(weekdays)
            .chain(waves("year", self.year))
    }

    /// The moments of each feature after the trend, if the rows cover the cycles evenly.
    pub fn cycle_moments(&self, count: u64) -> impl Iterator<Item = Moments> {
        let wave = Moments { count, mean: 0.0, scatter: count as f64 / 2.0, min: -1.0, max: 1.0 };
        let weekday = Moments::of_indicator(count as f64 / 7.0, count);
        let weekdays = WEEKDAYS.len() * usize::from(self.week);
        [(wave, 2 * self.day), (weekday, weekdays), (wave, 2 * self.year)]
            .into_iter()
            .flat_map(|(moments, features)| std::iter::repeat_n(moments, features))
    }

    /// Each feature's mean.
    pub fn means(&self) -> impl Iterator<Item = f64> {
        [self.fill].into_iter().chain(self.cycle_moments(1).map(|moments| moments.mean))
    }

    /// The factor and the offset that make this trend of `other`'s.
    pub fn trend_from(&self, other: &Self) -> (f64, f64) {
        (other.span / self.span, (other.start - self.start) / self.span)
    }

    pub fn describe(&self) -> String {
        let cycles = [("day", self.day > 0), ("week", self.week), ("year", self.year > 0)];
        let cycles: Vec<_> =
            cycles.iter().filter(|(_, used)| *used).map(|(name, _)| *name).collect();
        match &cycles[..] {
            [] => "a trend".to_owned(),
            [only] => format!("a trend and the cycle of the {only}"),
            [first @ .., last] => {
                format!("a trend and the cycles of {} and {last}", first.join(", "))
            }
        }
    }

    /// Appends the features of one cell that are not zero, numbered from `first`.
    pub fn encode(&self, seconds: f64, first: usize, cells: &mut Vec<(usize, f64)>) {
        if seconds.is_nan() {
            return cells.push((first, self.fill));
        }
        let waves = |cycle: f64, harmonics: usize, first: usize, cells: &mut Vec<_>| {
            let step = (TAU * (seconds / cycle).fract()).sin_cos();
            let (mut sin, mut cos) = step;
            for feature in (first..).step_by(2).take(harmonics) {
                cells.extend([(feature, sin), (feature + 1, cos)]);
                (sin, cos) = (sin * step.1 + cos * step.0, cos * step.1 - sin * step.0);
            }
        };
        cells.push((first, (seconds - self.start) / self.span));
        waves(DAY, self.day, first + 1, cells);
        if self.week {
            cells.push((first + 1 + 2 * self.day + weekday(seconds), 1.0));
        }
        waves(YEAR, self.year, first + self.width() - 2 * self.year, cells);
    }
}
