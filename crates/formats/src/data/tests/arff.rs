//! ARFF files.

use proptest::prelude::*;

use super::*;

pub(super) const PARTS: &str = "\
% Parts, measured
@RELATION 'some parts'
@attribute 'length (cm)' REAL [0, 9]
@ATTRIBUTE\tgrade{1, 2,
   3} % coded
@attribute \"class\" {no, 'it\\'s so'}

@data
1.5, 3, 'it\\'s so' % checked
?\t1 no
{0 4.5, 2 \"it's so\"}, {2}
{1 2}
";

#[test]
fn declared_types_quotes_comments_and_sparse_rows_are_read() {
    let expected = [
        [0.0, 0.0, 1.0, 0.0, 1.0],
        [1.5, 0.0, 0.0, 1.0, 0.0],
        [2.0, 1.0, 0.0, 0.0, 1.0],
        [4.5, 1.0, 0.0, 0.0, 0.0],
    ];
    let utf16 = PARTS.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for form in [Vec::from(PARTS), utf16] {
        let folder = file(form);
        let data = folder.load(AS_IS).unwrap();
        assert_eq!(data.schema.classes(), ["it's so", "no"]);
        assert_eq!(data.schema.feature_names().unwrap()[..2], ["length (cm)", "grade=1"]);
        assert_eq!(sorted_rows(&data.train), expected);
        assert_says(&data.warnings, "weights in braces");
        assert_eq!(
            sorted_rows(&read_unseen(&data.schema, &folder.path("data"), None).unwrap().table),
            expected
        );
    }
}

#[test]
fn dates_follow_their_declared_pattern() {
    let load = |text: String| rows(&file(text).load(AS_IS).unwrap().train);
    let iso = load(
        "at,class\n2020-02-01T13:05:00,a\n2020-04-03T00:00:00,b\n2020-02-01T13:05:00,b\n".into(),
    );
    for (pattern, first, second) in [
        ("", "2020-02-01T13:05:00", "2020-04-03T00:00:00"),
        ("'yyyy-MM-dd HH:mm Z'", "2020-02-01 13:05 UTC", "2020-04-03 00:00 +0100"),
        ("'dd/MM/yy HH:mm'", "01/02/20 13:05", "03/04/20 00:00"),
        ("\"MMM d, yyyy 'at' h:mm a\"", "Feb 1, 2020 at 1:05 PM", "Apr 3, 2020 at 12:00 AM"),
    ] {
        let header =
            format!("@relation r\n@attribute at date {pattern}\n@attribute class {{a,b}}\n@data");
        assert_eq!(
            load(format!("{header}\n'{first}',a\n'{second}',b\n'{first}',b\n")),
            iso,
            "{pattern}"
        );
    }
}

#[test]
fn each_fault_is_named_with_its_line() {
    let with = |rest: &str| {
        file(format!("@relation r\n@attribute x numeric\n@attribute y {{a,b}}\n{rest}\n"))
    };
    for (rest, message) in [
        ("@data\n1", "line 5: the row has 1 values, but 2 attributes"),
        ("@data\n1,,a", "line 5: the row has 3 values, but 2 attributes"),
        ("@data\nlong,a", "line 5: `long` is not a number, but attribute `x`"),
        ("@data\n1,'a", "line 5: the quote in `'a` is never closed"),
        ("@data\n{2 a}", "line 5: index 2 is past the last attribute"),
        ("@data\n{0 1, 0 2}", "line 5: index 0 occurs twice"),
        ("@data\n{0 1", "line 5: a sparse row is written as"),
        ("@attribute z {a,\n@data", "line 4: the `{` is never closed"),
        ("@attribute z relational", "line 4: attribute `z` is relational"),
        ("@attribute z", "line 4: an attribute is declared as"),
        ("1,a", "line 4: `1,a` stands where"),
        ("", "no `@data` line"),
    ] {
        assert_refused(with(rest).load(""), message);
    }
    assert_says(
        &with("@data\n1,a\n2,c").load(AS_IS).unwrap().warnings,
        "does not declare, such as `c`",
    );
    let vast = format!("{}@data\n{}", "@attribute a real\n".repeat(2000), "{}\n".repeat(20_000));
    assert_refused(file(vast).load(""), "more than 256 MiB");
}

proptest! {
    #![proptest_config(seeded(100))]
    #[test]
    fn written_rows_are_read_back(
        written in prop::collection::vec((prop::array::uniform2(-2..3_i8), any::<bool>()), 2..8),
        name in "k[a-z ,%{}'\"\\\\é]{0,6}k", gap in "(,|, | |\t)", quote in "['\"]", comment in "( % 1,')?",
    ) {
        let quoted = format!("{quote}{}{quote}", name.replace('\\', "\\\\").replace(&quote, &format!("\\{quote}")));
        let mut text = format!("@relation r\n@attribute {quoted} real\n@attribute b integer\n@attribute class {{a{gap}{quoted}}}\n@data\n");
        for (row, ([a, b], sparse)) in written.iter().enumerate() {
            let values = [a.to_string(), b.to_string(), ["a", &quoted][row % 2].to_owned()];
            let pairs = (0..).zip(&values).filter(|(_, value)| !["0", "a"].contains(&&***value));
            let pairs: Vec<_> = pairs.map(|(index, value)| format!("{index} {value}")).collect();
            text += &if *sparse { format!("{{{}}}", pairs.join(",")) } else { values.join(&gap) };
            text += &format!("{comment}\n");
        }
        let folder = file(text);
        let schema = folder.load(AS_IS).unwrap().schema;
        prop_assert_eq!(schema.classes(), ["a", &name]);
        prop_assert_eq!(schema.feature_names().unwrap(), [&name, "b"]);
        let expected = written.iter().zip(0_u8..).map(|(&([a, b], _), row)| vec![a.into(), b.into(), f32::from(row % 2)]);
        prop_assert_eq!(rows(&read_unseen(&schema, &folder.path("data"), None).unwrap().table), expected.collect::<Vec<_>>());
    }
}
