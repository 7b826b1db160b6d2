//! What releases offered and stored must keep working. `tests/fixtures/release` holds files that the
//! first wrote, and records of what it answered.

mod api;
mod checkpoints;
mod interface;
mod models;
pub mod second;
mod second_api;
mod traces;

use std::path::{Path, PathBuf};

use meshgrad::TrainedModel;
use serde_json::Value;

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/release").join(name)
}

fn text(name: &str) -> String {
    std::fs::read_to_string(fixture(name)).unwrap()
}

/// The entries of a JSON object, of which there must be some.
fn record(name: &str) -> serde_json::Map<String, Value> {
    let entries: serde_json::Map<_, _> = serde_json::from_str(&text(name)).unwrap();
    assert!(!entries.is_empty(), "{name}");
    entries
}

/// A folder with the model in it.
fn saved(model: &TrainedModel) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    model.save(dir.path().join(TrainedModel::FILE_NAME)).unwrap();
    dir
}

/// A hash of every bit of a model's parameters, and of nothing else in its file.
fn bits(model: &TrainedModel) -> String {
    let file = std::fs::read(saved(model).path().join(TrainedModel::FILE_NAME)).unwrap();
    let mut tensors = safetensors::SafeTensors::deserialize(&file).unwrap().tensors();
    tensors.sort_by(|a, b| a.0.cmp(&b.0));
    let bytes: Vec<_> = tensors.iter().flat_map(|(_, tensor)| tensor.data()).copied().collect();
    format!("{:08x}", crc32fast::hash(&bytes))
}

/// Whether two results differ by no more than different kernels make them.
fn is_close(a: &Value, b: &Value) -> bool {
    let [a, b] = [a, b].map(|value| value.as_f64().unwrap());
    (a - b).abs() <= 1e-3 * b.abs().max(1e-2)
}
