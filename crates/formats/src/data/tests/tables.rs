//! Tables in the forms that people save them in.

use proptest::prelude::*;

use super::*;
use crate::bytes::tests::gzip;

const PLAIN: &str =
    "mass,site,depth,kind\n1.5,north,1200,b\n2.25,south,3.5,a\n-3,north,7,b\n4,south,8,a\n";

fn plain_rows() -> Vec<Vec<f32>> {
    let rows = [
        [-3.0, 1.0, 0.0, 7.0, 1.0],
        [1.5, 1.0, 0.0, 1200.0, 1.0],
        [2.25, 0.0, 1.0, 3.5, 0.0],
        [4.0, 0.0, 1.0, 8.0, 0.0],
    ];
    rows.map(Vec::from).into()
}

#[test]
fn a_table_saved_in_any_usual_way_gives_the_same_rows() {
    let (header, body) = PLAIN.split_once('\n').unwrap();
    let each_line = |change: &dyn Fn(usize, &str) -> String| {
        PLAIN.lines().enumerate().map(|(index, line)| change(index, line) + "\n").collect()
    };
    let forms: [String; 26] = [
        PLAIN.into(),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', " | "),
        PLAIN.replace(',', "   "),
        PLAIN.replace(',', " ").replace('.', ","),
        PLAIN.replace(',', ";").replace('.', ",").replace("1200", "1.200"),
        PLAIN.replace("1200", "\"$1,200\""),
        PLAIN.replace('\n', ",\r\n"),
        PLAIN.replace('\n', "\n\n,,,\n"),
        format!("{header}\n{}", body.replace('\n', ",\n")),
        format!("{header},\n{body}"),
        format!("{}\n{body}", header.to_uppercase()),
        format!("sep=:\n{}", PLAIN.replace(',', ":")),
        format!("Survey, spring 2024\n\n{PLAIN}"),
        format!("Survey,,,\nYear,2024,,\n,,,\n{PLAIN}"),
        format!("# one, two, three, four\n# made by a script\n{PLAIN}# done\n"),
        format!("# {PLAIN}"),
        format!("{header}\nkg,,m,\n{body}"),
        format!("{PLAIN}Total,,1218.5,\nSource: our survey,,,\n"),
        PLAIN.replace("-3,", &format!("{header}\n-3,")),
        body.into(),
        format!("Survey\n{body}"),
        each_line(&|_, line| format!("\"{}\"", line.replace(',', "\", \""))),
        each_line(&|_, line| format!(",{line}")),
        each_line(&|index, line| {
            if index == 0 { format!(",{line}") } else { format!("{},{line}", index - 1) }
        }),
        each_line(&|index, line| if index == 0 { line.into() } else { format!("{index},{line}") }),
    ];
    for form in forms {
        let named = form.to_lowercase().contains("kind").then_some("target = 'Kind'");
        for target in named.into_iter().chain(["target = -1", ""]) {
            let data = file(&form)
                .load(&format!("{AS_IS}{target}"))
                .unwrap_or_else(|error| panic!("{error}\n{form}"));
            assert_eq!(sorted_rows(&data.train), plain_rows(), "{target}\n{form}");
        }
    }
    for packed in
        [gzip(PLAIN.as_bytes()), zip(&[("a.csv", PLAIN.into()), ("__MACOSX/._a.csv", vec![0])])]
    {
        assert_eq!(sorted_rows(&file(packed).load(AS_IS).unwrap().train), plain_rows());
    }
}

