//! Which nodes can reach which, and in how many hops.

use super::Graph;

/// The connected components of a graph, numbered in the order of their first nodes.
#[derive(Clone, Debug, PartialEq)]
pub struct Components {
    pub count: usize,
    /// The component of each node.
    pub of: Vec<u32>,
}

impl Components {
    pub fn find(nodes: usize, edges: impl Iterator<Item = (u32, u32)>) -> Self {
        let mut forest = Forest::new(nodes);
        for (a, b) in edges {
            forest.join(a, b);
        }
        forest.into_components()
    }

    /// The nodes of the largest component (the first of equals), in ascending order.
    pub fn largest(&self) -> Vec<u32> {
        let mut sizes = vec![0usize; self.count];
        for &component in &self.of {
            sizes[component as usize] += 1;
        }
        let largest =
            (0..self.count as u32).rev().max_by_key(|&component| sizes[component as usize]);
        (0..self.of.len() as u32).filter(|&node| Some(self.of[node as usize]) == largest).collect()
    }
}

/// Disjoint sets of nodes, each rooted at its smallest member.
pub struct Forest {
    parents: Vec<u32>,
}

impl Forest {
    pub fn new(nodes: usize) -> Self {
        Self { parents: (0..nodes as u32).collect() }
    }

    fn root(&mut self, mut node: u32) -> u32 {
        while self.parents[node as usize] != node {
            self.parents[node as usize] = self.parents[self.parents[node as usize] as usize];
            node = self.parents[node as usize];
        }
        node
    }

    /// Merges the sets of two nodes, and tells whether they were apart.
    pub fn join(&mut self, a: u32, b: u32) -> bool {
        let (a, b) = (self.root(a), self.root(b));
        self.parents[a.max(b) as usize] = a.min(b);
        a != b
    }

    pub fn into_components(self) -> Components {
        // A parent precedes its children, so its entry already holds its component when they read
        // it.
        let (mut of, mut count) = (self.parents, 0);
        for node in 0..of.len() {
            if of[node] as usize == node {
                of[node] = count;
                count += 1;
            } else {
                of[node] = of[of[node] as usize];
            }
        }
        Components { count: count as usize, of }
    }
}

/// A breadth-first search that can go on from further starts.
pub struct Search {
    /// The nodes reached, nearest first.
    pub order: Vec<u32>,
    /// Each node's distance from the start that reached it.
    pub hops: Vec<u32>,
}

impl Search {
    pub const UNREACHED: u32 = u32::MAX;

    pub fn from(graph: &Graph, start: u32) -> Self {
        let mut search = Self {
            order: Vec::with_capacity(graph.nodes()),
            hops: vec![Self::UNREACHED; graph.nodes()],
        };
        search.extend(graph, start);
        search
    }

    /// Adds the component of `start`, unless it has been reached.
    pub fn extend(&mut self, graph: &Graph, start: u32) {
        if self.hops[start as usize] != Self::UNREACHED {
            return;
        }
        let mut next = self.order.len();
        self.hops[start as usize] = 0;
        self.order.push(start);
        while next < self.order.len() && self.order.len() < graph.nodes() {
            let node = self.order[next];
            next += 1;
            for &neighbor in graph.neighbors(node) {
                if self.hops[neighbor as usize] == Self::UNREACHED {
                    self.hops[neighbor as usize] = self.hops[node as usize] + 1;
                    self.order.push(neighbor);
                }
            }
        }
    }

    /// The node reached last.
    pub fn farthest(&self) -> u32 {
        self.order[self.order.len() - 1]
    }
}
