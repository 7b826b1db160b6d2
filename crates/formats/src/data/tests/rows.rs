//! Which lines of a table are its rows, in small tables and in those that are read in blocks.

use proptest::prelude::*;

use super::*;

fn measurements(row: usize) -> String {
    format!("{}.25,{}.5,{}.75,{}", row % 7, row % 5, row % 3, ["a", "b"][row % 2])
}

#[test]
fn every_row_gets_its_prediction() {
    let data = file("t,x,y\nu,1,a\nv,3,b\nu,2,a\n").load(AS_IS).unwrap();
    let (blank, v, other) = ([1.0, 0.0, 2.0], [0.0, 1.0, 5.0], [0.0, 0.0, 2.0]);
    assert_eq!(predicted(&data, "t,x\n,\nv,5\n\n,\nv,5\n,\n"), [blank, v, blank, v, blank]);
    assert_eq!(predicted(&data, ",\nu,\nv,5\n"), [blank, blank, v]);
    assert_eq!(predicted(&data, "t,x\n#N/A,\n# 1,\nv,5\nu,\n"), [blank, other, v, blank]);
    assert_eq!(predicted(&data, "x,t\n#N/A,\n5,v\nNA,\n"), [blank, v, blank]);

    let narrow = file("x,y\n1,a\n3,b\n").load(AS_IS).unwrap();
    assert_eq!(predicted(&narrow, "x\n5\n\n6\n\"\"\n\n"), [[5.0], [2.0], [6.0], [2.0]]);
}

#[test]
fn skipping_the_training_file_s_title_takes_no_test_rows() {
    let body: String = (0..20).map(|row| measurements(row) + "\n").collect();
    let title = "Survey,2024,north,final\nunits,cm,cm,g\n";
    for header in ["l,w,m,kind\n", ""] {
        for test_title in [title, ""] {
            let folder = file(format!("{title}{header}{body}"))
                .with("test", format!("{test_title}{header}{body}"));
            let data = folder.load("test_path = 'test'\nskip_lines = 2").unwrap();
            assert_eq!(sorted_rows(&data.test.unwrap()), sorted_rows(&data.train));
        }
    }
    let folder = file(&body).with("test", &body);
    assert_says(
        &folder.load("test_path = 'test'\nskip_lines = 2").unwrap().warnings,
        "`data.test_skip_lines`",
    );
    assert_eq!(
        folder.load("test_path = 'test'\ntest_skip_lines = 2").unwrap().test.unwrap().len(),
        18
    );
}

#[test]
fn a_header_of_wavelengths_is_no_row_and_a_row_of_a_rare_class_is_no_header() {
    for header in ["400,410,420,variety", "1100.5,1102.5,1107,variety", "400,410,420,"] {
        let data = table(header, 40, measurements).load(AS_IS).unwrap();
        assert_eq!((data.train.len(), data.schema.classes().len()), (40, 2), "{header}");
    }
    let data = table("400,410,420,variety", 40, measurements).load(AS_IS).unwrap();
    assert_eq!(predicted(&data, "420,400,410\n3,1,2\n"), [[1.0, 2.0, 3.0]]);
    let rare = table("0.25,1.5,2.75,c", 40, measurements).load(AS_IS).unwrap();
    assert_eq!(rare.train.len(), 41);
    assert_says(&rare.warnings, "line 1 is taken for data, though `c`");
}

