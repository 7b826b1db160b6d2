//! What the second release stored and the first could not, from `tests/fixtures/second-release`.

use std::path::{Path, PathBuf};

use meshgrad::ndarray::{Array2, array};
use meshgrad::{Batch, Builder, Model, StopReason, Task};
use serde_json::Value;

use super::is_close;
use crate::rig::Shell;

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/second-release").join(name)
}

/// Resumes a copy of a run's folder.
fn reopen(name: &str, dir: &Path) -> Builder {
    for file in std::fs::read_dir(fixture(name)).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), dir.join(file.file_name())).unwrap();
    }
    let builder = Builder::from_checkpoint(dir).unwrap();
    match name {
        "defense" | "privacy" | "own-model" | "stream" | "stream-f16" => builder,
        _ => builder.set(&format!("data.path={}", fixture("rides.csv").display())).unwrap(),
    }
}

#[test]
fn each_checkpoint_opens_with_the_state_that_it_was_saved_in() {
    let text = std::fs::read_to_string(fixture("checkpoints.json")).unwrap();
    let records: serde_json::Map<String, Value> = serde_json::from_str(&text).unwrap();
    assert_eq!(records.len(), 6);
    for (name, released) in records {
        let dir = tempfile::tempdir().unwrap();
        let outcome =
            reopen(&name, dir.path()).run().unwrap_or_else(|error| panic!("{name}: {error}"));
        let today = serde_json::to_value(outcome.summary()).unwrap();
        // A defended run's model is now the nodes' median, which they are at other distances from.
        let moved = |field: &str| name == "defense" && field != "updates";
        for (field, value) in released.as_object().unwrap() {
            let same = today[field] == *value || is_close(&today[field], value);
            assert!(same || moved(field), "{name}: {field} is {}, not {value}", today[field]);
        }
    }
}

#[test]
fn tracking_checkpoints_go_on_to_a_true_verdict() {
    // The last was preconditioned without the small difference that its target rests on.
    for (name, converges) in [("tracking", true), ("compressed", true), ("collinear", false)] {
        let dir = tempfile::tempdir().unwrap();
        let outcome = reopen(name, dir.path()).set("training.updates=auto").unwrap().run().unwrap();
        let summary = outcome.summary();
        assert_eq!(summary.converged, Some(converges), "{name}: {summary:?}");
        assert_eq!(summary.stopped_by == StopReason::Converged, converges, "{name}");
    }
}

/// y = slope * x
struct Slope;

impl Model for Slope {
    fn parameters(&self) -> usize {
        1
    }

    fn start(&self, _: u64, _: &mut [f32]) {}

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        let (x, y) = (batch.features.column(0), batch.targets);
        let residuals = &x * parameters[0] - y;
        gradient[0] = residuals.dot(&x) / y.len() as f32;
        residuals.dot(&residuals) / y.len() as f32 / 2.0
    }
}

#[test]
fn the_checkpoint_of_a_hosts_own_model_opens_and_trains_on() {
    let slope_after = |updates: u64| {
        let x = Array2::from_shape_fn((40, 1), |(row, _)| row as f32 / 20.0);
        let (y, dir) = (&x.column(0) * 3.0, tempfile::tempdir().unwrap());
        let resumed = reopen("own-model", dir.path()).data(x, y).custom_model(Slope);
        resumed.updates(updates).run().unwrap().model().parameters()[0]
    };
    assert!((slope_after(200) - 0.842722).abs() < 1e-6);
    assert!((slope_after(20_000) - 3.0).abs() < 1e-3);
}

#[test]
fn the_checkpoint_of_a_stream_keeps_its_model_and_learns_on() {
    for name in ["stream", "stream-f16"] {
        for updates in [600, 1200] {
            let dir = tempfile::tempdir().unwrap();
            let resumed = reopen(name, dir.path()).streaming(1, Task::Regression).updates(updates);
            let outcome = resumed.run().unwrap();
            let predicted = outcome.model().predict(array![[1050.0]].view()).unwrap();
            assert!((predicted.values().unwrap()[0] - 600.0).abs() < 0.01, "{name}");
            assert_eq!(outcome.summary().metrics.updates, updates);
        }
    }
}

#[test]
fn each_trace_replays() {
    for name in ["tracking", "mlp", "defense", "privacy"] {
        match meshgrad::replay([fixture(&format!("{name}.jsonl"))]) {
            Ok(replayed) => {
                assert_eq!(serde_json::to_value(replayed).unwrap()["identical"], true, "{name}")
            }
            // Another processor's kernels give other bits.
            Err(error) => assert!(
                error.to_string().contains("the order of the updates is sound"),
                "{name}: {error}"
            ),
        }
    }
}

#[test]
fn a_model_with_dates_predicts_as_it_did() {
    let [model, rows] =
        ["dates.safetensors", "rides.csv"].map(|name| fixture(name).display().to_string());
    let today = Shell::new().run(&format!("predict {model} {rows}")).stdout;
    let released = std::fs::read_to_string(fixture("dates.csv")).unwrap();
    assert_eq!(today.lines().count(), released.lines().count());
    for (today, released) in today.split([',', '\n']).zip(released.split([',', '\n'])) {
        let close = today
            .parse::<f64>()
            .is_ok_and(|today| (today - released.parse::<f64>().unwrap()).abs() < 1e-4);
        assert!(close || today == released, "{today} for {released}");
    }
}
