//! The one error type of the crate.

use std::fmt::Display;
use std::path::Path;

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
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn config(message: impl Display) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub(crate) fn input(message: impl Display) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    /// A file that cannot be read or understood.
    pub(crate) fn reading(path: &Path, cause: impl Display) -> Self {
        Self::input(cause).at(path.display())
    }

    /// A file that cannot be written.
    pub(crate) fn writing(path: &Path, cause: impl Display) -> Self {
        Self::new(ErrorKind::Output, format_args!("cannot write {}: {cause}", path.display()))
    }

    /// An earlier result that is in the way of a new one.
    pub(crate) fn exists(path: &Path) -> Self {
        Self::config("already holds a result or a checkpoint; choose another path, or replace it with --force")
            .at(path.display())
    }

    /// Puts a place, such as `file:line`, before the message.
    pub(crate) fn at(self, place: impl Display) -> Self {
        Self::new(self.kind, format_args!("{place}: {}", self.message))
    }
}
