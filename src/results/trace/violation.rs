//! What a check reports when a run broke a guarantee.

use std::fmt::{self, Display};

use serde::Serialize;

/// Something that every run must satisfy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Guarantee {
    /// No two updates read the same version of a node.
    Exclusion,
    /// The updates have a one-at-a-time order, and that order gives the run's result.
    Serializability,
    /// Averages keep the sum of the nodes' parameters.
    Conservation,
    /// Every node gets its turn, and the run ends.
    Progress,
    /// The record of the run is whole and as it was written.
    Integrity,
}

/// A broken guarantee.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// Which one.
    pub guarantee: Guarantee,
    /// Where it first shows: a trace's file and line, or an update's number.
    pub place: String,
    /// What was found there.
    pub cause: String,
}

impl Guarantee {
    pub(crate) fn broken(self, cause: impl Display) -> Violation {
        Violation { guarantee: self, place: "the end of the run".into(), cause: cause.to_string() }
    }
}

impl Violation {
    pub(crate) fn at(self, place: impl Display) -> Self {
        Self { place: place.to_string(), ..self }
    }
}

impl Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let guarantee = format!("{:?}", self.guarantee).to_lowercase();
        write!(f, "{guarantee} fails at {}: {}", self.place, self.cause)
    }
}
