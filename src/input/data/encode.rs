//! Applies a schema to raw rows, writing each straight to its place in a table.

use std::collections::{BTreeSet, HashMap};

use super::limits::check_size;
use super::names::loose_name;
use super::raw::{Cells, Features, Matrix, Raw, Remarks};
use super::schema::{Column, Layout};
use super::{Rows, Schema, SparseRows, Table, padded_width, some_of};
use crate::{Error, Result};

/// A table being filled with prepared rows.
pub(super) struct Encoder<'a> {
    schema: &'a Schema,
    table: Table,
    /// The scaling, spelled out for each feature so that the loop over a dense row vectorizes.
    center: Vec<f64>,
    factor: Vec<f64>,
}

/// A table's column, bound to the features that it fills.
enum Bound<'a> {
    Number {
        values: &'a [f64],
        fill: f64,
    },
    /// Each row's level, unless the model never saw it.
    Text {
        levels: Vec<Option<u32>>,
    },
}

impl<'a> Encoder<'a> {
    /// Makes room for exactly `rows` rows.
    pub fn new(schema: &'a Schema, rows: usize, sparse: bool) -> Result<Self> {
        let features = schema.features;
        let mut table = if sparse {
            Table { rows: Rows::Sparse(SparseRows::empty(features)), targets: Vec::new() }
        } else {
            check_size(
                rows,
                padded_width(features),
                "use `data.storage = \"sparse\"`, `data.resize` or fewer rows",
            )?;
            Table::zeros(rows, features)
        };
        table.targets.clear();
        let center = (0..features).map(|feature| schema.scaling.center(feature)).collect();
        let factor = (0..features).map(|feature| schema.scaling.factor(feature)).collect();
        Ok(Self { schema, table, center, factor })
    }

    /// Appends the given rows of a file. `targets` has an entry for each row of the file.
    pub fn append(
        &mut self,
        raw: &Raw,
        rows: &[u32],
        targets: &[Option<f32>],
        remarks: &mut Remarks,
    ) -> Result<()> {
        let first = self.table.len();
        match (&raw.features, &self.schema.layout) {
            (Features::Bytes(matrix), _) => self.append_matrix(matrix, rows)?,
            (Features::Floats(matrix), _) => self.append_matrix(matrix, rows)?,
            (Features::Sparse(sparse), _) => self.append_sparse(sparse, rows, remarks),
            (Features::Table { columns, .. }, Layout::Table { columns: wanted, .. }) => {
                let bound = bind(wanted, columns, rows, remarks)?;
                self.append_rows(rows, |row, cells| {
                    let mut feature = 0;
                    for (column, bound) in wanted.iter().zip(&bound) {
                        cells.extend(match bound {
                            Bound::Number { values, fill } if values[row].is_nan() => {
                                Some((feature, *fill))
                            }
                            Bound::Number { values, .. } => Some((feature, values[row])),
                            Bound::Text { levels } => {
                                levels[row].map(|level| (feature + level as usize, 1.0))
                            }
                        });
                        feature += column.width();
                    }
                });
            }
            (Features::Table { .. }, _) => {
                unreachable!("a table is read as a matrix for a model without columns")
            }
        }
        self.table.targets.extend(rows.iter().map(|&row| targets[row as usize].unwrap_or(0.0)));
        let width = padded_width(self.schema.features);
        let values = match &self.table.rows {
            Rows::Dense(dense) => &dense.flat()[first * width..self.table.len() * width],
            Rows::Sparse(sparse) => &sparse.values[sparse.starts[first]..],
        };
        if !values.iter().fold(true, |finite, value| finite & value.is_finite()) {
            return Err(Error::input(
                "a value is too large for a 32-bit float once scaled; check the columns' units",
            ));
        }
        Ok(())
    }

    pub fn finish(self) -> Table {
        self.table
    }

    fn append_matrix<T: Copy + Into<f64>>(
        &mut self,
        matrix: &Matrix<T>,
        rows: &[u32],
    ) -> Result<()> {
        if matrix.width != self.schema.features {
            let (found, wanted) = (matrix.width, self.schema.features);
            return Err(Error::input(format_args!(
                "rows have {found} features, but the training rows have {wanted}"
            )));
        }
        let first = self.table.len();
        let Rows::Dense(dense) = &mut self.table.rows else {
            self.append_rows(rows, |row, cells| {
                cells.extend(matrix.row(row).iter().map(|&x| x.into()).enumerate())
            });
            return Ok(());
        };
        for (place, &row) in (first..).zip(rows) {
            let scaled = matrix.row(row as usize).iter().zip(&self.center).zip(&self.factor);
            for (out, ((&value, center), factor)) in dense.row_mut(place).iter_mut().zip(scaled) {
                *out = ((value.into() - center) * factor) as f32;
            }
        }
        Ok(())
    }

