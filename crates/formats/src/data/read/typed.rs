//! The way in for tables whose cells have types, such as those of Parquet, ARFF, JSON or a
//! spreadsheet.

use jiff::civil::DateTime;
use meshgrad_base::names::number_name;
use meshgrad_base::thread;

use super::Request;
use super::sheet::{Sheet, SheetColumn};
use super::store::{Parsed, Store};
use crate::data::numbers::Numbers;
use crate::data::raw::{Lines, Remarks};
use crate::source::Input;
use crate::{Error, Result};

/// One value, as its format typed it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cell<'a> {
    Missing,
    /// NaN is missing.
    Number(f64),
    /// Read as a cell of a CSV file is, so it may turn out to be a number, a date or missing.
    Text(&'a str),
    Bool(bool),
    /// By the local clock; a date is its midnight.
    Time(DateTime),
    TimeOfDay(jiff::civil::Time),
}

impl Cell<'_> {
    /// The cell as a CSV file would hold it, so that a model reads a table alike in any format.
    fn spelled(self) -> String {
        match self {
            Self::Number(value) if !value.is_nan() => number_name(value),
            Self::Missing | Self::Number(_) => String::new(),
            Self::Text(text) => text.trim().to_owned(),
            Self::Bool(value) => value.to_string(),
            Self::Time(time) if time.time() == jiff::civil::Time::MIN => time.date().to_string(),
            Self::Time(time) => time.to_string(),
            Self::TimeOfDay(time) => time.to_string(),
        }
    }
}

impl SheetColumn {
    /// An empty column, to be filled with `add`.
    pub fn named(heading: &str) -> Self {
        Self { heading: heading.trim().to_owned(), ..Self::default() }
    }

    /// An empty column that the file declares to hold categories, even if they look like numbers,
    /// dates or missing values.
    pub fn of_categories(heading: &str) -> Self {
        Self { categorical: true, ..Self::named(heading) }
    }

    pub fn add(&mut self, cell: Cell) -> Result<()> {
        let number = match cell {
            _ if self.categorical => None,
            Cell::Number(value) => Some(value),
            Cell::Missing => Some(f64::NAN),
            _ => None,
        };
        if number.is_some() && self.len() == 0 {
            self.store = Store::Numbers(Parsed::default());
        }
        match (&mut self.store, number) {
            (Store::Numbers(parsed), Some(value)) => parsed.numbers.push(value),
            (Store::Numbers(parsed), None) => {
                self.store = Store::Texts(parsed.spelled()?);
                self.add(cell)?;
            }
            (Store::Texts(texts), _) => texts.push(&cell.spelled())?,
        }
        Ok(())
    }
}

impl Sheet {
    /// A table of columns of equal length. It has a header unless no column has a heading.
    pub fn of_columns(columns: Vec<SheetColumn>, remarks: &mut Remarks) -> Result<Self> {
        let rows = columns.first().map_or(0, SheetColumn::len);
        if let Some(odd) = columns.iter().find(|column| column.len() != rows) {
            return Err(Error::input(format_args!(
                "column `{}` has {} values, but the first column has {rows}",
                odd.heading,
                odd.len()
            )));
        }
        remarks.note(format!("a table of {rows} rows and {} columns", columns.len()));
        let header = columns.iter().any(|column| !column.heading.is_empty());
        Ok(Self::new(columns, header, Lines::counting(rows)))
    }

    /// A matrix as a table without a header, in which NaN is a missing cell.
    pub fn of_numbers(values: &[f64], width: usize) -> Self {
        let column = |first: usize| {
            let numbers = Numbers::Exact(values[first..].iter().step_by(width).copied().collect());
            SheetColumn { store: Store::Numbers(Parsed::of(numbers)), ..SheetColumn::default() }
        };
        let columns = thread::map(0..width, values.len(), column);
        Self::new(columns, false, Lines::counting(values.len() / width))
    }

    /// The table in a spreadsheet's rows, given from its first row on. Titles, blank rows, the header
    /// and totals are told apart as in a CSV file.
    pub fn of_grid<'a>(
        rows: impl Iterator<Item = impl Iterator<Item = Cell<'a>>>,
        request: &Request,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let trained = request.reading().and_then(|reading| reading.decimal);
        let decimal = request.config.decimal.or(trained).unwrap_or('.');
        let quoted = |cell: Cell| match cell {
            Cell::Number(_) => cell.spelled().replace('.', decimal.encode_utf8(&mut [0; 4])),
            Cell::Missing => String::new(),
            _ => format!("\"{}\"", cell.spelled().replace('"', "\"\"").replace(['\n', '\r'], " ")),
        };
        let mut text = String::new();
        for row in rows {
            text += &row.map(quoted).collect::<Vec<_>>().join("\t");
            text.push('\n');
        }
        let mut read = Remarks::default();
        let mut sheet = Self::of_decoded(
            &Input::Bytes(text.into()),
            encoding_rs::UTF_8,
            Some('\t'),
            request,
            &mut read,
        )?;
        remarks.notes.extend(read.notes.iter().map(|note| note.replace(" separated by tabs,", "")));
        remarks.warnings.extend(read.warnings);
        (sheet.decimal, sheet.separator) = (Some(decimal), None);
        Ok(sheet)
    }
}
