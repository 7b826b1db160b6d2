//! LIBSVM, IDX and NumPy files, from the file to the prepared rows.

use meshgrad_learning::schema::Scale;

use super::*;
use crate::array::tests::npy;
use crate::bytes::tests::gzip;
use crate::data::read::idx::tests::idx;

#[test]
fn libsvm_indices_start_at_zero_only_if_zero_occurs() {
    let load = |text: &str| sorted_rows(&file(text).load(AS_IS).unwrap().train);
    let expected = [[0.0, 0.0, 0.0, 0.0], [0.0, 0.0, 5.0, 1.0], [2.0, 0.0, 0.0, 1.0]];
    assert_eq!(load("# note\n-1\n+1 qid:3 1:2\n1.0 3:5 # 9:9\n"), expected);
    assert_eq!(load("-1\n1 0:2\n1 2:5\n"), expected);
}

#[test]
fn a_libsvm_test_file_may_be_narrower_or_wider() {
    let load = |test: &str| file("0 1:1\n1 2:1\n").with("test", test).load("test_path = 'test'");
    assert_eq!(rows(&load("1 1:4\n").unwrap().test.unwrap()), [[4.0, 0.0, 1.0]]);
    let wider = load("0 2:3 7:1\n").unwrap();
    assert_eq!(rows(wider.test.as_ref().unwrap()), [[0.0, 3.0, 0.0]]);
    assert_says(&wider.warnings, "ignored: 7");
    assert_refused(
        load("5 1:1\n"),
        "1 of 1 test rows have labels (5) that the training data (0, 1) lacks",
    );
}

#[test]
fn rows_are_sparse_only_when_wide_and_hold_the_same_values_either_way() {
    assert!(!file("0 1:1\n1 123:1\n").load("").unwrap().is_sparse());
    let wide = file("0 1:8 5:1\n1 1:-2 4000:3\n");
    let (sparse, dense) = (
        wide.load("test_fraction = 0").unwrap(),
        wide.load("test_fraction = 0\nstorage = 'dense'").unwrap(),
    );
    assert!(sparse.is_sparse() && !dense.is_sparse());
    assert_eq!((rows(&sparse.train), sparse.stats), (rows(&dense.train), dense.stats));
    assert_eq!(sorted_rows(&sparse.train)[0][..2], [-0.25, 0.0]);
    let standard = wide.load("test_fraction = 0\nscale = 'standard'").unwrap();
    assert_eq!(sorted_rows(&standard.train)[1][4], 2_f32.sqrt());
}

#[test]
fn idx_images_find_their_labels_and_can_be_resized() {
    let folder = Folder::new()
        .with(
            "a-images-idx3-ubyte.gz",
            gzip(&idx(0x08, &[2, 2, 2], &[0, 0, 100, 100, 200, 200, 200, 200])),
        )
        .with("a-labels-idx1-ubyte.gz", gzip(&idx(0x08, &[2], &[10, 9])))
        .with("three", idx(0x08, &[3], &[1, 2, 3]));
    let load = |settings| {
        folder.load_for(
            &format!("path = 'a-images-idx3-ubyte.gz'\ntest_fraction = 0\n{settings}"),
            &Want::new(1, 1),
        )
    };
    assert_eq!(
        sorted_rows(&load("").unwrap().train),
        [[0.0, 0.0, 0.5, 0.5, 1.0], [1.0, 1.0, 1.0, 1.0, 0.0]]
    );
    let small = load("resize = 1").unwrap();
    assert_eq!(small.schema.classes(), ["9", "10"]);
    let unseen = read_unseen(&small.schema, &folder.path("a-images-idx3-ubyte.gz"), None).unwrap();
    assert_eq!(rows(&unseen.table), [[0.25, 1.0], [1.0, 0.0]]);
    assert_refused(load("labels = 'three'"), "three: there are 3 targets for 2 rows");
    assert_refused(load("ignore = [1]"), "`data.ignore` applies to tables");
}

#[test]
fn numpy_targets_come_from_a_file_an_archive_or_a_column() {
    let (x, y) = (npy("|i1", false, &[2, 2], &[1, 2, 3, 4]), npy("|u1", false, &[2], &[0, 1]));
    let expected = [[1.0, 2.0, 0.0], [3.0, 4.0, 1.0]];
    for (folder, settings) in [
        (file(&x).with("y", &y), "labels = 'y'"),
        (file(&x).with("y", "cat\ndog\n"), "labels = 'y'"),
        (file(&x).with("y", "id,label\n7,cat\n8,dog\n"), "labels = 'y'"),
        (file(zip(&[("arr_0.npy", x.clone()), ("arr_1.npy", y.clone())])), ""),
        (file(zip(&[("kind.npy", y.clone()), ("X.npy", x.clone())])), "target = 'kind'"),
        (file(npy("|i1", false, &[2, 3], &[5, 1, 2, 6, 3, 4])), "target = 1"),
    ] {
        assert_eq!(
            sorted_rows(&folder.load(&format!("{AS_IS}{settings}")).unwrap().train),
            expected,
            "{settings}"
        );
    }
    assert_refused(file(&x).load(""), "`data.labels`");

    let test = [
        ("x_test.npy", npy("|i1", false, &[1, 2], &[7, 8])),
        ("y_test.npy", npy("|u1", false, &[1], &[1])),
    ];
    let keras = file(zip(&[&test[..], &[("x_train.npy", x), ("y_train.npy", y)]].concat()))
        .load("scale = 'none'")
        .unwrap();
    assert_eq!((keras.train.len(), rows(&keras.test.unwrap())), (2, vec![vec![7.0, 8.0, 1.0]]));
}

