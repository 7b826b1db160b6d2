//! Tests of the whole way from files and arrays to a data set.

mod arff;
mod cells;
#[cfg(feature = "parquet")]
mod columnar;
mod damage;
mod dates;
mod formats;
#[cfg(feature = "images")]
mod images;
mod json;
mod labels;
mod oddities;
mod preparing;
mod public;
mod rows;
mod splitting;
mod synthetic;
mod tables;
mod two_readings;
#[cfg(feature = "spreadsheets")]
mod workbooks;
mod workers;

use std::io::Write;
use std::path::PathBuf;

use meshgrad_learning::rows::{Rows, Table};
use proptest::test_runner::{Config, RngSeed};

use super::{Dataset, Want, load, read_unseen};
use crate::Result;
use crate::data::DataConfig;

/// Settings for a property test that tries the same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Keeps every row for training, in its own units.
const AS_IS: &str = "test_fraction = 0\nscale = 'none'\n";

/// A scratch folder that settings name their files in.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
        self
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn load_for(&self, settings: &str, want: &Want) -> Result<Dataset> {
        let mut config: DataConfig = toml::from_str(settings).unwrap();
        config.check()?;
        config.rebase(self.0.path());
        load(&config, want)
    }

    /// Loads the file `data` for one node.
    fn load(&self, settings: &str) -> Result<Dataset> {
        self.load_for(&format!("path = 'data'\n{settings}"), &Want::new(1, 1))
    }
}

fn file(content: impl AsRef<[u8]>) -> Folder {
    Folder::new().with("data", content)
}

/// A table that another program wrote.
fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/tables/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A file with a header and `rows` lines.
fn table(header: &str, rows: usize, line: impl Fn(usize) -> String) -> Folder {
    file((0..rows).fold(format!("{header}\n"), |text, row| text + &line(row) + "\n"))
}

/// The features that a model of `data` would predict from for each row of `text`.
fn predicted(data: &Dataset, text: &str) -> Vec<Vec<f32>> {
    let unseen = read_unseen(&data.schema, &file(text).path("data"), None).unwrap();
    rows(&unseen.table).iter().map(|row| row[..data.features].to_vec()).collect()
}

/// Each row's features followed by its target, in the table's order.
fn rows(table: &Table) -> Vec<Vec<f32>> {
    let row = |row: usize| {
        let mut values = vec![0.0; table.features()];
        match &table.rows {
            Rows::Dense(dense) => values.copy_from_slice(&dense.padded(row)[..table.features()]),
            Rows::Sparse(sparse) => {
                let (columns, nonzeros) = sparse.row(row);
                columns
                    .iter()
                    .zip(nonzeros)
                    .for_each(|(&column, &value)| values[column as usize] = value);
            }
        }
        values.push(table.targets[row]);
        values
    };
    (0..table.len()).map(row).collect()
}

fn sorted_rows(table: &Table) -> Vec<Vec<f32>> {
    let mut rows = rows(table);
    rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
    rows
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, words: &str) {
    let Err(error) = result else { panic!("expected an error with: {words}") };
    assert!(error.to_string().contains(words), "{error}\nlacks: {words}");
}

#[track_caller]
fn assert_says(remarks: &[String], words: &str) {
    assert!(remarks.iter().any(|remark| remark.contains(words)), "{remarks:?}\nlacks: {words}");
}

fn zip(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in entries {
        writer.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}