#[test]
fn what_cannot_be_read_safely_is_refused_with_its_place() {
    for (from, to, message) in [
        ("3.5", "3.5x", "data: line 3, column 3 (`depth`): `3.5x` is not a number"),
        ("3.5", "inf", "data: line 3, column 3 (`depth`): inf is not a finite"),
        ("3.5", "3,5", "data: line 3, column 5: the row has 5 cells"),
        (",7,b", "", "data: line 4, column 3: the row has 2 cells"),
        ("1.5,north,", "1.5,", "data: line 2, column 4: the row has 3 cells"),
        ("south,3.5", "\"south,3.5", "data: line 3, column 2: this quote is never closed"),
        ("mass,", "mass,extra,", "data: line 1 looks like a header of 5 names"),
    ] {
        assert_refused(file(PLAIN.replace(from, to)).load(""), message);
    }
    assert_refused(
        file("a;y\n1,234;x\n5,678;z\n").load(""),
        "line 2, column 1 (`a`): `1,234` is ambiguous",
    );
    assert_refused(file("a,y\n").load(""), "no rows");
    assert_refused(file("").load(""), "no rows");
    assert_refused(file("<!DOCTYPE html>\n<p>a,b").load(""), "web page");
    assert_refused(file(zip(&[("[Content_Types].xml", vec![])])).load(""), "save the sheet as CSV");
}

#[test]
fn the_remedies_that_messages_offer_work() {
    let first = |text: &str, settings: &str| {
        sorted_rows(&file(text).load(&format!("{AS_IS}{settings}")).unwrap().train).remove(0)
    };
    assert_eq!(first("a;y\n1,234;x\n5,678;z\n", "decimal = ','"), [1.234, 0.0]);
    assert_eq!(first("a;y\n1,234;x\n5,678;z\n", "decimal = '.'"), [1234.0, 0.0]);
    assert_eq!(first("a,y\n2,x\n4,z\nlost,x\n9,z\n", "missing = ['lost']"), [2.0, 0.0]);
    assert_eq!(
        first("doors,y\n2,x\n4,z\n5more,x\n", "categorical = ['doors']"),
        [0.0, 0.0, 1.0, 0.0]
    );
    assert_eq!(first("7,9\n1,0\n2,1\n", "header = true"), [1.0, 0.0]);
    assert_eq!(first("7,9\n1,0\n2,1\n", "skip_lines = 1"), [1.0, 0.0]);
    assert_eq!(first("1:0\n2:1\n", "separator = ':'\nformat = 'csv'"), [1.0, 0.0]);
}

#[test]
fn headers_of_numbers_and_tables_of_text_are_told_from_data() {
    let count = |text: &str| file(text).load(AS_IS).unwrap().train.len();
    assert_eq!(count("0,1,2\n0.5,0.25,1\n0.1,0.75,0\n"), 2);
    assert_eq!(count("2019,2020,kind\n5,9,a\n7,3,b\n"), 2);
    assert_eq!(count("x y\n0 0\n236,25 1\n"), 2);
    assert_eq!(count("0,1,2\n5,3,1\n1,1,0\n"), 3);
    assert_eq!(count("cap,kind\nflat,a\nbell,b\nflat,b\n"), 3);
    assert_eq!(count("flat,a\nbell,b\nflat,b\n"), 3);
    assert_eq!(count("NA,NA,a\n1,2,b\n3,5,a\n"), 3);
    assert_eq!(count(",,a\n1,2,b\n3,5,a\n"), 3);
}

#[test]
fn columns_are_chosen_by_name_or_position() {
    let table = file(PLAIN);
    assert_eq!(table.load("target = 2").unwrap().schema.classes(), ["north", "south"]);
    assert_eq!(
        table.load("ignore = ['SITE', 1]").unwrap().schema.feature_names().unwrap(),
        ["depth"]
    );
    assert_eq!(
        file("Label,x\n0,5\n1,6\n").load(AS_IS).unwrap().schema.feature_names().unwrap(),
        ["x"]
    );
    assert_says(
        &table.load("").unwrap().warnings,
        "the last column (`kind`) is taken for the target",
    );
    assert_refused(table.load("target = 'kinds'"), "did you mean `kind`?");
    assert_refused(table.load("target = 5"), "the table has 4 columns");
    assert_refused(
        file("y,x,y\n0,5,1\n1,6,0\n").load("target = 'y'"),
        "columns 1, 3 have that name",
    );
}

