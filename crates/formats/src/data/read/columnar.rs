//! What Parquet and Arrow share: what a stored number means, lists of a fixed length, and the
//! columns that pandas adds.

use jiff::SignedDuration;
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;

use super::number::excerpt;
use super::sheet::{Sheet, SheetColumn};
use super::typed::Cell;
use super::{Content, Context};
use crate::data::limits::Allowance;
use crate::{Error, Result};

pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const DAY: i128 = 86_400 * SECOND;
const EPOCH: DateTime = jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0);
/// Why a column is left out.
pub(super) const BINARY: &str = "it holds binary data, such as image files";
pub(super) const UNUSUAL: &str = "it holds maps, intervals or values of several types";

/// What a stored whole number stands for. Each unit of time is given in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Meaning {
    Count,
    /// With this many digits after the point.
    Decimal(i32),
    /// Since 1970 began.
    Moment(i128),
    TimeOfDay(i128),
    Duration(i128),
}

/// A value as it is stored.
#[derive(Clone, Copy, Debug)]
pub(super) enum Value<'a> {
    Null,
    Bool(bool),
    Whole(i128),
    Float(f64),
    Bytes(&'a [u8]),
}

/// The values at one path of the schema: a column, or one for each item if they come in lists.
pub(super) struct Leaf {
    pub name: String,
    pub meaning: Meaning,
    /// Moments are read by this zone's clock, as a text file would show them.
    pub zone: TimeZone,
    categorical: bool,
    in_lists: bool,
    /// Empty until a row shows the length of the lists.
    columns: Vec<SheetColumn>,
    rows: usize,
    /// Why it is left out, if it is.
    pub unusable: Option<&'static str>,
}

/// What pandas records of the frame that it wrote.
pub(super) struct Pandas(serde_json::Value);

impl Pandas {
    pub fn parse(metadata: Option<&str>) -> Self {
        Self(metadata.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
    }

    /// The names of the columns that it holds as categories.
    pub fn categories(&self) -> std::collections::HashSet<&str> {
        let columns = self.0["columns"].as_array().into_iter().flatten();
        let categories = columns.filter(|column| column["pandas_type"] == "categorical");
        categories.filter_map(|column| column["field_name"].as_str()).collect()
    }

    fn index(&self) -> std::collections::HashSet<&str> {
        self.0["index_columns"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|name| name.as_str())
            .collect()
    }
}

impl Leaf {
    pub fn new(name: String, meaning: Meaning, categorical: bool, in_lists: bool) -> Self {
        let mut leaf = Self {
            name,
            meaning,
            zone: TimeZone::UTC,
            categorical,
            in_lists,
            columns: Vec::new(),
            rows: 0,
            unusable: None,
        };
        if !in_lists {
            leaf.columns.push(leaf.column(&leaf.name));
        }
        leaf
    }

    /// Whether it is an unnamed index of pandas that holds no times.
    pub fn is_row_number(&self) -> bool {
        let unnamed = self.name.starts_with("__index_level_") || self.name == "__null_dask_index__";
        unnamed && !matches!(self.meaning, Meaning::Moment(_))
    }

    fn column(&self, name: &str) -> SheetColumn {
        if self.categorical { SheetColumn::of_categories(name) } else { SheetColumn::named(name) }
    }

