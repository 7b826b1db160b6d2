//! Warnings of stray cells and of sites on another scale, and their silence on ordinary data.

use meshgrad_base::random::{Purpose, Stream, stream};
use ndarray::{Array1, Array2};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::*;
use crate::data::{Arrays, TrainArrays, from_arrays};

const SITES: [&str; 6] = ["east", "harbor", "hill", "north", "south", "west"];

fn normal(rng: &mut Stream) -> f64 {
    rng.sample(StandardNormal)
}

/// The warnings about a table of `site,value,y`, whose sites take turns.
fn warnings(rows: usize, seed: u64, value: impl Fn(usize, &mut Stream) -> f64) -> Vec<String> {
    let mut rng = stream(seed, Purpose::Synthetic, 0);
    let row = |row| format!("{},{},{}\n", SITES[row % 6], value(row, &mut rng), row / 6 % 2);
    let folder = file(format!("site,value,y\n{}", (0..rows).map(row).collect::<String>()));
    folder.load_for("path = 'data'\ncolumn = 'site'", &Want::new(6, seed)).unwrap().warnings
}

#[test]
fn a_stray_cell_is_named_once_by_file_line_column_and_value() {
    let found = warnings(600, 1, |row, rng| match row {
        70 => 7512.5,
        400 => 5120.0,
        _ => 75.0 + 12.0 * normal(rng),
    });
    assert_eq!(found.len(), 1, "{found:?}");
    assert_says(&found, "data: line 72, column `value`: 7512.5 lies far outside the column");
    assert_says(&found, "with 1 more such cell;");
    let flags = warnings(600, 1, |row, _| if row == 9 { -77.0 } else { (row % 5 % 2) as f64 });
    assert_says(&flags, "line 11, column `value`: -77 lies");
    let coded = warnings(600, 1, |row, rng| if row % 150 == 0 { -9999.0 } else { normal(rng) });
    assert!(matches!(&coded[..], [only] if only.contains("cells that hold -9999")), "{coded:?}");
}

#[test]
fn stray_cells_are_found_in_test_files_targets_sparse_rows_and_arrays() {
    let lines = |line: &dyn Fn(usize) -> String| (0..100).map(line).collect::<String>();
    let table = lines(&|row| format!("{},{}\n", row % 9, if row == 3 { 8000 } else { row % 7 }));
    let folder = file(format!("x,y\n{table}")).with("test", "y,x\n1,2\n1,654\n");
    let regression = Want { regression: true, ..Want::new(1, 1) };
    let found = folder.load_for("path = 'data'\ntest_path = 'test'", &regression).unwrap().warnings;
    assert_says(&found, "data: line 5, the target: 8000 lies");
    assert_says(&found, "test: line 3, column `x`: 654 lies");

    let value = |row: usize| if row == 41 { 900.1 } else { (row % 9 + 1) as f32 };
    let sparse = file(lines(&|row| format!("{} 1:1 7:{}\n", row % 2, value(row))));
    assert_says(&sparse.load("").unwrap().warnings, "row 42, feature 7: 900.1 lies");

    let features = Array2::from_shape_fn((100, 2), |(row, column)| value(row * column));
    let train = TrainArrays::Pooled((features, Array1::from_shape_fn(100, |row| (row % 2) as f32)));
    let data = from_arrays(
        &DataConfig::default(),
        &Want::new(1, 1),
        Arrays { train, test: None, weights: Vec::new() },
    );
    assert_says(&data.unwrap().warnings, "the training data: row 42, column 2: 900.1 lies");
}

#[test]
fn a_site_in_other_units_is_named_with_its_column() {
    for factor in [1000.0, 0.01, 2.2] {
        let found = warnings(1200, 1, |row, rng| {
            (75.0 + 12.0 * normal(rng)) * if row % 6 == 1 { factor } else { 1.0 }
        });
        assert_eq!(found.len(), 1, "{factor}: {found:?}");
        assert_says(&found, "site `harbor` (node 1) is on another scale");
        assert_says(&found, "in column `value` (about ");
    }
}

#[test]
fn skewed_columns_and_sites_that_merely_differ_raise_no_alarm() {
    type Column<'a> = &'a dyn Fn(usize, &mut Stream) -> f64;
    let ordinary: [Column; 8] = [
        &|_, rng| normal(rng),
        &|_, rng| (2.5 * normal(rng)).exp(),
        &|_, rng| normal(rng) / normal(rng),
        &|_, rng| if rng.random_bool(0.9) { 0.0 } else { (2.0 * normal(rng)).exp().ceil() },
        &|row, rng| normal(rng) + (row % 6) as f64,
        // Prices that are lower in one region.
        &|row, rng| (0.45 * normal(rng)).exp() / if row % 6 == 1 { 2.2 } else { 1.0 },
        // The size of each site, and the ages at a children's clinic.
        &|row, _| [20.0, 9000.0, 25.0, 30.0, 22.0, 28.0][row % 6],
        &|row, rng| rng.random_range(if row % 6 == 1 { 1.0..18.0 } else { 18.0..80.0 }),
    ];
    for (kind, value) in ordinary.iter().enumerate() {
        for seed in 0..12 {
            let found = warnings([90, 300, 1500][seed as usize % 3], seed, value);
            assert!(found.is_empty(), "kind {kind}, seed {seed}: {found:?}");
        }
    }
}
