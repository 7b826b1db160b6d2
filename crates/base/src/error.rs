//! The one error type of meshgrad.

use std::fmt::{self, Display};
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

/// The result of any fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in the terms that a caller would branch on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or argument is unknown, out of range or at odds with another.
    Config,
    /// An input (data, graph, sample, model, checkpoint or trace) is missing or malformed.
    Input,
    /// A result could not be written.
    Output,
    /// A node's parameters stopped being finite.
    Diverged,
    /// A node's sample queue is full; try again later.
    Full,
    /// The network has already stopped.
    Stopped,
    /// The run failed for another reason, such as an unreachable server.
    Failed,
}

/// An error whose message names the place, the cause and, where there is one, the remedy.
///
/// Where the operating system or a parser failed, its own error is the
/// [`source`](std::error::Error::source), for a caller to inspect. The message includes its text.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    source: Option<Source>,
}

/// It is only ever read, so a panic cannot leave it half changed.
type Source = Arc<AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>>;

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_ref().map(|source| &*source.0 as _)
    }
}

/// Why a file could not be read or written: some text, or an error to be kept as the source.
pub trait Cause: Display + Sized {
    fn into_source(self) -> Option<Source> {
        None
    }
}

impl Cause for &str {}
impl Cause for String {}
impl Cause for fmt::Arguments<'_> {}

impl Cause for Error {
    fn into_source(self) -> Option<Source> {
        self.source
    }
}

/// Another crate's error, as a cause that is kept as the source.
pub struct Foreign<E>(pub E);

impl<E: Display> Display for Foreign<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<E: std::error::Error + Send + Sync + 'static> Cause for Foreign<E> {
    fn into_source(self) -> Option<Source> {
        Some(Arc::new(AssertUnwindSafe(Box::new(self.0))))
    }
}

impl Cause for std::io::Error {
    fn into_source(self) -> Option<Source> {
        Foreign(self).into_source()
    }
}

impl Error {
    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// For meshgrad's own crates.
#[doc(hidden)]
impl Error {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), source: None }
    }

    pub fn caused_by(self, cause: impl Cause) -> Self {
        Self { source: cause.into_source(), ..self }
    }

    pub fn of_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    pub fn config(message: impl Display) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub fn input(message: impl Display) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub fn failed(message: impl Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// Refuses settings for the first of the reasons that holds.
    pub fn refuse<const N: usize>(reasons: [(bool, &str); N]) -> Result<()> {
        reasons.iter().find(|reason| reason.0).map_or(Ok(()), |reason| Err(Self::config(reason.1)))
    }

    /// A file that cannot be read or understood.
    pub fn reading(path: &Path, cause: impl Cause) -> Self {
        Self::input(&cause).at(path.display()).caused_by(cause)
    }

    /// A file that cannot be written.
    pub fn writing(path: &Path, cause: impl Cause) -> Self {
        Self::new(ErrorKind::Output, format_args!("cannot write {}: {cause}", path.display()))
            .caused_by(cause)
    }

    /// An earlier result that is in the way of a new one.
    pub fn exists(path: &Path) -> Self {
        Self::config("already holds a result or a checkpoint; choose another path, or replace it with --force")
            .at(path.display())
    }

    /// Puts a place, such as `file:line`, before the message.
    pub fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}