    /// Adds a row's values. A row whose list is null or empty has none.
    pub fn add_row(&mut self, values: &[Value], allowance: &mut Allowance) -> Result<()> {
        if self.unusable.is_some() {
            return Ok(());
        }
        if self.columns.is_empty() && !values.is_empty() {
            allowance.take_columns(values.len())?;
            allowance.take(values.len().saturating_mul(self.name.len()))?;
            allowance.take_cells(self.rows, values.len())?;
            for index in 0..values.len() {
                let mut column = self.column(&format!("{}[{index}]", self.name));
                (0..self.rows).try_for_each(|_| column.add(Cell::Missing))?;
                self.columns.push(column);
            }
        }
        if !values.is_empty() && values.len() != self.columns.len() {
            self.unusable = Some("its lists differ in length");
            return Ok(());
        }
        if self.in_lists {
            allowance.take_cells(1, self.columns.len())?;
        }
        self.rows += 1;
        for (column, &value) in
            self.columns.iter_mut().zip(values.iter().chain(std::iter::repeat(&Value::Null)))
        {
            match value {
                Value::Null => column.add(Cell::Missing),
                Value::Bool(value) => column.add(Cell::Bool(value)),
                Value::Float(value) => column.add(Cell::Number(value)),
                Value::Whole(value) => {
                    add_whole(column, value, self.meaning, &self.zone).map_err(|error| {
                        error.at(format_args!("row {}, column {}", self.rows, excerpt(&self.name)))
                    })
                }
                Value::Bytes(bytes) => {
                    let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
                    else {
                        self.unusable = Some(BINARY);
                        break;
                    };
                    allowance.take(text.len()).and_then(|()| column.add(Cell::Text(text)))
                }
            }?;
        }
        Ok(())
    }
}

fn add_whole(
    column: &mut SheetColumn,
    value: i128,
    meaning: Meaning,
    zone: &TimeZone,
) -> Result<()> {
    let span = |unit: i128| {
        let nanoseconds = value.checked_mul(unit)?;
        let seconds = nanoseconds.div_euclid(SECOND).try_into().ok()?;
        SignedDuration::from_secs(seconds)
            .checked_add(SignedDuration::from_nanos(nanoseconds.rem_euclid(SECOND) as i64))
    };
    let cell = match meaning {
        // A float would merge long IDs.
        Meaning::Count if value.unsigned_abs() > 1 << f64::MANTISSA_DIGITS => {
            return column.add(Cell::Text(&value.to_string()));
        }
        Meaning::Count => Some(Cell::Number(value as f64)),
        Meaning::Decimal(scale) => {
            format!("{value}e{}", -i64::from(scale)).parse().ok().map(Cell::Number)
        }
        Meaning::Moment(unit) => {
            let in_utc = span(unit).and_then(|span| EPOCH.checked_add(span).ok());
            // Only the last day of the year 9999, which stands for "never", has no timestamp.
            let local =
                |time| TimeZone::UTC.to_timestamp(time).map_or(time, |at| zone.to_datetime(at));
            in_utc.map(local).map(Cell::Time)
        }
        Meaning::TimeOfDay(unit) => {
            span(unit).map(|span| Cell::TimeOfDay(Time::MIN.wrapping_add(span)))
        }
        Meaning::Duration(unit) => span(unit).map(|span| Cell::Number(span.as_secs_f64())),
    };
    column.add(cell.ok_or_else(|| Error::input("the time is outside the years -9999 to 9999"))?)
}

/// The table, with a named index first, as in a CSV file, so that it is not taken for the target.
pub(super) fn table(
    mut leaves: Vec<Leaf>,
    pandas: &Pandas,
    context: &mut Context,
) -> Result<Content> {
    let index = pandas.index();
    leaves.sort_by_key(|leaf| !index.contains(&*leaf.name));
    let (mut columns, mut lost) = (Vec::new(), Vec::new());
    for leaf in leaves {
        match leaf.unusable {
            Some(cause) => {
                lost.push(format!("column {} is left out: {cause}", excerpt(&leaf.name)))
            }
            None if leaf.is_row_number() => {
                context.remarks.note("the unnamed index of pandas is left out");
            }
            None => columns.extend(leaf.columns),
        }
    }
    if columns.len() < 2 && !lost.is_empty() {
        return Err(Error::input(format_args!("no features remain, as {}", lost[0])));
    }
    if columns.is_empty() {
        return Err(Error::input("the table has no columns"));
    }
    context.remarks.warnings.extend(lost);
    Sheet::of_columns(columns, context.remarks).map(Content::Table)
}
