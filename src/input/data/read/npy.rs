//! NumPy's .npy arrays and .npz archives. Nothing pickled is ever loaded.

use super::archive::Entry;
use crate::input::array::Tensor;
pub(super) use crate::input::array::{MAGIC, parse_npy as parse};
use crate::input::data::raw::{Raw, Remarks};
use crate::input::data::some_of;
use crate::{Error, Result};

/// What arrays in an archive are commonly called, once `train` or `test` is taken out of the name.
const FEATURE_NAMES: [&str; 7] = ["x", "features", "data", "images", "inputs", "examples", "arr0"];
const TARGET_NAMES: [&str; 6] = ["y", "labels", "label", "targets", "target", "arr1"];

/// The rows of an archive, and its test rows if it has some. `target` names the array of targets.
pub(super) fn from_archive(
    entries: Vec<Entry>,
    target: Option<&str>,
    remarks: &mut Remarks,
) -> Result<(Raw, Option<Raw>)> {
    let mut arrays: Vec<_> = entries
        .into_iter()
        .map(|(name, bytes)| (name.trim_end_matches(".npy").to_owned(), bytes))
        .collect();
    let listing = some_of(arrays.iter().map(|(name, _)| name));
    if arrays.iter().any(|(name, _)| name == "indptr") {
        return Err(Error::input(
            "this is a SciPy sparse matrix; save it with `sklearn.datasets.dump_svmlight_file`",
        ));
    }
    let bare = |name: &str| {
        name.to_lowercase().replace("train", "").replace("test", "").replace(['_', '-'], "")
    };
    let target = target.map(bare);
    let target_names = target.as_deref().map_or(TARGET_NAMES.to_vec(), |name| vec![name]);
    let alone = arrays.len() == 1;
    let mut pair = |test: bool| -> Result<Option<Raw>> {
        let mut take = |names: &[&str]| {
            let is = |name: &str, wanted| {
                bare(name) == wanted && name.to_lowercase().contains("test") == test
            };
            let found = names.iter().find_map(|&wanted| {
                arrays.iter().position(|(name, _)| alone || is(name, wanted))
            })?;
            Some(arrays.swap_remove(found))
        };
        let Some((name, bytes)) = take(&FEATURE_NAMES) else { return Ok(None) };
        let mut raw = parse(bytes)
            .and_then(Tensor::into_rows)
            .map_err(|error| error.at(format_args!("array `{name}`")))?;
        remarks.note(format!(
            "array `{name}` holds {} {} rows",
            raw.rows,
            if test { "test" } else { "data" }
        ));
        if let Some((name, bytes)) = take(&target_names) {
            let attached = parse(bytes).and_then(|tensor| raw.set_targets(tensor.to_targets()?));
            attached.map_err(|error| error.at(format_args!("array `{name}`")))?;
        }
        Ok(Some(raw))
    };
    match (pair(false)?, pair(true)?) {
        (Some(train), test) => Ok((train, test)),
        (None, Some(only)) => Ok((only, None)),
        (None, None) => Err(Error::input(format_args!(
            "none of the arrays ({listing}) is named like features; save them with \
             `numpy.savez(file, x=..., y=...)`"
        ))),
    }
}

#[cfg(test)]
pub(in crate::input::data) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::input::data::raw::Cells;
    use crate::input::data::tests::seeded;

    pub fn npy(descr: &str, fortran_order: bool, shape: &[usize], body: &[u8]) -> Vec<u8> {
        let shape: String = shape.iter().map(|length| format!("{length}, ")).collect();
        let order = if fortran_order { "True" } else { "False" };
        let header =
            format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}  \n");
        [MAGIC, &[1, 0], &(header.len() as u16).to_le_bytes(), header.as_bytes(), body].concat()
    }

    #[test]
    fn labels_may_be_text_or_one_hot() {
        let targets = |bytes| parse(bytes).unwrap().to_targets();
        let wide: Vec<_> = "é\0ab".chars().flat_map(|mark| u32::from(mark).to_le_bytes()).collect();
        assert_eq!(targets(npy("<U2", false, &[2], &wide)).unwrap().coded().names, ["é", "ab"]);
        assert_eq!(
            targets(npy("|b1", false, &[2, 3], &[0, 0, 1, 1, 0, 0])).unwrap(),
            Cells::Numbers(vec![2.0, 0.0])
        );
        assert!(targets(npy("|b1", false, &[1, 3], &[1, 0, 1])).is_err());
    }

    #[test]
    fn pickles_and_oversized_shapes_are_refused() {
        assert!(
            parse(npy("|O", false, &[1], &[0; 8])).unwrap_err().to_string().contains("pickled")
        );
        assert!(
            parse(npy("<f8", false, &[1 << 30; 9], &[0; 8]))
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
                let tensor = parse(npy(descr, fortran_order, &[2, 3, 4], &body)).unwrap();
                prop_assert!(tensor.numbers().unwrap().eq(array.iter().map(|&value| f64::from(value))));
            }
        }
    }
}
