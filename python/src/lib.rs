//! The compiled part of the Python package: meshgrad's public API, in types that Python has.

mod builder;
mod custom;
mod results;
mod site;
mod waiting;

use std::error::Error as _;

use meshgrad::ErrorKind;
use pyo3::exceptions::{PyFloatingPointError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

/// The exception that fits an error, with its message.
fn exception(error: meshgrad::Error) -> PyErr {
    let message = error.to_string();
    let system = error.source().and_then(|source| source.downcast_ref::<std::io::Error>());
    match (system.filter(|system| system.raw_os_error().is_some()), error.kind()) {
        (Some(system), _) => std::io::Error::new(system.kind(), message).into(),
        (_, ErrorKind::Config | ErrorKind::Input) => PyValueError::new_err(message),
        (_, ErrorKind::Output) => PyOSError::new_err(message),
        (_, ErrorKind::Diverged) => PyFloatingPointError::new_err(message),
        _ => PyRuntimeError::new_err(message),
    }
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    // Levels are not cached, so that logging may be set up after the import.
    let logger = pyo3_log::Logger::new(module.py(), pyo3_log::Caching::Loggers)?;
    logger.install().map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<builder::Builder>()?;
    module.add_class::<results::Outcome>()?;
    module.add_class::<site::Site>()?;
    module.add_function(wrap_pyfunction!(site::create_key, module)?)?;
    module.add_class::<results::TrainedModel>()
}
