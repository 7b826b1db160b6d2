//! Recognizes a header whose names are numbers.

use super::judge::{Judge, TELLING_ROWS};
use crate::data::read::number::parse_either;
use crate::data::read::records::Record;

/// A run of column names such as 2019, 2020, 2021 starts in this range.
const YEARS: std::ops::Range<f64> = 1900.0..2100.0;

impl Judge<'_> {
    /// Whether the row's numbers count up by one as column names do: years, or the 0, 1, 2 that
    /// pandas writes.
    pub fn counts_columns(&self, index: usize) -> bool {
        let numbers =
            |row: &Record| row.filled().filter_map(|cell| cell.parse().ok()).collect::<Vec<f64>>();
        let counts = |values: &[f64]| {
            values.len() >= 2 && values.windows(2).all(|pair| pair[1] == pair[0] + 1.0)
        };
        let (values, Some(next)) =
            (numbers(&self.sample.rows[index]), self.sample.rows.get(index + 1).map(numbers))
        else {
            return false;
        };
        let unlike_data =
            values.len() >= 4 || next.iter().filter(|value| value.fract() != 0.0).count() >= 2;
        let whole = self.sample.rows[index].filled().all(|cell| !cell.contains('.'));
        whole
            && counts(&values)
            && !counts(&next)
            && (YEARS.contains(&values[0]) || (values[0] == 0.0 && unlike_data))
    }

    /// Whether the row's numbers are unlike the others in the ways of wavelengths, doses or ages that
    /// name columns. No one sign is enough.
    pub fn is_axis(&self, index: usize) -> bool {
        let rows = &self.sample.rows[index..];
        let number = |row: &Record, column: usize| parse_either(row.cells.get(column)?);
        let columns: Vec<_> = (0..self.sample.width)
            .filter(|&column| self.numeric[column] && number(&rows[0], column).is_some())
            .collect();
        if self.hints.first_rules || rows.len() <= TELLING_ROWS || columns.len() < 2 {
            return false;
        }
        let numbers = |row| columns.iter().filter_map(|&column| number(row, column)).collect();
        let numbers: Vec<Vec<f64>> =
            rows.iter().map(numbers).filter(|row: &Vec<_>| row.len() == columns.len()).collect();
        let (first, later) = (&numbers[0], &numbers[1..]);
        let only_first = |test: &dyn Fn(&[f64]) -> bool| {
            test(first) && later.iter().filter(|row| test(row)).count() * 2 < later.len()
        };
        let ordered =
            |row: &[f64]| row.is_sorted_by(|a, b| a < b) || row.is_sorted_by(|a, b| a > b);
        let even = |row: &[f64]| {
            let step = row[1] - row[0];
            row.len() > 2
                && step != 0.0
                && row.windows(2).all(|pair| ((pair[1] - pair[0]) / step - 1.0).abs() < 0.01)
        };
        let is_outside = |column: usize| {
            let (low, high) = later.iter().fold((f64::MAX, f64::MIN), |(low, high), row| {
                (low.min(row[column]), high.max(row[column]))
            });
            !(low - (high - low)..=high + (high - low)).contains(&first[column])
        };
        let whole = |row: &[f64]| row.iter().all(|value| value.fract() == 0.0);
        let outside =
            (0..columns.len()).filter(|&column| is_outside(column)).count() * 2 > columns.len();
        let long = columns.len() > 4;
        let signs = [
            outside,
            self.lone_text(index).is_some(),
            only_first(&even) && (long || only_first(&whole)),
            long && only_first(&ordered),
        ];
        !later.is_empty() && ordered(first) && signs.iter().filter(|&&sign| sign).count() >= 2
    }
}
