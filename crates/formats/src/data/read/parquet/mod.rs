//! Parquet files, read column by column.

mod checks;
mod folder;

use std::collections::HashMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use parquet::basic::{ConvertedType, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::DataType;
use parquet::file::metadata::ParquetMetaDataReader;
use parquet::schema::types::{ColumnDescriptor, Type};

use self::checks::{CheckedPages, check_footer};
pub(super) use self::folder::read_folder;
use super::arrow::declared_leaves;
use super::columnar::{self, BINARY, DAY, Leaf, Meaning, Pandas, SECOND, UNUSUAL, Value};
use super::{Content, Context};
use crate::data::limits::Allowance;
use crate::decoder::guarded;
use crate::{Error, Result};

/// Rows that are decoded at a time.
const BATCH_ROWS: usize = 1024;
/// The Julian day on which 1970 began; Spark's 96-bit timestamps count those days.
const JULIAN_EPOCH: i128 = 2_440_588;

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format_args!("the Parquet data cannot be read ({cause}); fetch or save it again"))
}

pub(super) fn read(bytes: Vec<u8>, context: &mut Context) -> Result<Content> {
    let mut leaves = Vec::new();
    let (_, pandas) = guarded(|| append(bytes.into(), &mut leaves, context))?;
    columnar::table(leaves, &pandas, context)
}

/// Adds a file's rows to those of any earlier files, and counts them.
fn append(bytes: Bytes, leaves: &mut Vec<Leaf>, context: &mut Context) -> Result<(usize, Pandas)> {
    let allowance = &mut context.allowance;
    check_footer(&bytes, allowance)?;
    let metadata = ParquetMetaDataReader::new().parse_and_finish(&bytes).map_err(damaged)?;
    let file = metadata.file_metadata();
    let stored = |key: &str| {
        file.key_value_metadata()?.iter().find(|pair| pair.key == key)?.value.as_deref()
    };
    let pandas = Pandas::parse(stored("pandas"));
    // Parquet itself has no time zones and no durations.
    let declared = match stored("ARROW:schema").filter(|_| context.request.declared_times()) {
        Some(text) => {
            declared_leaves(&BASE64_STANDARD.decode(text).map_err(damaged)?, allowance.clone())?
        }
        None => Vec::new(),
    };
    let declared: HashMap<_, _> = declared.iter().map(|leaf| (&leaf.name, leaf)).collect();
    let mut paths = Vec::new();
    for field in file.schema().get_fields() {
        name_leaves(field, field.name(), false, &mut paths);
    }
    let size = |count: i64| usize::try_from(count).map_err(|_| damaged("a size is negative"));
    let mut total = 0;
    for group in metadata.row_groups() {
        allowance.take_cells(size(group.num_rows())?, paths.len().max(1))?;
        total += size(group.num_rows())?;
    }

    let columns = file.schema_descr().columns();
    let (categories, mut own) = (pandas.categories(), Vec::new());
    for ((name, in_map), column) in paths.iter().zip(columns) {
        let kind = column.converted_type();
        let categorical = categories.contains(&**name) || kind == ConvertedType::ENUM;
        let mut leaf =
            Leaf::new(name.clone(), meaning(column), categorical, column.max_rep_level() > 0);
        leaf.unusable = match column.logical_type_ref() {
            _ if *in_map || kind == ConvertedType::INTERVAL => Some(UNUSUAL),
            Some(LogicalType::Uuid | LogicalType::Bson) => Some(BINARY),
            _ => None,
        };
        if let Some(declared) = declared.get(name) {
            leaf.zone = declared.zone.clone();
            leaf.unusable = leaf.unusable.or(declared.unusable);
            if let Meaning::Duration(_) = declared.meaning {
                leaf.meaning = declared.meaning;
            }
        }
        own.push(leaf);
    }
    for (place, index) in merge_columns(leaves, own)? {
        let (leaf, column) = (&mut leaves[place], &columns[index]);
        for group in metadata.row_groups().iter().filter(|group| group.num_rows() > 0) {
            if leaf.unusable.is_none() {
                let (chunk, rows) = (group.column(index), size(group.num_rows())?);
                // The decoder holds a value, its levels and its page all at once.
                let mut decoding = allowance.clone();
                decoding.take_cells(size(chunk.num_values())?, 2)?;
                decoding.take(size(chunk.uncompressed_size())?)?;
                let pages = CheckedPages::new(bytes.clone(), chunk, rows).map_err(damaged)?;
                let reader = get_column_reader(Arc::clone(column), Box::new(pages));
                Chunk { column, rows, leaf, allowance }.read(reader)?;
            }
        }
    }
    Ok((total, pandas))
}

