//! Tables in JSON.

use proptest::prelude::*;

use super::*;

pub(super) const LEAF: &str = r#"{"users": ["ann", "bo", "cy"], "num_samples": [1, 2, 3], "user_data": {
    "bo": {"x": [[2, 0], [2, 1]], "y": [0, 1]},
    "ann": {"y": [1], "x": [[1, 0]]},
    "cy": {"x": [[3, 0], [3, 1], [3, 2]], "y": [0, 1, 0]}}}"#;

/// A table of the columns `b`, `a` and `kind`, in each orientation.
fn orientations(table: &[[String; 3]]) -> [String; 8] {
    const NAMES: [&str; 3] = ["\"b\"", "\"a\"", "\"kind\""];
    fn join(parts: impl Iterator<Item = String>) -> String {
        parts.collect::<Vec<_>>().join(",")
    }
    let record = |row: &[String; 3]| {
        format!("{{{}}}", join((0..3).map(|at| format!("{}:{}", NAMES[at], row[at]))))
    };
    let records = join(table.iter().map(record));
    let numbered =
        |at: usize| join((0..).zip(table).map(|(number, row)| format!("\"{number}\":{}", row[at])));
    let listed = |at: usize| join(table.iter().map(|row| row[at].clone()));
    let lists = join(table.iter().map(|row| format!("[{}]", row.join(","))));
    [
        format!("[\n{records}\n]"),
        table.iter().map(|row| record(row) + "\r\n\n").collect(),
        format!("{{{}}}", join((0..3).map(|at| format!("{}:{{{}}}", NAMES[at], numbered(at))))),
        format!(
            "{{{}}}",
            join((0..).zip(table).map(|(number, row)| format!("\"{number}\":{}", record(row))))
        ),
        format!("{{{}}}", join((0..3).map(|at| format!("{}:[{}]", NAMES[at], listed(at))))),
        format!("{{\"columns\":[{}],\"index\":[],\"data\":[{lists}]}}", NAMES.join(",")),
        format!(
            "{{\"schema\":{{\"primaryKey\":[\"index\"]}},\"data\":[{}]}}",
            records.replace("{\"b\"", "{\"index\":7,\"b\"")
        ),
        format!("{{\"count\":2,\"tags\":[\"x\"],\"results\":[{records}]}}"),
    ]
}

proptest! {
    #![proptest_config(seeded(40))]
    #[test]
    fn every_orientation_is_read_back(
        written in prop::collection::vec((-9.0..9.0_f32, any::<i8>()), 2..8), name in "k[a-z\\[{\"\\\\é]{0,5}(NaN)?",
    ) {
        let kind = |row: usize| serde_json::to_string(["a", &name][row % 2]).unwrap();
        let table: Vec<_> = written.iter().enumerate().map(|(row, (b, a))| [format!("{b:e}"), a.to_string(), kind(row)]).collect();
        let expected: Vec<_> = written.iter().zip(0_u8..).map(|(&(b, a), row)| vec![b, a.into(), f32::from(row % 2)]).collect();
        for text in orientations(&table) {
            let folder = file(&text);
            let schema = folder.load(AS_IS).unwrap().schema;
            prop_assert_eq!(schema.classes(), ["a", &name]);
            prop_assert_eq!(schema.feature_names().unwrap(), ["b", "a"]);
            prop_assert_eq!(&rows(&read_unseen(&schema, &folder.path("data"), None).unwrap().table), &expected, "{}", text);
        }
    }
}

