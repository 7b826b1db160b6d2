//! Spreads nodes over threads or workers so that few edges cross between them.
//!
//! The graph is halved recursively. Each halving takes the best of a few cheap cuts (by node
//! number, by distance from a remote node, by position) and improves it by exchanging nodes in the
//! manner of Fiduccia and Mattheyses.

use std::ops::Range;

use super::Graph;
use super::components::Search;

/// Later passes gain little, and each costs a sweep over the graph.
const MAX_PASSES: usize = 4;
/// A pass that removes less than this share of the cut is the last.
const WORTHWHILE_GAIN: f64 = 0.02;
/// Exchanges without a better cut after which a pass gives up; enough to climb out of a shallow
/// minimum.
const PATIENCE: usize = 200;
/// Gains beyond this are not told apart, which keeps the queue small at a hub.
const MAX_GAIN: i32 = 32;

/// The part of each node. Sizes differ by at most one; with more parts than nodes, the last parts
/// are empty.
pub fn place(graph: &Graph, parts: usize) -> Vec<u32> {
    let nodes = graph.nodes();
    let mut placement = vec![0; nodes];
    if parts.min(nodes) > 1 {
        divide(graph, &(0..nodes as u32).collect::<Vec<_>>(), 0..parts.min(nodes), &mut placement);
    }
    placement
}

/// Spreads `graph`, whose nodes are `members` of the whole, over two or more parts.
fn divide(graph: &Graph, members: &[u32], parts: Range<usize>, placement: &mut [u32]) {
    let early_parts = parts.len() / 2;
    let early_nodes =
        early_parts * (members.len() / parts.len()) + early_parts.min(members.len() % parts.len());
    let late = halve(graph, early_nodes);
    let middle = parts.start + early_parts;
    for (side, parts) in [(false, parts.start..middle), (true, middle..parts.end)] {
        let half: Vec<u32> =
            (0..members.len() as u32).filter(|&node| late[node as usize] == side).collect();
        let members: Vec<u32> = half.iter().map(|&node| members[node as usize]).collect();
        if parts.len() > 1 {
            divide(&graph.among(&half), &members, parts, placement);
        } else {
            members.iter().for_each(|&node| placement[node as usize] = parts.start as u32);
        }
    }
}

/// The side of each node, with `early_nodes` of them on side `false`.
fn halve(graph: &Graph, early_nodes: usize) -> Vec<bool> {
    let by_number: Vec<u32> = (0..graph.nodes() as u32).collect();
    let mut search = Search::from(graph, Search::from(graph, 0).farthest());
    by_number.iter().for_each(|&node| search.extend(graph, node));
    let by_position = graph.positions().into_iter().flat_map(|positions| {
        [0, 1].map(|axis| {
            let mut order = by_number.clone();
            order.select_nth_unstable_by(early_nodes, |&a, &b| {
                positions[a as usize][axis].total_cmp(&positions[b as usize][axis]).then(a.cmp(&b))
            });
            order
        })
    });

    // The first of equal cuts wins, so rings and lattices fall into arcs of successive nodes.
    let (mut late, mut cut) = (Vec::new(), usize::MAX);
    for order in [by_number.clone(), search.order].into_iter().chain(by_position) {
        let mut sides = vec![false; graph.nodes()];
        order[early_nodes..].iter().for_each(|&node| sides[node as usize] = true);
        let crossing =
            graph.edges().filter(|&(a, b)| sides[a as usize] != sides[b as usize]).count();
        if crossing < cut {
            (late, cut) = (sides, crossing);
        }
    }
    for _ in 0..MAX_PASSES {
        let gain = Pass::new(graph, &mut late).run();
        cut -= gain;
        if gain as f64 <= WORTHWHILE_GAIN * cut as f64 {
            break;
        }
    }
    late
}

/// One round of exchanges between two sides, in which each node moves at most once.
struct Pass<'a> {
    graph: &'a Graph,
    late: &'a mut [bool],
    /// By how many edges the cut shrinks if the node changes sides; `None` once it has.
    gains: Vec<Option<i32>>,
    /// For each side, its border nodes by gain. Stale entries are skipped when they come up.
    queues: [Vec<Vec<u32>>; 2],
}

impl<'a> Pass<'a> {
    fn new(graph: &'a Graph, late: &'a mut [bool]) -> Self {
        let queues = [(); 2].map(|()| vec![Vec::new(); bucket(MAX_GAIN) + 1]);
        let mut pass = Self { graph, late, gains: vec![None; graph.nodes()], queues };
        for node in 0..graph.nodes() as u32 {
            let side = pass.late[node as usize];
            let across = graph
                .neighbors(node)
                .iter()
                .filter(|&&other| pass.late[other as usize] != side)
                .count();
            let gain = 2 * across as i32 - graph.degree(node) as i32;
            pass.gains[node as usize] = Some(gain);
            if across > 0 {
                pass.queues[usize::from(side)][bucket(gain)].push(node);
            }
        }
        pass
    }

    /// Keeps the best balanced cut that it meets, and returns by how many edges that is better.
    fn run(mut self) -> usize {
        let mut moves = Vec::new();
        let (mut total, mut best, mut best_moves) = (0, 0, 0);
        while moves.len() < best_moves + 2 * PATIENCE {
            let Some((node, gain)) = self.take_best(moves.len() % 2) else { break };
            self.flip(node);
            moves.push(node);
            total += gain;
            if moves.len() % 2 == 0 && total > best {
                (best, best_moves) = (total, moves.len());
            }
        }
        moves[best_moves..].iter().for_each(|&node| self.late[node as usize] ^= true);
        best as usize
    }

    fn take_best(&mut self, side: usize) -> Option<(u32, i32)> {
        for (index, queue) in self.queues[side].iter_mut().enumerate().rev() {
            while let Some(node) = queue.pop() {
                if let Some(gain) = self.gains[node as usize].take_if(|gain| bucket(*gain) == index)
                {
                    return Some((node, gain));
                }
            }
        }
        None
    }

    fn flip(&mut self, node: u32) {
        self.late[node as usize] ^= true;
        for &other in self.graph.neighbors(node) {
            if let Some(gain) = &mut self.gains[other as usize] {
                let side = self.late[other as usize];
                *gain += if side == self.late[node as usize] { -2 } else { 2 };
                self.queues[usize::from(side)][bucket(*gain)].push(other);
            }
        }
    }
}

fn bucket(gain: i32) -> usize {
    (gain.clamp(-MAX_GAIN, MAX_GAIN) + MAX_GAIN) as usize
}