#[test]
fn missing_cells_are_imputed_and_counted_and_rows_without_a_target_left_out() {
    let data = file("x,t,y\n1,u,a\nNA,,b\n5,v,a\n?,v,b\n100,u,\n").load(AS_IS).unwrap();
    let expected =
        [[1.0, 1.0, 0.0, 0.0], [3.0, 0.0, 1.0, 1.0], [3.0, 0.0, 1.0, 1.0], [5.0, 0.0, 1.0, 0.0]];
    assert_eq!(sorted_rows(&data.train), expected);
    assert_says(&data.notes, "3 missing cells");
    assert_says(&data.warnings, "their target is missing: 1");
}

#[test]
fn identifiers_are_warned_of_and_never_one_hot_encoded() {
    let body: String = (0..30)
        .map(|row| format!("{},person {row},{},{}\n", 100 + row, row % 7, row % 2))
        .collect();
    let data = file(format!("n,name,x,y\n{body}")).load("").unwrap();
    assert_eq!(data.schema.feature_names().unwrap(), ["n", "x"]);
    assert_says(&data.warnings, "`n` looks like an ID");
    assert_says(&data.warnings, "`name` looks like an ID");
    assert_eq!(data.warnings.len(), 2);
}

#[test]
fn unseen_rows_are_matched_by_name_or_else_by_position() {
    let schema = file(PLAIN).load(AS_IS).unwrap().schema;
    let read = |text: &str| read_unseen(&schema, &file(text).path("data"), None);
    for text in ["DEPTH;note;Site;mass\n9;x;South;0,5\n", "0.5,south,9\n", "0.5,south,9,\n"] {
        let unseen = read(text).unwrap();
        assert_eq!(
            (rows(&unseen.table), unseen.labelled),
            (vec![vec![0.5, 0.0, 1.0, 9.0, 0.0]], false),
            "{text}"
        );
    }
    assert_eq!(rows(&read(",south,9,b\n").unwrap().table), [[1.1875, 0.0, 1.0, 9.0, 1.0]]);
    let unseen = read("kind,mass,site,depth\nb,,east,1\nc,2,north,1\n,2,north,1\n").unwrap();
    assert_eq!(rows(&unseen.table)[0], [1.1875, 0.0, 0.0, 1.0, 1.0]);
    assert_eq!((unseen.labelled, unseen.known), (true, vec![true, false, false]));
    assert_says(&unseen.warnings, "east");
    assert_says(&unseen.warnings, "not scored: c");
    assert_refused(read("mass,site\n1,north\n"), "columns that are missing: depth");
    assert_refused(read("mass,site,depth\n1,north,deep\n"), "line 2, column 3");
}

proptest! {
    #![proptest_config(seeded(150))]
    #[test]
    fn any_numeric_table_is_read_back(
        table in (1..6_usize).prop_flat_map(|width| prop::collection::vec(prop::collection::vec(-9999..9999_i32, width), 2..12)),
        separator in prop::sample::select(&[",", ";", "\t", "|", " ", ", "][..]),
        header: bool, title: bool, comma: bool,
    ) {
        let mark = if comma && !separator.starts_with(',') { "," } else { "." };
        let mut expected: Vec<Vec<f32>> =
            (table.iter().zip(0..)).map(|(row, index)| row.iter().map(|&cell| cell as f32 / 4.0).chain([(index % 2) as f32]).collect()).collect();
        let names = (0..expected[0].len()).map(|column| format!("c{column}")).collect::<Vec<_>>().join(separator);
        let line = |row: &Vec<f32>| row.iter().map(|cell| cell.to_string().replace('.', mark)).collect::<Vec<_>>().join(separator);
        let above = title.then(|| "Export".to_owned()).into_iter().chain(header.then_some(names));
        let text = above.chain(expected.iter().map(line)).collect::<Vec<_>>().join("\n");
        expected.sort_by(|a, b| a.partial_cmp(b).unwrap());
        prop_assert_eq!(sorted_rows(&file(&text).load(AS_IS).unwrap().train), expected, "{}", text);
    }
}