#[test]
fn nested_values_become_columns_and_absent_ones_are_missing() {
    let text = r#"{"p": {"x": 1}, "v": [1, 2], "tags": ["a"], "y": 0}
                  {"y": 1, "v": [3, NaN], "p": null, "tags": ["a", "b"]}
                  {"p": {"x": 5}, "y": 1}"#;
    let data = file(text).load(AS_IS).unwrap();
    assert_eq!(data.schema.feature_names().unwrap(), ["p.x", "v[0]", "v[1]"]);
    assert_eq!(
        sorted_rows(&data.train),
        [[1.0, 1.0, 2.0, 0.0], [3.0, 3.0, 2.0, 1.0], [5.0, 2.0, 2.0, 1.0]]
    );
    assert_says(&data.warnings, "`tags` is left out");
    let one = file(r#"{"v": [7, 8], "p": {"x": 6}}"#);
    assert_eq!(
        rows(&read_unseen(&data.schema, &one.path("data"), None).unwrap().table),
        [[6.0, 7.0, 8.0, 0.0]]
    );
    let lists = file("[[5, 2, 0], [3, 4, 1]]").load(AS_IS).unwrap();
    assert_eq!(sorted_rows(&lists.train), [[3.0, 4.0, 1.0], [5.0, 2.0, 0.0]]);
}

#[test]
fn json_below_a_comment_is_not_taken_for_a_table() {
    let (first, second) = (r#"{"x": 1, "y": 0}"#, r#"{"x": 2, "y": 1}"#);
    for text in
        [format!("# Parts\n{first}\n{second}"), format!("```json\n[\n{first},\n{second}]\n```\n")]
    {
        let data = file(text).load(AS_IS).unwrap();
        assert_eq!(sorted_rows(&data.train), [[1.0, 0.0], [2.0, 1.0]]);
        assert_says(&data.warnings, "above the JSON is passed over");
    }
    assert_refused(file(format!("// a\n\n{first}\n{{,")).load(""), "line 4, column 2");
}

#[test]
fn each_fault_is_named() {
    for (text, message) in [
        ("{\"a\": 1}\n{\"a\": }", "line 2, column 7: this is not valid JSON"),
        ("[{\"a\": 1},", "cut short"),
        ("[{\"a\": 1}, [1]]", "row 2 is unlike the first"),
        ("[{\"a\": 1, \"a\": 2}]", "row 1: `a` occurs twice"),
        ("[{\"a\": -Infinity}]", "line 1: `Infinity` is not a finite"),
        ("{\"a\": [1, 2], \"b\": [1]}", "`b` has 1 values, but `a` has 2"),
        ("{\"train\": [{\"a\": 1}], \"test\": [{\"a\": 1}]}", "several lists of rows"),
        ("{\"user_data\": {\"u\": {\"x\": [1], \"y\": []}}}", "user `u`: `y` has 0 values"),
        (&"[".repeat(100_000), "deeper than the limit of 32"),
        (
            &(0..6000).map(|key| format!("{{\"{key}\":1}}\n")).collect::<String>(),
            "more than 256 MiB",
        ),
    ] {
        assert_refused(file(text).load(""), message);
    }
    assert_eq!(file("[1] mass,y\n1,0\n2,1\n").load(AS_IS).unwrap().train.len(), 2);
}

#[test]
fn each_leaf_user_is_a_node_and_stays_whole_among_fewer_nodes() {
    let load = |nodes, settings: &str| {
        file(LEAF)
            .load_for(&format!("path = 'data'\n{AS_IS}{settings}"), &Want::new(nodes, 1))
            .unwrap()
    };
    for settings in ["", "column = 'user'"] {
        let data = load(3, settings);
        assert_eq!(data.node_rows, [1, 2, 3]);
        let users: Vec<_> = rows(&data.train).iter().map(|row| row[0]).collect();
        assert_eq!(users, [1.0, 2.0, 2.0, 3.0, 3.0, 3.0]);
    }
    let fewer = load(2, "test_path = 'data'");
    assert_eq!((&fewer.node_rows[..], fewer.test.as_ref().unwrap().len()), (&[4, 2][..], 6));
    assert_says(&fewer.warnings, "set `topology.nodes = 3`");
    assert_eq!(load(3, "partition = 'iid'").node_rows, [2, 2, 2]);
}
