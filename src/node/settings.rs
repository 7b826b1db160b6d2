//! The settings that a node follows, and the small tables among them.

use std::time::Duration;

use meshgrad_base::setting::{Check, Span, require, require_time};
use meshgrad_learning::rows::MAX_CLASSES;
use serde::{Deserialize, Serialize};

use super::{Attack, DefenseConfig, LiarConfig, PrivacyConfig, TrainingConfig, UpdateRule};
use crate::{Error, Result};

/// Rarer wakes would let slot counts overflow.
const RAREST_WAKE: f64 = 1e-9;

/// A longer queue is a backlog of minutes, which every checkpoint would have to hold.
const LONGEST_QUEUE: usize = 1 << 20;

/// A sample's age is stored as an `f32`, which is exact up to here.
const LONGEST_MEMORY: usize = 1 << 24;

/// What a slot stands for when the wall clock does not pace it.
const NOMINAL_SLOT: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(crate) struct Settings {
    pub seed: u64,
    pub training: TrainingConfig,
    pub wake: WakeConfig,
    pub protocol: ProtocolConfig,
    pub stream: StreamConfig,
    pub liars: Vec<LiarConfig>,
    pub defense: DefenseConfig,
    pub privacy: Option<PrivacyConfig>,
}

impl Settings {
    pub fn attack_of(&self, node: u32) -> Option<Attack> {
        self.liars.iter().find(|liar| liar.node == node).map(|liar| liar.attack)
    }

    /// Under a defense, the ticks for which a node waits for a peer. One that holds locks outwaits
    /// every honest one, and gives up only on its like.
    pub(super) fn lease_of(&self, node: u32) -> Option<u64> {
        let lease = self.defense.lease.filter(|_| self.defense.is_on())?.0;
        let patience = if self.attack_of(node) == Some(Attack::Hold) { 4.0 } else { 1.0 };
        Some((patience * lease.div_duration_f64(self.wake.slot_length())).ceil() as u64)
    }
}

impl Check for Settings {
    fn check(&self) -> Result<()> {
        self.privacy.iter().try_for_each(PrivacyConfig::check)?;
        require_time("defense.lease", self.defense.lease)?;
        self.training.check().and(self.wake.check()).and(self.stream.check(&self.training))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a list with one number a node")]
pub(crate) enum PerNode {
    All(f64),
    Each(Vec<f64>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct WakeConfig {
    /// The chance that a node wakes in a slot.
    pub probability: PerNode,
    /// The wall-clock length of a slot; free-running when absent.
    pub slot: Option<Span>,
}

impl Default for WakeConfig {
    fn default() -> Self {
        Self { probability: PerNode::All(0.05), slot: None }
    }
}

impl WakeConfig {
    fn listed(&self) -> &[f64] {
        match &self.probability {
            PerNode::All(probability) => std::slice::from_ref(probability),
            PerNode::Each(probabilities) => probabilities,
        }
    }

    pub fn mean(&self) -> f64 {
        self.listed().iter().sum::<f64>() / self.listed().len() as f64
    }

    /// A node beyond the list, which joined later, wakes at the mean rate.
    pub fn of(&self, node: u32) -> f64 {
        self.listed().get(node as usize).copied().unwrap_or_else(|| self.mean())
    }

    pub fn slot_length(&self) -> Duration {
        self.slot.map_or(NOMINAL_SLOT, |slot| slot.0)
    }

    fn check(&self) -> Result<()> {
        require(!self.listed().is_empty(), "wake.probability", "empty", "a number, or one a node")?;
        for &probability in self.listed() {
            let remedy = format_args!("a probability from {RAREST_WAKE:e} to 1");
            require(
                (RAREST_WAKE..=1.0).contains(&probability),
                "wake.probability",
                probability,
                remedy,
            )?;
        }
        require_time("wake.slot", self.slot)
    }

    pub fn check_nodes(&self, nodes: usize) -> Result<()> {
        let PerNode::Each(listed) = &self.probability else { return Ok(()) };
        require(
            listed.len() == nodes,
            "wake.probability",
            format_args!("a list of {} numbers", listed.len()),
            format_args!("one number, or one for each of the {nodes} nodes"),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ProtocolConfig {
    /// Off is the unsafe baseline: averages overwrite whatever happened since they read.
    pub locking: bool,
}

impl Default for ProtocolConfig {
    fn default() -> Self {
        Self { locking: true }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct StreamConfig {
    /// Samples that may wait for a node before a push is refused.
    pub queue: usize,
    /// The latest samples that a node keeps and goes on drawing from.
    pub window: usize,
    /// The later samples at a node after which one is forgotten. With it nodes learn in scaled
    /// coordinates, and without it by plain gradient descent on the whole window.
    pub memory: Option<usize>,
    /// Outputs for classes that have no name yet.
    pub spare_classes: usize,
    /// How old the model behind `predict` may get; chosen from the network's size when absent.
    pub model_age: Option<Span>,
}

impl Default for StreamConfig {
    fn default() -> Self {
        Self { queue: 1024, window: 4096, memory: None, spare_classes: 0, model_age: None }
    }
}

impl StreamConfig {
    /// The samples that a node holds.
    pub fn held(&self) -> usize {
        self.window.max(self.memory.unwrap_or(0))
    }

    fn check(&self, training: &TrainingConfig) -> Result<()> {
        if let Some(memory) = self.memory {
            let fits = (1..=LONGEST_MEMORY).contains(&memory);
            require(fits, "stream.memory", memory, format_args!("1 to {LONGEST_MEMORY}"))?;
            if let Some(obstacle) = training.rules_out_memory() {
                return Err(Error::config(format_args!(
                    "`stream.memory` does not go with {obstacle}; leave one out"
                )));
            }
        }
        let spare = self.spare_classes;
        require(
            spare <= MAX_CLASSES,
            "stream.spare_classes",
            spare,
            format_args!("0 to {MAX_CLASSES}"),
        )?;
        require_time("stream.model_age", self.model_age)?;
        require(
            (1..=LONGEST_QUEUE).contains(&self.queue),
            "stream.queue",
            self.queue,
            format_args!("1 to {LONGEST_QUEUE}"),
        )?;
        require(
            (1..=u32::MAX as usize).contains(&self.window),
            "stream.window",
            self.window,
            "1 to 4 billion",
        )
    }
}

impl TrainingConfig {
    /// The setting, if any, that keeps a stream from learning in coordinates that move.
    pub fn rules_out_memory(&self) -> Option<&'static str> {
        let properties = self.algorithm.properties();
        if self.momentum > 0.0 {
            Some("`training.momentum`, whose velocity is in fixed units")
        } else if self.optimizer == UpdateRule::Adam {
            Some("Adam, whose moments are in fixed units")
        } else if properties.corrects {
            Some("this `training.algorithm`, whose correction is in fixed units")
        } else if self.precondition.is_some() || self.until_converged() {
            Some("a method that solves for stored rows")
        } else {
            None
        }
    }
}
