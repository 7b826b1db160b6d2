//! Chooses how many threads train a graph.

use crate::config::Engine;
use crate::metrics::Cost;
use crate::node::Rules;
use crate::topology::{self, Graph};

/// What an average costs on top when a member is on another thread: the hand-over and its waits,
/// and for each float of the model, the move between the cores' caches.
const CROSSING_NANOS: f64 = 1500.0;
const CROSSING_NANOS_PER_FLOAT: f64 = 0.2;

/// More threads must promise this much more speed, since the estimate is rough.
const WORTHWHILE: f64 = 1.1;

/// The shard of each node, and the number of shards.
pub(super) fn divide(graph: &Graph, rules: &Rules, cost: Cost) -> (Vec<u32>, usize) {
    let runtime = &rules.config.runtime;
    let split = |threads: usize| (topology::place(graph, threads), threads);
    if runtime.engine == Engine::Simulator {
        return split(1);
    }
    if let Some(threads) = runtime.threads.count() {
        return split((threads as usize).min(graph.nodes()));
    }
    let cores = crate::thread::cores().min(graph.nodes());
    let mut best = (split(1), speed(graph, rules, cost, &split(1)));
    while best.0.1 < cores && !rules.config.faults.any() {
        let candidate = split((2 * best.0.1).min(cores));
        let speed = speed(graph, rules, cost, &candidate);
        if speed < WORTHWHILE * best.1 {
            break;
        }
        best = (candidate, speed);
    }
    best.0
}

/// Estimated updates a nanosecond.
fn speed(graph: &Graph, rules: &Rules, cost: Cost, (shards, threads): &(Vec<u32>, usize)) -> f64 {
    let nodes = graph.nodes() as f64;
    let crosses = |node: &u32| {
        graph.neighbors(*node).iter().any(|&peer| shards[peer as usize] != shards[*node as usize])
    };
    let crossing = (0..graph.nodes() as u32).filter(crosses).count() as f64 / nodes;
    let extra = CROSSING_NANOS + CROSSING_NANOS_PER_FLOAT * rules.model.len() as f64;
    let update = cost.arithmetic + cost.messaging + rules.average_probability * crossing * extra;
    // Averages that share a node take turns, whatever the number of threads.
    let largest =
        (0..graph.nodes() as u32).map(|node| graph.neighbors(node).len() + 1).max().unwrap_or(1);
    let serial = rules.average_probability * largest as f64 / nodes;
    (*threads as f64).min(1.0 / (2.0 * serial).min(1.0)) / update
}
