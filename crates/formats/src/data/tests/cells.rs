//! What a cell means, where a table could be read in more than one way.

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use super::*;

fn names(data: &Dataset) -> Vec<String> {
    data.schema.feature_names().unwrap()
}

#[test]
fn words_in_a_column_of_measurements_are_missing_however_many_they_are() {
    for (word, every) in
        [("not measured", 20), ("nicht gemessen", 20), ("#DIV/0!", 2), ("unknown", 2)]
    {
        let cell = |row| if row % every == 0 { format!("{row}.5") } else { word.to_owned() };
        let data =
            table("mass,y", 200, |row| format!("{},{}", cell(row), row % 2)).load(AS_IS).unwrap();
        assert_eq!(names(&data), ["mass"]);
        assert_says(&data.warnings, &format!("`{word}` in it is taken as missing"));
        let mean = (200 - every) as f32 / 2.0 + 0.5;
        assert_eq!(predicted(&data, &format!("mass\n{word}\n7\n")), [[mean], [7.0]]);
    }
}

#[test]
fn a_few_numbers_and_a_repeated_word_are_categories() {
    let doors = ["2", "3", "4", "5more"];
    let data =
        table("doors,y", 40, |row| format!("{},{}", doors[row % 4], row % 3)).load("").unwrap();
    assert_eq!(names(&data), doors.map(|level| format!("doors={level}")));
    assert_says(&data.warnings, "holds both numbers and text (`5more`)");
}

#[test]
fn codes_of_digits_and_letters_are_no_damaged_numbers_but_units_are() {
    let load = |odd: &dyn Fn(usize) -> String| {
        let cell = |row| if row % 4 == 0 { odd(row) } else { (1000 + row * 37 % 90).to_string() };
        table("t,x,y", 120, |row| format!("{},{},{}", cell(row), row % 7, row % 2)).load("")
    };
    let data = load(&|row| format!("PC {}", row / 8)).unwrap();
    assert_eq!(names(&data), ["x"]);
    assert_says(&data.warnings, "`t` looks like an ID");
    assert_refused(load(&|row| format!("{row} kg")), "`0 kg` is not a number");
}

#[test]
fn sections_that_are_equal_as_numbers_stay_apart() {
    let sections = ["1.1", "1.10", "1.2"];
    let folder =
        table("s,x,y", 30, |row| format!("{},{row},{}", sections[row % 3], sections[row / 10]));
    let data = folder.load(&format!("{AS_IS}categorical = ['s']")).unwrap();
    assert_eq!(data.schema.classes(), sections);
    assert!(data.schema.is_beyond_first_rules());
    let unseen =
        read_unseen(&data.schema, &file("s,x,y\n1.10,5,1.10\n1.20,6,1.1\n").path("data"), None)
            .unwrap();
    assert_eq!(rows(&unseen.table), [[0.0, 1.0, 0.0, 5.0, 1.0], [0.0, 0.0, 1.0, 6.0, 0.0]]);
    assert_says(
        &folder.load("").unwrap().warnings,
        "holds both `1.1` and `1.10`, which are read as one",
    );
    assert_eq!(file("5,2.10\n6,3.75\n").load(AS_IS).unwrap().schema.classes(), ["2.1", "3.75"]);
    assert_eq!(file("5,1\n6,+1.0\n7,-1\n").load("").unwrap().schema.classes(), ["-1", "1"]);
}

#[test]
fn na_is_a_value_among_codes_and_missing_among_words() {
    let load = |values: [&str; 3], settings: &str| {
        table("r,y", 30, |row| format!("{0},{0}", values[row % 3]))
            .load(&format!("{AS_IS}{settings}"))
            .unwrap()
    };
    let regions = load(["AS", "NA", "SA"], "");
    assert_eq!(names(&regions), ["r=AS", "r=NA", "r=SA"]);
    assert_eq!(regions.schema.classes(), ["AS", "NA", "SA"]);
    assert_eq!(predicted(&regions, "r\nNA\nN/A\n"), [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0]]);
    assert!(regions.schema.is_beyond_first_rules());
    assert_eq!(names(&load(["AS", "NA", "SA"], "missing = ['NA']")), ["r=AS", "r=SA"]);

    let words = load(["female", "NA", "male"], "");
    assert_eq!((names(&words).len(), words.train.len()), (2, 20));
    assert_eq!(predicted(&words, "r\nNA\n"), [[1.0, 0.0]]);
    assert!(!words.schema.is_beyond_first_rules());
}

#[test]
fn a_code_for_a_missing_reading_is_named_and_can_be_listed() {
    for code in ["-200", "-9999", "999.9", "-1"] {
        let cell = |row| if row % 10 == 0 { code.to_owned() } else { format!("{}.5", row % 50) };
        let folder = table("co,y", 100, |row| format!("{},{}", cell(row), row % 2));
        assert_says(
            &folder.load(AS_IS).unwrap().warnings,
            &format!("10 in `co`; if it stands for a missing value, set `data.missing = [{code}]`"),
        );
        let data = folder.load(&format!("{AS_IS}missing = [{code}]")).unwrap();
        assert_eq!(data.warnings, [""; 0]);
        assert_eq!(predicted(&data, &format!("co\n{code}e0\nNA\n")), [[25.5], [25.5]]);
    }
    let ordinary =
        table("t,score,y", 300, |row| format!("{},{},{}", row as i32 % 30 - 9, row % 100, row % 2));
    assert_eq!(ordinary.load("").unwrap().warnings, [""; 0]);
}

