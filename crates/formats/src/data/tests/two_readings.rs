//! Files that could be read in two ways: each is read right, or the message names the cause.

use meshgrad_learning::schema::{Layout, Schema};

use super::*;

#[test]
fn a_tick_column_keeps_its_blanks() {
    let line =
        |row: usize| format!("{},{},{}", ["x", ""][row % 2], ["", "1", "1"][row % 3], row % 2);
    let data = table("smoker,seen,y", 12, line).load(AS_IS).unwrap();
    assert_eq!(data.schema.feature_names().unwrap(), ["smoker=(blank)", "smoker=x", "seen"]);
    assert_eq!(predicted(&data, "smoker,seen\nx,\n,1\n"), [[0.0, 1.0, 0.0], [1.0, 0.0, 1.0]]);
}

#[test]
fn a_saved_response_gives_its_records_and_a_web_table_is_named() {
    let json = r#"{"data": {"items": [{"a": 1, "y": 0}, {"a": 2, "y": 1}]}, "meta": {"count": 2}}"#;
    assert_eq!(sorted_rows(&file(json).load(AS_IS).unwrap().train), [[1.0, 0.0], [2.0, 1.0]]);
    assert_refused(file("<table border=1>\n<tr><td>1</td></tr>").load(""), "web page's table");
}

#[test]
fn a_comma_in_a_typed_tables_text_is_as_ambiguous_as_in_csv() {
    let folder = file(r#"[["dose", "age", "y"], ["5,546", 1.5, 0], ["2,125", 2.5, 1]]"#);
    assert_refused(folder.load(AS_IS), "`5,546` is ambiguous");
    let data = folder.load(&format!("{AS_IS}decimal = ','")).unwrap();
    assert_eq!(predicted(&data, r#"[["dose", "age"], ["3,250", 0.5]]"#), [[3.25, 0.5]]);
}

#[test]
fn libsvm_rows_that_show_no_first_index_are_named() {
    let data = file("0 1:1 3:1\n1 2:1\n").load(AS_IS).unwrap();
    let schema = Schema { layout: Layout::Numbers, ..data.schema };
    let warnings = |text| read_unseen(&schema, &file(text).path("data"), None).unwrap().warnings;
    assert_says(&warnings("0 1:1 2:1\n"), "taken to start at 1");
    assert!(warnings("0 1:1 3:1\n").is_empty());
}

#[test]
fn a_row_past_the_limit_of_columns_is_not_read_as_one_cell() {
    assert_refused(file("1,".repeat(1_100_000) + "0\n").load(""), "the limit is 1,048,576");
}
