//! How a column's cells are held between reading and typing.

use std::collections::BTreeSet;

use hashbrown::HashTable;
use meshgrad_base::names::number_name;
use meshgrad_learning::schema::missing;
use meshgrad_learning::schema::missing::Missing;
use xxhash_rust::xxh3::xxh3_64;

use super::number::{self, Evidence};
use crate::data::numbers::Numbers;
use crate::{Error, Result};

/// If nine in ten of this many cells differ, looking for repeats costs more than it saves.
const UNIQUE_CELLS: usize = 1 << 17;
/// A column with more values than this holds no codes whose spelling matters.
pub(super) const MOST_CODES: usize = 100;

#[derive(Debug)]
pub(super) enum Store {
    Texts(Texts),
    /// From a typed format, or from text once a column has shown itself to hold only numbers.
    Numbers(Parsed),
}

impl Default for Store {
    fn default() -> Self {
        Self::Texts(Texts::default())
    }
}

/// Cells as they were written, each spelling stored once as an entry.
#[derive(Debug, Default)]
pub(super) struct Texts {
    text: String,
    ends: Vec<u32>,
    /// Each row's entry.
    pub rows: Vec<u32>,
    index: HashTable<u32>,
    /// The cells hardly ever repeat, so each now gets an entry of its own.
    pub unique: bool,
    /// Never become `unique`.
    pub thorough: bool,
}

#[derive(Debug, Default)]
pub(super) struct Parsed {
    pub numbers: Numbers,
    /// The decimal mark, and whether it is more than an assumption.
    decimal: Option<char>,
    sure: bool,
    pub evidence: Evidence,
    /// The words that stood for a missing number.
    pub words: BTreeSet<String>,
    /// A cell was no number, so the column must be read again as text.
    pub failed: bool,
}

fn entry<'a>(text: &'a str, ends: &[u32], index: usize) -> &'a str {
    &text[index.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[index] as usize]
}

impl Texts {
    pub fn push(&mut self, cell: &str) -> Result<()> {
        let hash = xxh3_64(cell.as_bytes());
        let Self { text, ends, rows, index, .. } = self;
        if let Some(&known) = index.find(hash, |&other| entry(text, ends, other as usize) == cell) {
            rows.push(known);
            return Ok(());
        }
        text.push_str(cell);
        let too_long = |_| Error::input("a column holds over 4 GiB; split the file");
        rows.push(ends.len() as u32);
        ends.push(u32::try_from(text.len()).map_err(too_long)?);
        if !self.unique {
            let rehash = |&other: &u32| xxh3_64(entry(text, ends, other as usize).as_bytes());
            index.insert_unique(hash, ends.len() as u32 - 1, rehash);
            self.unique =
                !self.thorough && ends.len() >= UNIQUE_CELLS && ends.len() * 10 >= rows.len() * 9;
        }
        Ok(())
    }

    pub fn entry(&self, index: usize) -> &str {
        entry(&self.text, &self.ends, index)
    }

    /// In the order of their first rows.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        (0..self.ends.len()).map(|index| self.entry(index))
    }

    /// The rows that hold each entry.
    pub fn counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.ends.len()];
        self.rows.iter().for_each(|&entry| counts[entry as usize] += 1);
        counts
    }

    pub fn first_row(&self, entry: usize) -> usize {
        self.rows.iter().position(|&other| other as usize == entry).expect("an entry has a row")
    }

    /// Each row's value, given each entry's.
    pub fn spread<'a, T: Copy>(
        &'a self,
        values: &'a [T],
    ) -> impl ExactSizeIterator<Item = T> + Clone {
        self.rows.iter().map(|&entry| values[entry as usize])
    }

    pub fn evidence(&self) -> Evidence {
        Evidence::of(self.entries().zip(self.counts()))
    }

    /// The cells as numbers, if that loses nothing. `known` is the decimal mark that the user or the
    /// table shows.
    pub fn parsed(
        &self,
        known: Option<char>,
        separator: Option<char>,
        missing: Missing,
    ) -> Option<Parsed> {
        let decimal = known.or((separator != Some(';')).then_some('.'));
        let mut parsed = Parsed { decimal, sure: known.is_some(), ..Parsed::default() };
        let few = self.ends.len() <= MOST_CODES;
        let mut values = Vec::new();
        for cell in self.entries() {
            let value = parsed.value(cell, missing)?;
            // Few fractions may be codes such as 1.10, and few numbers may be outweighed by words.
            if (few && (value.fract().abs() > 0.0 || missing::is_word(cell)))
                || number::is_long_code(cell)
            {
                return None;
            }
            values.push(value);
        }
        parsed.evidence = self.evidence();
        parsed.numbers = Numbers::Exact(self.spread(&values).collect());
        values.iter().any(|value| !value.is_nan()).then_some(parsed)
    }
}

impl Parsed {
    pub fn of(numbers: Numbers) -> Self {
        Self { numbers, ..Self::default() }
    }

    /// An empty column that reads cells as this one does, for [`Self::append`].
    pub fn sequel(&self, capacity: usize) -> Self {
        let numbers = self.numbers.empty_like(capacity);
        Self { numbers, decimal: self.decimal, sure: self.sure, ..Self::default() }
    }

    pub fn append(&mut self, sequel: Self) {
        self.numbers.append(&sequel.numbers);
        self.words.extend(sequel.words);
        self.failed |= sequel.failed;
    }

    #[inline(always)]
    pub fn push(&mut self, cell: &str, missing: Missing) {
        let rough = matches!(self.numbers, Numbers::Narrow { .. });
        match number::parse_plain(cell, self.decimal, rough) {
            Some(value) => self.numbers.push(value),
            None => self.push_unusual(cell, missing),
        }
    }

    #[inline(never)]
    fn push_unusual(&mut self, cell: &str, missing: Missing) {
        let value = self.value(cell, missing);
        self.failed |= value.is_none();
        self.numbers.push(value.unwrap_or(f64::NAN));
    }

    /// NaN if the cell is missing.
    fn value(&mut self, cell: &str, missing: Missing) -> Option<f64> {
        if cell.is_empty() {
            return Some(f64::NAN);
        }
        let in_doubt =
            !self.sure && (cell.contains(',') || (self.decimal.is_none() && cell.contains('.')));
        match number::parse(cell, self.decimal.unwrap_or('.')) {
            Some(value) if !in_doubt && number::in_range(value).is_ok() => Some(value),
            _ if missing.in_numbers(cell) => Some(f64::NAN),
            _ if missing::is_word(cell) => {
                if !self.words.contains(cell) {
                    self.words.insert(cell.to_owned());
                }
                Some(f64::NAN)
            }
            _ => None,
        }
    }

    pub fn text(&self, row: usize) -> String {
        Some(self.numbers.get(row))
            .filter(|value| !value.is_nan())
            .map(number_name)
            .unwrap_or_default()
    }

    pub fn spelled(&self) -> Result<Texts> {
        let mut texts = Texts::default();
        (0..self.numbers.len()).try_for_each(|row| texts.push(&self.text(row)))?;
        Ok(texts)
    }
}
