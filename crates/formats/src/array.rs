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

    /// Puts the axes in this order.
    pub fn permute(&mut self, axes: &[usize]) {
        let lengths = [&self.shape[..], &[self.element.size]].concat();
        let view =
            ndarray::ArrayViewD::from_shape(lengths, &self.bytes).expect("the size was checked");
        self.bytes = view.permuted_axes([axes, &[axes.len()]].concat()).iter().copied().collect();
        self.shape = axes.iter().map(|&axis| self.shape[axis]).collect();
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

/// What a .npy file says of its array.
pub(super) struct NpyHeader {
    pub shape: Vec<usize>,
    element: Element,
    /// The first axis varies fastest.
    fortran_order: bool,
    /// Where the elements start.
    end: usize,
}

pub(super) fn parse_npy(bytes: Vec<u8>) -> Result<Tensor> {
    let NpyHeader { shape, element, fortran_order, end } = npy_header(&bytes)?;
    let mut tensor = Tensor::new(bytes, end, shape, element)?;
    if fortran_order {
        tensor.shape.reverse();
        tensor.permute(&(0..tensor.shape.len()).rev().collect::<Vec<_>>());
    }
    Ok(tensor)
}

pub(super) fn npy_header(bytes: &[u8]) -> Result<NpyHeader> {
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
    Ok(NpyHeader { shape, element, fortran_order, end: start + length })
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

#[cfg(test)]
pub(super) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::data::tests::seeded;

    pub fn npy(descr: &str, fortran_order: bool, shape: &[usize], body: &[u8]) -> Vec<u8> {
        let shape: String = shape.iter().map(|length| format!("{length}, ")).collect();
        let order = if fortran_order { "True" } else { "False" };
        let header =
            format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}  \n");
        [MAGIC, &[1, 0], &(header.len() as u16).to_le_bytes(), header.as_bytes(), body].concat()
    }

    #[test]
    fn pickles_and_oversized_shapes_are_refused() {
        assert!(
            parse_npy(npy("|O", false, &[1], &[0; 8])).unwrap_err().to_string().contains("pickled")
        );
        assert!(
            parse_npy(npy("<f8", false, &[1 << 30; 9], &[0; 8]))
                .unwrap_err()
                .to_string()
                .contains("cut short")
        );
    }

    type Encode = fn(i8) -> Vec<u8>;

    proptest! {
        #![proptest_config(seeded(50))]
        #[test]
        fn every_type_and_order_is_read_back(values in prop::collection::vec(any::<i8>(), 24), fortran_order: bool) {
            let array = ndarray::Array3::from_shape_vec((2, 3, 4), values).unwrap();
            let stored = if fortran_order { array.t() } else { array.view() };
            let encoders: [(&str, Encode); 5] = [
                ("|i1", |value| value.to_le_bytes().into()),
                ("<i8", |value| i64::from(value).to_le_bytes().into()),
                ("<f2", |value| half::f16::from(value).to_le_bytes().into()),
                (">f4", |value| f32::from(value).to_be_bytes().into()),
                ("<f8", |value| f64::from(value).to_le_bytes().into()),
            ];
            for (descr, encode) in encoders {
                let body: Vec<_> = stored.iter().copied().flat_map(encode).collect();
                let tensor = parse_npy(npy(descr, fortran_order, &[2, 3, 4], &body)).unwrap();
                prop_assert!(tensor.numbers().unwrap().eq(array.iter().map(|&value| f64::from(value))));
            }
        }
    }
}
