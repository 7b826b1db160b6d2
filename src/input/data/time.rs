//! Dates and times as features: a trend, and the cycles of day, week and year that the data spans.

use std::f64::consts::TAU;

use jiff::Timestamp;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use super::moments::Moments;
use super::raw::Remarks;

pub(super) const DAY: f64 = 86_400.0;
const WEEKDAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
/// The mean Gregorian year, which keeps step with the seasons.
const YEAR: f64 = 365.2425 * DAY;
/// The data spans a cycle if it covers this much of it, as the twelve firsts of a year's months do.
const SPANNED: f64 = 0.85;
/// A cycle gets one sine and cosine for this many rows: up to the waves of three hours and of three
/// months, and at least two, which can draw a lopsided peak.
const ROWS_PER_HARMONIC: u64 = 150;
const LEAST_HARMONICS: usize = 2;
const DAY_HARMONICS: usize = 8;
const YEAR_HARMONICS: usize = 4;

/// The order of the numbers in a date such as `01/02/03`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(clippy::enum_variant_names, reason = "they are the values of `data.dates`")]
pub(super) enum Order {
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

/// A column of seconds since 1970 by the local clock, or since midnight. NaN marks a missing value.
#[derive(Clone, Debug)]
pub(super) struct Times {
    /// One reading, or several if the cells do not show their order. A date with its year first in
    /// full, or with the name of its month, needs no order.
    pub readings: Vec<(Option<Order>, Vec<f64>)>,
    /// Times of day without dates.
    pub clock: bool,
    /// A cell that the readings differ on.
    pub example: String,
}

impl Times {
    pub fn seconds(&self, order: Option<Order>) -> &[f64] {
        let chosen = self.readings.iter().find(|(own, _)| *own == order);
        &chosen.unwrap_or(&self.readings[0]).1
    }
}

/// The stretch of time that some cells cover. Each mask has a bit for each value that occurs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Extent {
    moments: Moments,
    hours: u32,
    weekdays: u32,
    days: u32,
    months: u32,
}

/// Days since 1970, whose first day was a Thursday, as days since Monday.
fn weekday(seconds: f64) -> usize {
    ((seconds / DAY).floor() as i64 + 3).rem_euclid(7) as usize
}

impl Extent {
    fn of(seconds: impl Iterator<Item = f64> + Clone) -> Self {
        let mut extent = Self { moments: Moments::of(seconds.clone()), ..Self::default() };
        let moments = seconds.filter(|seconds| !seconds.is_nan());
        for moment in moments.filter_map(|seconds| Timestamp::from_second(seconds as i64).ok()) {
            let time = Offset::UTC.to_datetime(moment);
            extent.hours |= 1 << time.hour();
            extent.weekdays |= 1 << weekday(moment.as_second() as f64);
            extent.days |= 1 << time.day();
            extent.months |= 1 << time.month();
        }
        extent
    }

    fn merged(mut self, other: Self) -> Self {
        self.moments.merge(&other.moments);
        self.hours |= other.hours;
        self.weekdays |= other.weekdays;
        self.days |= other.days;
        self.months |= other.months;
        self
    }

    fn span(&self) -> f64 {
        self.moments.max - self.moments.min
    }

    /// On the same day of each month, or on its last.
    fn is_monthly(&self) -> bool {
        self.days.count_ones() == 1 || self.days.trailing_zeros() >= 28
    }
}

/// A column of times in one or more files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TimeProfile {
    pub clock: bool,
    /// For each order that all the files in doubt allow: the extent if they have that order.
    extents: [Option<Extent>; 3],
    /// The orders that other files are sure to have.
    shown: [bool; 3],
    /// A cell from a file in doubt.
    doubt: Option<String>,
}

