//! Dates and times as people and programs write them.

use jiff::civil::Date;
use meshgrad_learning::schema::time::{DAY, Order};

/// Longer text is no date, even with its weekday and zone spelled out.
const MAX_BYTES: usize = 64;
/// Two-digit years below this are in this century, as in POSIX.
const CENTURY_PIVOT: u32 = 69;
/// A spreadsheet's numbers for the days from 1954 to 2064.
const SERIALS: std::ops::Range<f64> = 20_000.0..60_000.0;
const SERIAL_OF_1970: f64 = 25_569.0;
/// In English, German, French, Spanish, Italian, Portuguese and Dutch. Three or more letters of a
/// name's start stand for it.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
/// Words that say nothing of the local time.
const FILLERS: [&str; 17] = [
    "t", "z", "st", "nd", "rd", "th", "of", "at", "de", "utc", "gmt", "uhr", "m", "年", "月", "日",
    "er",
];

/// What a cell says, in seconds since 1970 by the local clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Moment {
    Sure(f64),
    /// By each `Order` that makes a date of it.
    ByOrder([Option<f64>; 3]),
    /// Since midnight.
    Clock(f64),
}

/// A run of digits.
#[derive(Clone, Copy, Default)]
struct Field {
    value: u32,
    digits: usize,
}

/// The pieces of a cell, before they are given their places.
#[derive(Default)]
struct Pieces {
    fields: [Field; 3],
    count: usize,
    month: Option<u32>,
    /// A dash follows the month's name, and no number is before it, as in `Mar-24`.
    month_leads: bool,
    quarter: bool,
    /// What stands after the first field.
    mark: Option<char>,
    clock: Option<f64>,
}

/// Takes a run of at most `most` digits off the start of `text`.
fn digits(text: &mut &str, most: usize) -> Option<Field> {
    let digits = text.bytes().take(most).take_while(u8::is_ascii_digit).count();
    let value = text.bytes().take(digits).fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'));
    *text = &text[digits..];
    (digits > 0).then_some(Field { value, digits })
}

fn take(text: &mut &str, mark: &str) -> bool {
    text.strip_prefix(mark).map(|rest| *text = rest).is_some()
}

/// Takes the minutes and seconds that follow `hour`, each after `mark`.
fn clock(hour: u32, text: &mut &str, mark: &str) -> Option<f64> {
    let sixtieths = |text: &mut &str| {
        digits(text, 2).filter(|field| field.digits == 2).map(|field| field.value)
    };
    let minute = take(text, mark).then(|| sixtieths(text))??;
    let has_seconds = text
        .strip_prefix(mark)
        .is_some_and(|rest| rest.starts_with(|next: char| next.is_ascii_digit()));
    let second = if has_seconds && take(text, mark) { sixtieths(text)? } else { 0 };
    let mut seconds = f64::from(hour * 3600 + minute * 60 + second);
    if has_seconds && (take(text, ".") || take(text, ",")) {
        let fraction = digits(text, 9)?;
        seconds += f64::from(fraction.value) / 10_f64.powi(fraction.digits as i32);
    }
    (minute < 60 && second <= 60 && seconds <= DAY).then_some(seconds)
}

fn starts_name(names: &str, word: &str) -> bool {
    word.len() >= 3 && names.split(' ').any(|name| name.starts_with(word))
}

impl Pieces {
    fn of(mut text: &str) -> Option<Self> {
        let mut pieces = Self::default();
        while let Some(next) = text.chars().next() {
            if next.is_ascii_digit() {
                pieces.number(&mut text)?;
            } else if next.is_alphabetic() {
                let end = text.find(|mark: char| !mark.is_alphabetic()).unwrap_or(text.len());
                pieces.word(&text[..end])?;
                text = &text[end..];
                pieces.month_leads |=
                    pieces.month.is_some() && pieces.count == 0 && text.starts_with('-');
            } else if pieces.clock.is_some() && matches!(next, '+' | '-') && text.len() > 2 {
                // An offset from UTC, which the local clock does not depend on.
                text = &text[1..];
                digits(&mut text, 4)?;
                if take(&mut text, ":") {
                    digits(&mut text, 2)?;
                }
            } else if next.is_whitespace() || matches!(next, '-' | '/' | '.' | ',' | '_' | '\'') {
                text = &text[next.len_utf8()..];
            } else {
                return None;
            }
        }
        Some(pieces)
    }

    fn is_date(&self) -> bool {
        self.count + usize::from(self.month.is_some()) == 3
    }