#[test]
fn row_names_without_a_heading_and_tabs_that_line_up_change_nothing() {
    let plain = sorted_rows(&table("l,w,m,kind", 600, measurements).load(AS_IS).unwrap().train);
    let tabs = |is_padded: fn(usize) -> bool| {
        table("l\tw\tm\tkind", 600, |row| {
            let line = measurements(row).replace(',', "\t") + " class";
            if is_padded(row) { line.replacen('\t', "\t\t", 1 + row % 2) } else { line }
        })
    };
    for folder in [
        table("l,w,m,kind", 600, |row| format!("{},{}", 140 + row * 7 % 600, measurements(row))),
        table("l,w,m,kind", 600, |row| format!("car {row},{}", measurements(row))),
        tabs(|row| row % 17 == 7),
        tabs(|row| row % 5 > 0),
        tabs(|row| row == 590),
    ] {
        assert_eq!(sorted_rows(&folder.load(AS_IS).unwrap().train), plain);
    }
    let indexed = table(",cap,kind", 8, |row| {
        format!("{row},{},{}", ["flat", "bell"][row % 2], ["p", "e"][row / 4])
    });
    assert_eq!(indexed.load(AS_IS).unwrap().schema.classes(), ["e", "p"]);
    let texts = table("cap,kind", 30, |row| {
        format!("m{row},{},{}", ["flat", "bell"][row % 2], ["p", "e"][row / 15])
    });
    assert_eq!(
        texts.load(AS_IS).unwrap().schema.feature_names().unwrap(),
        ["cap=bell", "cap=flat"]
    );
}

/// Several blocks long, with columns that turn into numbers on the way.
const LONG: usize = 60_000;

#[test]
fn text_far_down_a_column_is_read_as_it_is_at_the_top() {
    let load = |last: &str| {
        let line = |row| {
            if row + 1 == LONG {
                last.to_owned()
            } else {
                format!("{row}.5,{},{}", row % 3, row % 2)
            }
        };
        table("x,doors,y", LONG, line).load(AS_IS)
    };
    assert_refused(load("1.5x,1,0"), "line 60001, column 1 (`x`): `1.5x` is not a number");
    assert_says(
        &load("not measured,1,0").unwrap().warnings,
        "`not measured` in it is taken as missing",
    );
    let data = load("1,more,0\n2,more,0\n3,more,0").unwrap();
    assert_eq!(
        data.schema.feature_names().unwrap(),
        ["x", "doors=0", "doors=1", "doors=2", "doors=more"]
    );
}

#[test]
fn quotes_line_ends_and_characters_may_straddle_blocks() {
    let body: String =
        (0..LONG).map(|row| format!("{row};\"é\r\n{}\";{}\r\n", row % 3, row % 2)).collect();
    let text = format!("x;t;y\r\n{body}");
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected: Vec<Vec<f32>> = (0..LONG)
        .map(|row| {
            [
                row,
                usize::from(row % 3 == 0),
                usize::from(row % 3 == 1),
                usize::from(row % 3 == 2),
                row % 2,
            ]
            .map(|x| x as f32)
            .into()
        })
        .collect();
    for bytes in [text.clone().into_bytes(), utf16] {
        assert!(sorted_rows(&file(bytes).load(AS_IS).unwrap().train) == expected);
    }
    let late = file([&b"x,y\n"[..], &b"1,a\n".repeat(2 * LONG), b"2,\xa35\n"].concat());
    assert_eq!(late.load("").unwrap().schema.classes(), ["a", "£5"]);
    assert_refused(file(text + "1;2\r\n").load(""), "line 120002, column 3");
}

#[test]
fn a_large_table_in_32_bits_gives_the_rows_that_64_would() {
    let header: String = (0..64).map(|column| format!("x{column},")).collect();
    let rest = "1,".repeat(61);
    let folder = table(&(header + "y"), 34_000, |row| {
        format!(
            "{},{},{},{rest}{}",
            (row as f64).sin(),
            1.7e9 + row as f64 / 1e3,
            row * 1001,
            row % 2
        )
    });
    let [narrow, exact] = ["", "rules = 1"].map(|settings| folder.load(settings).unwrap());
    assert_ne!(narrow.fingerprint, exact.fingerprint, "the table is large enough to be narrowed");
    let [narrow, exact] = [narrow, exact].map(|data| rows(&data.train).concat());
    assert!(narrow.iter().zip(&exact).all(|(a, b)| (a - b).abs() < 1e-6));
}

