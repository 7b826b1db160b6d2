//! Sets a run up to bear liars: what it does without, what it refuses, and whether its graph will do.

use std::time::Duration;

use meshgrad_base::names::some_of;
use meshgrad_base::notation::counted;
use meshgrad_base::setting::{CountOr, Span};
use meshgrad_formats::data::Dataset;
use meshgrad_graph::Graph;
use serde::Serialize;

use super::method::Method;
use crate::config::Config;
use crate::node::{Algorithm, Attack, Hooks, Schedule, Weighting};
use crate::{Error, Result};

/// `auto` makes this many passes over the rows, in batches of this size, with at least so many steps
/// a node. A pair mixes less than a neighborhood, so most updates are averages.
const PASSES: f64 = 60.0;
const BATCH: usize = 16;
const FEWEST_STEPS: f64 = 1500.0;
const AVERAGE_PROBABILITY: f64 = 0.8;

/// A lease lasts this many slots, and this many times the longest that a message is delayed.
const LEASE_SLOTS: u32 = 128;
const LEASE_DELAYS: u32 = 16;
/// Lost messages are repeated ever more slowly, so it grows by this power of the tries that one takes.
const LEASE_LOSSES: i32 = 8;
const LEASE_ACROSS_WORKERS: Duration = Duration::from_secs(2);

/// Whether a graph can bear `defense.liars` liars around each node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Resilience {
    /// `defense.liars`.
    pub liars: usize,
    /// Whether no node is weak, and no twice that many nodes cut the graph, as far as is known.
    pub bears: bool,
    /// The nodes whose neighbors could be half liars.
    pub weak_nodes: Vec<String>,
    /// The fewest nodes that cut the graph, counted up to `2 * liars + 1`. A large graph has none.
    pub connectivity: Option<usize>,
}

impl Resilience {
    pub(crate) fn of(graph: &Graph, liars: usize) -> Self {
        let needed = liars.saturating_mul(2).saturating_add(1);
        let (weak_nodes, connectivity) =
            (with_fewer_neighbors(graph, needed), graph.connectivity(needed));
        let bears = weak_nodes.is_empty() && connectivity.is_none_or(|cut| cut >= needed);
        Self { liars, bears, weak_nodes, connectivity }
    }

    fn warning(&self) -> Option<String> {
        let cause = match self.connectivity {
            _ if self.bears => return None,
            Some(cut) if self.weak_nodes.is_empty() => {
                format!("removing {} cuts it", counted(cut, "node"))
            }
            _ => format!("these nodes have too few neighbors: {}", some_of(&self.weak_nodes)),
        };
        Some(format!(
            "the graph cannot bear `defense.liars = {}`, which takes {} neighbors a node and as many separate paths between any two: {cause}",
            self.liars,
            self.liars.saturating_mul(2).saturating_add(1)
        ))
    }
}

fn with_fewer_neighbors(graph: &Graph, than: usize) -> Vec<String> {
    let few = (0..graph.nodes() as u32).filter(|&node| graph.degree(node) < than);
    few.map(|node| graph.name(node).into()).collect()
}

/// Refuses what liars or a defense cannot go with.
pub(super) fn check(config: &Config, hooks: &Hooks) -> Result<()> {
    let Config { training, faults, .. } = config;
    let (on, lying) = (config.defense.is_on(), !faults.liars.is_empty());
    let attacks = |attack| faults.liars.iter().any(|liar| liar.attack == attack);
    let in_pairs = [Algorithm::Auto, Algorithm::Neighborhood, Algorithm::Pairwise]
        .contains(&training.algorithm);
    Error::refuse([
        (
            on && !in_pairs,
            "`defense.liars` works on locked pairs, and cannot take a correction or a weight on trust; set `training.algorithm` to \"auto\" or \"pairwise\"",
        ),
        (
            on && training.precondition.is_some(),
            "`training.precondition` pools statistics that liars could falsify, so it does not go with `defense.liars`",
        ),
        (on && !config.protocol.locking, "`defense.liars` needs `protocol.locking`"),
        (
            on && hooks.vectors.is_some(),
            "`defense.liars` is a merge rule that keeps no sum, so it does not go with `averaging`",
        ),
        (
            lying && config.stream.memory.is_some(),
            "nodes share the scaling of `stream.memory` on trust, so it does not go with `faults.liars`; scale the samples yourself, and set a step size",
        ),
        (
            !on && attacks(Attack::Hold),
            "the attack \"hold\" would stop a run for ever unless `defense.liars` is set",
        ),
    ])
}