    fn number(&mut self, text: &mut &str) -> Option<()> {
        if self.is_date() {
            // `18:30`, `18.30.00` or `183000`.
            let hour = digits(text, 2).filter(|_| self.clock.is_none())?.value;
            let mark = [":", "."].into_iter().find(|mark| text.starts_with(mark)).unwrap_or("");
            let alone = text.trim_start().starts_with(['a', 'A', 'p', 'P']);
            self.clock =
                Some(if alone { f64::from(hour) * 3600.0 } else { clock(hour, text, mark)? });
            return Some(());
        }
        let field = digits(text, 8)?;
        if field.digits == 8 && self.count == 0 {
            let parts =
                [(field.value / 10_000, 4), (field.value / 100 % 100, 2), (field.value % 100, 2)];
            (self.fields, self.count) = (parts.map(|(value, digits)| Field { value, digits }), 3);
        } else if field.digits <= 2 && text.starts_with(':') && self.clock.is_none() {
            self.clock = Some(clock(field.value, text, ":")?);
        } else {
            self.mark = self.mark.or(text.chars().next());
            *self.fields.get_mut(self.count)? = field;
            self.count += 1;
        }
        // Apache's logs join the time on with a colon.
        if self.is_date() {
            take(text, ":");
        }
        Some(())
    }

    fn word(&mut self, word: &str) -> Option<()> {
        if FILLERS.iter().any(|filler| filler.eq_ignore_ascii_case(word)) {
            return Some(());
        }
        let lower = word.to_lowercase();
        let month = MONTHS.iter().position(|names| starts_name(names, &lower));
        match (lower.as_str(), self.clock) {
            ("am" | "a" | "pm" | "p", Some(clock)) if clock < DAY / 2.0 + 3600.0 => {
                let noon = if lower.starts_with('p') { DAY / 2.0 } else { 0.0 };
                self.clock = Some(clock % (DAY / 2.0) + noon);
            }
            ("q", _) => self.quarter = true,
            _ if month.is_some() && self.month.is_none() => {
                self.month = month.map(|index| index as u32 + 1)
            }
            _ if starts_name(WEEKDAYS, &lower) => {}
            // A zone, such as `CEST`.
            (_, Some(_)) if word.len() <= 4 && word.ends_with(['T', 'K']) => {}
            _ => return None,
        }
        Some(())
    }

    fn moment(&self) -> Option<Moment> {
        let at = |year: Field, month: u32, day: u32| {
            let year = match year {
                Field { digits: 4, value: value @ 1000.. } => value,
                Field { digits: 2, value } => {
                    value + if value < CENTURY_PIVOT { 2000 } else { 1900 }
                }
                _ => return None,
            };
            let date = Date::new(year as i16, month.try_into().ok()?, day.try_into().ok()?).ok()?;
            Some(
                date.duration_since(Date::constant(1970, 1, 1)).as_secs() as f64
                    + self.clock.unwrap_or(0.0),
            )
        };
        let first = Field { value: 1, digits: 1 };
        let (year, month, day) = match (&self.fields[..self.count], self.month) {
            ([], None) if !self.quarter => return self.clock.map(Moment::Clock),
            (
                &[year @ Field { digits: 4, .. }, part] | &[part, year @ Field { digits: 4, .. }],
                None,
            ) => {
                // `2024.10` is a number, and `2024/5` a season.
                let is_month =
                    part.digits == 2 && matches!(self.mark, Some('-' | '/' | 'M' | '年'));
                let month = if self.quarter {
                    (part.value * 3).checked_sub(2)
                } else {
                    is_month.then_some(part.value)
                };
                (year, month?, first)
            }
            _ if self.quarter => return None,
            // In `24-Mar` and `Mar 24`, the number is a day.
            (&[year], Some(month)) if year.digits == 4 || self.month_leads => (year, month, first),
            (&[year @ Field { digits: 4, .. }, day] | &[day, year], Some(month)) => {
                (year, month, day)
            }
            (&[year @ Field { digits: 4, .. }, month, day], None) if month.digits <= 2 => {
                (year, month.value, day)
            }
            (&[a, b, c], None) if a.digits <= 2 && b.digits <= 2 => {
                let dotted = self.mark == Some('.');
                // `1.2.10` is a version.
                if self.mark == Some(' ')
                    || self.mark == Some(',')
                    || (dotted && c.digits == 2 && a.digits + b.digits < 4)
                {
                    return None;
                }
                let (day_first, month_first) = (at(c, b.value, a.value), at(c, a.value, b.value));
                let year_first = at(a, b.value, c.value).filter(|_| c.digits <= 2);
                let readings = [day_first, month_first, year_first];
                return readings.iter().any(Option::is_some).then_some(Moment::ByOrder(readings));
            }
            _ => return None,
        };
        at(year, month, day.value).filter(|_| day.digits <= 2).map(Moment::Sure)
    }
}

pub(super) fn parse(cell: &str) -> Option<Moment> {
    Pieces::of(Some(cell).filter(|cell| cell.len() <= MAX_BYTES)?)?.moment()
}

