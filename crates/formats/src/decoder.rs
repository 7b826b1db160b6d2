//! Runs other crates' decoders, so that a panic on a damaged file becomes an error.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use crate::{Error, Result};

/// A panic hook can tell by this name that the panic will be reported as an error. The command's
/// hook does, and prints nothing.
const THREAD_NAME: &str = "meshgrad-decoder";
/// As much as a main thread has, whichever thread the caller is on.
const STACK_BYTES: usize = 8 << 20;

/// Calls may nest, which costs no further thread.
pub(super) fn guarded<T: Send>(decode: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let outcome = if thread::current().name() == Some(THREAD_NAME) {
        catch_unwind(AssertUnwindSafe(decode))
    } else {
        let builder = thread::Builder::new().name(THREAD_NAME.into()).stack_size(STACK_BYTES);
        thread::scope(|scope| builder.spawn_scoped(scope, decode).map(|thread| thread.join()))
            .map_err(|cause| Error::failed(format_args!("cannot start a thread: {cause}")))?
    };
    outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Err(Error::input(format_args!(
            "the file is damaged (its decoder gave up: {cause}); fetch or save it again"
        )))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_of_the_innermost_call() {
        let broken = || guarded::<()>(|| panic!("bad offset {}", 7)).unwrap_err().to_string();
        assert!(broken().contains("damaged (its decoder gave up: bad offset 7)"));
        assert_eq!(guarded(|| Ok(broken())).unwrap(), broken());
    }
}
