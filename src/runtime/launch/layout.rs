//! Decides which shard hosts each node, and makes or restores the nodes.

use std::path::Path;
use std::sync::Arc;

use meshgrad_graph::Graph;

use super::Plan;
use crate::engine::InitialNodes;
use crate::node::{Directory, Learner, Node, Place};
use crate::runtime::membership::Membership;
use crate::runtime::metrics::{Cost, Metrics};
use crate::runtime::scenario::Scenario;
use crate::runtime::supervisor::Resumed;
use crate::runtime::{Placement, restore, threads};
use crate::{Error, Result};

/// A network before its first update.
pub(super) struct Layout {
    pub membership: Membership,
    pub directory: Directory,
    pub cost: Cost,
    /// By shard.
    pub nodes: Vec<InitialNodes>,
    pub resumed: Resumed,
    pub history: Vec<Metrics>,
    pub placement: Option<Placement>,
}

impl Layout {
    /// Takes the plan's checkpoint, if it has one. Errors about it name the file `checkpoint`.
    pub fn new(
        plan: &mut Plan,
        scenario: &Arc<Scenario>,
        checkpoint: Option<&Path>,
    ) -> Result<Self> {
        let refuse = |cause: String| Error::reading(checkpoint.unwrap_or(Path::new("")), cause);
        if let Some(saved) = &plan.resume {
            restore::require_match(saved, scenario, plan.rank.as_ref()).map_err(refuse)?;
        }
        let graph = &scenario.graph;
        let membership = match &plan.resume {
            Some(saved) => Membership::load(&saved.membership)
                .ok_or_else(|| refuse(restore::FOREIGN.into()))?,
            None => Membership::new(graph.clone(), &scenario.config.membership)
                .map_err(|error| plan.config.locate(error))?,
        };

        let cost = Cost::of(scenario, graph);
        let saved = plan.resume.as_ref().map(|saved| &saved.remote_nodes[..]);
        let placement =
            plan.transport.as_ref().map(|others| others.enter(scenario, saved)).transpose()?;
        let (shard_of, shards) = match &placement {
            Some(placement) => divide_share(graph, placement, scenario, cost),
            None => threads::divide(&membership.graph(), scenario, cost),
        };
        log::info!("{} nodes and {} edges on {shards} threads", graph.nodes(), graph.edge_count());
        let directory = directory(&membership, &shard_of);
        let (nodes, resumed, history) = match plan.resume.take() {
            Some(saved) => restore::restore(saved, scenario, &directory, shards).map_err(refuse)?,
            None => (
                new_nodes(&membership, scenario, &directory, shards),
                Resumed::default(),
                Vec::new(),
            ),
        };
        Ok(Self { membership, directory, cost, nodes, resumed, history, placement })
    }
}

/// Divides a worker's share among its threads. Other workers' nodes get the shards after those.
fn divide_share(
    graph: &Graph,
    Placement { placement, worker, .. }: &Placement,
    scenario: &Scenario,
    cost: Cost,
) -> (Vec<u32>, usize) {
    let hosted: Vec<_> = (0..)
        .zip(placement.iter())
        .filter(|(_, host)| *host == worker)
        .map(|(node, _)| node)
        .collect();
    let (threads, shards) = threads::divide(&graph.among(&hosted), scenario, cost);
    let mut shard_of: Vec<_> = placement.iter().map(|host| shards as u32 + host).collect();
    hosted.iter().zip(threads).for_each(|(&node, thread)| shard_of[node as usize] = thread);
    (shard_of, shards)
}

fn directory(membership: &Membership, shard_of: &[u32]) -> Directory {
    let mut counts = vec![0; shard_of.iter().max().map_or(0, |&last| last as usize + 1)];
    let mut places = vec![Place::NOWHERE; membership.ids()];
    for node in membership.present() {
        let shard = shard_of[node as usize];
        places[node as usize] = Place { shard, index: counts[shard as usize] };
        counts[shard as usize] += 1;
    }
    places.into()
}

fn new_nodes(
    membership: &Membership,
    scenario: &Arc<Scenario>,
    directory: &Directory,
    shards: usize,
) -> Vec<InitialNodes> {
    let membership = Arc::new(membership.clone());
    let of_shard = |shard: u32| {
        let (membership, scenario, directory) =
            (membership.clone(), scenario.clone(), directory.clone());
        let residents = (0..membership.ids() as u32)
            .filter(move |&node| directory[node as usize].shard == shard);
        let nodes = residents.map(move |node| {
            Node::new(membership.neighbors(node), Learner::founding(node, &scenario), &scenario)
        });
        InitialNodes::New(Box::new(nodes))
    };
    (0..shards as u32).map(of_shard).collect()
}
