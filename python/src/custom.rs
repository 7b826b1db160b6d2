//! A model and a merge rule whose code is Python's.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};

use meshgrad::ndarray::{Array2, ArrayView2, ArrayViewMut1};
use meshgrad::{Aggregator, Batch, Model, Offer};
use numpy::{IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, ToPyArray};
use pyo3::exceptions::PyValueError;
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

    /// `None` once the run is being given up. What the code then answers is thrown away.
    fn call<T>(
        &self,
        code: &Py<PyAny>,
        call: impl FnOnce(&Bound<PyAny>) -> PyResult<T>,
    ) -> Option<T> {
        if self.is_halted() {
            return None;
        }
        let keep = |error| {
            self.raised.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            self.halted.store(true, SeqCst);
        };
        Python::try_attach(|py| call(code.bind(py)))?.map_err(keep).ok()
    }
}

/// A function from a matrix with a row for each member, the leader's first, to one row.
pub struct PythonRule {
    pub code: Arc<Py<PyAny>>,
    pub halt: Arc<Halt>,
}

impl Aggregator for PythonRule {
    fn merge(&mut self, own: &[f32], others: &mut dyn Iterator<Item = Offer>, merged: &mut [f32]) {
        let mut values = own.to_vec();
        others.for_each(|other| values.extend(other.values));
        let values = Array2::from_shape_vec((values.len() / own.len(), own.len()), values);
        merged.copy_from_slice(own);
        self.halt.call(&self.code, |code| {
            let values = values.expect("values are equally long").into_pyarray(code.py());
            let row: PyReadonlyArray1<f32> = code.call1((values,))?.extract()?;
            if row.len()? != own.len() {
                return Err(PyValueError::new_err("a merge rule must return one row"));
            }
            ArrayViewMut1::from(merged).assign(&row.as_array());
            Ok(())
        });
    }
}

pub struct PythonModel {
    pub code: Py<PyAny>,
    pub start: Vec<f32>,
    pub classifies: bool,
    pub halt: Arc<Halt>,
    /// The array in which the code finds the parameters, for one call at a time.
    pub values: Mutex<Py<PyArray1<f32>>>,
}

impl PythonModel {
    fn call_with<T>(
        &self,
        parameters: &[f32],
        call: impl FnOnce(&Bound<PyAny>, &Bound<PyArray1<f32>>) -> PyResult<T>,
    ) -> Option<T> {
        let values = self.values.lock().unwrap_or_else(PoisonError::into_inner);
        self.halt.call(&self.code, |code| {
            let values = values.bind(code.py());
            values.try_readwrite()?.as_slice_mut()?.copy_from_slice(parameters);
            call(code, values)
        })
    }

    /// Overwrites `out` with what `write` makes of each parameter and its slope. Returns the loss, or
    /// NaN if one of those is not finite.
    fn differentiate(
        &self,
        parameters: &[f32],
        batch: Batch,
        out: &mut [f32],
        write: impl Fn(f32, f32) -> f32,
    ) -> Option<f32> {
        self.call_with(parameters, |code, values| {
            let (loss, parts): (f32, Option<Vec<PyReadonlyArray1<f32>>>) =
                on_batch(code, "gradient", batch)?.extract()?;
            let mut is_finite = true;
            if let Some(parts) = parts {
                let mut start = 0;
                for part in &parts {
                    let slopes = part.as_slice()?;
                    is_finite &= combine(&mut out[start..], &parameters[start..], slopes, &write);
                    start += slopes.len();
                }
            } else {
                // An optimizer has moved the values, and a step of size 1 is to do the same.
                let moved = values.try_readonly()?;
                let write = |old, new| write(old, old - new);
                is_finite = combine(out, parameters, moved.as_slice()?, write);
            }
            Ok(if is_finite { loss } else { f32::NAN })
        })
    }
}

/// Writes `write(left, right)` for as many values as all three have, and tells whether all are finite.
fn combine(out: &mut [f32], left: &[f32], right: &[f32], write: impl Fn(f32, f32) -> f32) -> bool {
    let mut is_finite = true;
    for ((out, &left), &right) in out.iter_mut().zip(left).zip(right) {
        *out = write(left, right);
        is_finite &= out.is_finite();
    }
    is_finite
}

fn on_batch<'py>(
    code: &Bound<'py, PyAny>,
    method: &str,
    Batch { features, targets, .. }: Batch,
) -> PyResult<Bound<'py, PyAny>> {
    code.call_method1(method, (features.to_pyarray(code.py()), targets.to_pyarray(code.py())))
}

impl Model for PythonModel {
    fn parameters(&self) -> usize {
        self.start.len()
    }

    fn start(&self, _: u64, parameters: &mut [f32]) {
        parameters.copy_from_slice(&self.start);
    }

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        self.differentiate(parameters, batch, gradient, |_, slope| slope).unwrap_or_default()
    }

    fn step(&self, parameters: &[f32], batch: Batch, size: f32, next: &mut [f32]) -> Option<bool> {
        let Some(loss) =
            self.differentiate(parameters, batch, next, |old, slope| old - size * slope)
        else {
            next.copy_from_slice(parameters);
            return Some(true);
        };
        Some(loss.is_finite())
    }

    fn loss(&self, parameters: &[f32], batch: Batch) -> f32 {
        let loss = self.call_with(parameters, |code, _| on_batch(code, "loss", batch)?.extract());
        loss.unwrap_or_default()
    }

    fn classifies(&self) -> bool {
        self.classifies
    }

    fn predict(&self, parameters: &[f32], features: ArrayView2<f32>) -> Option<Array2<f32>> {
        self.call_with(parameters, |code, _| {
            let arguments = (features.to_pyarray(code.py()),);
            let outputs: Option<PyReadonlyArray2<f32>> =
                code.call_method1("predict", arguments)?.extract()?;
            Ok(outputs.map(|outputs| outputs.as_array().to_owned()))
        })?
    }
}
