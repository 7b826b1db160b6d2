//! The `[membership]` table: joins, leaves and rewiring at set update counts.

use std::collections::{HashMap, HashSet};

use meshgrad_base::setting::{require, require_node};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MembershipConfig {
    /// Updates between rewirings, each of which moves about `rewire_fraction` of the edges.
    pub rewire_every: Option<u64>,
    pub rewire_fraction: f64,
    pub changes: Vec<ScheduledChange>,
}

/// What changes once `at` updates are complete.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ScheduledChange {
    pub at: u64,
    /// Nodes of the topology that are absent until now. They bring their edges and their data.
    #[serde(default)]
    pub join: Vec<u32>,
    #[serde(default)]
    pub leave: Vec<u32>,
    #[serde(default)]
    pub connect: Vec<[u32; 2]>,
    #[serde(default)]
    pub disconnect: Vec<[u32; 2]>,
}

impl Default for MembershipConfig {
    fn default() -> Self {
        Self { rewire_every: None, rewire_fraction: 0.1, changes: Vec::new() }
    }
}

impl MembershipConfig {
    pub fn any(&self) -> bool {
        self.rewire_every.is_some() || !self.changes.is_empty()
    }

    /// Whether each node of the topology is there from the start.
    pub fn founding(&self, nodes: usize) -> Vec<bool> {
        let mut founding = vec![true; nodes];
        for &node in self.changes.iter().flat_map(|change| &change.join) {
            founding[node as usize] = false;
        }
        founding
    }

    /// The first update count above `updates` at which something is due.
    pub fn next_after(&self, updates: u64) -> Option<u64> {
        let rewiring = self.rewire_every.map(|every| (updates / every + 1).saturating_mul(every));
        self.changes.iter().map(|change| change.at).filter(|&at| at > updates).chain(rewiring).min()
    }

    pub(super) fn check(&self) -> Result<()> {
        require(self.rewire_every != Some(0), "membership.rewire_every", 0, "at least 1 update")?;
        require(
            (0.0..=1.0).contains(&self.rewire_fraction),
            "membership.rewire_fraction",
            self.rewire_fraction,
            "0 to 1",
        )?;
        self.changes.iter().try_for_each(|change| {
            require(change.at > 0, "membership.changes.at", 0, "at least 1 update")
        })
    }

    /// Walks through the changes in the order that a run will, so that none can fail mid-run.
    pub(super) fn check_nodes(&self, nodes: usize) -> Result<()> {
        let refuse = |node: u32, cause: &str| {
            Error::config(format_args!("`membership.changes`: node {node} {cause}"))
        };
        let mut absent = HashMap::new();
        for &node in self.changes.iter().flat_map(|change| &change.join) {
            require_node("membership.changes.join", node, nodes)?;
            if absent.insert(node, "has not joined yet").is_some() {
                return Err(refuse(node, "joins twice; a node joins once"));
            }
        }
        let mut changes: Vec<_> = self.changes.iter().collect();
        changes.sort_by_key(|change| change.at);
        for change in changes {
            if absent.len() == nodes {
                break;
            }
            let joining: HashSet<_> = change.join.iter().collect();
            absent.retain(|node, _| !joining.contains(node));
            let edges = || change.connect.iter().chain(&change.disconnect);
            if let Some(&[node, _]) = edges().find(|[a, b]| a == b) {
                return Err(refuse(node, "cannot be its own neighbor"));
            }
            for &node in edges().flatten().chain(&change.leave) {
                require_node("membership.changes", node, nodes)?;
                if let Some(why) = absent.get(&node) {
                    return Err(refuse(node, &format!("{why} at update {}", change.at)));
                }
            }
            absent.extend(change.leave.iter().map(|&node| (node, "has already left")));
        }
        require(
            absent.len() < nodes,
            "membership.changes",
            "a plan that leaves no node",
            "one that always keeps a node",
        )
    }
}