impl TimeProfile {
    pub fn of(times: &Times, rows: impl Iterator<Item = usize> + Clone) -> Self {
        let extent = |seconds: &[f64]| Extent::of(rows.clone().map(|row| seconds[row]));
        let (extents, shown, doubt) = match &times.readings[..] {
            [(own, seconds)] => {
                ([Some(extent(seconds)); 3], Order::ALL.map(|order| *own == Some(order)), None)
            }
            readings => {
                let find = |order| readings.iter().find(|(own, _)| *own == Some(order));
                let extents = Order::ALL.map(|order| Some(extent(&find(order)?.1)));
                (extents, [false; 3], Some(times.example.clone()))
            }
        };
        Self { clock: times.clock, extents, shown, doubt }
    }

    pub fn merge(&mut self, other: Self) {
        for order in 0..Order::ALL.len() {
            let both = self.extents[order].zip(other.extents[order]);
            self.extents[order] = both.map(|(ours, theirs)| ours.merged(theirs));
            self.shown[order] |= other.shown[order];
        }
        self.doubt = self.doubt.take().or(other.doubt);
    }

    /// The order that the files show, or else a guess, of which the user is warned.
    pub fn order(&self, name: &str, remarks: &mut Remarks) -> Option<Order> {
        let allowed = || {
            Order::ALL.into_iter().filter_map(|order| Some((order, self.extents[order as usize]?)))
        };
        let shown: Vec<_> = allowed().filter(|&(order, _)| self.shown[order as usize]).collect();
        if let [(order, _)] = shown[..] {
            return Some(order);
        }
        let example = self.doubt.as_ref()?;
        // The wrong order turns the firsts of months into early January, and scatters days that
        // follow each other over the year. Few people put the year first without dashes.
        let rank = |order, extent: &Extent| {
            let is_iso = order == Order::YearFirst && example.contains('-');
            (!is_iso, !extent.is_monthly(), extent.span() as i64)
        };
        let (guess, _) = allowed().min_by_key(|(order, extent)| rank(*order, extent))?;
        let keys: Vec<_> = allowed().map(|(order, _)| format!("\"{}\"", order.key())).collect();
        remarks.warn(format!(
            "column `{name}`: day and month cannot be told apart in dates such as `{example}`, which \
             are read as \"{}\"; set `data.dates` to {}, or write the dates as 2024-12-31",
            guess.key(),
            keys.join(" or ")
        ));
        Some(guess)
    }

    /// The column's encoding and the moments of its trend, unless it has no value in any row.
    pub fn fit(&self, name: &str, remarks: &mut Remarks) -> Option<(TimeFeatures, Moments)> {
        let order = self.order(name, remarks);
        let extent = self.extents[order.map_or(0, |order| order as usize)]?;
        let Moments { count, mean, scatter, min, .. } = extent.moments;
        let spans = |cycle: f64| extent.span() >= SPANNED * cycle;
        let harmonics = |wanted: bool, most: usize| {
            usize::from(wanted)
                * ((count / ROWS_PER_HARMONIC) as usize).clamp(LEAST_HARMONICS, most)
        };
        let span = extent.span().max(1.0);
        let features = TimeFeatures {
            order,
            clock: self.clock,
            start: min,
            span,
            fill: (mean - min) / span,
            // Midnights in a zone with summer time fall on two hours of another zone's clock.
            day: harmonics(
                extent.hours.count_ones() > 2 && (self.clock || spans(DAY)),
                DAY_HARMONICS,
            ),
            week: extent.weekdays.count_ones() > 1 && !extent.is_monthly() && spans(7.0 * DAY),
            year: harmonics(extent.months.count_ones() > 1 && spans(YEAR), YEAR_HARMONICS),
        };
        let (scatter, max) = (scatter / (span * span), extent.span() / span);
        let trend = Moments { count, mean: features.fill, scatter, min: 0.0, max };
        (count > 0).then_some((features, trend))
    }
}

/// How a column of times becomes features. It is stored with the model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TimeFeatures {
    /// For cells that do not show their own.
    pub order: Option<Order>,
    pub clock: bool,
    /// The trend is 0 at `start` and 1 `span` seconds later; `fill` replaces a missing cell.
    start: f64,
    span: f64,
    fill: f64,
    /// Pairs of a sine and a cosine, with one, two or more waves a day.
    day: usize,
    /// Whether there is a 0/1 feature for each weekday.
    week: bool,
    year: usize,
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
