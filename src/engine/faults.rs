//! The `[faults]` table: what to do to messages and nodes.
//!
//! Times are on the network's clock, where a slot lasts `wake.slot`, or 1 ms when free-running.

use std::collections::HashSet;
use std::time::Duration;

use meshgrad_base::setting::{Span, require, require_node, require_probability, require_time};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::node::{LiarConfig, Moment};

/// Beyond this a slow node is better described as a crashed one.
const SLOWEST: f64 = 1e6;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FaultsConfig {
    /// The chance that a message is lost, arrives twice, or is held back behind later ones.
    pub drop: f64,
    pub duplicate: f64,
    pub reorder: f64,
    /// Every message takes `delay`, plus a uniform draw of up to `jitter`.
    pub delay: Span,
    pub jitter: Span,
    /// This share of the nodes crashes again and again: up for about `uptime`, down for about `downtime`.
    pub crash_fraction: f64,
    pub uptime: Span,
    pub downtime: Span,
    pub slow: Vec<Slow>,
    pub crashes: Vec<Crash>,
    pub partitions: Vec<Partition>,
    pub liars: Vec<LiarConfig>,
}

/// A node whose countdown runs `factor` times slower, and whose messages take `factor - 1` slots more.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Slow {
    pub node: u32,
    pub factor: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Crash {
    pub node: u32,
    #[serde(default)]
    pub at: Span,
    #[serde(default)]
    pub when: Moment,
    /// How long the node stays down; for good when absent.
    pub lasts: Option<Span>,
}

/// No message passes between `nodes` and the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Partition {
    pub nodes: Vec<u32>,
    #[serde(default)]
    pub at: Span,
    /// How long until it heals; never when absent.
    pub lasts: Option<Span>,
}

impl Default for FaultsConfig {
    fn default() -> Self {
        Self {
            drop: 0.0,
            duplicate: 0.0,
            reorder: 0.0,
            delay: Span::default(),
            jitter: Span::default(),
            crash_fraction: 0.0,
            uptime: Span(Duration::from_secs(5)),
            downtime: Span(Duration::from_secs(1)),
            slow: Vec::new(),
            crashes: Vec::new(),
            partitions: Vec::new(),
            liars: Vec::new(),
        }
    }
}

impl FaultsConfig {
    pub fn any(&self) -> bool {
        *self != Self { uptime: self.uptime, downtime: self.downtime, ..Self::default() }
    }

    pub(super) fn check(&self) -> Result<()> {
        require(
            (0.0..1.0).contains(&self.drop),
            "faults.drop",
            self.drop,
            "a probability of at least 0 and less than 1",
        )?;
        require_probability("faults.duplicate", self.duplicate)?;
        require_probability("faults.reorder", self.reorder)?;
        require(
            (0.0..=1.0).contains(&self.crash_fraction),
            "faults.crash_fraction",
            self.crash_fraction,
            "0 to 1",
        )?;
        require_time("faults.uptime", Some(self.uptime))?;
        require_time("faults.downtime", Some(self.downtime))?;
        self.slow.iter().try_for_each(|slow| {
            require(
                (1.0..=SLOWEST).contains(&slow.factor),
                "faults.slow.factor",
                slow.factor,
                format_args!("1 to {SLOWEST}"),
            )
        })
    }

    pub fn check_nodes(&self, nodes: usize) -> Result<()> {
        let slow = self.slow.iter().map(|slow| ("faults.slow.node", slow.node));
        let crashing = self.crashes.iter().map(|crash| ("faults.crashes.node", crash.node));
        let cut_off = self
            .partitions
            .iter()
            .flat_map(|cut| &cut.nodes)
            .map(|&node| ("faults.partitions.nodes", node));
        slow.chain(crashing)
            .chain(cut_off)
            .chain(self.liars.iter().map(|liar| ("faults.liars.node", liar.node)))
            .try_for_each(|(key, node)| require_node(key, node, nodes))?;
        let liars: HashSet<_> = self.liars.iter().map(|liar| liar.node).collect();
        require(
            liars.len() == self.liars.len(),
            "faults.liars",
            "a list that names a node twice",
            "one attack a node",
        )?;
        require(
            liars.len() < nodes,
            "faults.liars",
            "a list of every node",
            "at least one honest node",
        )?;
        let lost: HashSet<_> = self
            .crashes
            .iter()
            .filter(|crash| crash.lasts.is_none())
            .map(|crash| crash.node)
            .collect();
        require(
            lost.len() < nodes,
            "faults.crashes",
            "a plan that loses every node for good",
            "`lasts` on some of them",
        )
    }
}
