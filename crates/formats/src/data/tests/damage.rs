//! Damaged files of every format give an error or finite rows, never a panic.

use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::array::tests::npy;
use crate::bytes::tests::gzip;
use crate::data::read::idx::tests::idx;

fn sound_files() -> Vec<Vec<u8>> {
    let (x, y) = (
        npy("<f2", true, &[2, 2, 2], &[60; 16]),
        npy("<U1", false, &[2], &[49, 0, 0, 0, 50, 0, 0, 0]),
    );
    let table = "Title\n# note\nx,t,y\n1.5,\"u, é\",0\n,v,1\n\"$1,000\",v,1\nTotal,,\n";
    #[cfg(feature = "images")]
    let pictures = [("a/1.png", images::png(2, [1, 2, 3, 4])), ("b/1.png", images::png(2, [9; 4]))];
    vec![
        table.into(),
        table.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        gzip(table.as_bytes()),
        "a b\n1 0\n2 1\n".into(),
        "1;2,5;0\n3;4;1\n".into(),
        "# note\n1 qid:1 1:0.5 30:2\n-1\n-1 2:1e3 # end\n".into(),
        idx(0x0d, &[2, 1, 2], &[63; 16]),
        npy("|i1", false, &[2, 2], &[1, 2, 3, 4]),
        zip(&[("x.npy", x.clone()), ("y.npy", y.clone())]),
        x,
        y,
        arff::PARTS.into(),
        json::LEAF.into(),
        r#"[{"x": 1, "v": [NaN, 2], "y": "a"}, {"x": {"z": null}, "y": "b"}]"#.into(),
        r#"{"x": {"0": 1, "1": 2}, "y": {"0": true, "1": false}}"#.into(),
        fixture("types.parquet"),
        fixture("types.arrows"),
        fixture("book.xls"),
        #[cfg(feature = "images")]
        images::tar(&pictures),
    ]
}

fn damaged_file() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), prop::sample::select(&b",;:\t \n\"'#.-e019\\()\0"[..])];
    let edits = prop::collection::vec((0..4_u8, any::<Index>(), byte), 0..5);
    (prop::sample::select(sound_files()), edits).prop_map(|(mut bytes, edits)| {
        for (edit, place, byte) in edits {
            let at = place.index(bytes.len() + 1);
            match edit {
                0 => bytes.insert(at, byte),
                _ if at == bytes.len() => {}
                1 => bytes[at] = byte,
                2 => drop(bytes.remove(at)),
                _ => bytes.truncate(at),
            }
        }
        bytes
    })
}

proptest! {
    #![proptest_config(seeded(3000))]
    #[test]
    fn no_damage_causes_a_panic(
        training in damaged_file(), other in damaged_file(), regression: bool,
        settings in prop::sample::select(&[
            "", "labels = 'labels'", "labels = 'other'", "target = 1", "target = 'y'\nheader = true", "test_path = 'other'",
            "labels = 'labels'\nresize = 2", "storage = 'sparse'", "column = 1", "separator = ' '", "partition = 'dirichlet'",
        ][..]),
    ) {
        let folder = file(training).with("other", other).with("labels", "0\n1\n");
        let finite = |table: &Table| rows(table).iter().flatten().all(|value| value.is_finite());
        match folder.load_for(&format!("path = 'data'\n{settings}"), &Want { regression, ..Want::new(3, 1) }) {
            Ok(data) => {
                prop_assert!(finite(&data.train) && data.test.iter().all(finite) && data.stats.max_square_norm.is_finite());
                prop_assert!(read_unseen(&data.schema, &folder.path("other"), None).iter().all(|unseen| finite(&unseen.table)));
            }
            Err(error) => {
                let message = error.to_string();
                prop_assert!(message.contains(folder.0.path().to_str().unwrap()) || message.starts_with("`data."), "{}", message);
            }
        }
    }
}
