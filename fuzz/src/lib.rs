//! What the fuzz targets share: each reads its input as a user's file, through the public API.
//!
//! Any result or error will do. The fuzzer looks for panics, hangs and runaway memory.

use std::path::PathBuf;
use std::sync::OnceLock;

use meshgrad::Config;
use tempfile::TempDir;

/// The least data that a graph can be inspected with.
const TINY_DATA: &str = "data = { features = 2, classes = 2, test_rows = 1, population = 1 }";

/// With a budget, no time goes into preparing the rows for `auto`.
const NO_TUNING: &str = "topology.nodes = 2\ntraining.updates = 1";

/// Reads `bytes` as a graph file, with each of the `[topology]` settings in turn.
pub fn graph(bytes: &[u8], settings: &[&str]) {
    inspect(bytes, settings, |path, keys| {
        format!("{TINY_DATA}\n[topology]\npath = {path}\n{keys}")
    });
}

/// Reads `bytes` as a data file, with each of the `[data]` settings in turn.
pub fn data(bytes: &[u8], settings: &[&str]) {
    inspect(bytes, settings, |path, keys| format!("{NO_TUNING}\n[data]\npath = {path}\n{keys}"));
}

/// A process runs one target, so its configs are made once.
fn inspect(bytes: &[u8], settings: &[&str], toml: fn(&str, &str) -> String) {
    static TARGET: OnceLock<(TempDir, PathBuf, Vec<Config>)> = OnceLock::new();
    let (_, path, configs) = TARGET.get_or_init(|| {
        allow_caught_panics();
        let folder = TempDir::new().expect("a temporary folder can be made");
        let path = folder.path().join("input");
        let config = |keys: &&str| {
            toml(&format!("{path:?}"), keys).parse().expect("the target's settings are valid")
        };
        let configs = settings.iter().map(config).collect();
        (folder, path, configs)
    });
    std::fs::write(path, bytes).expect("the temporary folder takes a file");
    configs.iter().for_each(|config| drop(config.inspect()));
}

/// libFuzzer aborts on any panic, but meshgrad reports those of other crates' decoders as errors.
fn allow_caught_panics() {
    let abort = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let is_foreign = panic.location().is_some_and(|place| {
            place.file().contains("registry") || place.file().contains("library")
        });
        if !(is_foreign && std::thread::current().name() == Some("meshgrad-decoder")) {
            abort(panic);
        }
    }));
}
