//! Recognizes a column of dates or times, and the orders of day and month that it allows.

use meshgrad_learning::schema::missing;
use meshgrad_learning::schema::time::{Order, TimeFeatures};

use super::date::{self, Moment};
use super::number::excerpt;
use super::sheet::SheetColumn;
use super::store::Texts;
use super::typing::Typist;
use crate::data::Dates;
use crate::data::raw::Remarks;
use crate::data::time::{TimeProfile, Times};
use crate::{Error, Result};

/// Under a heading with one of these words, `20240305` is a date.
pub(super) const DATE_WORDS: [&str; 6] = ["day", "date", "datum", "fecha", "dt", "yyyymmdd"];
/// A column still holds dates if one cell in this many is something else.
const CELLS_PER_STRAY: usize = 10;

/// The entries of a column, read as moments.
#[derive(Default)]
struct Scan {
    /// Seconds by each `Order`, or one list if no entry depends on the order.
    readings: Vec<Vec<f64>>,
    /// For each order, the first entry that is a date only in another.
    against: [Option<usize>; 3],
    /// The first entry that depends on the order.
    example: Option<usize>,
    /// The first entry that is no date, and the rows with such entries.
    stray: Option<usize>,
    strays: usize,
}

impl Scan {
    /// The orders that make a date of every entry, less those that nobody would mean.
    fn orders(&self, example: &str) -> Vec<Order> {
        let mut orders = Order::ALL.to_vec();
        orders.retain(|&order| self.against[order as usize].is_none());
        if example.split([' ', 'T']).next().is_some_and(|date| date.contains('.'))
            && orders.contains(&Order::DayFirst)
        {
            orders.retain(|&order| order != Order::MonthFirst);
        }
        // Days that are taken for years are scattered over three decades.
        let span = |order: Order| {
            let seconds = self.readings[order as usize].iter().copied();
            seconds.clone().fold(f64::MIN, f64::max) - seconds.fold(f64::MAX, f64::min)
        };
        if let [others @ .., Order::YearFirst] = &orders[..]
            && others.iter().any(|&other| span(other) <= span(Order::YearFirst))
        {
            orders.pop();
        }
        orders
    }
}

