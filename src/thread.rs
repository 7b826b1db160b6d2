//! Starts the crate's threads, named so that a host program can tell them from its own.

use std::thread::{Builder, JoinHandle};

use crate::{Error, Result};

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    let spawned = Builder::new().name(format!("meshgrad-{name}")).spawn(work);
    spawned.map_err(|cause| Error::failed(format_args!("cannot start a thread: {cause}")))
}
