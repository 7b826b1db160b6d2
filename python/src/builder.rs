//! Collects a run's settings and data, and runs it.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use meshgrad::ndarray::{Array1, Array2, Axis};
use meshgrad::{Config, Network, ResultFolder, SparseMatrix, Sweep, Task, Topology};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::custom::{Halt, PythonModel, PythonRule};
use crate::exception;
use crate::results::{Outcome, TrainedModel};
use crate::site::Site;
use crate::waiting::{Detached, wait_for};

/// How often a run looks whether Python's code has failed.
const HALT_POLL: Duration = Duration::from_millis(50);

/// Room for samples that an earlier call left in a node's queue.
const SPARE_QUEUE: usize = 1 << 16;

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
    stopping: Arc<AtomicBool>,
    config: Config,
    /// How far a run or a sweep has come, in words.
    progress: Arc<Mutex<String>>,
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
        let builder = Some(meshgrad::Builder::from_config(config.clone())).into();
        Ok(Self {
            builder,
            config,
            halt: Arc::default(),
            stopping: Arc::default(),
            progress: Arc::default(),
        })
    }

    fn progress(&self) -> String {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner).clone()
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

    fn weights(&self, each: Vec<Vector>) -> PyResult<()> {
        self.change(|builder| {
            builder.row_weights(each.iter().map(|part| part.as_array().to_owned()))
        })
    }

    fn custom(
        &self,
        code: Py<PyAny>,
        values: Bound<PyArray1<f32>>,
        classifies: bool,
    ) -> PyResult<()> {
        let (start, halt) = (values.to_vec()?, self.halt.clone());
        let values = Mutex::new(values.unbind());
        self.change(|builder| {
            builder.custom_model(PythonModel { code, start, classifies, halt, values })
        })
    }

    fn merge(&self, code: Py<PyAny>) -> PyResult<()> {
        let (code, halt) = (Arc::new(code), self.halt.clone());
        self.change(|builder| {
            builder.aggregator(move |_| PythonRule { code: code.clone(), halt: halt.clone() })
        })
    }

    /// Does the runs of the config's `[sweep]`, and gives those that failed.
    fn sweep(
        &self,
        py: Python,
        out: PathBuf,
        jobs: Option<usize>,
        force: bool,
    ) -> PyResult<Vec<String>> {
        let mut sweep = Sweep::new(self.config.clone()).overwrite(force);
        if let Some(jobs) = jobs {
            sweep = sweep.jobs(jobs);
        }
        let (stopping, progress) = (self.stopping.clone(), self.progress.clone());
        let show = move |done, all| {
            *progress.lock().unwrap_or_else(PoisonError::into_inner) =
                format!("{done} of {all} runs");
            if stopping.load(SeqCst) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let outcome = wait_for(py, move || sweep.run_with(out, show));
        self.stop();
        Ok(outcome?.failures)
    }

    fn start_from(&self, model: &TrainedModel) -> PyResult<()> {
        self.change(|builder| builder.start_from(model.0.clone()))
    }

    /// Starts a site that averages `vector` with those that agree on the `terms`.
    fn start_site(
        &self,
        py: Python,
        vector: Vector,
        terms: Vec<(String, String)>,
    ) -> PyResult<Site> {
        let mut builder = self.take()?.averaging(vector.as_array().to_owned().insert_axis(Axis(0)));
        for (what, value) in terms {
            builder = builder.agree_on(what, value);
        }
        wait_for(py, || builder.start_site()).map(|site| Site(Detached::new(site)))
    }

    /// Has a run that is under way end as if its budget were spent.
    fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Trains to the end. With `out`, an interrupted run still leaves its results and a checkpoint.
    #[pyo3(signature = (out, force, resume = false))]
    fn run(
        &self,
        py: Python,
        out: Option<PathBuf>,
        force: bool,
        resume: bool,
    ) -> PyResult<Outcome> {
        let claim = match (resume, force) {
            (true, _) => ResultFolder::open,
            (false, true) => ResultFolder::replace,
            (false, false) => ResultFolder::create,
        };
        let folder = out.clone().map(claim).transpose().map_err(exception)?;
        let builder = self.take()?.overwrite(force);
        if self.config.neighbors().is_some() {
            return run_site(py, builder, folder);
        }
        let start = move || match out {
            Some(out) if resume => builder.start_or_resume(out),
            Some(out) => builder.checkpoint_dir(out).start(),
            None => builder.start(),
        };
        let network = wait_for(py, start).map(Detached::new);
        let network = network.map_err(|error| self.halt.halt().unwrap_or(error))?;
        let (watched, halt) = (Network::clone(&network), self.halt.clone());
        let (stopping, progress) = (self.stopping.clone(), self.progress.clone());
        let ended = wait_for(py, move || {
            let snapshots = watched.subscribe();
            while !watched.is_finished() {
                if halt.is_halted() {
                    return Ok(None);
                }
                if stopping.load(SeqCst) {
                    return watched.stop().blocking().map(Some);
                }
                if let Ok(snapshot) = snapshots.recv_timeout(HALT_POLL) {
                    *progress.lock().unwrap_or_else(PoisonError::into_inner) =
                        describe(&snapshot.metrics);
                }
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

    /// Learns from some rows a node until its budget of updates is spent, going on from the checkpoint in `folder` and renewing it.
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
        let rows: usize = parts.iter().map(|part| part.1.len()).sum();
        // All rows are there before the first update, so that a seed repeats the run.
        let builder = self.take()?.streaming(features, task).queue(rows + SPARE_QUEUE).paused();
        let network = Detached::new(wait_for(py, || builder.start_or_resume(folder))?);
        let network = Network::clone(&network);
        wait_for(py, move || {
            for ((features, targets), node) in parts.iter().zip(0..) {
                network.push_batch(node, features.view(), targets.view())?;
            }
            network.resume().blocking()?;
            network.wait().blocking()
        })
        .map(Outcome)
    }
}

fn describe(metrics: &meshgrad::Metrics) -> String {
    let objective = metrics.objective.map(|value| format!(", objective {value:.4}"));
    format!("{} updates{}", metrics.updates, objective.unwrap_or_default())
}

/// A site that has no quorum still gives its result, whose summary says so.
fn run_site(
    py: Python,
    builder: meshgrad::Builder,
    folder: Option<ResultFolder>,
) -> PyResult<Outcome> {
    let site = wait_for(py, || builder.start_site())?;
    let ending = site.wait();
    let outcome = wait_for(py, move || {
        let outcome = ending.blocking()?;
        folder.map_or(Ok(()), |folder| folder.write(&outcome)).map(|()| outcome)
    });
    drop(py.detach(move || site.stop().blocking()));
    outcome.map(Outcome)
}
