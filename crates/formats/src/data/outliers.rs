//! Finds the few cells that lie far outside their column, such as a typing slip or a code for
//! "unknown".
//!
//! Distance in standard deviations would flag every skewed column. What marks a stray cell is a
//! gap: it is many times farther from the column's median than all other cells, and by more than
//! the spacing of those cells leads one to expect.

use std::collections::HashMap;

use meshgrad_base::notation::{counted, figure};
use meshgrad_base::thread;

use super::numeric::{ColumnKey, Numeric, median};
use super::raw::{Features, Raw, Remarks};

/// More far cells than this, or than one in `CELLS_PER_OUTLIER`, are a part of the distribution.
const MOST_OUTLIERS: usize = 10;
const CELLS_PER_OUTLIER: usize = 20;
/// The next farthest cells, which show how heavy the column's tail is.
const TAIL: std::ops::RangeInclusive<usize> = 15..=40;
/// An outlier is at least this many times as far out as the farthest ordinary cell...
const LEAST_RATIO: f64 = 10.0;
/// ...and the logarithm of that ratio is this many times Hill's estimate of the tail index. A
/// power-law tail leaves such a gap once in e^12 columns.
const TAIL_INDICES: f64 = 12.0;
/// Among more columns than this, as with word counts, some have such a gap by chance. A cell must
/// then stand out from the ordinary cells of all of them.
const WIDE: usize = 200;
/// Rows that the medians are taken from.
const SAMPLED_ROWS: usize = 255;
const MOST_WARNINGS: usize = 5;

#[derive(Clone, Copy)]
struct Cell {
    distance: f64,
    value: f64,
    file: u32,
    row: u32,
}

/// One column's cells that are farthest from its median, the farthest first.
#[derive(Clone, Default)]
struct Extremes {
    median: f64,
    cells: usize,
    /// The distance that a cell must exceed to be kept.
    bar: f64,
    farthest: Vec<Cell>,
}

impl Extremes {
    #[inline]
    fn add(&mut self, value: f64, file: u32, row: u32) {
        let distance = (value - self.median).abs();
        self.cells += 1;
        if distance > self.bar {
            self.keep(Cell { distance, value, file, row });
        }
    }

    #[cold]
    fn keep(&mut self, cell: Cell) {
        let place = self.farthest.partition_point(|other| other.distance >= cell.distance);
        self.farthest.insert(place, cell);
        if self.farthest.len() > MOST_OUTLIERS + TAIL.end() {
            self.bar = self.farthest.pop().map_or(0.0, |cell| cell.distance);
        }
    }

    /// How many of the farthest cells are outliers.
    fn outliers(&self) -> usize {
        let is_gap = |&count: &usize| {
            let tail = self.farthest.get(count..).unwrap_or_default();
            let tail = &tail[..tail.len().min(*TAIL.end())];
            if !TAIL.contains(&tail.len()) {
                return false;
            }
            let log_ratio = |a: &Cell, b: &Cell| (a.distance / b.distance).ln();
            let excess = tail.iter().map(|cell| log_ratio(cell, &tail[tail.len() - 1]));
            let tail_index = excess.sum::<f64>() / (tail.len() - 1) as f64;
            log_ratio(&self.farthest[count - 1], &tail[0])
                >= LEAST_RATIO.ln().max(TAIL_INDICES * tail_index)
        };
        (1..=MOST_OUTLIERS.min(self.cells / CELLS_PER_OUTLIER)).rev().find(is_gap).unwrap_or(0)
    }
}

/// Warns once for each column that has outliers in any of `files`, each given with its origin.
pub(super) fn warn(files: &[(&str, &Raw)], remarks: &mut Remarks) {
    if is_wide_and_even(files) {
        return;
    }
    let columns = extremes(files);
    let counts: Vec<_> = columns.iter().map(|(_, column)| column.outliers()).collect();
    let ordinary = (columns.iter().zip(&counts))
        .filter(|((key, column), _)| {
            *key != ColumnKey::Target && column.farthest.len() > *TAIL.start()
        })
        .map(|((_, column), &count)| column.farthest[count].distance);
    let bar = if columns.len() > WIDE { LEAST_RATIO * ordinary.fold(0.0, f64::max) } else { 0.0 };
    let mut found = (columns.iter().zip(counts))
        .filter(|((_, column), count)| *count > 0 && column.farthest[0].distance >= bar)
        .filter(|((key, column), count)| {
            let code = Numeric(files[column.farthest[0].file as usize].1).sentinel(key);
            column.farthest[..*count].iter().any(|cell| Some(cell.value) != code)
        });
    for ((key, column), count) in found.by_ref().take(MOST_WARNINGS) {
        let Cell { value, file, row, .. } = column.farthest[0];
        let (origin, raw) = files[file as usize];
        let (place, remedy) = match &raw.lines {
            Some(lines) => (lines.place(row as usize), "list it in `data.missing` if it is a code"),
            None => (format!("row {}", row + 1), "leave its row out"),
        };
        let fellows = match count - 1 {
            0 => String::new(),
            more => format!(", with {}", counted(more, "more such cell")),
        };
        // A value that was read as a 32-bit float would show digits that the file does not have.
        let value = if f64::from(value as f32) == value && value.fract() != 0.0 {
            (value as f32).to_string()
        } else if value.abs() < 1e16 {
            value.to_string()
        } else {
            format!("{value:e}")
        };
        remarks.warn(format!(
            "{origin}: {place}, {key}: {value} lies far outside the column{fellows}; the others \
             are within {} of {}. It can spoil the scaling and the model: correct it, or {remedy}",
            figure(column.farthest[count].distance, 3),
            figure(column.median, 3),
        ));
    }
    match found.count() {
        0 => {}
        more => remarks.warn(format!("further columns with cells far outside them: {more}")),
    }
}

