//! Who is in the network now, and who is whose neighbor.

use std::collections::{BTreeSet, HashSet};

use meshgrad_base::random::Stream;
use meshgrad_base::stored::stored;
use meshgrad_graph::Graph;
use meshgrad_protocol::NodeId;

use crate::config::MembershipConfig;
use crate::engine::Coordinator;
use crate::node::stored::StoredCounts;
use crate::node::{Counts, Place};
use crate::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
enum Presence {
    Expected,
    Present,
    Left,
}

/// Changes that are made together: joins, then edges, then leaves.
#[derive(Default)]
pub(crate) struct Change {
    /// Nodes of the configured graph, or the next unused id.
    pub join: Vec<NodeId>,
    pub connect: Vec<[NodeId; 2]>,
    pub disconnect: Vec<[NodeId; 2]>,
    pub leave: Vec<NodeId>,
}

#[derive(Clone)]
pub(crate) struct Membership {
    /// Also has the edges that expected nodes will bring. Ids are never reused.
    planned: Graph,
    presence: Vec<Presence>,
    /// What the nodes that left had done.
    pub departed: Vec<(NodeId, Counts)>,
}

stored! {
    struct StoredMembership {
        ids: usize,
        edges: Vec<(NodeId, NodeId)>,
        /// Every other node is present.
        expected: Vec<NodeId>,
        left: Vec<NodeId>,
        departed: Vec<(NodeId, StoredCounts)>,
    }
}

impl Membership {
    pub fn new(planned: Graph, config: &MembershipConfig) -> Result<Self> {
        let presence = |founding| if founding { Presence::Present } else { Presence::Expected };
        let presence = config.founding(planned.nodes()).into_iter().map(presence).collect();
        let membership = Self { planned, presence, departed: Vec::new() };
        if config.any() && membership.components() > 1 {
            return Err(Error::config(
                "`membership.changes` starts the graph in several parts; let nodes join that the others do not need to reach each other",
            ));
        }
        Ok(membership)
    }

    pub fn save(&self) -> StoredMembership {
        let with = |wanted| {
            (0..).zip(&self.presence).filter(|node| *node.1 == wanted).map(|node| node.0).collect()
        };
        StoredMembership {
            ids: self.ids(),
            edges: self.planned.edges().collect(),
            expected: with(Presence::Expected),
            left: with(Presence::Left),
            departed: self.departed.iter().map(|(node, counts)| (*node, counts.save())).collect(),
        }
    }

    /// `None` if it names a node that it does not have.
    pub fn load(stored: &StoredMembership) -> Option<Self> {
        let StoredMembership { ids, edges, expected, left, departed } = stored;
        let mut presence = vec![Presence::Present; *ids];
        for (nodes, state) in [(expected, Presence::Expected), (left, Presence::Left)] {
            for &node in nodes {
                *presence.get_mut(node as usize)? = state;
            }
        }
        edges.iter().all(|&(a, b)| (a.max(b) as usize) < *ids).then(|| Self {
            planned: Graph::from_edges(*ids, edges.iter().copied()),
            presence,
            departed: departed.iter().map(|(node, counts)| (*node, Counts::load(counts))).collect(),
        })
    }

    /// One more than the largest id.
    pub fn ids(&self) -> usize {
        self.presence.len()
    }

    pub fn is_present(&self, node: NodeId) -> bool {
        self.presence.get(node as usize) == Some(&Presence::Present)
    }

    pub fn present(&self) -> impl Iterator<Item = NodeId> {
        (0..self.ids() as NodeId).filter(|&node| self.is_present(node))
    }

    pub fn neighbors(&self, node: NodeId) -> Vec<NodeId> {
        self.planned.neighbors(node).iter().copied().filter(|&peer| self.is_present(peer)).collect()
    }

    /// The edges in use, over all ids.
    pub fn graph(&self) -> Graph {
        Graph::from_edges(self.ids(), self.planned.edges().filter(|&edge| self.is_in_use(edge)))
    }

    pub fn components(&self) -> usize {
        self.graph().components().count - (self.ids() - self.present().count())
    }

    /// The membership after `change`, or why it cannot be made.
    pub fn changed(&self, change: &Change) -> Result<Self> {
        let mut membership = self.clone();
        for &node in &change.join {
            membership.presence.resize(membership.ids().max(node as usize + 1), Presence::Expected);
            membership.presence[node as usize] = Presence::Present;
        }
        let edges = || change.connect.iter().chain(&change.disconnect);
        if let Some(absent) =
            edges().flatten().chain(&change.leave).find(|&&node| !membership.is_present(node))
        {
            return Err(absent_node(*absent));
        }
        if let Some([node, _]) = edges().find(|[a, b]| a == b) {
            return Err(Error::config(format_args!("node {node} cannot be its own neighbor")));
        }
        change.leave.iter().for_each(|&node| membership.presence[node as usize] = Presence::Left);
        if membership.present().next().is_none() {
            return Err(Error::config("the last node cannot leave; stop the network instead"));
        }
        let cut: HashSet<_> =
            change.disconnect.iter().flat_map(|&[a, b]| [(a, b), (b, a)]).collect();
        let stays = |&(a, b): &(NodeId, NodeId)| {
            !cut.contains(&(a, b))
                && [a, b].iter().all(|&node| membership.presence[node as usize] != Presence::Left)
        };
        let added = change.connect.iter().map(|&[a, b]| (a, b));
        membership.planned =
            Graph::from_edges(membership.ids(), self.planned.edges().chain(added).filter(stays));
        Ok(membership)
    }

    /// A change that moves about `fraction` of the edges and keeps every degree.
    pub fn rewiring(&self, fraction: f64, draws: &mut Stream) -> Change {
        let graph = self.graph();
        let edges = |graph: &Graph| graph.edges().map(|(a, b)| [a, b]).collect::<BTreeSet<_>>();
        let (before, after) =
            (edges(&graph), edges(&meshgrad_graph::rewire(&graph, fraction, draws)));
        Change {
            connect: after.difference(&before).copied().collect(),
            disconnect: before.difference(&after).copied().collect(),
            ..Change::default()
        }
    }

    fn is_in_use(&self, (a, b): (NodeId, NodeId)) -> bool {
        self.is_present(a) && self.is_present(b)
    }
}

/// Refuses a node that is not in this process.
pub(super) fn require_hosted(
    node: NodeId,
    directory: &[Place],
    coordinator: &Coordinator,
) -> Result<()> {
    let place = directory.get(node as usize).filter(|&&place| place != Place::NOWHERE);
    match (place.ok_or_else(|| absent_node(node))?.shard as usize).checked_sub(coordinator.shards())
    {
        Some(worker) => Err(Error::config(format_args!("node {node} lives on worker {worker}"))),
        None => Ok(()),
    }
}

pub(super) fn absent_node(node: NodeId) -> Error {
    Error::config(format_args!("node {node} is not in the network"))
}
