//! How many nodes it takes to cut a graph.

use std::collections::VecDeque;

use super::Graph;

/// A search of about a second.
const MOST_WORK: f64 = 5e8;

impl Graph {
    /// The fewest nodes whose removal disconnects it or leaves one, counted up to `limit`. `None` if
    /// it is too large to tell.
    pub fn connectivity(&self, limit: usize) -> Option<usize> {
        let nodes = self.nodes() as u32;
        let mut least = (0..nodes).map(|node| self.degree(node)).fold(limit, usize::min);
        let work = least.pow(2) as f64 * f64::from(nodes) * 2.0 * self.edge_count() as f64;
        (work <= MOST_WORK).then_some(())?;
        // One of any `least` nodes lies outside a smaller cut.
        for from in 0..least as u32 {
            for to in (from + 1..nodes).filter(|to| self.neighbors(from).binary_search(to).is_err())
            {
                let mut before = vec![None; self.nodes()];
                least = (0..least).take_while(|_| self.add_path(from, to, &mut before)).count();
            }
        }
        Some(least)
    }

    /// Finds one more path that shares no node with the others, rerouting those as needed. `before`
    /// has the predecessor of each node that is on one.
    ///
    /// A state is twice a node for arriving there, and one more for leaving it.
    fn add_path(&self, from: u32, to: u32, before: &mut [Option<u32>]) -> bool {
        let (start, goal) = (2 * from + 1, 2 * to);
        let mut came_from = vec![u32::MAX; 2 * self.nodes()];
        let mut open = VecDeque::from([start]);
        while let Some(state) = open.pop_front().filter(|_| came_from[goal as usize] == u32::MAX) {
            let (node, leaving) = (state / 2, state % 2 == 1);
            let within = match (leaving, before[node as usize]) {
                (false, earlier) => Some(2 * earlier.unwrap_or(node) + 1),
                (true, earlier) => earlier.map(|_| 2 * node),
            };
            let onward = self.neighbors(node).iter().filter(|&&next| leaving && next != from);
            for next in within.into_iter().chain(onward.map(|next| 2 * next)) {
                if came_from[next as usize] == u32::MAX && next != start {
                    came_from[next as usize] = state;
                    open.push_back(next);
                }
            }
        }
        let mut state = came_from[goal as usize];
        while state != start && state != u32::MAX {
            let earlier = came_from[state as usize];
            if state % 2 == 0 {
                before[state as usize / 2] = Some(earlier / 2).filter(|&node| node != state / 2);
            }
            state = earlier;
        }
        state == start
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use meshgrad_base::random::{Purpose, stream};

    #[test]
    fn it_agrees_with_trying_every_cut() {
        const NODES: u32 = 9;
        for seed in 0..200 {
            let mut draws = stream(seed, Purpose::Topology, 0);
            let pairs = (0..NODES).flat_map(|a| (0..a).map(move |b| (b, a)));
            // Two groups, so that the smallest cut is often not around one node.
            let edges =
                pairs.filter(|(a, b)| draws.random_bool(if a % 2 == b % 2 { 0.95 } else { 0.2 }));
            let graph = Graph::from_edges(NODES as usize, edges.collect::<Vec<_>>());
            let cuts = |removed: &u32| {
                let kept: Vec<_> = (0..NODES).filter(|node| removed >> node & 1 == 0).collect();
                kept.len() < 2 || graph.among(&kept).require_connected().is_err()
            };
            let smallest = (0..1 << NODES).filter(cuts).map(u32::count_ones).min().unwrap();
            assert_eq!(graph.connectivity(NODES as usize), Some(smallest as usize), "seed {seed}");
        }
    }
}
