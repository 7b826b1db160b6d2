//! A binary array of any element type, as IDX and NumPy files hold, and its use as features or
//! targets.

use super::number::in_range;
use crate::input::data::limits::{check_features, check_size};
use crate::input::data::raw::{Cells, Features, Matrix, Raw};
use crate::input::data::schema::Shape;
use crate::{Error, Result};

/// A last axis no longer than this is an image's channels.
const MAX_CHANNELS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Unsigned,
    Signed,
    Float,
    /// Text padded with zeros, in code units of this many bytes.
    Text(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Element {
    pub kind: Kind,
    /// In bytes: 1, 2, 4 or 8 for a number.
    pub size: usize,
    pub big_endian: bool,
}

impl Element {
    #[inline]
    fn bits(self, bytes: &[u8]) -> u64 {
        let shift_in = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.big_endian {
            bytes.iter().fold(0, shift_in)
        } else {
            bytes.iter().rev().fold(0, shift_in)
        }
    }

    #[inline]
    fn number(self, bytes: &[u8]) -> f64 {
        let (bits, spare) = (self.bits(bytes), 64 - 8 * self.size);
        match (self.kind, self.size) {
            (Kind::Float, 2) => half::f16::from_bits(bits as u16).into(),
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, _) => ((bits << spare) as i64 >> spare) as f64,
            _ => bits as f64,
        }
    }
}

/// Elements with the last axis varying fastest.
#[derive(Debug)]
pub(super) struct Tensor {
    pub shape: Vec<usize>,
    element: Element,
    bytes: Vec<u8>,
}

impl Tensor {
    /// Takes the elements from `start` on, provided that there are exactly as many as the header
    /// says.
    pub fn new(
        mut bytes: Vec<u8>,
        start: usize,
        shape: Vec<usize>,
        element: Element,
    ) -> Result<Self> {
        let promised = shape
            .iter()
            .fold(element.size as u128, |size, &length| size.saturating_mul(length as u128));
        let held = bytes.len() - start;
        if promised != held as u128 {
            let state = if promised > held as u128 { "cut short" } else { "damaged" };
            return Err(Error::input(format_args!(
                "the header promises an array of shape {shape:?}, which takes {promised} bytes, \
                 but {held} follow; the file is {state}, so fetch or save it again"
            )));
        }
        if held == 0 || shape.is_empty() {
            return Err(Error::input(format_args!(
                "the array has shape {shape:?}, so it holds no rows"
            )));
        }
        bytes.drain(..start);
        Ok(Self { shape, element, bytes })
    }

    /// Reorders elements that were stored with the first axis varying fastest.
    pub fn transpose_storage(&mut self) {
        let reversed: Vec<_> =
            self.shape.iter().rev().copied().chain([self.element.size]).collect();
        let axes: Vec<_> = (0..self.shape.len()).rev().chain([self.shape.len()]).collect();
        let view =
            ndarray::ArrayViewD::from_shape(reversed, &self.bytes).expect("the size was checked");
        self.bytes = view.permuted_axes(axes).iter().copied().collect();
    }

    pub fn width(&self) -> usize {
        self.shape[1..].iter().product()
    }

    pub fn numbers(&self) -> Result<impl Iterator<Item = f64>> {
        if let Kind::Text(_) = self.element.kind {
            return Err(Error::input(
                "the features are text; save them as numbers, or as CSV to have them encoded",
            ));
        }
        Ok(self.bytes.chunks_exact(self.element.size).map(|bytes| self.element.number(bytes)))
    }

    /// One row for each step along the first axis.
    pub fn into_rows(self) -> Result<Raw> {
        let (rows, width) = (self.shape[0], self.width());
        check_features(width)?;
        check_size(rows, width, "use fewer rows")?;
        let shape = match self.shape[1..] {
            [height, width] => Some(Shape { height, width, channels: 1 }),
            [height, width, channels @ ..=MAX_CHANNELS] => Some(Shape { height, width, channels }),
            _ => None,
        };
        let features = if (self.element.kind, self.element.size) == (Kind::Unsigned, 1) {
            Features::Bytes(Matrix { values: self.bytes, width })
        } else {
            let values: Vec<_> = self.numbers()?.map(|value| value as f32).collect();
            if let Some(index) = values.iter().position(|value| !value.is_finite()) {
                in_range(values[index].into()).map_err(|error| {
                    error.at(format_args!(
                        "row {}, column {}",
                        index / width + 1,
                        index % width + 1
                    ))
                })?;
            }
            Features::Floats(Matrix { values, width })
        };
        Ok(Raw { shape, ..Raw::new(rows, features, None) })
    }

    /// One target a row: a number, a text or a one-hot vector.
    pub fn to_targets(&self) -> Result<Cells> {
        let width = self.width();
        if let (Kind::Text(unit), 1) = (self.element.kind, width) {
            let text = |bytes: &[u8]| {
                let wide = bytes
                    .chunks(unit)
                    .filter_map(|code| char::from_u32(self.element.bits(code) as u32));
                let text: String =
                    if unit == 1 { String::from_utf8_lossy(bytes).into() } else { wide.collect() };
                Some(text.trim_end_matches('\0').to_owned()).filter(|text| !text.is_empty())
            };
            return Ok(Cells::Names(self.bytes.chunks(self.element.size).map(text).collect()));
        }
        let mut numbers = self.numbers()?;
        let target = |row: usize| {
            let values: Vec<_> = numbers.by_ref().take(width).collect();
            let hot = values.iter().position(|&value| value == 1.0);
            match (&values[..], hot) {
                (&[value], _) if value.is_nan() => Ok(value),
                (&[value], _) => {
                    in_range(value).map_err(|error| error.at(format_args!("row {}", row + 1)))
                }
                (_, Some(class)) if values.iter().filter(|&&value| value != 0.0).count() == 1 => {
                    Ok(class as f64)
                }
                _ => Err(Error::input(format_args!(
                    "targets of shape {:?} are neither one a row nor one-hot; are features and \
                     labels swapped?",
                    self.shape
                ))),
            }
        };
        Ok(Cells::Numbers((0..self.shape[0]).map(target).collect::<Result<_>>()?))
    }
}
