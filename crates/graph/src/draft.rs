//! Collects nodes and edges as a user wrote them, and tidies them into a graph.

use std::collections::HashMap;

use meshgrad_base::names::composed;
use meshgrad_base::notation::counted;

use super::graph::{MAX_EDGES, MAX_NODES};
use super::{Built, Graph};
use crate::{Error, Result};

/// Larger whole numbers are not exact when written as reals.
pub const MAX_EXACT_REAL: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// A graph whose nodes are known by their ids in the input, numbered in order of appearance. An
/// accent makes the same id whether it is stored with its letter or apart.
#[derive(Default)]
pub struct Draft {
    numbers: HashMap<String, u32>,
    edges: Vec<(u32, u32)>,
}

impl Draft {
    pub fn nodes(&self) -> usize {
        self.numbers.len()
    }

    /// Edges as listed, repeats and loops included.
    pub fn listed(&self) -> usize {
        self.edges.len()
    }

    pub fn find(&self, id: &str) -> Option<u32> {
        self.numbers.get(&*composed(id)).copied()
    }

    /// The number of a node, which is added if it is new.
    pub fn node(&mut self, id: &str) -> Result<u32> {
        if let Some(node) = self.find(id) {
            return Ok(node);
        }
        require_node_limit(self.nodes() + 1)?;
        let node = self.nodes() as u32;
        self.numbers.insert(composed(id).into(), node);
        Ok(node)
    }

    pub fn edge(&mut self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.node(from)?, self.node(to)?);
        self.link(from, to)
    }

    pub fn link(&mut self, from: u32, to: u32) -> Result<()> {
        require_edge_limit(self.listed() + 1)?;
        self.edges.push((from, to));
        Ok(())
    }

    /// Brings the graph to `count` nodes by adding those that no edge mentions. Tells whether the
    /// ids allow that, which they do when they count from 0 or from 1.
    pub fn fill_to(&mut self, count: usize) -> Result<bool> {
        if self.nodes() == count {
            return Ok(true);
        }
        require_node_limit(count)?;
        let within = |first: i64| {
            let range = first..first + count as i64;
            self.numbers
                .keys()
                .all(|id| whole_number(id).is_some_and(|number| range.contains(&number)))
        };
        let Some(first) = [0, 1].into_iter().find(|&first| within(first)) else { return Ok(false) };
        for id in first..first + count as i64 {
            self.node(&id.to_string())?;
        }
        Ok(true)
    }

    /// The same nodes, without the listed edges that are `dropped`.
    pub fn without(&self, dropped: &[bool]) -> Self {
        let kept = self.edges.iter().zip(dropped).filter(|(_, dropped)| !**dropped);
        Self { numbers: self.numbers.clone(), edges: kept.map(|(edge, _)| *edge).collect() }
    }

    /// The ids and the edges, in order of appearance.
    pub fn into_parts(self) -> (Vec<String>, Vec<(u32, u32)>) {
        let mut ids = vec![String::new(); self.numbers.len()];
        for (id, node) in self.numbers {
            ids[node as usize] = id;
        }
        (ids, self.edges)
    }

    /// The graph, named by its ids. If all are whole numbers they set the order, and `7`, `07` and
    /// `7.0` are one node.
    pub fn finish(self) -> Built {
        let (mut ids, mut edges) = self.into_parts();
        if let Some(values) = ids.iter().map(|id| whole_number(id)).collect::<Option<Vec<i64>>>() {
            let mut order: Vec<usize> = (0..ids.len()).collect();
            order.sort_by_key(|&node| values[node]);
            let (mut renumbered, mut sorted) = (vec![0; ids.len()], Vec::new());
            for spellings in order.chunk_by(|&a, &b| values[a] == values[b]) {
                for &node in spellings {
                    renumbered[node] = sorted.len() as u32;
                }
                let id = std::mem::take(&mut ids[spellings[0]]);
                sorted.push(if id.bytes().all(|b| b.is_ascii_digit()) {
                    id
                } else {
                    values[spellings[0]].to_string()
                });
            }
            for (from, to) in &mut edges {
                (*from, *to) = (renumbered[*from as usize], renumbered[*to as usize]);
            }
            ids = sorted;
        }
        tidy(ids, edges)
    }
}

/// The simple undirected graph of the listed edges, with notes on what that merged or dropped.
pub fn tidy(names: Vec<String>, mut edges: Vec<(u32, u32)>) -> Built {
    let listed = edges.len();
    edges.retain(|(from, to)| from != to);
    let between_nodes = edges.len();
    edges.sort_unstable();
    edges.dedup();
    let distinct = edges.len();
    let graph = Graph::from_edges(names.len(), edges).with_names(names);
    let changes = [
        ("dropped", listed - between_nodes, "self-loop", ""),
        ("merged", between_nodes - distinct, "repeated edge", ""),
        ("merged", distinct - graph.edge_count(), "edge", " listed in both directions"),
    ];
    let notes = changes.into_iter().filter(|change| change.1 > 0);
    let notes = notes
        .map(|(verb, count, noun, rest)| format!("{verb} {}{rest}", counted(count, noun)))
        .collect();
    Built { notes, ..graph.into() }
}

pub fn require_node_limit(nodes: usize) -> Result<()> {
    if nodes > MAX_NODES {
        return Err(Error::input(format_args!(
            "{nodes} nodes are more than the limit of {MAX_NODES}"
        )));
    }
    Ok(())
}

pub fn require_edge_limit(edges: usize) -> Result<()> {
    if edges > MAX_EDGES {
        return Err(Error::input(format_args!(
            "the graph has more than the limit of {MAX_EDGES} edges"
        )));
    }
    Ok(())
}

/// The value of `7`, and of `7.0` or `7.0e+00` as numeric tools write it.
pub fn whole_number(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| {
        // Without a point or a sign, `1e3` is more likely a hexadecimal id than a thousand.
        let real: f64 = text.contains(['.', '+']).then(|| text.parse().ok())??;
        (real.fract() == 0.0 && real.abs() < MAX_EXACT_REAL).then_some(real as i64)
    })
}
