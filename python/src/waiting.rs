//! Waiting for Rust without the GIL, and with an ear for Ctrl-C.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

const POLL: Duration = Duration::from_millis(50);

/// Does `work` on a thread of its own. A signal's exception ends the wait, and leaves that thread
/// to finish and drop what it made.
pub fn wait_for<T: Send + 'static>(
    py: Python,
    work: impl FnOnce() -> meshgrad::Result<T> + Send + 'static,
) -> PyResult<T> {
    let (done, result) = channel();
    std::thread::Builder::new().spawn(move || drop(done.send(work())))?;
    py.detach(move || {
        loop {
            match result.recv_timeout(POLL) {
                Ok(result) => return result.map_err(crate::exception),
                Err(RecvTimeoutError::Timeout) => Python::attach(|py| py.check_signals())?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(PyRuntimeError::new_err("a thread of meshgrad panicked"));
                }
            }
        }
    })
}

/// Drops its value on another thread: a network joins its threads when it is dropped, and they may be
/// waiting for the GIL.
pub struct Detached<T: Send + 'static>(Option<T>);

impl<T: Send + 'static> Detached<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Send + 'static> std::ops::Deref for Detached<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is only taken when dropped")
    }
}

impl<T: Send + 'static> Drop for Detached<T> {
    fn drop(&mut self) {
        let value = self.0.take();
        drop(std::thread::Builder::new().spawn(|| drop(value)));
    }
}
