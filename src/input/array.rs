//! A binary array of any element type, and NumPy's .npy format for one. Nothing pickled is ever
//! loaded.

use crate::{Error, Result};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own limit.
const MAX_AXES: usize = 64;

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
    fn transpose_storage(&mut self) {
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

    /// The elements as they are stored, if each is one unsigned byte.
    pub fn into_bytes(self) -> Result<Vec<u8>, Self> {
        let bytes = (self.element.kind, self.element.size) == (Kind::Unsigned, 1);
        if bytes { Ok(self.bytes) } else { Err(self) }
    }

    /// The elements, if they are text.
    pub fn texts(&self) -> Option<impl Iterator<Item = String>> {
        let Kind::Text(unit) = self.element.kind else { return None };
        Some(self.bytes.chunks(self.element.size).map(move |bytes| {
            let wide = bytes
                .chunks(unit)
                .filter_map(|code| char::from_u32(self.element.bits(code) as u32));
            let text: String =
                if unit == 1 { String::from_utf8_lossy(bytes).into() } else { wide.collect() };
            text.trim_end_matches('\0').to_owned()
        }))
    }
}

pub(super) fn parse_npy(bytes: Vec<u8>) -> Result<Tensor> {
    let damaged = || {
        Error::input(
            "this is not a .npy file, or its header is damaged; save it again with numpy.save",
        )
    };
    let (start, length) = match *bytes.strip_prefix(MAGIC).ok_or_else(damaged)? {
        [1, _, a, b, ..] => (10, usize::from(u16::from_le_bytes([a, b]))),
        [2 | 3, _, a, b, c, d, ..] => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => return Err(damaged()),
    };
    let header = bytes[start..]
        .get(..length)
        .and_then(|header| str::from_utf8(header).ok())
        .ok_or_else(damaged)?;
    // The header is a Python dict with three known keys, so a general parser would add only ways to
    // fail.
    let header = header.replace('"', "'").replace(' ', "");
    let value = |key: &str| {
        header.split_once(&format!("'{key}':")).map(|(_, value)| value).ok_or_else(damaged)
    };
    let descr = value("descr")?
        .strip_prefix('\'')
        .and_then(|rest| rest.split_once('\''))
        .map(|(descr, _)| descr);
    let element = descr.and_then(element).ok_or_else(|| {
        Error::input(format_args!(
            "arrays of type {} are not supported; convert with `.astype(float)`, or `.astype(str)` \
             for labels",
            descr.map_or("record", |descr| if descr == "|O" { "object (pickled)" } else { descr })
        ))
    })?;
    let (lengths, _) = value("shape")?
        .strip_prefix('(')
        .and_then(|rest| rest.split_once(')'))
        .ok_or_else(damaged)?;
    let lengths =
        lengths.split_terminator(',').map(|length| length.trim_end_matches('L').parse().ok());
    let shape = lengths
        .collect::<Option<Vec<_>>>()
        .filter(|shape| shape.len() <= MAX_AXES)
        .ok_or_else(damaged)?;
    let fortran_order = value("fortran_order")?.starts_with("True");
    let mut tensor = Tensor::new(bytes, start + length, shape, element)?;
    if fortran_order {
        tensor.transpose_storage();
    }
    Ok(tensor)
}

fn element(descr: &str) -> Option<Element> {
    let (kind, count) = descr.trim_start_matches(['<', '>', '|', '=']).split_at_checked(1)?;
    let (kind, size) = match (kind, usize::from(count.parse::<u16>().ok()?)) {
        ("b", size @ 1) | ("u", size @ (1 | 2 | 4 | 8)) => (Kind::Unsigned, size),
        ("i", size @ (1 | 2 | 4 | 8)) => (Kind::Signed, size),
        ("f", size @ (2 | 4 | 8)) => (Kind::Float, size),
        ("S", length @ 1..) => (Kind::Text(1), length),
        ("U", length @ 1..) => (Kind::Text(4), 4 * length),
        _ => return None,
    };
    Some(Element { kind, size, big_endian: descr.starts_with('>') })
}
