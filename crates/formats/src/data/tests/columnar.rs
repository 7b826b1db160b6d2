//! Parquet and Arrow files, as pyarrow writes them.

use super::*;

const FILES: [&str; 4] = ["types.parquet", "spark.parquet", "types.feather", "types.arrows"];
const AS_CSV: &str = "\
serial,size,count,kind,price,day,at,ok,v[0],v[1],p.x,name
2.5,1.5,1,7,1.25,2021-03-01,2021-03-01T06:30:00,true,1,2,1,a rather long name
1.5,,4000000000,9,-0.5,2021-03-09,2021-03-02T18:00:00,false,,,2,b
0.5,-2,3,7,,2022-07-30,2021-03-05T12:00:01,,5,,,b
3.5,8,0,9,300,1969-12-31,2021-03-09T23:59:00,true,7,8,4,a rather long name
";

#[test]
fn every_type_and_codec_gives_the_rows_of_the_same_table_as_csv() {
    let csv = file(AS_CSV).load(&format!("{AS_IS}categorical = ['kind']")).unwrap();
    assert_eq!(sorted_rows(&csv.train)[1][..6], [1.5, 2.5, 4e9, 0.0, 1.0, -0.5]);
    for name in FILES {
        let folder = file(fixture(name));
        let data = folder.load(AS_IS).unwrap();
        assert_eq!(data.schema.feature_names(), csv.schema.feature_names(), "{name}");
        assert_eq!(data.schema.classes(), ["a rather long name", "b"]);
        assert_eq!(rows(&data.train), rows(&csv.train), "{name}");
        assert_says(&data.warnings, "`tags` is left out: its lists differ in length");
        assert_says(&data.warnings, "`photo` is left out: it holds binary data");
        let unseen = read_unseen(&csv.schema, &folder.path("data"), None).unwrap();
        assert_eq!(sorted_rows(&unseen.table), sorted_rows(&csv.train), "{name}");
    }
}

#[test]
fn files_past_the_limits_or_cut_short_are_refused() {
    for ending in ["parquet", "arrows"] {
        assert_refused(file(fixture(&format!("deep.{ending}"))).load(""), "limit of 32");
        assert_refused(file(fixture(&format!("endless.{ending}"))).load(""), "more than 256 MiB");
    }
    for whole in FILES.map(fixture) {
        assert_refused(file(&whole[..whole.len() - 20]).load(""), "cut short");
    }
}

#[test]
fn a_page_that_claims_more_than_its_column_is_not_unpacked() {
    let mut bytes = fixture("types.parquet");
    // The first page's header starts with its type and its unpacked size.
    assert_eq!([bytes[4], bytes[6]], [0x15; 2]);
    bytes[7..12].copy_from_slice(b"\xfe\xff\xff\xff\x0f");
    assert_refused(file(bytes).load(""), "a page does not fit its column");
}

#[test]
fn a_folder_of_parquet_files_is_one_table_with_a_column_from_its_folders() {
    let folder = Folder::new()
        .with("data/city=New%20York/part-0.parquet", fixture("types.parquet"))
        .with("data/city=Oslo/part-0.parquet", fixture("spark.parquet"))
        .with("data/_SUCCESS", "");
    let (header, body) = AS_CSV.split_once('\n').unwrap();
    let rows_in =
        |city| body.lines().map(move |row| row.replacen(',', &format!(",{city},"), 1) + "\n");
    let both: String = rows_in("New York").chain(rows_in("Oslo")).collect();
    let csv = file(format!("{}\n{both}", header.replacen(',', ",city,", 1)));
    let (csv, data) =
        (csv.load(&format!("{AS_IS}categorical = ['kind']")).unwrap(), folder.load(AS_IS).unwrap());
    assert_eq!(data.schema.feature_names().unwrap()[1..3], ["city=New York", "city=Oslo"]);
    assert_eq!(rows(&data.train), rows(&csv.train));

    let odd = folder.with("data/city=Rome/part-0.parquet", fixture("endless.parquet"));
    assert_refused(odd.load(""), "part-0.parquet: the table would take");
    let splits = Folder::new().with("data/train-0.parquet", "").with("data/test-0.parquet", "");
    assert_refused(splits.load(""), "are different splits");
}

#[test]
fn a_folders_files_count_by_their_content_and_their_columns_by_name() {
    let folder = Folder::new()
        .with("data/a.parquet", fixture("zoned.parquet"))
        .with("data/b.pq", fixture("zoned-filtered.parquet"))
        .with("data/_temporary/0/a.parquet", fixture("zoned.parquet"))
        .with("data/notes.txt", "by the night shift");
    let data = folder.load(AS_IS).unwrap();
    assert_eq!(data.train.len(), 6 + 5);
    assert_says(&data.warnings, "not Parquet, and are skipped: notes.txt");
    assert_refused(folder.with("data/_delta_log/0.json", "{}").load(""), "Delta table");
}

#[test]
fn times_count_by_their_zones_clock_and_durations_in_seconds_in_any_format() {
    let line = |row: usize| {
        format!("2024-07-0{} {:02}:00:00-07:00,{},{}", row + 1, 4 * row, 90 * row, row % 2)
    };
    let csv = table("when,wait,y", 6, line).load(AS_IS).unwrap();
    for name in ["zoned.parquet", "zoned.feather"] {
        assert_eq!(
            rows(&file(fixture(name)).load(AS_IS).unwrap().train),
            rows(&csv.train),
            "{name}"
        );
    }
    let binned = file(fixture("zoned.feather")).load(AS_IS).unwrap();
    assert_says(&binned.warnings, "`band` is left out: its categories are intervals");

    // A model from before zones counted still reads its files in UTC, and durations as stored.
    let folder = file(fixture("zoned.parquet"));
    let older = folder.load(&format!("{AS_IS}rules = 2")).unwrap();
    assert_ne!(rows(&older.train), rows(&csv.train));
    let unseen = read_unseen(&older.schema, &folder.path("data"), None).unwrap();
    assert_eq!(sorted_rows(&unseen.table), sorted_rows(&older.train));
}
