//! Excel and OpenDocument workbooks.

use super::*;

const AS_CSV: &str = "\
site,size,day,twice,label
north,1.5,2021-03-01,3,yes
north,2.5,2021-03-09,5,no
south,4,2022-07-30,8,yes
south,-1,2021-03-01,-2,no
";

/// A workbook of one sheet with these rows, in Excel's XML.
fn xlsx(rows: &str) -> Vec<u8> {
    let relation = |kind, target| {
        let kind =
            format!("http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}");
        format!(
            "<Relationships><Relationship Id='a' Type='{kind}' Target='{target}'/></Relationships>"
        )
        .into()
    };
    zip(&[
        ("[Content_Types].xml", "<Types/>".into()),
        ("_rels/.rels", relation("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", relation("worksheet", "worksheets/1.xml")),
        (
            "xl/workbook.xml",
            "<workbook><sheets><sheet name='S' r:id='a'/></sheets></workbook>".into(),
        ),
        (
            "xl/worksheets/1.xml",
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>").into(),
        ),
    ])
}

#[test]
fn titles_merged_cells_dates_and_formulas_give_the_rows_of_the_same_table_as_csv() {
    let csv = file(AS_CSV).load(AS_IS).unwrap();
    assert_eq!(sorted_rows(&csv.train)[0][..3], [0.0, 1.0, -1.0]);
    for name in ["book.xlsx", "book.xls", "book.ods"] {
        let folder = file(fixture(name));
        let data = folder.load(AS_IS).unwrap();
        assert_eq!(data.schema.feature_names(), csv.schema.feature_names(), "{name}");
        assert_eq!(rows(&data.train), rows(&csv.train), "{name}");
        let unseen = read_unseen(&csv.schema, &folder.path("data"), None).unwrap();
        assert_eq!(sorted_rows(&unseen.table), sorted_rows(&csv.train), "{name}");
    }
}

#[test]
fn the_sheet_is_named_or_else_the_choice_is_told() {
    let book = file(fixture("book.xlsx"));
    assert_says(
        &book.load("").unwrap().warnings,
        "sheet `Parts` is read, and not `About`, `Later`; `data.sheet`",
    );
    for sheet in ["'parts'", "2", "-2"] {
        let data = book
            .load(&format!("sheet = {sheet}\ntest_path = 'data'\ntest_sheet = 'Later'"))
            .unwrap();
        assert_eq!((data.train.len(), data.test.as_ref().unwrap().len()), (4, 1));
        assert_says(&data.warnings, "1 cells hold an error, such as #DIV/0! in D2");
    }
    assert_refused(
        book.load("sheet = 4"),
        "`data.sheet` is 4, but the sheets are `About`, `Parts`",
    );
    assert_says(&file(AS_CSV).load("sheet = 1").unwrap().warnings, "`data.sheet` has no effect");
}

#[test]
fn a_formula_without_its_result_is_named() {
    let row = |a, b| format!("<row><c><v>{a}</v></c><c>{b}</c><c><v>{}</v></c></row>", a % 2);
    let rows = row(5, "<v>8</v>") + &row(8, "<f>2*A2</f><v></v>") + &row(3, "<v>1</v>");
    assert_says(
        &file(xlsx(&rows)).load(AS_IS).unwrap().warnings,
        "the first in B2, were saved without",
    );
}

#[test]
fn a_few_bytes_cannot_claim_a_vast_sheet() {
    let corners =
        "<row><c r='A1'><v>1</v></c></row><row r='1000000'><c r='CA1000000'><v>1</v></c></row>";
    assert_refused(
        file(xlsx(corners)).load(""),
        "its cells reach to CA1000000: the table would take",
    );
    let repeats = "<table:table><table:table-row table:number-rows-repeated='1000000'><table:table-cell \
                   table:number-columns-repeated='90' office:value='1'/></table:table-row></table:table>";
    let ods = zip(&[("META-INF/manifest.xml", vec![]), ("content.xml", repeats.into())]);
    assert_refused(file(ods).load(""), "more than 256 MiB");
}
