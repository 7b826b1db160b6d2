//! The arrays in one batch of an Arrow file, and the values in them.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;

use polars_arrow_format::ipc::{CompressionType, RecordBatchRef};

use super::schema::{Field, Layout};
use super::{Decoded, damaged, required, size};
use crate::bytes::unpack;
use crate::data::limits::Allowance;
use crate::data::read::columnar::{Value, whole};

/// A view's bytes, and the most of a value that they hold themselves.
const VIEW_BYTES: usize = 16;
const INLINE_BYTES: usize = 12;

pub(super) struct Array<'a> {
    length: usize,
    layout: Layout,
    /// The first marks the values that are not null, and is empty if none is.
    buffers: Vec<Cow<'a, [u8]>>,
    children: Vec<Array<'a>>,
    /// The dictionary that the values are indices into.
    dictionary: Option<i64>,
}

/// Each dictionary, in the pieces that it came in, with the index that each piece starts at.
pub(super) type Dictionaries<'a> = HashMap<i64, Vec<(usize, Array<'a>)>>;

/// A batch's lengths and buffers, in the order of a walk through the schema.
pub(super) struct Batch<'a> {
    lengths: std::vec::IntoIter<i64>,
    buffers: std::vec::IntoIter<Cow<'a, [u8]>>,
    extra_buffers: std::vec::IntoIter<i64>,
}

impl<'a> Batch<'a> {
    pub fn unpack(
        batch: RecordBatchRef,
        body: &'a [u8],
        allowance: &mut Allowance,
    ) -> Decoded<Self> {
        let codec = batch.compression()?.map(|compression| compression.codec()).transpose()?;
        let buffers = batch.buffers()?.into_iter().flatten().map(|buffer| {
            let stored = body.get(size(buffer.offset())?..).zip(Some(size(buffer.length())?));
            let stored = required(stored.and_then(|(rest, length)| rest.get(..length)))?;
            let Some((codec, (&length, packed))) = codec.zip(stored.split_first_chunk()) else {
                return Ok(stored.into());
            };
            let length = match i64::from_le_bytes(length) {
                -1 => return Ok(packed.into()),
                length => size(length)?,
            };
            allowance.take(length)?;
            let decoder: Box<dyn Read> = match codec {
                CompressionType::Lz4Frame => Box::new(lz4_flex::frame::FrameDecoder::new(packed)),
                CompressionType::Zstd => {
                    Box::new(zstd::Decoder::with_buffer(packed).map_err(damaged)?)
                }
            };
            Ok(unpack(decoder.take(length as u64), length as u64)?.into())
        });
        let lengths = batch.nodes()?.into_iter().flatten().map(|node| node.length());
        let extra_buffers = batch.variadic_buffer_counts()?.into_iter().flatten();
        Ok(Self {
            buffers: buffers.collect::<Decoded<Vec<_>>>()?.into_iter(),
            lengths: lengths.collect::<Vec<_>>().into_iter(),
            extra_buffers: extra_buffers.collect::<Vec<_>>().into_iter(),
        })
    }

    /// The next array, which holds indices if the field has a dictionary.
    pub fn column(&mut self, field: &Field) -> Decoded<Array<'a>> {
        match field.dictionary {
            Some((id, indices)) => Ok(Array { dictionary: Some(id), ..self.array(indices, &[])? }),
            None => self.array(field.layout, &field.children),
        }
    }

    pub fn array(&mut self, layout: Layout, children: &[Field]) -> Decoded<Array<'a>> {
        let length = size(required(self.lengths.next())?)?;
        let count = match layout {
            Layout::Null => 0,
            Layout::FixedList { .. } | Layout::Struct => 1,
            Layout::Bytes { .. } => 3,
            Layout::Views => size(required(self.extra_buffers.next())?)?.saturating_add(2),
            Layout::Unusual { buffers } => buffers,
            _ => 2,
        };
        let buffers = (0..count).map(|_| required(self.buffers.next())).collect::<Decoded<_>>()?;
        let children = children.iter().map(|child| self.column(child)).collect::<Decoded<_>>()?;
        Ok(Array { length, layout, buffers, children, dictionary: None })
    }
}

