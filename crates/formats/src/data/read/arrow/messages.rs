//! Finds the messages of an Arrow file or stream. Arrow's own readers take the sizes in them on trust,
//! so they are listed and checked here before any is decoded.

use arrow_ipc::convert::try_fb_to_schema;
use arrow_ipc::{Endianness, Message, root_as_footer, root_as_message};
use arrow_schema::Schema;

use super::damaged;
use crate::data::limits::{Allowance, MAX_NESTING};
use crate::{Error, Result};

const FILE_MARK: &[u8] = b"ARROW1";
/// Stands before each message's length.
const CONTINUATION: &[u8] = b"\xff\xff\xff\xff";

type WithBody<'a> = (Message<'a>, &'a [u8]);

/// The schema, and the other messages. Each dictionary comes before its use.
pub(super) fn list(mut bytes: &[u8]) -> Result<(Schema, Vec<WithBody<'_>>)> {
    let mut messages = Vec::new();
    if !bytes.starts_with(FILE_MARK) {
        let schema = next(&mut bytes)?.and_then(|(first, _)| first.header_as_schema());
        while let Some(message) = next(&mut bytes)? {
            messages.push(message);
        }
        return Ok((convert(schema)?, messages));
    }
    let (rest, &length) =
        required(bytes.strip_suffix(FILE_MARK).and_then(<[u8]>::split_last_chunk))?;
    let start = required(rest.len().checked_sub(size(i32::from_le_bytes(length))?))?;
    let footer = root_as_footer(&rest[start..]).map_err(malformed)?;
    let mut room = bytes.len();
    for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
        let mut rest = required(bytes.get(size(block.offset())?..))?;
        let before = rest.len();
        messages.push(required(next(&mut rest)?)?);
        // Blocks that overlap could make a small file any amount of work.
        room = required(room.checked_sub(before - rest.len()))?;
    }
    Ok((convert(footer.schema())?, messages))
}

/// Takes from the `allowance` what a message's buffers come to when they are unpacked.
pub(super) fn take_unpacked(
    message: Message,
    body: &[u8],
    allowance: &mut Allowance,
) -> Result<()> {
    let batch =
        message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let Some(batch) = batch else { return Ok(()) };
    for buffer in batch.buffers().into_iter().flatten() {
        let mut length = buffer.length();
        if length > 0 && batch.compression().is_some() {
            let stated = body.get(size(buffer.offset())?..).and_then(<[u8]>::first_chunk);
            length = length.max(i64::from_le_bytes(*required(stated)?));
        }
        allowance.take(size(length)?)?;
    }
    Ok(())
}

/// Takes the message that `bytes` start with, unless the stream ends there.
fn next<'a>(bytes: &mut &'a [u8]) -> Result<Option<WithBody<'a>>> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let (&length, rest) =
        required(bytes.strip_prefix(CONTINUATION).unwrap_or(bytes).split_first_chunk())?;
    let (metadata, rest) = required(rest.split_at_checked(size(i32::from_le_bytes(length))?))?;
    if metadata.is_empty() {
        return Ok(None);
    }
    let message = root_as_message(metadata).map_err(malformed)?;
    let (body, rest) = required(rest.split_at_checked(size(message.bodyLength())?))?;
    *bytes = rest;
    Ok(Some((message, body)))
}

fn convert(schema: Option<arrow_ipc::Schema>) -> Result<Schema> {
    let schema = schema.ok_or_else(|| damaged("it has no schema"))?;
    if schema.endianness() == Endianness::Big {
        return Err(Error::input("big-endian Arrow data is not supported; save it as Parquet"));
    }
    try_fb_to_schema(schema).map_err(damaged)
}

fn malformed<E>(_: E) -> Error {
    damaged(format_args!(
        "it is damaged, or its columns nest deeper than the limit of {MAX_NESTING}"
    ))
}

fn required<T>(part: Option<T>) -> Result<T> {
    part.ok_or_else(|| damaged("it is cut short or damaged"))
}

pub(super) fn size(stated: impl TryInto<usize>) -> Result<usize> {
    stated.try_into().map_err(|_| damaged("a size is negative"))
}