/// Whether some column of wide, sparse rows has so many cells near the largest of all that none can
/// stand out. Counting those is many times faster than ranking the cells of every column.
fn is_wide_and_even(files: &[(&str, &Raw)]) -> bool {
    if !files.iter().all(|(_, raw)| matches!(raw.features, Features::Sparse(_))) {
        return false;
    }
    let mut largest = 0.0_f64;
    for (_, raw) in files {
        Numeric(raw).visit(0..raw.rows, |_, _, value| largest = largest.max(value.abs()));
    }
    files.iter().any(|(_, raw)| {
        let (numeric, least) = (Numeric(raw), largest / LEAST_RATIO);
        let mut near = vec![0u8; numeric.columns()];
        numeric.visit(0..raw.rows, |_, column, value| {
            near[column] = near[column].saturating_add(u8::from(value.abs() > least));
        });
        let is_even = |(column, &cells): (usize, &u8)| {
            usize::from(cells) > *TAIL.start() && numeric.key(column) != ColumnKey::Target
        };
        near.iter().filter(|&&cells| cells > 0).count() > WIDE
            && near.iter().enumerate().any(is_even)
    })
}

fn extremes(files: &[(&str, &Raw)]) -> Vec<(ColumnKey, Extremes)> {
    let rows: usize = files.iter().map(|(_, raw)| raw.rows).sum();
    let (mut seen, mut samples) = (Seen::default(), Vec::<Vec<f64>>::new());
    // What sparse rows leave out is zero, which is then the median.
    if !files.iter().any(|(_, raw)| matches!(raw.features, Features::Sparse(_))) {
        let (stride, mut skip) = (rows.div_ceil(SAMPLED_ROWS).max(1), 0);
        for (_, raw) in files {
            let mut place_of = seen.places_in(raw);
            Numeric(raw).visit((skip..raw.rows).step_by(stride), |_, column, value| {
                let place = place_of(column);
                samples.resize(samples.len().max(place + 1), Vec::new());
                samples[place].push(value);
            });
            skip = (skip + stride - raw.rows % stride) % stride;
        }
    }
    let around = |mut sample: Vec<f64>| Extremes {
        median: median(&mut sample).unwrap_or(0.0),
        ..Extremes::default()
    };
    let mut columns: Vec<_> = samples.into_iter().map(around).collect();
    for (&(_, raw), file) in files.iter().zip(0..) {
        let numeric = Numeric(raw);
        let mut place_of = seen.places_in(raw);
        let mut place_among = |columns: &mut Vec<Extremes>, column| {
            let place = place_of(column);
            if place >= columns.len() {
                columns.resize(place + 1, Extremes::default());
            }
            place
        };
        numeric.visit_rows(0..raw.rows, |row, column, value| {
            let place = place_among(&mut columns, column);
            columns[place].add(value, file, row as u32);
        });
        let filled = numeric.table().filter(|(_, numbers)| !numbers.iter().all(f64::is_nan));
        let jobs = Vec::from_iter(filled.map(|(column, numbers)| {
            let place = place_among(&mut columns, column);
            (place, std::mem::take(&mut columns[place]), numbers)
        }));
        let cells = jobs.len() * raw.rows;
        let scanned = thread::map(jobs, cells, |(place, mut column, numbers)| {
            let present = numbers.iter().enumerate().filter(|(_, value)| !value.is_nan());
            present.for_each(|(row, value)| column.add(value, file, row as u32));
            (place, column)
        });
        scanned.into_iter().for_each(|(place, column)| columns[place] = column);
    }
    seen.keys.into_iter().zip(columns).collect()
}

/// The columns that hold a value, in the order seen. Sparse rows may have millions that do not.
#[derive(Default)]
struct Seen {
    keys: Vec<ColumnKey>,
    places: HashMap<ColumnKey, u32>,
}

impl Seen {
    /// Gives the place of each of a file's columns.
    fn places_in(&mut self, raw: &Raw) -> impl FnMut(usize) -> usize {
        let numeric = Numeric(raw);
        let mut places = vec![None; numeric.columns()];
        move |column| *places[column].get_or_insert_with(|| self.place(&numeric, column)) as usize
    }

    #[cold]
    fn place(&mut self, numeric: &Numeric, column: usize) -> u32 {
        *self.places.entry(numeric.key(column)).or_insert_with_key(|key| {
            self.keys.push(key.clone());
            self.keys.len() as u32 - 1
        })
    }
}
