//! A site that averages a vector of the user's own loop.

use std::path::PathBuf;

use meshgrad::SiteKey;
use numpy::{PyReadonlyArray1, PyReadwriteArray1};
use pyo3::prelude::*;

use crate::exception;
use crate::results::Outcome;
use crate::waiting::{Detached, wait_for};

#[pyclass(frozen, module = "meshgrad._native")]
pub struct Site(pub Detached<meshgrad::Site>);

#[pymethods]
impl Site {
    fn step(&self, py: Python, change: PyReadonlyArray1<f32>) -> PyResult<()> {
        let change = change.as_slice()?;
        py.detach(|| self.0.step(change)).map_err(exception)
    }

    /// Writes the vector as it is now, and says whether there is one yet.
    fn read(&self, py: Python, mut into: PyReadwriteArray1<f32>) -> PyResult<bool> {
        let into = into.as_slice_mut()?;
        py.detach(|| self.0.read(into)).map_err(exception)
    }

    /// Each site whose settings differ, with the difference.
    fn disagreeing(&self, py: Python) -> Vec<(String, String)> {
        py.detach(|| self.0.status().disagreeing)
    }

    fn leave(&self, py: Python) -> PyResult<Outcome> {
        let site = meshgrad::Site::clone(&self.0);
        wait_for(py, move || site.leave().blocking()).map(Outcome)
    }

    /// Ends at once, and frees the port.
    fn stop(&self, py: Python) {
        drop(py.detach(|| self.0.stop().blocking()));
    }
}

/// Makes a key file if there is none, and gives its public key.
#[pyfunction]
pub fn create_key(path: PathBuf) -> PyResult<String> {
    Ok(SiteKey::create(path).map_err(exception)?.public())
}
