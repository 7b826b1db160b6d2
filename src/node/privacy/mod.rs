//! Differential privacy for each node's rows: its settings, and what all nodes of a process share.
//!
//! The rows are kept here and nowhere else, so that only private gradients read them.

mod accountant;
mod ledger;

use std::ops::Range;

use meshgrad_base::setting::{require, require_positive};
use meshgrad_formats::data::Declared;
use meshgrad_learning::rows::Table;
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};
pub(crate) use accountant::Accountant;
pub(crate) use ledger::Ledger;

/// The `[privacy]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PrivacyConfig {
    pub epsilon: Option<f64>,
    pub delta: f64,
    /// The largest norm of one row's gradient.
    pub clip: f64,
    /// The chance that a row is in a step's batch.
    pub sampling_rate: f64,
    /// The steps among which each node's budget is shared; chosen when absent.
    pub steps: Option<u64>,
    /// The statistics of the rows that the user declares to be no secret.
    pub public: Vec<Declared>,
    /// Draws batches and noise from `seed`, which gives repeatable tests and no privacy.
    pub insecure_seed: bool,
}

impl Default for PrivacyConfig {
    fn default() -> Self {
        Self {
            epsilon: None,
            delta: 1e-5,
            clip: 1.0,
            sampling_rate: 0.05,
            steps: None,
            public: Vec::new(),
            insecure_seed: false,
        }
    }
}

impl PrivacyConfig {
    pub(super) fn check(&self) -> Result<()> {
        let missing = || Error::config("`[privacy]` needs `privacy.epsilon`, such as 3.0");
        require_positive("privacy.epsilon", self.epsilon.ok_or_else(missing)?)?;
        require_positive("privacy.clip", self.clip)?;
        let Self { delta, sampling_rate: rate, .. } = *self;
        require(
            delta > 0.0 && delta < 1.0,
            "privacy.delta",
            delta,
            "a probability above 0, such as 1e-5",
        )?;
        require((1e-6..=1.0).contains(&rate), "privacy.sampling_rate", rate, "1e-6 to 1")?;
        let steps = self.steps.unwrap_or(1);
        require(
            (1..=u64::from(u32::MAX)).contains(&steps),
            "privacy.steps",
            steps,
            "1 to 4 billion",
        )
    }
}

pub(crate) struct Privacy {
    pub accountant: Accountant,
    pub ledger: Ledger,
    pub(super) rows: Table,
    shards: Vec<Range<u32>>,
}

impl Privacy {
    pub fn new(
        accountant: Accountant,
        steps: u64,
        (rows, shards): (Table, Vec<Range<u32>>),
    ) -> Self {
        Self { accountant, ledger: Ledger::new(shards.len(), steps), rows, shards }
    }

    pub(super) fn rows_of(&self, node: NodeId) -> Range<u32> {
        self.shards.get(node as usize).cloned().unwrap_or_default()
    }

    /// What a node of this process has spent.
    pub fn epsilon(&self, node: NodeId) -> f64 {
        self.accountant.epsilon(self.ledger.spent(node))
    }
}
