//! The answer to a call on a running network, for async and blocking callers alike.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Result;

/// An answer on its way. Use `.await` on any runtime, or [`blocking`](Self::blocking) outside one.
///
/// The request is already made: dropping this only discards the answer.
#[must_use = "use `.await` or `.blocking()` to learn whether the call succeeded"]
pub struct Pending<T>(Pin<Box<dyn Future<Output = Result<T>> + Send>>);

impl<T> Pending<T> {
    pub(crate) fn new(answer: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(Box::pin(answer))
    }

    pub(super) fn ready(answer: Result<T>) -> Self
    where
        T: Send + 'static,
    {
        Self::new(std::future::ready(answer))
    }

    /// Blocks this thread until the answer is there.
    pub fn blocking(self) -> Result<T> {
        futures_executor::block_on(self)
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(task)
    }
}

impl<T> std::fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
