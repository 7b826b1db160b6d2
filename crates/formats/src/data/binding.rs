//! Finds the columns of a model in a table, and turns their cells into features.

use std::collections::{BTreeSet, HashMap};

use meshgrad_base::names::{loose_name, some_of};
use meshgrad_learning::schema::time::TimeFeatures;
use meshgrad_learning::schema::{Column, missing};

use super::numbers::Numbers;
use super::raw::{Remarks, Values};
use crate::{Error, Result};

/// A table's column, bound to the features that it fills.
pub(super) enum Bound<'a> {
    /// Without `numbers`, every cell is missing.
    Number {
        numbers: Option<&'a Numbers>,
        fill: f64,
    },
    /// `levels` has the level of each code, unless the model never saw it.
    Text {
        codes: &'a [Option<u32>],
        levels: &'a [Option<u32>],
        fill: u32,
    },
    Time {
        seconds: Option<&'a [f64]>,
        features: &'a TimeFeatures,
    },
}

/// Where one of a model's columns is among a file's, and the level of each of its names.
pub(super) struct Source {
    column: usize,
    levels: Vec<Option<u32>>,
}

impl Bound<'_> {
    /// Appends the features of one cell that need not be zero, numbered from `first`.
    pub fn push(&self, row: usize, first: usize, cells: &mut Vec<(usize, f64)>) {
        match *self {
            Self::Number { numbers, fill } => {
                let value = numbers.map(|numbers| numbers.get(row)).filter(|value| !value.is_nan());
                cells.push((first, value.unwrap_or(fill)));
            }
            Self::Text { codes, levels, fill } => {
                let level = codes
                    .get(row)
                    .copied()
                    .flatten()
                    .map_or(Some(fill), |code| levels[code as usize]);
                cells.extend(level.map(|level| (first + level as usize, 1.0)));
            }
            Self::Time { seconds, features } => {
                features.encode(seconds.map_or(f64::NAN, |seconds| seconds[row]), first, cells);
            }
        }
    }
}

/// Warns of the values in `rows` that the model has no feature for.
pub(super) fn find_sources(
    wanted: &[Column],
    columns: &[(String, Values)],
    rows: &[u32],
    remarks: &mut Remarks,
) -> Result<Vec<Source>> {
    let by_name: HashMap<_, usize> =
        columns.iter().map(|(name, _)| loose_name(name)).zip(0..).collect();
    let find = |model: &Column| {
        let &column = by_name
            .get(&loose_name(model.name()))
            .ok_or_else(|| Error::input(format_args!("column `{}` is missing", model.name())))?;
        let (Column::Text { name, levels, fill }, Values::Names { coded, doubtful }) =
            (model, &columns[column].1)
        else {
            return Ok(Source { column, levels: Vec::new() });
        };
        let mut positions = coded.positions_in(levels);
        for (name, position) in coded.names.iter().zip(&mut positions) {
            if *doubtful && missing::may_be_code(name) && !levels.contains(name) {
                *position = Some(*fill as u32);
            }
        }
        let codes =
            rows.iter().filter_map(|&row| coded.codes[row as usize]).map(|code| code as usize);
        let unknown: BTreeSet<_> = codes.filter(|&code| positions[code].is_none()).collect();
        if !unknown.is_empty() {
            let unknown = some_of(unknown.iter().map(|&code| &coded.names[code]));
            remarks.warn(format!(
                "column `{name}` has values without a feature, which are all zeros: {unknown}"
            ));
        }
        Ok(Source { column, levels: positions })
    };
    wanted.iter().map(find).collect()
}

/// A file's column is of another kind than the model's only if it has no value at all.
pub(super) fn bind<'a>(
    wanted: &'a [Column],
    columns: &'a [(String, Values)],
    sources: &'a [Source],
) -> Vec<Bound<'a>> {
    let bind_one =
        |(model, source): (&'a Column, &'a Source)| match (model, &columns[source.column].1) {
            (&Column::Number { fill, .. }, values) => {
                Bound::Number { numbers: values.numbers(), fill }
            }
            (&Column::Text { fill, .. }, values) => {
                let codes =
                    if let Values::Names { coded, .. } = values { &coded.codes[..] } else { &[] };
                Bound::Text { codes, levels: &source.levels, fill: fill as u32 }
            }
            (Column::Time { features, .. }, Values::Times(times)) => {
                Bound::Time { seconds: Some(times.seconds(features.order)), features }
            }
            (Column::Time { features, .. }, _) => Bound::Time { seconds: None, features },
        };
    wanted.iter().zip(sources).map(bind_one).collect()
}