#[test]
fn legacy_encodings_are_recognized_and_named() {
    for (encoding, header, classes) in [
        (WINDOWS_1251, "длина,диагноз", ["болен", "здоров"]),
        (SHIFT_JIS, "長さ,判定の結果", ["不合格", "合格"]),
        (WINDOWS_1250, "długość,województwo", ["małopolskie", "śląskie"]),
        (WINDOWS_1252, "µg/m³,price", ["over £10", "under £5"]),
    ] {
        let body: String = (0..20).map(|row| format!("{row}.5,{}\n", classes[row % 2])).collect();
        let folder = file(encoding.encode(&format!("{header}\n{body}")).0);
        let data = folder.load("").unwrap();
        assert_eq!(data.schema.classes(), classes);
        assert_says(&data.warnings, &format!("is read as {}", encoding.name()));
        let stated =
            folder.load(&format!("target = -1\nencoding = '{}'", encoding.name())).unwrap();
        assert_eq!((stated.warnings.len(), &stated.schema), (0, &data.schema));

        let garbled = folder.load("rules = 1").unwrap().schema;
        assert_eq!(read_unseen(&garbled, &folder.path("data"), None).unwrap().known, [true; 20]);
    }
}

#[test]
fn a_column_that_a_wrong_guess_hides_is_an_error_that_names_the_key() {
    let folder = file(GBK.encode("长度,检查结果\n1,不合格\n2,合格\n").0);
    assert_says(&folder.load(AS_IS).unwrap().warnings, "set `data.encoding`");
    let named = format!("{AS_IS}target = '检查结果'\n");
    assert!(folder.load(&named).unwrap_err().to_string().contains("set `data.encoding`"));
    let data = folder.load(&format!("{named}encoding = 'gbk'")).unwrap();
    assert_eq!(data.schema.classes(), ["不合格", "合格"]);
}

#[test]
fn one_text_in_two_unicode_forms_is_one_value_and_another_letter_case_is_warned_of() {
    let cities = ["Z\u{fc}rich", "Zu\u{308}rich", "Bern", "BERN"];
    let folder = table("Gro\u{308}sse,y", 40, |row| format!("{0},{0}", cities[row % 4]));
    let data = folder.load(&format!("{AS_IS}categorical = ['Gr\u{f6}sse']")).unwrap();
    assert_eq!(data.schema.classes(), ["BERN", "Bern", "Z\u{fc}rich"]);
    assert_eq!((data.features, data.class_counts(0)), (3, vec![10, 10, 20]));
    assert_says(&data.warnings, "holds both `BERN` and `Bern`");
}

#[test]
fn a_census_and_its_test_file_with_a_junk_line_and_dotted_labels_need_no_keys() {
    let body = |end: &str| -> String {
        let (work, pay) = (["Private", "?", "State-gov"], ["<=50K", ">50K"]);
        (0..30)
            .map(|row| format!("{}, {}, {}{end}\n", 20 + row % 9, work[row % 3], pay[row % 2]))
            .collect()
    };
    let folder = file(body("")).with("test", format!("|1x3 Cross validator\n{}\n", body(".")));
    let data = folder.load("test_path = 'test'").unwrap();
    assert_eq!(sorted_rows(&data.test.unwrap()), sorted_rows(&data.train));
    let joined = file(body("") + &body(".")).load(AS_IS).unwrap();
    assert_eq!(joined.class_counts(0), [30, 30]);
}

#[test]
fn a_column_that_differs_only_by_rounding_is_constant() {
    let later = |values: [&str; 2], next: &str| {
        let data = table("x,y", 10, |row| format!("{},{}", values[row % 2], row % 2))
            .load("test_fraction = 0");
        predicted(&data.unwrap(), &format!("x\n{next}\n"))[0][0]
    };
    assert_eq!(later(["0.3", "0.30000001192092896"], "0.31"), 0.0);
    assert_eq!(later(["1700000000", "1700000002"], "1700000004"), 3.0);
    assert_eq!(later(["1e-20", "3e-20"], "3e-20"), 1.0);
}

#[test]
fn the_first_rules_still_give_the_rows_that_stored_runs_were_trained_on() {
    let cells =
        ["1.1,NA,2024-01-01,1.5", "1.10,EU,2024-01-02,unknown", "1.2,AS,2024-01-01,unknown"];
    let folder = table("y,r,day,m", 6, |row| cells[row % 3].replace("1.5", &format!("{row}.5")));
    let data = folder.load(&format!("{AS_IS}rules = 1")).unwrap();
    assert_eq!(data.schema.classes(), ["1.1", "1.2"]);
    assert_eq!(
        names(&data),
        ["r=AS", "r=EU", "day=2024-01-01", "day=2024-01-02", "m=0.5", "m=3.5", "m=unknown"]
    );
}
