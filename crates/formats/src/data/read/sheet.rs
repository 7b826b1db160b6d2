//! A table's cells, column by column, before the columns have types and roles.

use std::borrow::Cow;
use std::collections::HashSet;

use meshgrad_base::names::loose_name;

use super::store::Store;
use crate::data::raw::Lines;

#[derive(Debug)]
pub(super) struct Sheet {
    pub columns: Vec<SheetColumn>,
    pub lines: Lines,
    pub header: bool,
    pub separator: Option<char>,
    /// The decimal mark of the cells that the format itself holds as numbers.
    pub decimal: Option<char>,
    /// The table is too large to keep its numbers in 64 bits.
    pub large: bool,
    /// A guess that was made in reading it, which an error about its columns must mention.
    pub doubt: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct SheetColumn {
    /// Unlike any other column's, in any letter case.
    pub name: String,
    /// The name in the header, which may be empty or repeat.
    pub heading: String,
    /// In the file, from 1.
    pub position: usize,
    /// Declared by the file to hold categories.
    pub categorical: bool,
    pub store: Store,
}

impl SheetColumn {
    pub fn len(&self) -> usize {
        match &self.store {
            Store::Texts(texts) => texts.rows.len(),
            Store::Numbers(parsed) => parsed.numbers.len(),
        }
    }

    pub fn text(&self, row: usize) -> Cow<'_, str> {
        match &self.store {
            Store::Texts(texts) => texts.entry(texts.rows[row] as usize).into(),
            Store::Numbers(parsed) => parsed.text(row).into(),
        }
    }

    pub fn is_blank(&self) -> bool {
        self.heading.is_empty() && (0..self.len()).all(|row| self.text(row).is_empty())
    }

    /// Whether a word of the heading, in any letter case, is one of `words`. In `zipCode`, `code` is
    /// a word.
    pub fn is_called(&self, words: &[&str]) -> bool {
        let mut spaced = String::new();
        for mark in self.heading.chars() {
            if mark.is_uppercase() && spaced.ends_with(char::is_lowercase) {
                spaced.push(' ');
            }
            spaced.push(mark);
        }
        spaced
            .to_lowercase()
            .split(|mark: char| !mark.is_alphabetic())
            .any(|word| words.contains(&word))
    }
}

impl Sheet {
    pub fn new(mut columns: Vec<SheetColumn>, header: bool, lines: Lines) -> Self {
        let mut taken = HashSet::new();
        for (column, position) in columns.iter_mut().zip(1..) {
            let heading = &column.heading;
            let mut name =
                if heading.is_empty() { format!("column {position}") } else { heading.clone() };
            while !taken.insert(loose_name(&name)) {
                name = format!("{name} (column {position})");
            }
            (column.name, column.position) = (name, position);
        }
        Self { columns, lines, header, separator: None, decimal: None, large: false, doubt: None }
    }

    /// Drops the empty columns that trailing separators make, but keeps at least `least` columns.
    pub fn trim(&mut self, least: usize) {
        let used =
            self.columns.iter().rposition(|column| !column.is_blank()).map_or(0, |last| last + 1);
        self.columns.truncate(used.max(least));
    }
}
