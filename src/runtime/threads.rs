//! Chooses how many threads train a graph.

use crate::config::Engine;
use crate::metrics::Cost;
use crate::node::Rules;
use crate::topology::{self, Graph};

/// What an average costs on top when it has members on another thread: the hand-over and its waits,
/// and for each float of such a member's model, the moves between the cores' caches.
const CROSSING_NANOS: f64 = 9000.0;
const CROSSING_NANOS_PER_FLOAT: f64 = 3.0;

/// Far members beyond this many add little, since they tend to share a buffer and get one mean.
const COSTLY_MEMBERS: usize = 2;

/// More threads must promise this much more speed, since the estimate is rough.
const WORTHWHILE: f64 = 1.05;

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
    let crossing = |node: u32| {
        let far = graph
            .neighbors(node)
            .iter()
            .filter(|&&peer| shards[peer as usize] != shards[node as usize]);
        match far.take(COSTLY_MEMBERS).count() {
            0 => 0.0,
            far => CROSSING_NANOS + CROSSING_NANOS_PER_FLOAT * (far * rules.model.len()) as f64,
        }
    };
    let crossings =
        rules.average_probability * (0..graph.nodes() as u32).map(crossing).sum::<f64>() / nodes;
    // Averages that share a node take turns, whatever the number of threads.
    let largest = (0..graph.nodes() as u32).map(|node| graph.degree(node) + 1).max().unwrap_or(1);
    let serial = (cost.messaging + crossings) * largest as f64 / nodes;
    serial.max((cost.arithmetic + cost.messaging + crossings) / *threads as f64).recip()
}
