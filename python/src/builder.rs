//! Collects a run's settings and data, and runs it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use meshgrad::ndarray::{Array1, Array2, Axis};
use meshgrad::{Config, Network, Pending, ResultFolder, SparseMatrix, Task, Topology};
use numpy::{PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::custom::{Halt, PythonModel};
use crate::exception;
use crate::results::{Outcome, TrainedModel};
use crate::waiting::{Detached, wait_for};

/// How often a run looks whether Python's code has failed.
const HALT_POLL: Duration = Duration::from_millis(50);

/// Rows of one node that are pushed at once.
const STREAM_BLOCK: usize = 256;

type Vector<'py, T = f32> = PyReadonlyArray1<'py, T>;
type Dense<'py> = (PyReadonlyArray2<'py, f32>, Vector<'py>);
/// The starts, columns and values of a sparse matrix, and its targets.
type Sparse<'py> = (Vector<'py, usize>, Vector<'py, u32>, Vector<'py>, Vector<'py>);

fn owned((features, targets): &Dense) -> (Array2<f32>, Array1<f32>) {
    (features.as_array().to_owned(), targets.as_array().to_owned())
}

#[pyclass(frozen, module = "meshgrad._native")]
pub struct Builder {
    /// Empty once it has run.
    builder: Mutex<Option<meshgrad::Builder>>,
    halt: Arc<Halt>,
}

impl Builder {
    fn take(&self) -> PyResult<meshgrad::Builder> {
        let builder = self.builder.lock().unwrap_or_else(PoisonError::into_inner).take();
        builder.ok_or_else(|| PyRuntimeError::new_err("a builder runs once"))
    }

    fn change(&self, change: impl FnOnce(meshgrad::Builder) -> meshgrad::Builder) -> PyResult<()> {
        let changed = change(self.take()?);
        *self.builder.lock().unwrap_or_else(PoisonError::into_inner) = Some(changed);
        Ok(())
    }
}

#[pymethods]
impl Builder {
    #[new]
    fn new(path: Option<PathBuf>, assignments: Vec<String>) -> PyResult<Self> {
        let mut config =
            path.map_or_else(|| Ok(Config::default()), Config::load).map_err(exception)?;
        assignments.iter().try_for_each(|assignment| config.set(assignment)).map_err(exception)?;
        let builder = Some(meshgrad::Builder::from_config(config)).into();
        Ok(Self { builder, halt: Arc::default() })
    }

    fn edges(&self, edges: Vec<(u32, u32)>) -> PyResult<()> {
        self.change(|builder| builder.topology(Topology::edges(edges)))
    }

    /// One part is shared out, and more are one a node.
    fn dense(&self, parts: Vec<Dense>) -> PyResult<()> {
        self.change(|builder| match &parts[..] {
            [all] => {
                let (features, targets) = owned(all);
                builder.data(features, targets)
            }
            each => builder.node_data(each.iter().map(owned)),
        })
    }

    fn sparse(&self, features: usize, parts: Vec<Sparse>) -> PyResult<()> {
        let parts = parts.iter().map(|(starts, columns, values, targets)| {
            let (starts, columns) = (starts.as_array().to_vec(), columns.as_array().to_vec());
            let values = values.as_array().to_vec();
            (SparseMatrix { features, starts, columns, values }, targets.as_array().to_owned())
        });
        self.change(|builder| builder.sparse_data(parts))
    }

    fn test(&self, rows: Dense) -> PyResult<()> {
        let (features, targets) = owned(&rows);
        self.change(|builder| builder.test_data(features, targets))
    }

    fn custom(&self, code: Py<PyAny>, start: Vector, classifies: bool) -> PyResult<()> {
        let (start, halt) = (start.as_array().to_vec(), self.halt.clone());
        self.change(|builder| builder.custom_model(PythonModel { code, start, classifies, halt }))
    }

    fn start_from(&self, model: &TrainedModel) -> PyResult<()> {
        self.change(|builder| builder.start_from(model.0.clone()))
    }

    /// Trains to the end. With `out`, an interrupted run still leaves its results and a checkpoint.
    fn run(&self, py: Python, out: Option<PathBuf>, force: bool) -> PyResult<Outcome> {
        let claim = if force { ResultFolder::replace } else { ResultFolder::create };
        let folder = out.map(claim).transpose().map_err(exception)?;
        let mut builder = self.take()?.overwrite(force);
        if let Some(folder) = &folder {
            builder = builder.checkpoint_dir(folder.path());
        }
        let network = wait_for(py, || builder.start()).map(Detached::new);
        let network = network.map_err(|error| self.halt.halt().unwrap_or(error))?;
        let (watched, halt) = (Network::clone(&network), self.halt.clone());
        let ended = wait_for(py, move || {
            let snapshots = watched.subscribe();
            while !watched.is_finished() {
                if halt.is_halted() {
                    return Ok(None);
                }
                drop(snapshots.recv_timeout(HALT_POLL));
            }
            watched.wait().blocking().map(Some)
        });
        let keeps = folder.is_some();
        let write = move |outcome: meshgrad::Outcome| {
            folder.map_or(Ok(()), |folder| folder.write(&outcome)).map(|()| outcome)
        };
        match ended {
            Err(interrupt) if keeps && !network.is_finished() => {
                let stopped = network.stop();
                let written = wait_for(py, || stopped.blocking().and_then(write));
                Err(self.halt.halt().or(written.err()).unwrap_or(interrupt))
            }
            ended => match (self.halt.halt(), ended) {
                (Some(error), _) | (_, Err(error)) => Err(error),
                (_, Ok(outcome)) => {
                    let outcome = outcome.expect("only an exception halts a run");
                    wait_for(py, || write(outcome)).map(Outcome)
                }
            },
        }
    }

    /// Learns from some rows a node, going on from the checkpoint in `folder` and renewing it.
    fn stream(
        &self,
        py: Python,
        folder: PathBuf,
        classes: Option<usize>,
        parts: Vec<Dense>,
    ) -> PyResult<Outcome> {
        let parts: Vec<_> = parts.iter().map(owned).collect();
        let features = parts.first().map_or(0, |part| part.0.ncols());
        let task = classes.map_or(Task::Regression, Task::Classes);
        let builder = self.take()?.streaming(features, task);
        let network = Detached::new(wait_for(py, || builder.start_or_resume(folder))?);
        // A node at a time would let the first pull the model before the last has any rows.
        let longest = parts.iter().map(|part| part.1.len()).max().unwrap_or(0);
        for first in (0..longest).step_by(STREAM_BLOCK) {
            let pushes = parts.iter().zip(0..).map(|((features, targets), node)| {
                let rows = first.min(targets.len())..targets.len().min(first + STREAM_BLOCK);
                let features = features.slice_axis(Axis(0), rows.clone().into());
                network.push_batch_waiting(node, features, targets.slice_axis(Axis(0), rows.into()))
            });
            let pushes: Vec<_> = pushes.collect();
            wait_for(py, || pushes.into_iter().try_for_each(Pending::blocking))?;
        }
        let last = Network::clone(&network);
        wait_for(py, move || last.flush().blocking().and_then(|()| last.stop().blocking()))
            .map(Outcome)
    }
}
