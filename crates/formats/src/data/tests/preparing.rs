//! Splitting, fitting, scaling and sharing out, whatever the rows came from.

use meshgrad_learning::schema::Schema;
use ndarray::{Array1, Array2, array};

use super::*;
use crate::data::{Arrays, TrainArrays, from_arrays};

fn counting(rows: usize) -> Folder {
    file(
        (0..rows)
            .map(|row| format!("{},7,{}\n", row * row + 1_000_000_000, row % 2))
            .collect::<String>(),
    )
}

#[test]
fn scaling_is_fitted_on_the_training_rows_alone() {
    let data = counting(50).load("").unwrap();
    let train = rows(&data.train);
    assert_eq!((train.len(), data.test.unwrap().len()), (40, 10));
    let moment = |power| train.iter().map(|row| f64::from(row[0]).powi(power)).sum::<f64>() / 40.0;
    assert!(moment(1).abs() < 1e-6 && (moment(2) - 1.0).abs() < 1e-6);
    assert!(train.iter().all(|row| row[1] == 0.0), "a constant column becomes zero");
    assert!((data.stats.mean_square_norm - 2.0).abs() < 1e-6);
}

#[test]
fn test_rows_get_the_training_fill_levels_and_scale() {
    let folder = file("x,t,y\n2,u,a\n-4,v,b\n").with("test", "y,t,x\na,w,\nb,v,40\n");
    let data = folder.load("test_path = 'test'\nscale = 'max'").unwrap();
    assert_eq!(sorted_rows(&data.test.unwrap()), [[-0.25, 0.0, 0.0, 0.0], [10.0, 0.0, 0.25, 1.0]]);
}

#[test]
fn the_split_loses_no_row_and_follows_the_seed() {
    let folder = file((0..20).map(|row| format!("{row},{}\n", row % 2)).collect::<String>());
    let load =
        |seed| folder.load_for("path = 'data'\nscale = 'none'", &Want::new(3, seed)).unwrap();
    let data = load(1);
    let mut all: Vec<_> = [&data.train, data.test.as_ref().unwrap()]
        .into_iter()
        .flat_map(rows)
        .map(|row| row[0] as u32)
        .collect();
    all.sort_unstable();
    assert!(all.into_iter().eq(0..20));
    assert_eq!(data.shards, [0..5, 5..11, 11..16]);
    assert_eq!(data.fingerprint, load(1).fingerprint);
    assert_ne!(data.fingerprint, load(2).fingerprint);
    assert!(folder.load(AS_IS).unwrap().test.is_none());
}

#[test]
fn nodes_without_rows_are_warned_of() {
    let data = counting(5).load_for(&format!("path = 'data'\n{AS_IS}"), &Want::new(10, 1)).unwrap();
    assert_eq!(data.train_rows(), Some(5));
    assert_says(&data.warnings, "5 of 10 nodes have no rows and only relay");
}

#[test]
fn a_column_sends_each_row_to_the_node_of_that_name() {
    let names = ["Oslo".to_owned(), "Rome".to_owned()];
    let want = Want { names: Some(&names), ..Want::new(2, 1) };
    let load =
        |text| file(text).load_for(&format!("path = 'data'\ncolumn = 'site'\n{AS_IS}"), &want);
    let data = load("site,x,y\nrome,1,a\nOslo,2,b\nrome,3,a\n").unwrap();
    assert_eq!(
        (data.features, data.class_counts(0), data.class_counts(1)),
        (1, vec![0, 1], vec![2, 0])
    );
    assert_refused(
        load("site,x,y\nRome,1,a\n,2,b\n"),
        "line 3, column 1 (`site`): the row names no node",
    );
}

#[test]
fn targets_must_suit_the_task() {
    let regression = Want { regression: true, ..Want::new(1, 1) };
    let prices =
        file((0..200).map(|row| format!("{},{}\n", row % 9, row * 1000)).collect::<String>());
    assert_refused(prices.load(""), "look like measurements");
    assert_eq!(
        prices.load_for(&format!("path = 'data'\n{AS_IS}"), &regression).unwrap().stats.target_mean,
        99_500.0
    );
    assert_refused(
        file("1,a\n2,b\n").load_for("path = 'data'", &regression),
        "`a` is not a number",
    );
    assert_refused(file("1,a\n2,a\n").load(""), "every row has the same label");
}

#[test]
fn arrays_are_prepared_exactly_like_a_file() {
    let config = DataConfig::default();
    let load = |features: Array2<f32>, targets: Array1<f32>| {
        from_arrays(
            &config,
            &Want::new(1, 1),
            Arrays {
                train: TrainArrays::Pooled((features, targets)),
                test: None,
                weights: Vec::new(),
            },
        )
    };
    let by_column = array![[1.0, 3.0, 8.0, 2.0, 4.0], [5.0, 0.0, 1.0, 1.0, 9.0]].reversed_axes();
    let data = load(by_column, array![-1.0, 1.0, 1.0, -1.0, 1.0]).unwrap();
    assert_eq!(
        data.fingerprint,
        file("1,5,-1\n3,0,1\n8,1,1\n2,1,-1\n4,9,1\n").load("").unwrap().fingerprint
    );
    assert_eq!(data.schema.encode_target(1.0).unwrap(), 1.0);
    assert_refused(data.schema.encode_target(0.0), "not one of the classes (-1, 1)");
    assert_refused(data.schema.encode(array![1.0].view(), &mut [0.0; 2]), "the row has 1 features");
    assert_refused(
        data.schema.encode(array![1.0, f32::NAN].view(), &mut [0.0; 2]),
        "index 1 is NaN",
    );
    assert_refused(load(array![[1.0], [f32::NAN]], array![0.0, 1.0]), "[1, 0] is NaN");
    assert_refused(load(array![[1.0], [2.0]], array![0.0, 0.5]), "whole number");
    assert_refused(load(array![[1.0], [2.0]], array![0.0]), "2 rows of features but 1 targets");
}

/// Saved models hold this text, so it must keep its meaning.
#[test]
fn a_stored_schema_still_prepares_rows() {
    let stored = r#"{"features":3,"classes":["a","b"],
        "scaling":{"kind":"standard","center":[3.0,0.0,0.0],"factor":[0.5,1.0,1.0]},
        "layout":{"table":{
            "columns":[{"number":{"name":"x","fill":3.0}},{"text":{"name":"t","levels":["u","v"],"fill":0}}],
            "reading":{"names":["x","t","y"],"header":true,"target":"y","separator":",","decimal":null,"missing":null}}}}"#;
    let schema: Schema = serde_json::from_str(stored).unwrap();
    assert_eq!(
        schema,
        file("x,t,y\n1,u,a\n5,v,b\n").load("test_fraction = 0\nrules = 2").unwrap().schema
    );
    assert_eq!(
        rows(&read_unseen(&schema, &file("t,x\nv,7\n").path("data"), None).unwrap().table),
        [[2.0, 0.0, 1.0, 0.0]]
    );
    let damaged: Schema =
        serde_json::from_str(&stored.replace("\"features\":3", "\"features\":4")).unwrap();
    assert_refused(damaged.check(), "damaged");
}
