//! What an honest node does about neighbors that may lie: it merges each one's value for itself, by
//! [`Clipping`], and lends its lock only on [`Leases`] that no peer can extend.

mod clipping;
mod leases;
pub(super) mod steps;

pub(super) use clipping::Clipping;
pub(super) use leases::Leases;
use meshgrad_base::setting::Span;
use serde::{Deserialize, Serialize};

/// The `[defense]` table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DefenseConfig {
    /// The most liars among any one node's neighbors. With none there is no defense.
    pub liars: usize,
    /// How long a peer may keep a node waiting; chosen from the links when absent.
    pub lease: Option<Span>,
}

impl DefenseConfig {
    pub fn is_on(&self) -> bool {
        self.liars > 0
    }
}
