//! What a run leaves: its outcome and its model.

use std::path::PathBuf;

use meshgrad::{Predictions, ResultFolder};
use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray2, ToPyArray};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyType};

use crate::exception;
use crate::waiting::wait_for;

type Vector<'py, T> = Bound<'py, PyArray1<T>>;
type Matrix<'py, T> = Bound<'py, PyArray2<T>>;

#[pyclass(frozen, module = "meshgrad._native")]
pub struct Outcome(pub meshgrad::Outcome);

#[pymethods]
impl Outcome {
    /// The summary, the history and the nodes with their names, as JSON.
    fn figures(&self) -> String {
        let mut nodes = Vec::new();
        for node in self.0.nodes() {
            let mut figures = serde_json::json!(node);
            figures["name"] = self.0.node_name(node.node).into();
            nodes.push(figures);
        }
        serde_json::json!([self.0.summary(), self.0.history(), nodes]).to_string()
    }

    fn model(&self) -> TrainedModel {
        TrainedModel(self.0.model().clone())
    }

    fn write(&self, py: Python, folder: PathBuf, force: bool) -> PyResult<()> {
        let claim = if force { ResultFolder::replace } else { ResultFolder::create };
        let outcome = self.0.clone();
        wait_for(py, move || claim(folder)?.write(&outcome))
    }
}

#[pyclass(frozen, module = "meshgrad._native")]
pub struct TrainedModel(pub meshgrad::TrainedModel);

/// Each row's class or number, its probabilities, an SVM's scores, and the warnings.
type Predicted<'py> =
    (Bound<'py, PyAny>, Option<Matrix<'py, f32>>, Option<Matrix<'py, f32>>, Vec<String>);

fn predicted<'py>(py: Python<'py>, all: &Predictions) -> Predicted<'py> {
    let each = match all.class_indices() {
        Some(classes) => classes.to_pyarray(py).into_any(),
        None => all.values().unwrap_or_default().to_pyarray(py).into_any(),
    };
    let shares = all.probabilities().map(|shares| shares.to_pyarray(py));
    let scores = all.scores().map(|scores| scores.to_pyarray(py));
    (each, shares, scores, all.warnings().into())
}

#[pymethods]
impl TrainedModel {
    #[new]
    fn new(bytes: &[u8]) -> PyResult<Self> {
        meshgrad::TrainedModel::from_bytes(bytes).map(Self).map_err(exception)
    }

    fn __reduce__<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(Bound<'py, PyType>, (Bound<'py, PyBytes>,))> {
        Ok((py.get_type::<Self>(), (PyBytes::new(py, &self.0.to_bytes().map_err(exception)?),)))
    }

    #[staticmethod]
    fn load(path: PathBuf) -> PyResult<Self> {
        meshgrad::TrainedModel::load(path).map(Self).map_err(exception)
    }

    fn save(&self, path: PathBuf) -> PyResult<()> {
        self.0.save(path).map_err(exception)
    }

    fn classes(&self) -> Vec<String> {
        self.0.classes().into()
    }

    fn feature_names(&self) -> Option<Vec<String>> {
        self.0.feature_names()
    }

    fn parameters<'py>(&self, py: Python<'py>) -> Vector<'py, f32> {
        self.0.parameters().into_pyarray(py)
    }

    fn coefficients<'py>(&self, py: Python<'py>) -> Option<(Matrix<'py, f64>, Vector<'py, f64>)> {
        self.0.coefficients().map(|(weight, bias)| (weight.into_pyarray(py), bias.into_pyarray(py)))
    }

    fn predict<'py>(
        &self,
        py: Python<'py>,
        rows: PyReadonlyArray2<f32>,
    ) -> PyResult<Predicted<'py>> {
        let rows = rows.as_array().to_owned();
        Ok(predicted(py, &py.detach(|| self.0.predict(rows.view())).map_err(exception)?))
    }

    fn predict_file<'py>(&self, py: Python<'py>, path: PathBuf) -> PyResult<Predicted<'py>> {
        let model = self.0.clone();
        Ok(predicted(py, &wait_for(py, move || model.predict_file(path, None))?))
    }
}
