//! A model whose code is a Python object's methods.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};

use meshgrad::ndarray::{Array2, ArrayView2, ArrayViewMut1};
use meshgrad::{Batch, Model};
use numpy::{PyReadonlyArray1, PyReadonlyArray2, ToPyArray};
use pyo3::prelude::*;

/// Whether the Python code may still be called, and the first exception that it raised.
#[derive(Default)]
pub struct Halt {
    halted: AtomicBool,
    raised: Mutex<Option<PyErr>>,
}

impl Halt {
    /// Ends all calls, and returns that exception.
    pub fn halt(&self) -> Option<PyErr> {
        self.halted.store(true, SeqCst);
        self.raised.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    pub fn is_halted(&self) -> bool {
        self.halted.load(SeqCst)
    }
}

pub struct PythonModel {
    pub code: Py<PyAny>,
    pub start: Vec<f32>,
    pub classifies: bool,
    pub halt: Arc<Halt>,
}

impl PythonModel {
    /// `None` once the run is being given up. What the model then answers is thrown away.
    fn call<T>(&self, call: impl FnOnce(&Bound<PyAny>) -> PyResult<T>) -> Option<T> {
        if self.halt.is_halted() {
            return None;
        }
        let keep = |error| {
            self.halt.raised.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            self.halt.halted.store(true, SeqCst);
        };
        Python::try_attach(|py| call(self.code.bind(py)))?.map_err(keep).ok()
    }
}

fn on_batch<'py>(
    code: &Bound<'py, PyAny>,
    method: &str,
    parameters: &[f32],
    Batch { features, targets, .. }: Batch,
) -> PyResult<Bound<'py, PyAny>> {
    let py = code.py();
    code.call_method1(
        method,
        (parameters.to_pyarray(py), features.to_pyarray(py), targets.to_pyarray(py)),
    )
}

impl Model for PythonModel {
    fn parameters(&self) -> usize {
        self.start.len()
    }

    fn start(&self, _: u64, parameters: &mut [f32]) {
        parameters.copy_from_slice(&self.start);
    }

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        let loss = self.call(|code| {
            let (loss, slopes): (f32, PyReadonlyArray1<f32>) =
                on_batch(code, "gradient", parameters, batch)?.extract()?;
            ArrayViewMut1::from(gradient).assign(&slopes.as_array());
            Ok(loss)
        });
        loss.unwrap_or_default()
    }

    fn loss(&self, parameters: &[f32], batch: Batch) -> f32 {
        self.call(|code| on_batch(code, "loss", parameters, batch)?.extract()).unwrap_or_default()
    }

    fn classifies(&self) -> bool {
        self.classifies
    }

    fn predict(&self, parameters: &[f32], features: ArrayView2<f32>) -> Option<Array2<f32>> {
        self.call(|code| {
            let arguments = (parameters.to_pyarray(code.py()), features.to_pyarray(code.py()));
            let outputs: Option<PyReadonlyArray2<f32>> =
                code.call_method1("predict", arguments)?.extract()?;
            Ok(outputs.map(|outputs| outputs.as_array().to_owned()))
        })?
    }
}
