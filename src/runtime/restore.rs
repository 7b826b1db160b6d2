//! Turns a checkpoint back into nodes, once it is sure to belong to this run.

use super::Rank;
use super::checkpoint::{self, Checkpoint};
use super::supervisor::Resumed;
use crate::config::{Config, Terms};
use crate::engine::{Engine, InitialNodes};
use crate::node::{Directory, Node};
use crate::runtime::metrics::Metrics;
use crate::runtime::scenario::Scenario;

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
    saved: Checkpoint,
    scenario: &Scenario,
    directory: &Directory,
    shards: usize,
) -> Result<(Vec<InitialNodes>, Resumed, Vec<Metrics>), String> {
    let mut nodes: Vec<Vec<Node>> = (0..shards).map(|_| Vec::new()).collect();
    for bytes in &saved.nodes {
        let foreign = "the checkpoint is of another model or network";
        let node = Node::load(bytes, scenario).ok_or(foreign)?;
        let home =
            directory.get(node.id() as usize).and_then(|place| nodes.get_mut(place.shard as usize));
        home.ok_or(foreign)?.push(node);
    }
    let timeline = saved.timeline.filter(|_| scenario.config.runtime.engine == Engine::Simulator);
    let begun = (timeline.is_some() && !saved.at_rest).then_some(saved.begun);
    let initial_nodes = nodes.into_iter().map(|nodes| match &timeline {
        Some(bytes) => Ok(InitialNodes::Continued {
            nodes,
            timeline: postcard::from_bytes(bytes).map_err(checkpoint::damaged)?,
        }),
        None => Ok(InitialNodes::Restored { nodes, slot: saved.slot }),
    });
    let initial_nodes = initial_nodes.collect::<Result<_, String>>()?;
    let Checkpoint { completed, scheduled_through, seconds, waits, history, .. } = saved;
    let history = serde_json::from_str(&history).map_err(checkpoint::damaged)?;
    Ok((initial_nodes, Resumed { completed, begun, scheduled_through, seconds, waits }, history))
}
