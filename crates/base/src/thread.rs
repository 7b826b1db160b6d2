//! Starts the crate's threads, named so that a host program can tell them from its own.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle, Scope, ScopedJoinHandle};
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use crate::{Error, Result};

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    let spawned = Builder::new().name(format!("meshgrad-{name}")).spawn(work);
    spawned.map_err(|cause| Error::failed(format_args!("cannot start a thread: {cause}")))
}

pub fn thread_lost() -> Error {
    Error::failed("a thread of the network ended unexpectedly; this is a bug in meshgrad")
}

/// Locks a mutex whose contents stay sound even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The cores that this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Work on fewer values or bytes than this is done before a thread would pay.
const WORTH_A_THREAD: usize = 1 << 20;

/// Items that [`read_ahead`] keeps ready.
pub const AHEAD: usize = 32;

/// `None` if the system has no thread to give, which for a mere helper is no error.
fn helper<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Option<ScopedJoinHandle<'scope, T>> {
    Builder::new().name("meshgrad-helper".into()).spawn_scoped(scope, work).ok()
}

/// The result of each job, in order. If their `size` in all is large, every core takes part.
pub fn map<J: Send, T: Send>(
    jobs: impl IntoIterator<Item = J>,
    size: usize,
    work: impl Fn(J) -> T + Sync,
) -> Vec<T> {
    if size < WORTH_A_THREAD {
        return jobs.into_iter().map(work).collect();
    }
    let jobs = Vec::from_iter(jobs);
    let (threads, jobs) = (cores().min(jobs.len()), Mutex::new(jobs.into_iter().enumerate()));
    let next = || lock(&jobs).next();
    let share = || Vec::from_iter(std::iter::from_fn(next).map(|(at, job)| (at, work(job))));
    let mut results = std::thread::scope(|scope| {
        let helpers = Vec::from_iter((1..threads).filter_map(|_| helper(scope, share)));
        let mut results = share();
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|result| result.0);
    results.into_iter().map(|result| result.1).collect()
}

/// Gives `work` the `items`, which another thread makes meanwhile if their `size` in all is large.
pub fn read_ahead<I: Send, T>(
    items: impl Iterator<Item = I> + Send,
    size: usize,
    work: impl FnOnce(&mut dyn Iterator<Item = I>) -> T,
) -> T {
    let (items, (sender, ready)) = (&Mutex::new(items), crossbeam_channel::bounded(AHEAD));
    let make = move || lock(items).try_for_each(|item| sender.send(item)).is_ok();
    std::thread::scope(|scope| match (size >= WORTH_A_THREAD).then(|| helper(scope, make)) {
        Some(Some(_)) => work(&mut ready.into_iter()),
        _ => work(&mut *lock(items)),
    })
}

/// How often the caller of [`in_parallel`] gets to call a halt while no job ends.
const GLANCE: Duration = Duration::from_millis(50);

/// Does `jobs` on up to `threads` threads, each starting the next as it ends one.
///
/// `report` runs on the calling thread with each result, and every so often without one. Once it
/// breaks, no further job starts, and the flag that `work` was given is raised.
pub fn in_parallel<J, T: Send>(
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order_whoever_makes_them() {
        for size in [0, WORTH_A_THREAD] {
            assert!(map(0..1000, size, |job| 2 * job).into_iter().eq((0..2000).step_by(2)));
            assert!(read_ahead(0..1000, size, |items| items.eq(0..1000)));
            // A reader that stops early must not wait for the rest.
            assert_eq!(read_ahead(0.., size, |items| items.nth(3)), Some(3));
        }
    }
}