    fn append_sparse(&mut self, sparse: &SparseRows, rows: &[u32], remarks: &mut Remarks) {
        let first_index = match self.schema.layout {
            Layout::Indexed { first_index } => first_index as usize,
            _ => usize::from(!sparse.columns.contains(&0)),
        };
        let known = first_index..first_index + self.schema.features;
        let mut unknown = BTreeSet::new();
        self.append_rows(rows, |row, cells| {
            let (indices, values) = sparse.row(row);
            for (index, &value) in indices.iter().map(|&index| index as usize).zip(values) {
                if known.contains(&index) {
                    cells.push((index - first_index, value.into()));
                } else {
                    unknown.insert(index);
                }
            }
        });
        if !unknown.is_empty() {
            remarks.warn(format!(
                "the training data has indices {} to {}, so these are ignored: {}",
                known.start,
                known.end - 1,
                some_of(unknown)
            ));
        }
    }

    /// `cells_of` lists a row's features in ascending order; the others are zero before scaling.
    fn append_rows(
        &mut self,
        rows: &[u32],
        mut cells_of: impl FnMut(usize, &mut Vec<(usize, f64)>),
    ) {
        let scale = |feature: usize, value: f64| {
            ((value - self.center[feature]) * self.factor[feature]) as f32
        };
        let mut places: Vec<_> = rows.iter().zip(self.table.len()..).collect();
        let mut blank = Vec::new();
        if let Rows::Dense(_) = self.table.rows {
            // Reading in the file's order is far kinder to the cache when a table is held column by
            // column.
            places.sort_unstable();
            blank.extend((0..self.schema.features).map(|feature| scale(feature, 0.0)));
        }
        let mut cells = Vec::new();
        for (&row, place) in places {
            cells.clear();
            cells_of(row as usize, &mut cells);
            let scaled = cells.iter().map(|&(feature, value)| (feature, scale(feature, value)));
            match &mut self.table.rows {
                Rows::Dense(dense) => {
                    let out = dense.row_mut(place);
                    out.copy_from_slice(&blank);
                    scaled.for_each(|(feature, value)| out[feature] = value);
                }
                Rows::Sparse(sparse) => {
                    sparse.push(
                        scaled
                            .filter(|&(_, value)| value != 0.0)
                            .map(|(feature, value)| (feature as u32, value)),
                    );
                }
            }
        }
    }
}

fn bind<'a>(
    wanted: &[Column],
    columns: &'a [(String, Cells)],
    rows: &[u32],
    remarks: &mut Remarks,
) -> Result<Vec<Bound<'a>>> {
    let by_name: HashMap<_, _> =
        columns.iter().map(|(name, cells)| (loose_name(name), cells)).collect();
    let bind_one = |column: &Column| match (column, by_name.get(&loose_name(column.name()))) {
        (&Column::Number { fill, .. }, Some(Cells::Numbers(values))) => {
            Ok(Bound::Number { values, fill })
        }
        (Column::Text { name, levels, fill }, Some(cells)) => {
            let coded = cells.coded();
            let positions = coded.positions_in(levels);
            let codes =
                rows.iter().filter_map(|&row| coded.codes[row as usize]).map(|code| code as usize);
            let unknown: BTreeSet<_> = codes.filter(|&code| positions[code].is_none()).collect();
            if !unknown.is_empty() {
                let unknown = some_of(unknown.iter().map(|&code| &coded.names[code]));
                remarks.warn(format!(
                    "column `{name}` has values without a feature, which are all zeros: {unknown}"
                ));
            }
            let level = |code: &Option<u32>| {
                code.map_or(Some(*fill as u32), |code| positions[code as usize])
            };
            Ok(Bound::Text { levels: coded.codes.iter().map(level).collect() })
        }
        _ => Err(Error::input(format_args!(
            "column `{}` is missing, or holds text in place of numbers",
            column.name()
        ))),
    };
    wanted.iter().map(bind_one).collect()
}

/// Each row's class index or regression target, unless it is missing or of a class that the schema
/// lacks.
pub(super) fn targets(schema: &Schema, raw: &Raw) -> Vec<Option<f32>> {
    match &raw.targets {
        Some(cells) if !schema.classes.is_empty() => {
            let coded = cells.coded();
            let classes = coded.positions_in(&schema.classes);
            coded
                .codes
                .iter()
                .map(|&code| classes[code? as usize].map(|class| class as f32))
                .collect()
        }
        Some(Cells::Numbers(values)) => {
            values.iter().map(|&value| (!value.is_nan()).then_some(value as f32)).collect()
        }
        _ => vec![None; raw.rows],
    }
}

/// The labels, if any, of the rows that `targets` found no class for.
pub(super) fn unknown_labels(raw: &Raw, targets: &[Option<f32>]) -> Option<String> {
    let coded = raw.targets.as_ref()?.coded();
    let codes = coded
        .codes
        .iter()
        .zip(targets)
        .filter(|(_, target)| target.is_none())
        .filter_map(|(code, _)| *code);
    let names: BTreeSet<_> = codes.map(|code| &coded.names[code as usize]).collect();
    (!names.is_empty()).then(|| some_of(names))
}
