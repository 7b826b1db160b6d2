//! Chooses the features of a column of times, from the stretch of time that the data spans.

use jiff::Timestamp;
use jiff::tz::Offset;
use meshgrad_learning::schema::moments::Moments;
use meshgrad_learning::schema::time::{
    DAY, DAY_HARMONICS, Order, TimeFeatures, YEAR, YEAR_HARMONICS, weekday,
};
use serde::{Deserialize, Serialize};

use super::raw::Remarks;

/// The data spans a cycle if it covers this much of it, as the twelve firsts of a year's months do.
const SPANNED: f64 = 0.85;
/// A cycle gets one sine and cosine for this many rows: up to the waves of three hours and of three
/// months, and at least two, which can draw a lopsided peak.
const ROWS_PER_HARMONIC: u64 = 150;
const LEAST_HARMONICS: usize = 2;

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
    /// Without any single cell: the first and last time become those of an even spread.
    pub fn blurred(mut self, min_count: u64) -> Option<Self> {
        self.doubt = self.doubt.map(|_| "a date".into());
        for Extent { moments, .. } in self.extents.iter_mut().flatten() {
            if moments.count < min_count {
                return None;
            }
            let reach = (3.0 * moments.scatter / moments.count as f64).sqrt();
            moments.min = moments.mean - reach;
            moments.max = moments.mean + reach;
        }
        Some(self)
    }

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
