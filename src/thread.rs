//! Starts the crate's threads, named so that a host program can tell them from its own.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use crate::{Error, Result};

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    let spawned = Builder::new().name(format!("meshgrad-{name}")).spawn(work);
    spawned.map_err(|cause| Error::failed(format_args!("cannot start a thread: {cause}")))
}

pub(crate) fn thread_lost() -> Error {
    Error::failed("a thread of the network ended unexpectedly; this is a bug in meshgrad")
}

/// Locks a mutex whose contents stay sound even if a holder panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// How often the caller of [`in_parallel`] gets to call a halt while no job ends.
const GLANCE: Duration = Duration::from_millis(50);

/// Does `jobs` on up to `threads` threads, each starting the next as it ends one.
///
/// `report` runs on the calling thread with each result, and every so often without one. Once it
/// breaks, no further job starts, and the flag that `work` was given is raised.
pub(crate) fn in_parallel<J, T: Send>(
    jobs: impl Iterator<Item = J> + Send,
    threads: usize,
    work: impl Fn(J, &AtomicBool) -> T + Sync,
    mut report: impl FnMut(Option<T>) -> ControlFlow<()>,
) {
    let (jobs, halted) = (&Mutex::new(jobs), &AtomicBool::new(false));
    let next = move || jobs.lock().ok()?.next().filter(|_| !halted.load(Ordering::Relaxed));
    let (sender, results) = crossbeam_channel::unbounded();
    std::thread::scope(|scope| {
        for sender in std::iter::repeat_n(sender, threads) {
            let work = &work;
            scope.spawn(move || {
                std::iter::from_fn(next).try_for_each(|job| sender.send(work(job, halted)).ok())
            });
        }
        loop {
            let result = match results.recv_timeout(GLANCE) {
                Err(RecvTimeoutError::Disconnected) => return,
                result => result.ok(),
            };
            halted.fetch_or(report(result).is_break(), Ordering::Relaxed);
        }
    });
}
