//! Arrow's file format, which Feather is too, and its stream format.
//!
//! A crate parses the messages. The buffers that they point to are read here, which spares
//! compiling all of Arrow's arrays and lets each size be checked first.

mod batch;
mod schema;

use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use polars_arrow_format::ipc::planus::{self, ReadAsRoot};
use polars_arrow_format::ipc::{Endianness, FooterRef, MessageHeaderRef, MessageRef, SchemaRef};

use self::batch::{Batch, Dictionaries, Gather};
use self::schema::{Field, Layout};
use super::columnar::{self, Leaf, Pandas, UNUSUAL};
use super::{Content, Context};
use crate::data::limits::Allowance;
use crate::decoder::guarded;
use crate::{Error, Result};

const FILE_MARK: &[u8] = b"ARROW1";
/// Stands before each message's length.
const CONTINUATION: &[u8] = b"\xff\xff\xff\xff";

/// An error that `?` can also make from one of the message parser's.
struct Fault(Error);

type Decoded<T> = Result<T, Fault>;

/// A message's header and body.
type Message<'a> = (MessageHeaderRef<'a>, &'a [u8]);

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<planus::Error> for Fault {
    fn from(cause: planus::Error) -> Self {
        Self(damaged(cause.error_kind))
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format_args!("the Arrow data cannot be read ({cause}); fetch or save it again"))
}

fn required<T>(part: Option<T>) -> Decoded<T> {
    part.ok_or_else(|| damaged("it is cut short or damaged").into())
}

fn size(stated: impl TryInto<usize>) -> Decoded<usize> {
    stated.try_into().map_err(|_| damaged("a size is negative").into())
}

pub(super) fn read(bytes: Vec<u8>, context: &mut Context) -> Result<Content> {
    if bytes.starts_with(b"FEA1") {
        return Err(Error::input(
            "this is the first version of Feather; save it again as version 2",
        ));
    }
    let (allowance, zoned) = (&mut context.allowance, context.request.declared_times());
    let (leaves, pandas) =
        guarded(move || decode(&bytes, zoned, allowance).map_err(|fault| fault.0))?;
    columnar::table(leaves, &pandas, context)
}

/// The empty columns of a schema, such as the one that Arrow's writers put in a Parquet file.
pub(super) fn declared_leaves(schema: &[u8], mut allowance: Allowance) -> Result<Vec<Leaf>> {
    let mut read = || -> Decoded<Vec<Leaf>> {
        let fields = parse_fields(messages(schema)?.0, &mut allowance)?;
        let leaves = leaves_of(&fields, &mut allowance)?;
        Ok(leaves.into_iter().map(|(leaf, _)| leaf).collect())
    };
    read().map_err(|fault| fault.0)
}

fn parse_fields(schema: SchemaRef, allowance: &mut Allowance) -> Decoded<Vec<Field>> {
    schema.fields()?.into_iter().flatten().map(|field| Field::parse(field?, 0, allowance)).collect()
}

fn leaves_of(fields: &[Field], allowance: &mut Allowance) -> Result<Vec<(Leaf, Path)>> {
    let mut leaves = Vec::new();
    for (column, field) in fields.iter().enumerate() {
        find_leaves(field, field.name.clone(), vec![column], false, &mut leaves, allowance)?;
    }
    Ok(leaves)
}

/// Takes the message that `bytes` start with, unless the stream ends there.
fn message<'a>(bytes: &mut &'a [u8]) -> Decoded<Option<Message<'a>>> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let (&length, rest) =
        required(bytes.strip_prefix(CONTINUATION).unwrap_or(bytes).split_first_chunk())?;
    let (metadata, rest) = required(rest.split_at_checked(size(i32::from_le_bytes(length))?))?;
    if metadata.is_empty() {
        return Ok(None);
    }
    let message = MessageRef::read_as_root(metadata)?;
    let body;
    (body, *bytes) = required(rest.split_at_checked(size(message.body_length()?)?))?;
    Ok(Some((required(message.header()?)?, body)))
}

/// The schema, and the other messages with each dictionary before its use.
fn messages(mut bytes: &[u8]) -> Decoded<(SchemaRef<'_>, Vec<Message<'_>>)> {
    if !bytes.starts_with(FILE_MARK) {
        let Some((MessageHeaderRef::Schema(schema), _)) = message(&mut bytes)? else {
            return Err(damaged("it starts with no schema").into());
        };
        return Ok((
            schema,
            std::iter::from_fn(|| message(&mut bytes).transpose()).collect::<Decoded<_>>()?,
        ));
    }
    let (rest, &length) =
        required(bytes.strip_suffix(FILE_MARK).and_then(<[u8]>::split_last_chunk))?;
    let start = required(rest.len().checked_sub(size(i32::from_le_bytes(length))?))?;
    let footer = FooterRef::read_as_root(&rest[start..])?;
    let blocks = footer.dictionaries()?.into_iter().chain(footer.record_batches()?).flatten();
    let mut room = bytes.len();
    let messages = blocks.map(|block| {
        let mut rest = required(bytes.get(size(block.offset())?..))?;
        let before = rest.len();
        let found = required(message(&mut rest)?)?;
        // Blocks that overlap could make a small file any amount of work.
        room = required(room.checked_sub(before - rest.len()))?;
        Ok(found)
    });
    Ok((required(footer.schema()?)?, messages.collect::<Decoded<_>>()?))
}