impl Typist<'_> {
    /// `None` if more than one filled cell in `cells_per_stray` is no date, or no time of day.
    fn scan_times(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        clock: bool,
        cells_per_stray: usize,
    ) -> Option<Scan> {
        let counts = texts.counts();
        let mut scan = Scan { readings: vec![Vec::new()], ..Scan::default() };
        let mut filled = 0;
        // `sales per day` is no date.
        let serials = column.is_called(&DATE_WORDS[1..])
            || column.heading.eq_ignore_ascii_case(DATE_WORDS[0]);
        for (entry, (cell, &count)) in texts.entries().zip(&counts).enumerate() {
            let moment = if clock { date::parse_clock(cell) } else { date::parse(cell) };
            let moment = moment.or_else(|| date::parse_serial(cell).filter(|_| serials));
            let moment = moment.filter(|moment| matches!(moment, Moment::Clock(_)) == clock);
            if let Some(Moment::ByOrder(readings)) = moment {
                if scan.example.is_none() {
                    (scan.example, scan.readings) = (Some(entry), vec![scan.readings.remove(0); 3]);
                }
                for (against, _) in
                    scan.against.iter_mut().zip(readings).filter(|(_, own)| own.is_none())
                {
                    against.get_or_insert(entry);
                }
            }
            if moment.is_some() || !(self.missing.in_numbers(cell) || missing::is_word(cell)) {
                filled += count as usize;
                if moment.is_none() {
                    (scan.stray, scan.strays) =
                        (scan.stray.or(Some(entry)), scan.strays + count as usize);
                }
            }
            if scan.strays * cells_per_stray > texts.rows.len() {
                return None;
            }
            let listed = self.missing.0.is_some() && self.missing.in_text(cell);
            for (reading, order) in scan.readings.iter_mut().zip(Order::ALL) {
                reading.push(
                    moment
                        .filter(|_| !listed)
                        .and_then(|moment| moment.seconds(order))
                        .unwrap_or(f64::NAN),
                );
            }
        }
        (scan.strays * cells_per_stray <= filled).then_some(scan)
    }

    /// The column as times, if that is what it holds.
    pub fn times(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        remarks: &mut Remarks,
    ) -> Result<Option<Times>> {
        let first =
            texts.entries().find(|cell| !self.missing.in_numbers(cell) && !missing::is_word(cell));
        let is_number = |cell: &str| cell.parse::<f64>().is_ok();
        if self.dates == Dates::Text
            || first.is_none_or(|cell| is_number(cell) && !column.is_called(&DATE_WORDS))
        {
            return Ok(None);
        }
        let scan = |clock| Some((clock, self.scan_times(column, texts, clock, CELLS_PER_STRAY)?));
        let Some((clock, scan)) = scan(false).or_else(|| scan(true)) else { return Ok(None) };
        self.settle(column, texts, scan, clock, None, remarks).map(Some)
    }

    /// The column as the times that a model was trained on, in one reading.
    pub fn times_like(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        model: &TimeFeatures,
        remarks: &mut Remarks,
    ) -> Result<Times> {
        let Some(scan) = self.scan_times(column, texts, model.clock, 2) else {
            let stray = self
                .scan_times(column, texts, model.clock, 0)
                .and_then(|scan| scan.stray)
                .unwrap_or(0);
            let (wanted, form) =
                if model.clock { ("time of day", "18:30") } else { ("date", "2024-12-31") };
            return Err(Error::input(format_args!(
                "{}: {} is not a {wanted}, as it was in training; write it as {form}",
                self.place(column, texts.first_row(stray)),
                excerpt(texts.entry(stray))
            )));
        };
        let mut times = self.settle(column, texts, scan, model.clock, model.order, remarks)?;
        let order = TimeProfile::of(&times, 0..texts.rows.len()).order(&column.name, remarks);
        times.readings.retain(|(own, _)| *own == order);
        if let Some((own, trained)) = order.zip(model.order).filter(|(own, trained)| own != trained)
        {
            remarks.warn(format!(
                "column `{}`: dates are read as \"{}\", since the \"{}\" of the training data does not fit",
                column.name,
                own.key(),
                trained.key()
            ));
        }
        Ok(times)
    }

    /// Keeps the readings that the user, the `likely` order and the cells allow.
    fn settle(
        &self,
        column: &SheetColumn,
        texts: &Texts,
        scan: Scan,
        clock: bool,
        likely: Option<Order>,
        remarks: &mut Remarks,
    ) -> Result<Times> {
        let show = |entry| {
            format!(
                "{}: {}",
                self.place(column, texts.first_row(entry)),
                excerpt(texts.entry(entry))
            )
        };
        if let Some(stray) = scan.stray {
            remarks.warn(format!(
                "{} is no date or time, and is taken as missing (such cells: {}); correct it, or list \
                 it in `data.missing`",
                show(stray),
                scan.strays
            ));
        }
        let rows = |reading: usize| texts.spread(&scan.readings[reading]).collect();
        let Some(example) = scan.example.map(|entry| texts.entry(entry).to_owned()) else {
            return Ok(Times { readings: vec![(None, rows(0))], clock, example: String::new() });
        };
        let stated = match self.dates {
            Dates::DayFirst => Some(Order::DayFirst),
            Dates::MonthFirst => Some(Order::MonthFirst),
            Dates::YearFirst => Some(Order::YearFirst),
            Dates::Auto | Dates::Text => None,
        };
        if let Some((order, entry)) =
            stated.and_then(|order| Some((order, scan.against[order as usize]?)))
        {
            return Err(Error::input(format_args!(
                "{} is no date if `data.dates` is \"{}\"; correct either",
                show(entry),
                order.key()
            )));
        }
        let given = stated.or(likely.filter(|&order| scan.against[order as usize].is_none()));
        let orders = given.map_or_else(|| scan.orders(&example), |order| vec![order]);
        if let ([], [Some(one), Some(other), _]) = (&orders[..], scan.against) {
            return Err(Error::input(format_args!(
                "{} does not have its day first, but {} does not have its month first; write the dates \
                 in one order, or list the column in `data.ignore`",
                show(one),
                show(other)
            )));
        }
        let readings =
            orders.into_iter().map(|order| (Some(order), rows(order as usize))).collect();
        Ok(Times { readings, clock, example })
    }
}