/// Gives the `leaves` of earlier files the meanings that one more file's `own` have, by name. For each
/// column to read, it returns its place among the leaves and in the file.
fn merge_columns(leaves: &mut Vec<Leaf>, own: Vec<Leaf>) -> Result<Vec<(usize, usize)>> {
    if leaves.is_empty() {
        *leaves = own;
        return Ok((0..leaves.len()).map(|place| (place, place)).collect());
    }
    // Only some of a folder's files may have stored their row numbers.
    let by_name = |leaves: &[Leaf]| {
        let mut places =
            Vec::from_iter((0..leaves.len()).filter(|&at| !leaves[at].is_row_number()));
        places.sort_by_key(|&at| &leaves[at].name);
        places
    };
    let (places, indices) = (by_name(leaves), by_name(&own));
    if !places.iter().map(|&at| &leaves[at].name).eq(indices.iter().map(|&at| &own[at].name)) {
        return Err(Error::input(
            "its columns are not those of the files before it; name one file",
        ));
    }
    for (&place, &index) in places.iter().zip(&indices) {
        leaves[place].meaning = own[index].meaning;
        leaves[place].zone = own[index].zone.clone();
    }
    Ok(places.into_iter().zip(indices).collect())
}

/// Lists each leaf's name, and whether it lies in a map. The groups that only spell out a list add
/// nothing to the name.
fn name_leaves(field: &Type, name: &str, in_map: bool, leaves: &mut Vec<(String, bool)>) {
    if field.is_primitive() {
        return leaves.push((name.to_owned(), in_map));
    }
    let (info, children) = (field.get_basic_info(), field.get_fields());
    let in_map = in_map
        || matches!(info.converted_type(), ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE);
    let repeated = info.has_repetition() && info.repetition() == Repetition::REPEATED;
    let wraps = children.len() == 1 && (repeated || info.converted_type() == ConvertedType::LIST);
    for child in children {
        let name =
            if wraps || in_map { name.to_owned() } else { format!("{name}.{}", child.name()) };
        name_leaves(child, &name, in_map, leaves);
    }
}

fn meaning(column: &ColumnDescriptor) -> Meaning {
    let nanoseconds = |unit: &TimeUnit| match unit {
        TimeUnit::MILLIS => SECOND / 1000,
        TimeUnit::MICROS => 1000,
        TimeUnit::NANOS => 1,
    };
    match (column.logical_type_ref(), column.converted_type()) {
        _ if column.physical_type() == Physical::INT96 => Meaning::Moment(1),
        (Some(LogicalType::Timestamp(time)), _) => Meaning::Moment(nanoseconds(&time.unit)),
        (Some(LogicalType::Time(time)), _) => Meaning::TimeOfDay(nanoseconds(&time.unit)),
        (_, ConvertedType::DECIMAL) => Meaning::Decimal(column.type_scale()),
        (_, ConvertedType::DATE) => Meaning::Moment(DAY),
        (_, ConvertedType::TIMESTAMP_MILLIS) => Meaning::Moment(nanoseconds(&TimeUnit::MILLIS)),
        (_, ConvertedType::TIMESTAMP_MICROS) => Meaning::Moment(nanoseconds(&TimeUnit::MICROS)),
        (_, ConvertedType::TIME_MILLIS) => Meaning::TimeOfDay(nanoseconds(&TimeUnit::MILLIS)),
        (_, ConvertedType::TIME_MICROS) => Meaning::TimeOfDay(nanoseconds(&TimeUnit::MICROS)),
        _ => Meaning::Count,
    }
}

