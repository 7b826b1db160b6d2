//! The types of an Arrow file's columns, as far as their layout in memory goes.

use polars_arrow_format::ipc::{DateUnit, FieldRef, Precision, TimeUnit, TypeRef, UnionMode};

use super::{Decoded, damaged, required, size};
use crate::Error;
use crate::data::limits::{Allowance, MAX_NESTING};
use crate::data::read::columnar::{DAY, Meaning, SECOND};

/// Each width is in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Layout {
    Null,
    Bool,
    Whole {
        width: usize,
        signed: bool,
    },
    Float {
        width: usize,
    },
    FixedBytes {
        width: usize,
    },
    /// Between offsets of this width.
    Bytes {
        width: usize,
    },
    /// Short values lie in their views, and others in any number of buffers.
    Views,
    List {
        width: usize,
    },
    FixedList {
        length: usize,
    },
    Struct,
    /// Passed over.
    Unusual {
        buffers: usize,
    },
}

#[derive(Debug)]
pub(super) struct Field {
    pub name: String,
    pub layout: Layout,
    pub meaning: Meaning,
    pub zone: Option<String>,
    pub children: Vec<Field>,
    /// The dictionary that holds the values, and the layout of the indices into it.
    pub dictionary: Option<(i64, Layout)>,
}

impl Field {
    pub fn parse(field: FieldRef, depth: usize, allowance: &mut Allowance) -> Decoded<Self> {
        if depth >= MAX_NESTING {
            let cause = format_args!("the columns nest deeper than the limit of {MAX_NESTING}");
            return Err(Error::input(cause).into());
        }
        let name = field.name()?.unwrap_or_default();
        // Fields can share their bytes, so a small file can list any number of them.
        allowance.take_columns(1).and_then(|()| allowance.take(name.len()))?;
        let children = field.children()?.into_iter().flatten();
        let children = children.map(|child| Self::parse(child?, depth + 1, allowance));
        let children = children.collect::<Decoded<Vec<_>>>()?;
        let kind = required(field.type_()?)?;
        let zone = match kind {
            TypeRef::Timestamp(time) => time.timezone()?.filter(|zone| !zone.is_empty()),
            _ => None,
        };
        let (zone, (layout, meaning)) = (zone.map(str::to_owned), layout(kind)?);
        if matches!(layout, Layout::List { .. } | Layout::FixedList { .. }) && children.len() != 1 {
            return Err(damaged("a list has no type of item").into());
        }
        let dictionary = match field.dictionary()? {
            Some(dictionary) => {
                let indices = match dictionary.index_type()? {
                    Some(index) => integer(index.bit_width()?, index.is_signed()?),
                    None => integer(32, true),
                };
                Some((dictionary.id()?, indices?))
            }
            None => None,
        };
        Ok(Self { name: name.to_owned(), layout, meaning, zone, children, dictionary })
    }

    /// The field, at or below this one, whose values a dictionary holds.
    pub fn with_dictionary(&self, id: i64) -> Option<&Self> {
        let below = || self.children.iter().find_map(|child| child.with_dictionary(id));
        self.dictionary.filter(|&(own, _)| own == id).map(|_| self).or_else(below)
    }
}

fn integer(bits: i32, signed: bool) -> Decoded<Layout> {
    match bits {
        8 | 16 | 32 | 64 | 128 | 256 => Ok(Layout::Whole { width: bits as usize / 8, signed }),
        _ => Err(damaged(format_args!("a number has {bits} bits")).into()),
    }
}

fn layout(kind: TypeRef) -> Decoded<(Layout, Meaning)> {
    let nanoseconds = |unit| match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => SECOND / 1000,
        TimeUnit::Microsecond => 1000,
        TimeUnit::Nanosecond => 1,
    };
    let counted = |bits, meaning| Ok((integer(bits, true)?, meaning));
    let layout = match kind {
        TypeRef::Decimal(number) => {
            return counted(number.bit_width()?, Meaning::Decimal(number.scale()?));
        }
        TypeRef::Date(date) if date.unit()? == DateUnit::Day => {
            return counted(32, Meaning::Moment(DAY));
        }
        TypeRef::Date(_) => {
            return counted(64, Meaning::Moment(nanoseconds(TimeUnit::Millisecond)));
        }
        TypeRef::Time(time) => {
            return counted(time.bit_width()?, Meaning::TimeOfDay(nanoseconds(time.unit()?)));
        }
        TypeRef::Timestamp(time) => return counted(64, Meaning::Moment(nanoseconds(time.unit()?))),
        TypeRef::Duration(time) => {
            return counted(64, Meaning::Duration(nanoseconds(time.unit()?)));
        }
        TypeRef::Null(_) => Layout::Null,
        TypeRef::Bool(_) => Layout::Bool,
        TypeRef::Int(number) => integer(number.bit_width()?, number.is_signed()?)?,
        TypeRef::FloatingPoint(number) => match number.precision()? {
            Precision::Half => Layout::Float { width: 2 },
            Precision::Single => Layout::Float { width: 4 },
            Precision::Double => Layout::Float { width: 8 },
        },
        TypeRef::FixedSizeBinary(bytes) => Layout::FixedBytes { width: size(bytes.byte_width()?)? },
        TypeRef::Utf8(_) | TypeRef::Binary(_) => Layout::Bytes { width: 4 },
        TypeRef::LargeUtf8(_) | TypeRef::LargeBinary(_) => Layout::Bytes { width: 8 },
        TypeRef::Utf8View(_) | TypeRef::BinaryView(_) => Layout::Views,
        TypeRef::List(_) => Layout::List { width: 4 },
        TypeRef::LargeList(_) => Layout::List { width: 8 },
        TypeRef::FixedSizeList(list) => Layout::FixedList { length: size(list.list_size()?)? },
        TypeRef::Struct(_) => Layout::Struct,
        TypeRef::RunEndEncoded(_) => Layout::Unusual { buffers: 0 },
        TypeRef::Union(union) if union.mode()? == UnionMode::Sparse => {
            Layout::Unusual { buffers: 1 }
        }
        TypeRef::Union(_) | TypeRef::Map(_) | TypeRef::Interval(_) => {
            Layout::Unusual { buffers: 2 }
        }
        TypeRef::ListView(_) | TypeRef::LargeListView(_) => Layout::Unusual { buffers: 3 },
    };
    Ok((layout, Meaning::Count))
}