/// The way to a leaf: its column, and then its place in each struct.
type Path = Vec<usize>;

fn find_leaves(
    field: &Field,
    name: String,
    path: Path,
    in_lists: bool,
    found: &mut Vec<(Leaf, Path)>,
    allowance: &mut Allowance,
) -> Result<()> {
    allowance.take(name.len())?;
    match field.layout {
        _ if field.dictionary.is_some() && !field.children.is_empty() => {
            let mut leaf = Leaf::new(name, field.meaning, true, in_lists);
            leaf.unusable = Some("its categories are intervals or lists; turn them into text");
            found.push((leaf, path));
            Ok(())
        }
        Layout::List { .. } | Layout::FixedList { .. } => {
            find_leaves(&field.children[0], name, path, true, found, allowance)
        }
        Layout::Struct => field.children.iter().enumerate().try_for_each(|(place, child)| {
            let path = [&path[..], &[place]].concat();
            find_leaves(child, format!("{name}.{}", child.name), path, in_lists, found, allowance)
        }),
        layout => {
            let categorical = field.dictionary.is_some() && !matches!(layout, Layout::Float { .. });
            let mut leaf = Leaf::new(name, field.meaning, categorical, in_lists);
            leaf.unusable = matches!(layout, Layout::Unusual { .. }).then_some(UNUSUAL);
            if let Some(zone) = &field.zone {
                match DateTimeParser::new().parse_time_zone(zone) {
                    Ok(zone) => leaf.zone = zone,
                    Err(_) => leaf.unusable = Some("its time zone is unknown; convert it to UTC"),
                }
            }
            found.push((leaf, path));
            Ok(())
        }
    }
}

/// Times that are not `zoned` are read in UTC.
fn decode(bytes: &[u8], zoned: bool, allowance: &mut Allowance) -> Decoded<(Vec<Leaf>, Pandas)> {
    let (schema, messages) = messages(bytes)?;
    if schema.endianness()? == Endianness::Big {
        return Err(
            Error::input("big-endian Arrow data is not supported; save it as Parquet").into()
        );
    }
    let mut pairs = schema.custom_metadata()?.into_iter().flatten().flatten();
    let pandas = pairs.find(|pair| pair.key().is_ok_and(|key| key == Some("pandas")));
    let pandas = Pandas::parse(pandas.and_then(|pair| pair.value().ok()?));
    let fields = parse_fields(schema, allowance)?;
    let mut leaves = leaves_of(&fields, allowance)?;
    if !zoned {
        leaves.iter_mut().for_each(|(leaf, _)| leaf.zone = TimeZone::UTC);
    }
    for (header, _) in &messages {
        if let MessageHeaderRef::RecordBatch(batch) = header {
            allowance.take_cells(size(batch.length()?)?, leaves.len())?;
        }
    }

    // What is unpacked or visited on the way is counted apart from the cells that stay.
    let (mut dictionaries, mut passing) = (Dictionaries::new(), allowance.clone());
    for (header, body) in messages {
        match header {
            MessageHeaderRef::DictionaryBatch(dictionary) => {
                let id = dictionary.id()?;
                let field = required(fields.iter().find_map(|field| field.with_dictionary(id)))?;
                if !field.children.is_empty() {
                    continue;
                }
                let mut batch = Batch::unpack(required(dictionary.data()?)?, body, &mut passing)?;
                let pieces = dictionaries.entry(id).or_default();
                if !dictionary.is_delta()? {
                    pieces.clear();
                }
                let start =
                    pieces.last().map_or(0, |(start, piece)| start.saturating_add(piece.len()));
                pieces.push((start, batch.array(field.layout, &[])?));
            }
            MessageHeaderRef::RecordBatch(header) => {
                let mut batch = Batch::unpack(header, body, &mut passing)?;
                let arrays =
                    fields.iter().map(|field| batch.column(field)).collect::<Decoded<Vec<_>>>()?;
                let mut gather =
                    Gather { dictionaries: &dictionaries, values: Vec::new(), allowance: passing };
                for (leaf, path) in &mut leaves {
                    for row in 0..size(header.length()?)? {
                        if leaf.unusable.is_some() {
                            break;
                        }
                        gather.values.clear();
                        gather.at(&arrays[path[0]], &path[1..], row)?;
                        leaf.add_row(&gather.values, allowance)?;
                    }
                }
                passing = gather.allowance;
            }
            _ => return Err(damaged("it holds a message that is no part of a table").into()),
        }
    }
    Ok((leaves.into_iter().map(|(leaf, _)| leaf).collect(), pandas))
}
