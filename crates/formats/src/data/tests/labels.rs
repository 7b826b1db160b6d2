//! Targets in a file of their own.

use super::*;
use crate::array::tests::npy;

const RIGHT: [[f32; 2]; 3] = [[1.0, 0.0], [2.0, 1.0], [3.0, 1.0]];

fn load(features: impl AsRef<[u8]>, labels: impl AsRef<[u8]>, settings: &str) -> Result<Dataset> {
    file(features).with("y", labels).load(&format!("{AS_IS}labels = 'y'\n{settings}"))
}

#[test]
fn labels_are_matched_by_an_id_that_both_files_have() {
    for (labels, settings) in [
        ("id,label\n9,b\n8,b\n70,a\n", ""),
        ("kind;ID\nb;8.0\nb;11\na;070\nb;9\n", ""),
        ("key,label\n9,b\n8,b\n70,a\n", ""),
        ("9,b\n8,b\n70,a\n", ""),
        ("id,kind,age\n9,b,1\n8,b,2\n70,a,3\n", "target = 'kind'"),
        (r#"[{"id": 9, "y": "b"}, {"id": 70, "y": "a"}, {"id": 8, "y": "b"}]"#, ""),
    ] {
        let data = load("id,x\n70,1\n8,2\n9,3\n", labels, &format!("ignore = ['id']\n{settings}"));
        assert_eq!(sorted_rows(&data.unwrap().train), RIGHT, "{labels}");
    }
    let visits = load(
        "who,visit,x\nu,1,1\nu,2,2\nv,1,3\n",
        "who,visit,y\nv,1,b\nu,2,b\nu,1,a\n",
        "ignore = [1, 2]",
    );
    assert_eq!(sorted_rows(&visits.unwrap().train), RIGHT);
}

#[test]
fn ids_that_do_not_match_are_named() {
    let load = |labels| load("id,x\n7,1\n8,2\n9,3\n", labels, "ignore = ['id']");
    let some = load("id,y\n8,b\n7,a\n").unwrap();
    assert_eq!(sorted_rows(&some.train), RIGHT[..2]);
    assert_says(&some.warnings, "1 of 3 rows have no label, as `id` lacks values such as `9`");
    assert_refused(load("id,y\n1,a\n2,b\n3,b\n"), "do the files belong together?");
    assert_refused(load("id,y\n7,a\n7,b\n9,b\n"), "`id`, whose values repeat");
    assert_says(&load("key,y\n3,a\n1,b\n2,b\n").unwrap().warnings, "by position, though `key`");
}

#[test]
fn a_pandas_series_is_read_with_or_without_its_index() {
    let x = npy("|i1", false, &[3, 1], &[1, 2, 3]);
    for labels in
        [",label\n0,a\n1,b\n2,b\n", ",0\n0,5\n1,6\n2,6\n", "0\n5\n6\n6\n", "kind\na\nb\nb\n"]
    {
        assert_eq!(sorted_rows(&load(&x, labels, "").unwrap().train), RIGHT, "{labels}");
    }
    let shuffled = load(",x,z\n4,1,0\n5,2,0\n6,3,0\n", ",kind\n6,b\n5,b\n4,a\n", "ignore = ['z']");
    assert_eq!(sorted_rows(&shuffled.unwrap().train), RIGHT);
}

#[test]
fn labels_may_have_an_archive_of_their_own() {
    let (x, y) = (npy("|i1", false, &[3, 1], &[1, 2, 3]), npy("|b1", false, &[3], &[0, 1, 1]));
    let alone = load(zip(&[("arr_0.npy", x.clone())]), zip(&[("arr_0.npy", y.clone())]), "");
    assert_eq!(sorted_rows(&alone.unwrap().train), RIGHT);
    let both = file(zip(&[("x_train.npy", x), ("x_test.npy", npy("|i1", false, &[1, 1], &[9]))]))
        .with("y", zip(&[("y_test.npy", npy("|b1", false, &[1], &[1])), ("y_train.npy", y)]));
    let both = both.load("labels = 'y'\nscale = 'none'").unwrap();
    assert_eq!(sorted_rows(&both.train), RIGHT);
    assert_eq!(rows(&both.test.unwrap()), [[9.0, 1.0]]);
}
