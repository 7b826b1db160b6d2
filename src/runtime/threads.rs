//! Chooses how many threads train a graph.

use meshgrad_graph::Graph;

use crate::engine::Engine;
use crate::runtime::metrics::Cost;
use crate::runtime::scenario::Scenario;

/// What an average costs on top when it has members on another thread: the hand-over and its waits,
/// and for each float of such a member's model, the moves between the cores' caches.
const CROSSING_NANOS: f64 = 4500.0;
const CROSSING_NANOS_PER_FLOAT: f64 = 1.5;

/// A value of more floats is in no core's own cache to begin with, so it makes no such moves.
const CORE_CACHE_FLOATS: usize = 1 << 18;

/// Most of that is waiting. A thread with room for more than this many averages at once fills the
/// waits with other work, down to this share of the cost.
const CROWDED_ROOM: f64 = 25.0;
const UNHIDDEN_SHARE: f64 = 0.25;

/// Far members beyond this many add little, since they tend to share a buffer and get one mean.
const COSTLY_MEMBERS: usize = 2;

/// More threads must promise this much more speed, since the estimate is rough.
const WORTHWHILE: f64 = 1.05;

/// The shard of each node, and the number of shards.
pub(super) fn divide(graph: &Graph, scenario: &Scenario, cost: Cost) -> (Vec<u32>, usize) {
    let runtime = &scenario.config.runtime;
    let split = |threads: usize| (meshgrad_graph::place(graph, threads), threads);
    if runtime.engine == Engine::Simulator {
        return split(1);
    }
    if let Some(threads) = runtime.threads.count() {
        return split((threads as usize).min(graph.nodes()));
    }
    let cores = meshgrad_base::thread::cores().min(graph.nodes());
    let mut best = (split(1), speed(graph, scenario, cost, &split(1)));
    while best.0.1 < cores && !scenario.config.faults.any() {
        let candidate = split((2 * best.0.1).min(cores));
        let speed = speed(graph, scenario, cost, &candidate);
        if speed < WORTHWHILE * best.1 {
            break;
        }
        best = (candidate, speed);
    }
    best.0
}

/// Estimated updates a nanosecond.
fn speed(
    graph: &Graph,
    scenario: &Scenario,
    cost: Cost,
    (shards, threads): &(Vec<u32>, usize),
) -> f64 {
    let nodes = graph.nodes() as f64;
    let moved = Some(scenario.codec.len()).filter(|&len| len <= CORE_CACHE_FLOATS).unwrap_or(0);
    let crossing = |node: u32| {
        let far = graph
            .neighbors(node)
            .iter()
            .filter(|&&peer| shards[peer as usize] != shards[node as usize]);
        match far.take(COSTLY_MEMBERS).count() {
            0 => 0.0,
            far => CROSSING_NANOS + CROSSING_NANOS_PER_FLOAT * (far * moved) as f64,
        }
    };
    // Averages that share a node take turns, whatever the number of threads.
    let largest = (0..graph.nodes() as u32).map(|node| graph.degree(node) + 1).max().unwrap_or(1);
    let room = nodes / largest as f64;
    let felt = (CROWDED_ROOM * *threads as f64 / room).clamp(UNHIDDEN_SHARE, 1.0);
    let crossings = (0..graph.nodes() as u32).map(crossing).sum::<f64>() / nodes;
    let crossings = scenario.average_probability * felt * crossings;
    let serial = (cost.means + cost.messaging + crossings) / room;
    serial.max((cost.arithmetic + cost.messaging + crossings) / *threads as f64).recip()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_threads_promise_more(topology: &str, features: usize) -> bool {
        let data = format!("features = {features}, rows_per_node = 1, test_rows = 1");
        let config = format!("topology = {{ {topology} }}\ndata = {{ {data} }}").parse().unwrap();
        let scenario = Scenario::connected(&config, None, Default::default()).unwrap();
        let graph = &scenario.graph;
        let cost = Cost::of(&scenario, &scenario.graph);
        let on = |threads| {
            speed(graph, &scenario, cost, &(meshgrad_graph::place(graph, threads), threads))
        };
        on(2) > WORTHWHILE * on(1)
    }

    #[test]
    fn threads_pay_where_few_averages_cross_or_many_can_wait_at_once() {
        assert!(two_threads_promise_more("kind = 'lattice', nodes = 256", 784));
        assert!(two_threads_promise_more("kind = 'regular', nodes = 10000", 50));
        assert!(two_threads_promise_more("kind = 'regular', nodes = 30", 30_000));
        assert!(!two_threads_promise_more("kind = 'regular', nodes = 30", 50));
        assert!(!two_threads_promise_more("kind = 'star', nodes = 10000", 50));
        assert!(!two_threads_promise_more("kind = 'complete', nodes = 256", 784));
    }
}
