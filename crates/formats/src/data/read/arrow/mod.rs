//! Arrow's file format, which Feather is too, and its stream format.

mod messages;
mod values;

use std::collections::HashMap;
use std::sync::Arc;

use arrow_ipc::reader::{read_dictionary, read_record_batch};
use arrow_schema::{DataType, Schema, TimeUnit};
use bytes::Bytes;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;

use self::values::Gather;
use super::columnar::{self, DAY, Leaf, Meaning, Pandas, SECOND, UNUSUAL};
use super::{Content, Context};
use crate::data::limits::{Allowance, MAX_NESTING};
use crate::decoder::guarded;
use crate::{Error, Result};

/// The way to a leaf: its column, and then its place in each struct.
type Path = Vec<usize>;

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format_args!("the Arrow data cannot be read ({cause}); fetch or save it again"))
}

pub(super) fn read(bytes: Vec<u8>, context: &mut Context) -> Result<Content> {
    if bytes.starts_with(b"FEA1") {
        return Err(Error::input(
            "this is the first version of Feather; save it again as version 2",
        ));
    }
    let (allowance, zoned) = (&mut context.allowance, context.request.declared_times());
    let (leaves, pandas) = guarded(move || decode(&bytes.into(), zoned, allowance))?;
    columnar::table(leaves, &pandas, context)
}

/// The empty columns of a schema, such as the one that Arrow's writers put in a Parquet file.
pub(super) fn declared_leaves(schema: &[u8], mut allowance: Allowance) -> Result<Vec<Leaf>> {
    let leaves = leaves_of(&messages::list(schema)?.0, &mut allowance)?;
    Ok(leaves.into_iter().map(|(leaf, _)| leaf).collect())
}

/// Times that are not `zoned` are read in UTC.
fn decode(bytes: &Bytes, zoned: bool, allowance: &mut Allowance) -> Result<(Vec<Leaf>, Pandas)> {
    let (schema, messages) = messages::list(bytes)?;
    let pandas = Pandas::parse(schema.metadata().get("pandas").map(String::as_str));
    let mut leaves = leaves_of(&schema, allowance)?;
    if !zoned {
        leaves.iter_mut().for_each(|(leaf, _)| leaf.zone = TimeZone::UTC);
    }
    for batch in messages.iter().filter_map(|(message, _)| message.header_as_record_batch()) {
        allowance.take_cells(messages::size(batch.length())?, leaves.len())?;
    }

    // What is unpacked or visited on the way is counted apart from the cells that stay.
    let mut passing = allowance.clone();
    let (schema, mut dictionaries) = (Arc::new(schema), HashMap::new());
    for (message, body) in messages {
        messages::take_unpacked(message, body, &mut passing)?;
        let (body, version) = (bytes.slice_ref(body).into(), message.version());
        if let Some(dictionary) = message.header_as_dictionary_batch() {
            read_dictionary(&body, dictionary, &schema, &mut dictionaries, &version)
                .map_err(damaged)?;
            continue;
        }
        let header = message.header_as_record_batch();
        let header =
            header.ok_or_else(|| damaged("it holds a message that is no part of a table"))?;
        let batch = read_record_batch(&body, header, schema.clone(), &dictionaries, None, &version)
            .map_err(damaged)?;
        let mut gather = Gather { values: Vec::new(), allowance: passing };
        for (leaf, path) in &mut leaves {
            for row in 0..batch.num_rows() {
                if leaf.unusable.is_some() {
                    break;
                }
                gather.values.clear();
                gather.at(batch.column(path[0]), &path[1..], row)?;
                leaf.add_row(&gather.values, allowance)?;
            }
        }
        passing = gather.allowance;
    }
    Ok((leaves.into_iter().map(|(leaf, _)| leaf).collect(), pandas))
}

/// A column, or a part of one.
#[derive(Clone)]
struct Place {
    name: String,
    path: Path,
    depth: usize,
    in_lists: bool,
}

fn leaves_of(schema: &Schema, allowance: &mut Allowance) -> Result<Vec<(Leaf, Path)>> {
    let mut leaves = Vec::new();
    for (column, field) in schema.fields().iter().enumerate() {
        let place =
            Place { name: field.name().clone(), path: vec![column], depth: 0, in_lists: false };
        find_leaves(field.data_type(), place, &mut leaves, allowance)?;
    }
    Ok(leaves)
}

fn find_leaves(
    kind: &DataType,
    mut place: Place,
    found: &mut Vec<(Leaf, Path)>,
    allowance: &mut Allowance,
) -> Result<()> {
    place.depth += 1;
    if place.depth > MAX_NESTING {
        let cause = format_args!("the columns nest deeper than the limit of {MAX_NESTING}");
        return Err(Error::input(cause));
    }
    allowance.take_columns(1)?;
    allowance.take(place.name.len())?;
    match kind {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            find_leaves(item.data_type(), Place { in_lists: true, ..place }, found, allowance)?;
        }
        DataType::Struct(children) => {
            for (at, child) in children.iter().enumerate() {
                let mut inner =
                    Place { name: format!("{}.{}", place.name, child.name()), ..place.clone() };
                inner.path.push(at);
                find_leaves(child.data_type(), inner, found, allowance)?;
            }
        }
        _ => found.push((leaf(kind, place.name, place.in_lists), place.path)),
    }
    Ok(())
}

fn leaf(kind: &DataType, name: String, in_lists: bool) -> Leaf {
    let (kind, is_coded) = match kind {
        DataType::Dictionary(_, values) => (&**values, true),
        _ => (kind, false),
    };
    let mut leaf = Leaf::new(name, meaning(kind), is_coded && !kind.is_floating(), in_lists);
    match kind {
        _ if is_coded && kind.is_nested() => {
            leaf.unusable = Some("its categories are intervals or lists; turn them into text");
        }
        DataType::Interval(_) | DataType::RunEndEncoded(..) => leaf.unusable = Some(UNUSUAL),
        _ if kind.is_nested() => leaf.unusable = Some(UNUSUAL),
        DataType::Timestamp(_, Some(zone)) if !zone.is_empty() => {
            match DateTimeParser::new().parse_time_zone(&**zone) {
                Ok(zone) => leaf.zone = zone,
                Err(_) => leaf.unusable = Some("its time zone is unknown; convert it to UTC"),
            }
        }
        _ => {}
    }
    leaf
}

fn meaning(kind: &DataType) -> Meaning {
    let nanoseconds = |unit| match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => SECOND / 1000,
        TimeUnit::Microsecond => 1000,
        TimeUnit::Nanosecond => 1,
    };
    match *kind {
        DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale)
        | DataType::Decimal256(_, scale) => Meaning::Decimal(scale.into()),
        DataType::Date32 => Meaning::Moment(DAY),
        DataType::Date64 => Meaning::Moment(nanoseconds(TimeUnit::Millisecond)),
        DataType::Time32(unit) | DataType::Time64(unit) => Meaning::TimeOfDay(nanoseconds(unit)),
        DataType::Timestamp(unit, _) => Meaning::Moment(nanoseconds(unit)),
        DataType::Duration(unit) => Meaning::Duration(nanoseconds(unit)),
        _ => Meaning::Count,
    }
}
