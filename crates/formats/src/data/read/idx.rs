//! The IDX format of MNIST and its relatives.

use std::path::{Path, PathBuf};

use crate::array::{Element, Kind, Tensor};
use crate::data::Format;
use crate::{Error, Result};

/// The element type and the number of axes.
fn magic(bytes: &[u8]) -> Option<(Element, usize)> {
    let &[0, 0, code, axes @ 1..=8, ..] = bytes else { return None };
    let (kind, size) = match code {
        0x08 => (Kind::Unsigned, 1),
        0x09 => (Kind::Signed, 1),
        0x0b => (Kind::Signed, 2),
        0x0c => (Kind::Signed, 4),
        0x0d => (Kind::Float, 4),
        0x0e => (Kind::Float, 8),
        _ => return None,
    };
    Some((Element { kind, size, big_endian: true }, axes.into()))
}

pub(super) fn recognize(bytes: &[u8]) -> bool {
    magic(bytes).is_some()
}

pub(super) fn parse(bytes: Vec<u8>) -> Result<Tensor> {
    let (element, axes) = magic(&bytes)
        .ok_or_else(|| Error::input("this is not an IDX file; check `data.format`"))?;
    let start = 4 + 4 * axes;
    let lengths = bytes
        .get(4..start)
        .ok_or_else(|| Error::input("the IDX header is cut short; fetch the file again"))?;
    let shape =
        lengths.as_chunks().0.iter().map(|&length| u32::from_be_bytes(length) as usize).collect();
    Tensor::new(bytes, start, shape, element)
}

/// The label file that MNIST's naming puts beside a file of images, if it exists.
pub(super) fn labels_beside(images: &Path, format: Format) -> Option<PathBuf> {
    let name = images.file_name().filter(|_| format == Format::Idx)?.to_str()?;
    let labels = images.with_file_name(name.replace("images", "labels").replace("idx3", "idx1"));
    (name.contains("images") && labels.is_file()).then_some(labels)
}

#[cfg(test)]
pub(in crate::data) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::data::tests::seeded;

    pub fn idx(code: u8, shape: &[u32], body: &[u8]) -> Vec<u8> {
        let lengths: Vec<_> = shape.iter().flat_map(|length| length.to_be_bytes()).collect();
        [&[0, 0, code, shape.len() as u8], &lengths[..], body].concat()
    }

    #[test]
    fn a_header_that_promises_too_much_is_refused() {
        for shape in [&[60_000, 28, 28][..], &[u32::MAX; 8]] {
            assert!(
                parse(idx(0x08, shape, &[0; 10]))
                    .unwrap_err()
                    .to_string()
                    .contains("but 10 follow")
            );
        }
        assert!(parse(idx(0x08, &[u32::MAX, 0], &[])).unwrap_err().to_string().contains("no rows"));
    }

    type Encode = fn(i8) -> Vec<u8>;

    proptest! {
        #![proptest_config(seeded(50))]
        #[test]
        fn every_element_type_is_read_back(values in prop::collection::vec(any::<i8>(), 6)) {
            let encoders: [(u8, Encode); 5] = [
                (0x09, |value| value.to_be_bytes().into()),
                (0x0b, |value| i16::from(value).to_be_bytes().into()),
                (0x0c, |value| i32::from(value).to_be_bytes().into()),
                (0x0d, |value| f32::from(value).to_be_bytes().into()),
                (0x0e, |value| f64::from(value).to_be_bytes().into()),
            ];
            for (code, encode) in encoders {
                let tensor = parse(idx(code, &[2, 3], &values.iter().copied().flat_map(encode).collect::<Vec<_>>())).unwrap();
                prop_assert_eq!(&tensor.shape, &[2, 3]);
                prop_assert!(tensor.numbers().unwrap().eq(values.iter().map(|&value| f64::from(value))));
            }
        }
    }
}
