//! The values that a row has in an Arrow array.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{
    Array, downcast_dictionary_array, downcast_integer_array, downcast_temporal_array,
};
use arrow_schema::{DataType, TimeUnit};

use crate::Result;
use crate::data::limits::Allowance;
use crate::data::read::columnar::Value;

/// Gathers the values that one row has in one leaf.
pub(super) struct Gather<'a> {
    pub values: Vec<Value<'a>>,
    /// Lists of nothing take no room in the file, so their items are counted as they are visited.
    pub allowance: Allowance,
}

impl<'a> Gather<'a> {
    /// `path` says which child to take in each struct on the way.
    pub fn at(&mut self, array: &'a dyn Array, path: &[usize], index: usize) -> Result<()> {
        let (items, range) = match array.data_type() {
            DataType::List(_) => {
                let lists = array.as_list::<i32>();
                let ends = &lists.value_offsets()[index..];
                (lists.values(), ends[0] as usize..ends[1] as usize)
            }
            DataType::LargeList(_) => {
                let lists = array.as_list::<i64>();
                let ends = &lists.value_offsets()[index..];
                (lists.values(), ends[0] as usize..ends[1] as usize)
            }
            &DataType::FixedSizeList(_, length) => {
                let length = length as usize;
                (array.as_fixed_size_list().values(), index * length..(index + 1) * length)
            }
            DataType::Struct(_) if array.is_valid(index) => {
                return self.at(array.as_struct().column(path[0]), &path[1..], index);
            }
            _ => {
                self.values.push(value(array, index));
                return Ok(());
            }
        };
        if array.is_null(index) {
            return Ok(());
        }
        self.allowance.take_cells(1, range.len())?;
        Allowance::check_width(self.values.len().saturating_add(range.len()))?;
        range.into_iter().try_for_each(|item| self.at(items, path, item))
    }
}

fn value(array: &dyn Array, index: usize) -> Value<'_> {
    if array.is_null(index) {
        return Value::Null;
    }
    match array.data_type() {
        DataType::Boolean => Value::Bool(array.as_boolean().value(index)),
        DataType::Float16 => Value::Float(array.as_primitive::<Float16Type>().value(index).into()),
        DataType::Float32 => Value::Float(array.as_primitive::<Float32Type>().value(index).into()),
        DataType::Float64 => Value::Float(array.as_primitive::<Float64Type>().value(index)),
        DataType::Utf8 => Value::Bytes(array.as_string::<i32>().value(index).as_bytes()),
        DataType::LargeUtf8 => Value::Bytes(array.as_string::<i64>().value(index).as_bytes()),
        DataType::Utf8View => Value::Bytes(array.as_string_view().value(index).as_bytes()),
        DataType::Binary => Value::Bytes(array.as_binary::<i32>().value(index)),
        DataType::LargeBinary => Value::Bytes(array.as_binary::<i64>().value(index)),
        DataType::BinaryView => Value::Bytes(array.as_binary_view().value(index)),
        DataType::FixedSizeBinary(_) => Value::Bytes(array.as_fixed_size_binary().value(index)),
        DataType::Decimal32(..) => whole::<Decimal32Type>(array, index),
        DataType::Decimal64(..) => whole::<Decimal64Type>(array, index),
        DataType::Decimal128(..) => whole::<Decimal128Type>(array, index),
        DataType::Decimal256(..) => {
            let digits = array.as_primitive::<Decimal256Type>().value(index).to_i128();
            digits.map_or(Value::Float(f64::INFINITY), Value::Whole)
        }
        DataType::Duration(TimeUnit::Second) => whole::<DurationSecondType>(array, index),
        DataType::Duration(TimeUnit::Millisecond) => whole::<DurationMillisecondType>(array, index),
        DataType::Duration(TimeUnit::Microsecond) => whole::<DurationMicrosecondType>(array, index),
        DataType::Duration(TimeUnit::Nanosecond) => whole::<DurationNanosecondType>(array, index),
        DataType::Dictionary(..) => downcast_dictionary_array!(
            array => array.key(index).map_or(Value::Null, |key| value(array.values(), key)),
            _ => Value::Null
        ),
        kind if kind.is_integer() => {
            downcast_integer_array!(array => Value::Whole(array.value(index).into()), _ => Value::Null)
        }
        _ => {
            downcast_temporal_array!(array => Value::Whole(array.value(index).into()), _ => Value::Null)
        }
    }
}

fn whole<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &dyn Array, index: usize) -> Value<'_> {
    Value::Whole(array.as_primitive::<T>().value(index).into())
}