/// One column of one group of rows.
struct Chunk<'a> {
    column: &'a ColumnDescriptor,
    rows: usize,
    leaf: &'a mut Leaf,
    allowance: &'a mut Allowance,
}

impl Chunk<'_> {
    fn read(self, reader: ColumnReader) -> Result<()> {
        let kind = self.column.converted_type();
        let unsigned = matches!(kind, ConvertedType::UINT_32 | ConvertedType::UINT_64);
        let half = self.column.logical_type_ref() == Some(&LogicalType::Float16);
        let decimal = kind == ConvertedType::DECIMAL;
        match reader {
            ColumnReader::BoolColumnReader(reader) => self.add(reader, |&value| Value::Bool(value)),
            ColumnReader::Int32ColumnReader(reader) => self.add(reader, |&value| {
                Value::Whole(if unsigned { value.cast_unsigned().into() } else { value.into() })
            }),
            ColumnReader::Int64ColumnReader(reader) => self.add(reader, |&value| {
                Value::Whole(if unsigned { value.cast_unsigned().into() } else { value.into() })
            }),
            ColumnReader::Int96ColumnReader(reader) => self.add(reader, |value| {
                let [low, high, day] = [0, 1, 2].map(|word| i128::from(value.data()[word]));
                Value::Whole((day - JULIAN_EPOCH) * DAY + (high << 32 | low))
            }),
            ColumnReader::FloatColumnReader(reader) => {
                self.add(reader, |&value| Value::Float(value.into()))
            }
            ColumnReader::DoubleColumnReader(reader) => {
                self.add(reader, |&value| Value::Float(value))
            }
            ColumnReader::ByteArrayColumnReader(reader) => {
                self.add(reader, |value| of_bytes(value.data(), decimal, half))
            }
            ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                self.add(reader, |value| of_bytes(value.data(), decimal, half))
            }
        }
    }

    /// A value's definition level says how much of its path is not null, and a repetition level of
    /// 0 starts a row.
    fn add<T: DataType>(
        self,
        mut reader: ColumnReaderImpl<T>,
        convert: impl for<'v> Fn(&'v T::T) -> Value<'v>,
    ) -> Result<()> {
        let (defined, listed) =
            (self.column.max_def_level(), self.column.repeated_ancestor_def_level());
        let mut left = self.rows;
        while left > 0 && self.leaf.unusable.is_none() {
            let (mut definitions, mut repetitions, mut stored) =
                (Vec::new(), Vec::new(), Vec::new());
            let batch = left.min(BATCH_ROWS);
            let read = reader.read_records(
                batch,
                Some(&mut definitions),
                Some(&mut repetitions),
                &mut stored,
            );
            let (rows, _, levels) = read.map_err(damaged)?;
            if rows == 0 {
                return Err(damaged("a column ends before the last row"));
            }
            left -= rows;
            let (mut stored, mut row) = (stored.iter().map(&convert), Vec::new());
            for at in 0..levels {
                match definitions.get(at).copied().unwrap_or(defined) {
                    level if level == defined => {
                        row.push(stored.next().ok_or_else(|| damaged("values are missing"))?)
                    }
                    level if level >= listed => row.push(Value::Null),
                    _ => {}
                }
                if repetitions.get(at + 1).is_none_or(|&level| level == 0) {
                    self.leaf.add_row(&row, self.allowance)?;
                    row.clear();
                }
            }
        }
        Ok(())
    }
}

fn of_bytes(bytes: &[u8], decimal: bool, half: bool) -> Value<'_> {
    match bytes {
        _ if decimal => whole(bytes).map_or(Value::Float(f64::INFINITY), Value::Whole),
        &[low, high] if half => Value::Float(half::f16::from_le_bytes([low, high]).into()),
        _ => Value::Bytes(bytes),
    }
}

/// A whole number in two's complement, from its highest byte on, unless it needs over 128 bits.
fn whole(bytes: &[u8]) -> Option<i128> {
    let sign = -i128::from(bytes.first().is_some_and(|&first| first >= 0x80));
    bytes.iter().try_fold(sign, |value, &byte| Some(value.checked_mul(256)? | i128::from(byte)))
}