/// Refuses a graph in which some node could never trust a neighbor.
pub(super) fn require_neighbors(config: &Config, graph: &Graph) -> Result<()> {
    let (liars, defended) = (config.defense.liars, config.defense.is_on());
    match with_fewer_neighbors(graph, liars.saturating_add(1)) {
        alone if defended && !alone.is_empty() => Err(Error::config(format_args!(
            "`defense.liars` is {liars}, so nodes with no more neighbors than that would learn from none: {}; use a denser graph, or fewer liars",
            some_of(alone)
        ))),
        _ => Ok(()),
    }
}

/// Where the rows and the nodes are.
pub(super) struct Spread {
    pub across_workers: bool,
    pub private_rows: bool,
}

/// Fills in a defense's settings, and adds what the user must know of it to the data's warnings.
pub(super) fn choose(
    config: &mut Config,
    graph: &Graph,
    data: &mut Dataset,
    method: Method,
    Spread { across_workers, private_rows }: Spread,
) -> Result<()> {
    let mislabels = config.faults.liars.iter().any(|liar| liar.attack == Attack::Labels);
    Error::refuse([(
        mislabels && data.train_rows() == Some(0),
        "the attack \"labels\" needs stored or synthetic rows",
    )])?;
    if !config.defense.is_on() {
        return Ok(());
    }
    let (liars, slot, faults) = (config.defense.liars, config.wake.slot_length(), &config.faults);
    let slowest = faults.slow.iter().map(|slow| slow.factor - 1.0).fold(0.0, f64::max);
    let delay = faults.delay.0 + faults.jitter.0 + slot.mul_f64(slowest);
    let least = if across_workers { LEASE_ACROSS_WORKERS } else { Duration::ZERO };
    let repeats = (1.0 - faults.drop).max(0.5).powi(-LEASE_LOSSES);
    let lease = (LEASE_SLOTS * slot + LEASE_DELAYS * delay).mul_f64(repeats);
    config.defense.lease.get_or_insert(Span(least.max(lease)));

    data.warnings.extend(Resilience::of(graph, liars).warning());
    let lies = |node: &&u32| faults.liars.iter().any(|liar| liar.node == **node);
    let outnumbered = (0..graph.nodes() as u32)
        .filter(|node| !lies(&node) && graph.neighbors(*node).iter().filter(lies).count() > liars);
    let outnumbered: Vec<_> = outnumbered.map(|node| graph.name(node)).collect();
    if !outnumbered.is_empty() {
        data.warnings.push(format!(
            "these nodes have more than `defense.liars` liars as neighbors: {}",
            some_of(outnumbered)
        ));
    }

    let auto = method.is_auto || config.training.until_converged();
    if auto || private_rows {
        config.training.weighting = Weighting::Nodes;
    }
    // Noisy steps keep honest nodes so far apart that a lie passes among them.
    if config.privacy.is_none() && (auto || config.data.rules() >= 3) {
        choose_steps(config, data, auto);
    }
    if auto && config.privacy.is_none() {
        data.warnings.push("under `defense.liars`, `auto` does without pooled statistics, a tracker and a check of convergence, since liars could falsify them: it takes a fixed number of plain steps".into());
    }

    Ok(())
}

fn choose_steps(config: &mut Config, data: &Dataset, auto: bool) {
    // Other workers' counts are claims, and a few false ones do not move the median.
    let mut counts = data.node_rows.clone();
    let rows = f64::from(*counts.select_nth_unstable(data.node_rows.len() / 2).1).max(1.0);
    let nodes = counts.len() as f64;
    let keys = [
        "model.l1",
        "model.l2",
        "model.start_spread",
        "training.batch_size",
        "training.average_probability",
        "training.schedule",
    ];
    let [l1, l2, spread, batch, averaging, schedule] = keys.map(|key| config.leaves_open(key));
    let Config { model, training, .. } = config;
    if auto && l1 && l2 && !model.is_regression() {
        model.l2 = (rows * nodes).recip();
    }
    if spread {
        model.start_spread = 0.0;
    }
    if batch {
        training.batch_size = BATCH;
    }
    if averaging {
        training.average_probability = AVERAGE_PROBABILITY;
    }
    let updates_a_step = nodes / (1.0 - training.average_probability).max(0.01);
    if training.until_converged() {
        let steps = (PASSES * rows / training.batch_size as f64).max(FEWEST_STEPS);
        training.updates = Some(CountOr::Count((steps * updates_a_step) as u64));
    }
    if let Some(budget) = training.budget().filter(|_| auto && schedule) {
        training.schedule = Schedule::Linear;
        training.decay_steps.get_or_insert((budget as f64 / updates_a_step).max(1.0));
    }
}