/// Gathers the values that one row has in one leaf.
pub(super) struct Gather<'a> {
    pub dictionaries: &'a Dictionaries<'a>,
    pub values: Vec<Value<'a>>,
    /// Lists of nothing take no room in the file, so their items are counted as they are visited.
    pub allowance: Allowance,
}

impl<'a> Gather<'a> {
    /// `path` says which child to take in each struct on the way.
    pub fn at(&mut self, array: &'a Array<'a>, path: &[usize], index: usize) -> Decoded<()> {
        if index >= array.length {
            return Err(damaged("an index is past the end of its array").into());
        }
        let valid = array
            .buffers
            .first()
            .is_some_and(|bits| bits.is_empty() || bit(bits, index) == Some(true));
        let items = match (array.layout, array.dictionary) {
            (Layout::List { .. } | Layout::FixedList { .. }, _) if !valid => 0..0,
            _ if !valid => return self.push(Value::Null),
            (_, Some(id)) => {
                let Some(Value::Whole(code)) = array.value(index) else {
                    return Err(damaged("an index is missing").into());
                };
                let (code, pieces) = (size(code)?, required(self.dictionaries.get(&id))?);
                let (start, piece) =
                    &pieces[pieces.partition_point(|&(start, _)| start <= code) - 1];
                return self.at(piece, path, code - start);
            }
            (Layout::Struct, _) => {
                let (&child, path) = required(path.split_first())?;
                return self.at(required(array.children.get(child))?, path, index);
            }
            (Layout::List { width }, _) => required(array.range(index, width))?,
            (Layout::FixedList { length }, _) => required(
                index.checked_mul(length).and_then(|start| Some(start..start.checked_add(length)?)),
            )?,
            _ => return self.push(required(array.value(index))?),
        };
        self.allowance.take_cells(1, items.len())?;
        Allowance::check_width(self.values.len().saturating_add(items.len()))?;
        items.into_iter().try_for_each(|item| self.at(&array.children[0], path, item))
    }

    fn push(&mut self, value: Value<'a>) -> Decoded<()> {
        self.values.push(value);
        Ok(())
    }
}

fn bit(bits: &[u8], index: usize) -> Option<bool> {
    bits.get(index / 8).map(|byte| byte >> (index % 8) & 1 == 1)
}

fn offset(bytes: &[u8]) -> Option<usize> {
    whole(bytes.iter().rev().copied(), true)?.try_into().ok()
}

impl Array<'_> {
    pub fn len(&self) -> usize {
        self.length
    }

    fn slot(&self, index: usize, width: usize) -> Option<&[u8]> {
        self.buffers.get(1)?.get(index.checked_mul(width)?..)?.get(..width)
    }

    fn range(&self, index: usize, width: usize) -> Option<Range<usize>> {
        Some(offset(self.slot(index, width)?)?..offset(self.slot(index + 1, width)?)?)
    }

    fn value(&self, index: usize) -> Option<Value<'_>> {
        Some(match self.layout {
            Layout::Bool => Value::Bool(bit(&self.buffers[1], index)?),
            Layout::Whole { width, signed } => {
                whole(self.slot(index, width)?.iter().rev().copied(), signed)
                    .map_or(Value::Float(f64::INFINITY), Value::Whole)
            }
            Layout::Float { width } => Value::Float(match *self.slot(index, width)? {
                [a, b] => half::f16::from_le_bytes([a, b]).into(),
                [a, b, c, d] => f32::from_le_bytes([a, b, c, d]).into(),
                ref bytes => f64::from_le_bytes(bytes.try_into().ok()?),
            }),
            Layout::FixedBytes { width } => Value::Bytes(self.slot(index, width)?),
            Layout::Bytes { width } => {
                Value::Bytes(self.buffers[2].get(self.range(index, width)?)?)
            }
            Layout::Views => {
                let view = self.slot(index, VIEW_BYTES)?;
                let length = offset(&view[..4])?;
                let from = match length {
                    ..=INLINE_BYTES => &view[4..],
                    _ => {
                        self.buffers.get(2 + offset(&view[8..12])?)?.get(offset(&view[12..])?..)?
                    }
                };
                Value::Bytes(from.get(..length)?)
            }
            _ => return None,
        })
    }
}