#[test]
fn blocks_that_any_core_reads_give_what_reading_row_by_row_does() {
    let header: String = (0..60).map(|column| format!("x{column},")).collect();
    let rest = "1,".repeat(55);
    let line = |row: usize| {
        let unless =
            |odd_row, odd: &str, usual: String| if row == odd_row { odd.into() } else { usual };
        let cells = [
            unless(41_000, "unknown", unless(61_000, "7e9", (row as f64).sin().to_string())),
            unless(45_000, "0.5", (row % 1000).to_string()),
            unless(50_000, "9007199254740991", (row % 999).to_string()),
            (1.7e9 + row as f64 / 1e3).to_string(),
            ["north", "\"south,\neast\"", "\"a\n1,2\n\"\"b\"\"\""][row % 3].into(),
        ];
        format!("{},{rest}{}", cells.join(","), row % 2)
    };
    // A block with a blank line is read row by row.
    let [whole, spaced] = ["", "\n"].map(|blank| {
        let row = |row: usize| line(row) + if row.is_multiple_of(100) { blank } else { "" };
        table(&format!("{header}y"), 70_000, row).load("").unwrap()
    });
    assert!(rows(&whole.train) == rows(&spaced.train));
    assert_eq!(whole.features, 62);
    assert_says(&whole.warnings, "`unknown`");
    // Three rows take six lines.
    assert_says(&whole.warnings, "line 122001, column `x0`: 7000000000 lies far outside");
}

#[test]
fn a_table_that_leaves_nothing_to_train_on_is_refused_with_the_column_at_fault() {
    let reviews = table("review,y", 60, |row| format!("a story told in {row} words,{}", row % 2));
    assert_refused(reviews.load(""), "to train on: column `review` looks like an ID");
    let unlabelled = table("x,outcome", 20, |row| format!("{row}.5,"));
    assert_refused(unlabelled.load(""), "column `outcome` is missing in every row");
}

#[test]
fn a_title_as_wide_as_the_table_is_refused_with_the_key_that_passes_over_it() {
    let row = |row| format!("{},{row}.5,{}", ["red", "white"][row % 2], ["a", "b"][row / 2 % 2]);
    let folder = table("Wine,by,region\ncolor,acid,grade", 20, row);
    assert_refused(folder.load(""), "If this line is the header, pass over those above it");
    let data = folder.load(&format!("{AS_IS}skip_lines = 1")).unwrap();
    assert_eq!((data.train.len(), data.features), (20, 3));
}

proptest! {
    #![proptest_config(seeded(1500))]
    #[test]
    fn no_mix_of_cells_causes_a_panic_or_a_value_that_is_not_finite(
        lines in prop::collection::vec(prop::collection::vec(0..16_usize, 2..4), 1..30),
        kinds in prop::collection::vec(prop::sample::select(&[
            "", "NA", "EU", "AS", "1", "2", "1.1", "1.10", "-200", "1e38", "PC 1", "unknown", "yes", "yes.", "# x",
            "2024-01-05", "01/02/03", "13/02/2024", "02/13/2024", "18:30", "18.30.00", "\"1,5\"", "Total",
        ][..]), 1..5),
        ragged: bool,
        settings in prop::sample::select(&[
            "", "categorical = [1]", "test_path = 'data'\nskip_lines = 1", "dates = 'year_first'", "missing = [1]",
            "storage = 'sparse'", "header = true", "rules = 1",
        ][..]),
    ) {
        let cell = |(column, &pick): (usize, &usize)| if column == 1 { ["0", "1"][pick % 2] } else { kinds[pick % kinds.len()] };
        let line = |picks: &Vec<usize>| picks.iter().enumerate().take(2 + usize::from(ragged)).map(cell).collect::<Vec<_>>().join(",");
        let folder = file(lines.iter().map(line).collect::<Vec<_>>().join("\n"));
        if let Ok(data) = folder.load(settings) {
            prop_assert!(data.schema.check().is_ok() && rows(&data.train).concat().iter().all(|x| x.is_finite()));
            if let Ok(unseen) = read_unseen(&data.schema, &folder.path("data"), None) {
                prop_assert!(rows(&unseen.table).concat().iter().all(|x| x.is_finite()));
            }
        }
    }
}