/// A time of day that may be written `18.30.00`, which `parse` could take for a date.
pub(super) fn parse_clock(mut cell: &str) -> Option<Moment> {
    if let Some(clock @ Moment::Clock(_)) = parse(cell) {
        return Some(clock);
    }
    let padded = cell.len() == "18.30.00".len();
    let seconds = clock(digits(&mut cell, 2)?.value, &mut cell, ".")?;
    (padded && cell.is_empty()).then_some(Moment::Clock(seconds))
}

/// A spreadsheet's count of days, which is what a date becomes when its cell loses its format.
pub(super) fn parse_serial(cell: &str) -> Option<Moment> {
    let days = cell.parse().ok().filter(|days| SERIALS.contains(days))?;
    Some(Moment::Sure(((days - SERIAL_OF_1970) * DAY).round()))
}

impl Moment {
    pub fn seconds(self, order: Order) -> Option<f64> {
        match self {
            Self::Sure(seconds) | Self::Clock(seconds) => Some(seconds),
            Self::ByOrder(readings) => readings[order as usize],
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;
    use proptest::prelude::*;

    use super::*;
    use crate::data::tests::seeded;

    /// The start of 5 March 2024.
    const MIDNIGHT: f64 = 1_709_596_800.0;

    #[test]
    fn one_moment_is_read_from_many_spellings() {
        for cell in [
            "2024-03-05",
            "2024/3/5",
            "20240305",
            "5 March 2024",
            "Mar 5, 2024",
            "05-Mar-24",
            "05MAR2024",
            "Tuesday, March 5th, 2024",
            "5. März 2024",
            "5 de marzo de 2024",
            "2024年3月5日",
            "2024-03-05 12:00 AM",
        ] {
            assert_eq!(parse(cell), Some(Moment::Sure(MIDNIGHT)), "{cell}");
        }
        for cell in [
            "2024-03-05T18:30:00Z",
            "2024-03-05 18:30:00.000+02:00",
            "20240305T183000",
            "2024-03-05 18.30.00",
            "Mar 5 2024 6:30PM",
            "Tue Mar 05 18:30:00 CET 2024",
            "Tue, 5 Mar 2024 18:30:00 -0800",
            "05/Mar/2024:18:30:00 +0100",
            "2024-03-05 6:30 p.m.",
            "2024-03-05 18:30:00 UTC",
        ] {
            assert_eq!(parse(cell), Some(Moment::Sure(MIDNIGHT + 66_600.0)), "{cell}");
        }
        for cell in ["2024-04", "04/2024", "Apr 2024", "Apr-24", "2024Q2", "Q2 2024", "2024M04"] {
            assert_eq!(parse(cell), Some(Moment::Sure(MIDNIGHT + 27.0 * DAY)), "{cell}");
        }
        for cell in ["18:30", "6:30:00 pm", "18.30.00"] {
            assert_eq!(parse_clock(cell), Some(Moment::Clock(66_600.0)), "{cell}");
        }
    }

    #[test]
    fn codes_ranges_and_impossible_dates_are_no_dates() {
        for cell in [
            "",
            "March",
            "24-Mar",
            "Mar 24",
            "10-19",
            "1.2.10",
            "10.0.0.1",
            "2024-02-30",
            "2024.10",
            "13/13/2024",
            "25:00",
            "1:2",
            "A/5 21171",
            "555-12-3456",
            "1 2 10",
            "2019-2020",
            "Q1",
            "0000-00-00",
            "Mon",
        ] {
            assert_eq!(parse(cell), None, "{cell}");
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn what_jiff_writes_is_read_back(days in 0..36_000_i64, second in 0..86_400_i64) {
            let seconds = days * 86_400 + second;
            let time = date(1970, 1, 1).at(0, 0, 0, 0) + jiff::SignedDuration::from_secs(seconds);
            for (format, order) in [
                ("%Y-%m-%dT%H:%M:%S", Order::DayFirst), ("%d.%m.%Y %H:%M:%S", Order::DayFirst),
                ("%-m/%-d/%y %-I:%M:%S %p", Order::MonthFirst), ("%y-%m-%d %H:%M:%S", Order::YearFirst),
                ("%A, %B %-d, %Y %H:%M:%S", Order::DayFirst),
            ] {
                let cell = time.strftime(format).to_string();
                prop_assert_eq!(parse(&cell).and_then(|moment| moment.seconds(order)), Some(seconds as f64), "{}", cell);
            }
        }

        #[test]
        fn no_text_causes_a_panic(cell in "([0-9]{1,9}|[-/.:,+ ]|T|Q|pm|Mar|é|年){0,12}") {
            let seconds = parse(&cell).or(parse_clock(&cell)).and_then(|moment| moment.seconds(Order::DayFirst));
            prop_assert!(seconds.is_none_or(f64::is_finite));
        }
    }
}
