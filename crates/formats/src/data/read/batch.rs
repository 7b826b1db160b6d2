//! The rows of one block of a large table, which any core can read ahead of their turn.
//!
//! A batch takes only rows that need no judgment, and joins the table only if reading its block row
//! by row would store the same. So the result does not depend on the cores.

use std::borrow::Cow;

use meshgrad_learning::schema::missing::Missing;

use super::records::{Record, Records};
use super::sheet::Sheet;
use super::store::{Parsed, Store};
use crate::Result;

/// With fewer rows in a block, setting up each column costs more than other cores save.
const LEAST_ROWS: usize = 16;

pub(super) struct Batch<'a> {
    /// Each row's line, counted from the block's first, and the lines of the block.
    lines: Vec<usize>,
    length: usize,
    columns: Vec<Cells<'a>>,
}

enum Cells<'a> {
    Texts(Vec<Cow<'a, str>>),
    Numbers(Parsed),
}

impl<'a> Batch<'a> {
    /// The rows that would follow those of `sheet`, if `block` holds only whole, `ordinary` ones.
    pub fn read(
        block: &'a str,
        separator: u8,
        sheet: &Sheet,
        missing: Missing,
        ordinary: impl Fn(&Record) -> bool,
    ) -> Option<Self> {
        let rows = block.len() / block.find('\n')?.max(sheet.columns.len());
        let stores = || sheet.columns.iter().map(|column| &column.store);
        if rows < LEAST_ROWS || stores().all(|store| matches!(store, Store::Texts(_))) {
            return None;
        }
        let empty = |store: &Store| match store {
            Store::Texts(_) => Cells::Texts(Vec::new()),
            Store::Numbers(parsed) => Cells::Numbers(parsed.sequel(rows + rows / 8)),
        };
        let (mut columns, mut lines) = (Vec::from_iter(stores().map(empty)), Vec::new());
        let (mut records, mut record) =
            (Records::new(block, separator, 0).cut(true), Record::default());
        while records.read(&mut record).ok()? {
            ordinary(&record).then(|| lines.push(record.line))?;
            record.cells.resize(columns.len(), Cow::Borrowed(""));
            for (column, cell) in columns.iter_mut().zip(&mut record.cells) {
                match column {
                    Cells::Numbers(parsed) => parsed.push(cell, missing),
                    Cells::Texts(texts) => texts.push(std::mem::take(cell)),
                }
            }
        }
        let (left, length) = records.rest();
        let batch = Self { lines, length, columns };
        (left == 0 && batch.suits(sheet)).then_some(batch)
    }

    pub fn rows(&self) -> usize {
        self.lines.len()
    }

    /// Whether each column is held as it is in `sheet`. Any row may change that, in either.
    pub fn suits(&self, sheet: &Sheet) -> bool {
        self.columns.iter().zip(&sheet.columns).all(|(own, column)| match (own, &column.store) {
            (Cells::Numbers(own), Store::Numbers(all)) => own.numbers.is_like(&all.numbers),
            (Cells::Numbers(_), Store::Texts(_)) => false,
            (Cells::Texts(_), store) => matches!(store, Store::Texts(_)),
        })
    }

    /// Adds the rows to a sheet that they suit, given the block's first line. Returns the next block's.
    pub fn append_to(self, sheet: &mut Sheet, line: usize) -> Result<usize> {
        self.lines.iter().for_each(|own| sheet.lines.push(line + own));
        for (own, column) in self.columns.into_iter().zip(&mut sheet.columns) {
            match (own, &mut column.store) {
                (Cells::Numbers(own), Store::Numbers(all)) => all.append(own),
                (Cells::Texts(own), Store::Texts(all)) => {
                    own.iter().try_for_each(|cell| all.push(cell))?
                }
                _ => unreachable!("the batch suits the sheet"),
            }
        }
        Ok(line + self.length)
    }
}
