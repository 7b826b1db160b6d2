//! Columns of dates and times.

use jiff::SignedDuration;
use jiff::civil::date;

use super::workers::{apart, together};
use super::*;

/// `count` moments, `hours` apart from Monday, 3 January 2022.
fn moments(count: usize, hours: i64, format: &str) -> Folder {
    table("when,y", count, |row| {
        let time = date(2022, 1, 3).at(0, 0, 0, 0) + SignedDuration::from_hours(hours * row as i64);
        format!("\"{}\",{}", time.strftime(format), row % 2)
    })
}

#[test]
fn the_same_days_give_the_same_rows_in_any_spelling() {
    let load = |format| moments(400, 24, format).load("").unwrap();
    let iso = load("%Y-%m-%d");
    for format in
        ["%d/%m/%Y", "%-m/%-d/%y", "%d.%m.%y", "%b %d, %Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%SZ"]
    {
        let data = load(format);
        assert_eq!((data.fingerprint, data.warnings), (iso.fingerprint, vec![]), "{format}");
    }
}

#[test]
fn only_the_cycles_that_the_data_spans_become_features() {
    for (count, hours, format, cycles) in [
        (5, 24, "%F", "a trend"),
        (30, 24, "%F", "a trend and the cycle of the week"),
        (60, 168, "%F", "a trend and the cycle of the year"),
        (24, 731, "%Y-%m", "a trend and the cycle of the year"),
        (48, 1, "%F %T", "a trend and the cycle of the day"),
        (48, 1, "%H.%M.%S", "a trend and the cycle of the day"),
        (2000, 5, "%F %R", "a trend and the cycles of day, week and year"),
    ] {
        let notes = moments(count, hours, format).load(AS_IS).unwrap().notes;
        assert!(notes.iter().any(|note| note.ends_with(cycles)), "{notes:?}");
    }
}

#[test]
fn features_hold_the_trend_the_hour_and_the_weekday() {
    let data = moments(241, 1, "%F %T").load(AS_IS).unwrap();
    let names = data.schema.feature_names().unwrap();
    assert_eq!([&names[0], &names[1], &names[10]], ["when:trend", "when:day_sin1", "when=Sat"]);
    let found = predicted(&data, "when\n\"Jan 8, 2022 6:00 AM\"\nNA\n");
    let saturday = [0.525, 1.0, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0];
    assert!(found[0].iter().zip(saturday).all(|(a, b)| (a - b).abs() < 1e-6), "{found:?}");
    assert_eq!(found[1], [&[0.5][..], &[0.0; 11]].concat());
    let sparse = moments(241, 1, "%F %T").load(&format!("{AS_IS}storage = 'sparse'")).unwrap();
    assert_eq!(rows(&sparse.train), rows(&data.train));
    assert_refused(
        read_unseen(&data.schema, &file("when\nsoon\n").path("data"), None),
        "line 2, column 1 (`when`): `soon` is not a date",
    );
}

#[test]
fn day_and_month_that_cannot_be_told_apart_are_warned_of_and_the_key_settles_them() {
    let iso = moments(9, 24, "%F").load("").unwrap().fingerprint;
    let folder = moments(9, 24, "%m/%d/%Y");
    let guessed = folder.load("").unwrap();
    assert_says(
        &guessed.warnings,
        "day and month cannot be told apart in dates such as `01/03/2022`",
    );
    assert_says(&guessed.warnings, "`data.dates`");
    let stated = folder.load("dates = 'month_first'").unwrap();
    assert_eq!((stated.fingerprint, stated.warnings.len()), (iso, 0));
    assert_says(&guessed.warnings, "read as \"day_first\"");
    assert_eq!(folder.load("dates = 'day_first'").unwrap().fingerprint, guessed.fingerprint);
    assert_ne!(guessed.fingerprint, iso);
    assert_says(&moments(90, 24, "%y-%m-%d").load("").unwrap().warnings, "read as \"year_first\"");

    assert_refused(
        moments(20, 24, "%m/%d/%Y").load("dates = 'day_first'"),
        "line 12, column 1 (`when`): `01/13/2022` is no date",
    );
    assert_refused(
        file("d,y\n13/01/2022,0\n01/13/2022,1\n").load(""),
        "write the dates in one order",
    );
    assert_eq!(folder.load(&format!("{AS_IS}dates = 'text'")).unwrap().features, 9);
}

#[test]
fn a_model_reads_dates_in_the_order_that_it_was_trained_on() {
    for (format, fifth) in [("%d/%m/%Y", "05/01/2022"), ("%m/%d/%Y", "01/05/2022")] {
        let data = moments(21, 24, format).load(AS_IS).unwrap();
        assert_eq!(predicted(&data, &format!("when\n{fifth}\n"))[0][0], 0.1);
    }
    let as_text =
        file("d,y\n2022-01-03,0\n2022-01-04,1\n").load("rules = 1\ntest_fraction = 0").unwrap();
    assert_eq!(predicted(&as_text, "d\n2022-01-04\n"), [[0.0, 1.0]]);
}

#[test]
fn one_node_s_dates_settle_the_order_at_the_others() {
    let files = [
        "d,y\n01/02/2022,a\n01/03/2022,b\n",
        "d,y\n01/31/2022,a\n",
        "d,y\nNA,a\nNA,a\n",
        "d,y\n2022-01-01,b\n",
    ];
    let whole = together(&files).unwrap();
    let iso = file("d,y\n2022-01-02,a\n2022-01-03,b\n2022-01-31,a\n,a\n,a\n2022-01-01,b\n");
    assert_eq!(
        sorted_rows(&whole.train),
        sorted_rows(&iso.load("test_fraction = 0").unwrap().train)
    );
    assert!(!whole.warnings.concat().contains("told apart"));
    for (worker, shard) in apart(&files).0.iter().zip(&whole.shards) {
        assert_eq!(worker.schema, whole.schema);
        assert_eq!(
            rows(&worker.train),
            rows(&whole.train)[shard.start as usize..shard.end as usize]
        );
    }
    assert_refused(
        together(&[files[1], "d,y\n5,b\n"]),
        "`d` holds dates in one and numbers in the other",
    );
}

#[test]
fn a_number_is_a_date_only_under_such_a_heading_and_a_stray_cell_is_named() {
    let load = |heading| {
        table(heading, 20, |row| format!("{},{}", 20_220_101 + row, row % 2)).load(AS_IS).unwrap()
    };
    assert_eq!((load("SaleDate,y").features, load("order,y").features), (8, 1));
    let serials = table("Date,y", 20, |row| format!("{},{}", 44_562 + row, row % 2));
    assert_eq!(serials.load(AS_IS).unwrap().fingerprint, load("Date,y").fingerprint);
    let stray =
        table("d,y", 20, |row| format!("2022-01-{row:02},{}", row % 2)).load(AS_IS).unwrap();
    assert_says(&stray.warnings, "line 2, column 1 (`d`): `2022-01-00` is no date");
}

#[test]
fn a_model_s_features_are_found_in_those_of_other_dates() {
    let earlier = moments(30, 24, "%F").load("").unwrap();
    let later = moments(2000, 5, "%F %R").load("").unwrap();
    let [was, now] = [&earlier, &later].map(|data| predicted(data, "when\n2022-06-04\n").remove(0));
    let sources = later.schema.sources_of(&earlier.schema, &mut Vec::new()).unwrap();
    assert_eq!(sources.len(), was.len());
    for (source, &value) in sources.iter().zip(&was) {
        let (index, factor) = source.term.unwrap();
        assert!((source.offset + factor * f64::from(now[index]) - f64::from(value)).abs() < 1e-4);
    }
}
