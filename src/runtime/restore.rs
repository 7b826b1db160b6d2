//! Turns a checkpoint back into nodes, once it is sure to belong to this run.

use meshgrad_base::stored::maybe;

use super::Rank;
use super::checkpoint::{self, Checkpoint};
use super::supervisor::Resumed;
use crate::config::{Config, Terms};
use crate::engine::{Engine, InitialNodes, Timeline};
use crate::node::{Directory, Node};

use crate::runtime::metrics::Metrics;
use crate::runtime::scenario::Scenario;

pub(super) const FOREIGN: &str = "the checkpoint is of another model or network";

/// Says why `saved` is not of this run, if it is not.
pub(super) fn require_match(
    saved: &Checkpoint,
    scenario: &Scenario,
    rank: Option<&Rank>,
) -> Result<(), String> {
    let config = Config::from_stored(&saved.config).map_err(checkpoint::damaged)?;
    if let Some(difference) =
        Terms::built_in(&scenario.config).difference(&Terms::built_in(&config))
    {
        return Err(format!(
            "the checkpoint is of a run with other settings: {difference}; change them back, or start a new run"
        ));
    }
    let share = |rank: Option<&Rank>| {
        rank.map_or("the whole network".into(), |rank| {
            format!("worker {}/{}", rank.worker, rank.workers)
        })
    };
    let (theirs, ours) = (share(saved.rank.as_ref()), share(rank));
    if theirs != ours {
        return Err(format!("the checkpoint is of {theirs}, not of {ours}"));
    }
    if saved.data_fingerprint != scenario.data.fingerprint {
        let source = scenario.config.data.source();
        return Err(format!(
            "{source} has changed since this checkpoint was written; restore it, or start a new run"
        ));
    }
    Ok(())
}

pub(super) fn restore(
    mut saved: Checkpoint,
    scenario: &Scenario,
    directory: &Directory,
    shards: usize,
) -> Result<(Vec<InitialNodes>, Resumed, Vec<Metrics>), String> {
    let codec = &scenario.codec;
    saved.classes.iter().try_for_each(|name| scenario.classes.add(name)).map_err(|_| FOREIGN)?;
    let mut nodes: Vec<Vec<Node>> = (0..shards).map(|_| Vec::new()).collect();
    for bytes in std::mem::take(&mut saved.nodes) {
        let node =
            saved.node(&bytes, codec).and_then(|node| Node::load(node, scenario)).ok_or(FOREIGN)?;
        let home =
            directory.get(node.id() as usize).and_then(|place| nodes.get_mut(place.shard as usize));
        home.ok_or(FOREIGN)?.push(node);
    }
    // The crashes that a timeline plans and the links that it feeds belong to its own faults.
    let (config, before) =
        (&scenario.config, Config::from_stored(&saved.config).map_err(checkpoint::damaged)?);
    let goes_on = config.runtime.engine == Engine::Simulator && config.faults == before.faults;
    let mut timeline = maybe(saved.timeline.as_ref().filter(|_| goes_on), |bytes| {
        Timeline::load(saved.timeline(bytes, codec)?, codec)
    })
    .ok_or(FOREIGN)?;
    let begun = (timeline.is_some() && !saved.at_rest).then_some(saved.begun);
    let initial_nodes = nodes.into_iter().map(|nodes| match timeline.take() {
        Some(timeline) => InitialNodes::Continued { nodes, timeline: Box::new(timeline) },
        None => InitialNodes::Restored { nodes, slot: saved.slot },
    });
    let initial_nodes = initial_nodes.collect();
    let Checkpoint { completed, scheduled_through, seconds, waits, history, .. } = saved;

    let history = serde_json::from_str(&history).map_err(checkpoint::damaged)?;
    Ok((initial_nodes, Resumed { completed, begun, scheduled_through, seconds, waits }, history))
}