#[test]
fn a_model_without_column_names_reads_any_format_of_its_width() {
    let schema = file("0 1:1\n1 2:1\n").load(AS_IS).unwrap().schema;
    let read = |content: &[u8]| read_unseen(&schema, &file(content).path("data"), None);
    for content in
        [&b"1:3 2:4\n"[..], b"3,4\n", b"label,a,b\n0,3,4\n", &npy("|i1", false, &[1, 2], &[3, 4])]
    {
        assert_eq!(rows(&read(content).unwrap().table), [[3.0, 4.0, 0.0]]);
    }
    assert_refused(read(&npy("|i1", false, &[1, 3], &[3, 4, 5])), "rows have 3 features");
}

#[test]
fn a_stated_format_is_not_second_guessed() {
    assert_refused(file("1,2\n3,4\n").load("format = 'libsvm'"), "line 1, column 1");
    assert_refused(file("1,2\n3,4\n").load("format = 'idx'"), "not an IDX file");
}

#[test]
fn rows_too_large_to_hold_densely_are_refused_before_they_are_allocated() {
    let text = "0 1:1\n1 1000000:1\n".repeat(3000);
    assert_refused(file(text).load("storage = 'dense'"), "over the limit");
}

#[cfg(not(feature = "images"))]
#[test]
fn a_folder_needs_the_images_feature() {
    assert_refused(Folder::new().with("data/a/1.png", "").load(""), "`images` feature");
}

#[test]
fn validation_arrays_are_the_test_set_or_are_named_as_unused() {
    let arrays = |names: &[(&str, &str, u8)]| {
        let pair = |&(x, y, value): &(_, _, u8)| {
            [(x, npy("|i1", false, &[2, 1], &[value; 2])), (y, npy("|u1", false, &[2], &[0, 1]))]
        };
        file(zip(&names.iter().flat_map(pair).collect::<Vec<_>>())).load("scale = 'none'").unwrap()
    };
    let (train, test) = (("X_train", "y_train", 1), ("test_images", "test_labels", 3));
    for valid in [("X_valid", "y_valid", 2), ("val_x", "val_y", 2), ("x-dev", "y-dev", 2)] {
        let data = arrays(&[valid, train]);
        assert_eq!((data.train.len(), rows(&data.test.unwrap())[0][0]), (2, 2.0));
        let data = arrays(&[valid, train, test]);
        assert_eq!(rows(data.test.as_ref().unwrap())[0][0], 3.0);
        assert_says(&data.warnings, &format!("not used: {}, {}", valid.0, valid.1));
    }
}

#[test]
fn sensor_windows_are_scaled_value_by_value_and_pictures_as_a_whole() {
    let scale = |height: usize, width: usize, value: fn(usize, f32) -> f32| {
        let noise = |index: usize| (index * 7919 % 101) as f32 / 100.0;
        let body = (0..4 * height * width)
            .flat_map(|index| value(index % width, noise(index)).to_le_bytes());
        let folder = file(npy("<f4", false, &[4, height, width], &body.collect::<Vec<_>>()));
        folder.with("y", "0\n1\n0\n1\n").load("labels = 'y'").unwrap().schema.scaling.kind
    };
    assert_eq!(scale(20, 3, |_, noise| noise), Scale::Standard);
    assert_eq!(
        scale(12, 12, |channel, noise| (noise - 0.5) * if channel == 4 { 0.01 } else { 1.0 }),
        Scale::Standard
    );
    assert_eq!(scale(20, 9, |_, noise| 101_325.0 + 300.0 * noise), Scale::Standard);
    assert_eq!(scale(12, 9, |_, noise| 4.0 * noise - 2.0), Scale::Max);
    // Little ink reaches the margin of a page.
    assert_eq!(
        scale(12, 12, |column, noise| noise.round() * if column == 0 { 0.01 } else { 1.0 }),
        Scale::Max
    );
}

#[test]
fn channels_may_come_first() {
    let first: Vec<_> =
        [10, 20, 30, 40, 50, 60].into_iter().flat_map(|value| [value; 25]).collect();
    let last = npy("|u1", false, &[1, 5, 5, 3], &[10, 20, 30].repeat(25));
    let folder =
        file(npy("|u1", false, &[2, 3, 5, 5], &first)).with("y", "0\n1\n").with("last", last);
    let data = folder.load(&format!("{AS_IS}labels = 'y'\nresize = 1")).unwrap();
    assert_eq!(sorted_rows(&data.train), [[10.0, 20.0, 30.0, 0.0], [40.0, 50.0, 60.0, 1.0]]);
    assert_eq!(
        rows(&read_unseen(&data.schema, &folder.path("last"), None).unwrap().table),
        [[10.0, 20.0, 30.0, 0.0]]
    );
    let flat = folder.load("labels = 'y'").unwrap().schema;
    assert_says(
        &read_unseen(&flat, &folder.path("last"), None).unwrap().warnings,
        "channels first",
    );
}

#[test]
fn an_archive_is_read_for_its_one_data_file() {
    let load = |names: &[&str]| {
        let mut entries: Vec<_> =
            names.iter().map(|&name| (name, b"Some words.\n".to_vec())).collect();
        entries[0].1 = gzip(b"x,y\n1,0\n2,1\n");
        file(zip(&entries)).load(AS_IS)
    };
    for names in [
        &["a/parts.txt", "a/README"][..],
        &["iris.data", "iris.names", "Index"],
        &["notes.csv", "LICENSE.txt"],
    ] {
        assert_eq!(sorted_rows(&load(names).unwrap().train), [[1.0, 0.0], [2.0, 1.0]]);
    }
    assert_says(&load(&["parts.csv.gz", "units.txt"]).unwrap().warnings, "are not: units.txt");
    assert_refused(load(&["a.csv", "b.csv", "README"]), "several files (a.csv, b.csv, README)");
}
