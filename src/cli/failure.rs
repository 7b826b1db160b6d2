//! The ways in which a command can fail.

pub type Done = Result<(), Failure>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Library(#[from] meshgrad::Error),
    #[error("cannot write the output: {0}")]
    Stream(#[from] std::io::Error),
    /// The arguments cannot be acted on.
    #[error("{0}")]
    Usage(String),
    /// The command did its work, and the answer is no.
    #[error("{0}")]
    Verdict(String),
    /// The run left results, but not all that was asked for.
    #[error("{0}")]
    Incomplete(String),
}
