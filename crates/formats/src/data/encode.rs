//! Applies a schema to raw rows, writing each straight to its place in a table.

use std::collections::BTreeSet;

use meshgrad_base::names::some_of;
use meshgrad_base::thread;
use meshgrad_learning::rows::{DenseRows, Rows, SparseRows, Table, all_finite, padded_width};
use meshgrad_learning::schema::{Column, Layout, Schema};

use super::binding::{Bound, bind, find_sources};
use super::limits::check_size;
use super::raw::{Cells, Features, Matrix, Raw, Remarks};
use crate::{Error, Result};

/// A large table is encoded, and its memory given back, in this many pieces.
const PIECES: usize = 32;
/// Rows are encoded in blocks of about this many features, which stay in the cache while each column
/// is written to them.
const BLOCK_FEATURES: usize = 1 << 15;

/// A table being filled with prepared rows.
pub(super) struct Encoder<'a> {
    schema: &'a Schema,
    table: Table,
    /// The scaling, spelled out for each feature so that the loop over a dense row vectorizes.
    center: Vec<f64>,
    factor: Vec<f64>,
}

impl<'a> Encoder<'a> {
    /// Makes room for exactly `rows` rows.
    pub fn new(schema: &'a Schema, rows: usize, sparse: bool) -> Result<Self> {
        let features = schema.features;
        let table = if sparse {
            Table::new(Rows::Sparse(SparseRows::empty(features)), Vec::new())
        } else {
            check_size(
                rows,
                padded_width(features),
                "use `data.storage = \"sparse\"`, `data.resize` or fewer rows",
            )?;
            Table::new(Rows::Dense(DenseRows::unwritten(rows, features)), Vec::with_capacity(rows))
        };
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
                let sources = find_sources(wanted, columns, rows, remarks)?;
                let bound = bind(wanted, columns, &sources);
                if let Rows::Dense(_) = self.table.rows {
                    self.write_dense(wanted, &bound, rows, first);
                } else {
                    self.append_rows(rows, |row, cells| {
                        let mut feature = 0;
                        for (column, bound) in wanted.iter().zip(&bound) {
                            bound.push(row, feature, cells);
                            feature += column.width();
                        }
                    });
                }
            }
            (Features::Table { .. }, _) => {
                unreachable!("a table is read as a matrix for a model without columns")
            }
        }
        self.append_targets(raw, rows, targets);
        self.check_from(first)
    }

    fn append_targets(&mut self, raw: &Raw, rows: &[u32], targets: &[Option<f32>]) {
        self.table.targets.extend(rows.iter().map(|&row| targets[row as usize].unwrap_or(0.0)));
        self.table.weights.extend(rows.iter().filter_map(|&row| raw.weights.get(row as usize)));
        self.table.offsets.extend(rows.iter().filter_map(|&row| raw.offsets.get(row as usize)));
    }

    /// Like `append`, but gives back a table's memory while its rows are written, so that a large one
    /// is never held twice.
    pub fn consume(
        &mut self,
        mut raw: Raw,
        rows: Vec<u32>,
        targets: Vec<Option<f32>>,
        remarks: &mut Remarks,
    ) -> Result<()> {
        let (Features::Table { .. }, Layout::Table { columns: wanted, .. }, Rows::Dense(_)) =
            (&raw.features, &self.schema.layout, &self.table.rows)
        else {
            return self.append(&raw, &rows, &targets, remarks);
        };
        let first = self.table.len();
        self.append_targets(&raw, &rows, &targets);
        let Features::Table { columns, .. } = &mut raw.features else {
            unreachable!("it is a table")
        };
        drop((targets, raw.targets, raw.sites));
        let sources = find_sources(wanted, columns, &rows, remarks)?;
        // With the columns grouped by piece, memory is taken up no faster than it is given back.
        let length = rows.len().div_ceil(PIECES).max(1);
        let (places, cells) = (group(&rows, length, raw.rows), raw.rows * columns.len());
        thread::map(&mut *columns, cells, |(_, values)| values.permute(&places));
        for (index, piece) in rows.chunks(length).enumerate().rev() {
            let start = index * length;
            columns.iter_mut().for_each(|(_, values)| values.release(start + piece.len()));
            let piece = Vec::from_iter(piece.iter().map(|&row| places[row as usize]));
            self.write_dense(wanted, &bind(wanted, columns, &sources), &piece, first + start);
        }
        self.check_from(first)
    }

    /// Writes a table's `rows` to the places from `start` on.
    fn write_dense(&mut self, wanted: &[Column], bound: &[Bound], rows: &[u32], start: usize) {
        let Rows::Dense(dense) = &mut self.table.rows else { unreachable!("the rows are dense") };
        let scale =
            |feature: usize, value| scaled(value, self.center[feature], self.factor[feature]);
        let features = self.schema.features;
        let blank: Vec<_> = (0..features).map(|feature| scale(feature, 0.0)).collect();
        // Reading in the file's order is far kinder to the cache, as a table is held by columns.
        let mut places: Vec<_> =
            rows.iter().map(|&row| row as usize).zip(dense.rows_mut(start)).collect();
        places.sort_unstable_by_key(|place| place.0);
        let blocks =
            places.chunks_mut((BLOCK_FEATURES / features).max(meshgrad_learning::rows::LANES));
        thread::map(blocks, rows.len() * features, |block| {
            block.iter_mut().for_each(|(_, out)| out.copy_from_slice(&blank));
            let (mut first, mut cells) = (0, Vec::new());
            for (column, bound) in wanted.iter().zip(bound) {
                if let Bound::Number { numbers: Some(numbers), fill } = bound {
                    let (center, factor, fill) = (self.center[first], self.factor[first], *fill);
                    for (row, out) in &mut *block {
                        let value = Some(numbers.get(*row)).filter(|value| !value.is_nan());
                        out[first] = scaled(value.unwrap_or(fill), center, factor);
                    }
                } else {
                    for (row, out) in &mut *block {
                        bound.push(*row, first, &mut cells);
                        cells
                            .drain(..)
                            .for_each(|(feature, value)| out[feature] = scale(feature, value));
                    }
                }
                first += column.width();
            }
        });
    }

    /// Refuses the rows from `first` on if they are not finite.
    fn check_from(&self, first: usize) -> Result<()> {
        let width = padded_width(self.schema.features);
        let values = match &self.table.rows {
            Rows::Dense(dense) => &dense.flat()[first * width..self.table.len() * width],
            Rows::Sparse(sparse) => &sparse.values[sparse.starts[first]..],
        };
        if thread::map(values.chunks(BLOCK_FEATURES), values.len(), all_finite).contains(&false) {
            return Err(Error::input(
                "a value is too large for a 32-bit float once scaled; check the columns' units",
            ));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Table {
        if let Rows::Dense(dense) = &mut self.table.rows {
            dense.set_bias();
        }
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
            let cells = matrix.row(row as usize).iter().zip(&self.center).zip(&self.factor);
            for (out, ((&value, &center), &factor)) in dense.row_mut(place).iter_mut().zip(cells) {
                *out = scaled(value.into(), center, factor);
            }
        }
        Ok(())
    }

    fn append_sparse(&mut self, sparse: &SparseRows, rows: &[u32], remarks: &mut Remarks) {
        let first_index = match self.schema.layout {
            Layout::Indexed { first_index } => first_index as usize,
            _ if sparse.columns.contains(&0) => 0,
            _ => {
                let features = self.schema.features;
                if !sparse.columns.contains(&(features as u32)) {
                    remarks.warn(format!(
                        "its indices are taken to start at 1, though it has neither 0 nor {features}; \
                         if they start at 0, add `0:0` to a row"
                    ));
                }
                1
            }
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
        let scale =
            |feature: usize, value| scaled(value, self.center[feature], self.factor[feature]);
        let places = rows.iter().zip(self.table.len()..);
        let mut blank = Vec::new();
        if let Rows::Dense(_) = self.table.rows {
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

#[inline]
fn scaled(value: f64, center: f64, factor: f64) -> f32 {
    ((value - center) * factor) as f32
}

/// A place for each of `all` rows, such that each `length` of `rows` are together, and the others last.
/// Within a group they keep their order, so moving them misses the cache far less than a shuffle.
fn group(rows: &[u32], length: usize, all: usize) -> Vec<u32> {
    let mut next =
        Vec::from_iter((0..rows.len() as u32).step_by(length).chain([rows.len() as u32]));
    let mut groups = vec![next.len() as u8 - 1; all];
    for (piece, group) in rows.chunks(length).zip(0..) {
        piece.iter().for_each(|&row| groups[row as usize] = group);
    }
    let place = |group: u8| {
        next[usize::from(group)] += 1;
        next[usize::from(group)] - 1
    };
    groups.into_iter().map(place).collect()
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
