//! What most formats share: nodes that are declared with attributes, and edges between them.

use std::collections::HashMap;

use meshgrad_base::names::composed;
use meshgrad_base::notation::counted;
use meshgrad_graph::Built;
use meshgrad_graph::draft::{Draft, tidy};

use super::{Fault, Parsed, quoted, real};

/// A node's declaration.
pub(super) struct Node {
    line: Option<usize>,
    pub(super) id: Option<String>,
    label: Option<String>,
    position: [Option<f64>; 2],
}

impl Node {
    pub(super) fn new(line: impl Into<Option<usize>>, id: Option<String>) -> Self {
        Self { line: line.into(), id, label: None, position: [None; 2] }
    }

    /// Keeps the attributes that name or locate a node.
    pub(super) fn set(&mut self, attribute: &str, value: &str) {
        let value = value.trim();
        match attribute.to_ascii_lowercase().as_str() {
            _ if value.is_empty() => {}
            "label" => self.label = Some(composed(value).into()),
            "name" if self.label.is_none() => self.label = Some(composed(value).into()),
            "x" | "lon" | "longitude" => self.position[0] = real(value),
            "y" | "lat" | "latitude" => self.position[1] = real(value),
            _ => {}
        }
    }
}

#[derive(Default)]
pub(super) struct Declared {
    draft: Draft,
    /// By node number. An edge may come before its nodes, so one that has no id yet holds the
    /// line of that edge.
    nodes: Vec<Node>,
    pub(super) directed: bool,
    pub(super) edge_attributes: bool,
    /// Graphs in the file, of which only the first is read.
    pub(super) graphs: usize,
}

impl Declared {
    pub(super) fn node(&mut self, node: Node) -> Parsed<()> {
        let id = node
            .id
            .as_deref()
            .ok_or_else(|| Fault::at(node.line, "the node has no id; give it one"))?;
        let number = self.mention(id, node.line)? as usize;
        let earlier = &mut self.nodes[number];
        if earlier.id.is_some() {
            let place = earlier.line.map(|line| format!(" on line {line}")).unwrap_or_default();
            let cause = format_args!(
                "node {} is already declared{place}; give each node its own id",
                quoted(id)
            );
            return Err(Fault::at(node.line, cause));
        }
        *earlier = node;
        Ok(())
    }

    /// The number of a node that needs no declaration.
    pub(super) fn imply(&mut self, id: &str) -> Parsed<u32> {
        let number = self.mention(id, None)?;
        self.nodes[number as usize].id.get_or_insert_with(|| id.into());
        Ok(number)
    }

    pub(super) fn set(&mut self, node: u32, attribute: &str, value: &str) {
        self.nodes[node as usize].set(attribute, value);
    }

    /// Edges as listed so far.
    pub(super) fn listed(&self) -> usize {
        self.draft.listed()
    }

    /// An edge between nodes that are known by their numbers.
    pub(super) fn link(&mut self, source: u32, target: u32) -> Parsed<()> {
        Ok(self.draft.link(source, target)?)
    }

    pub(super) fn edge(
        &mut self,
        line: impl Into<Option<usize>>,
        ends: [Option<String>; 2],
    ) -> Parsed<()> {
        let line = line.into();
        let [Some(source), Some(target)] = ends else {
            return Err(Fault::at(line, "the edge lacks a source or a target; give it both"));
        };
        let (source, target) = (self.mention(&source, line)?, self.mention(&target, line)?);
        self.link(source, target)
    }

    fn mention(&mut self, id: &str, line: Option<usize>) -> Parsed<u32> {
        let number = self.draft.node(id.trim())?;
        self.nodes.resize_with(self.draft.nodes(), || Node::new(line, None));
        Ok(number)
    }

    pub(super) fn finish(self) -> Parsed<Built> {
        let (ids, edges) = self.draft.into_parts();
        if let Some((node, id)) = self.nodes.iter().zip(&ids).find(|(node, _)| node.id.is_none()) {
            let cause = format_args!(
                "an edge ends at {}, which is no node's id; correct it or declare the node",
                quoted(id)
            );
            return Err(Fault::at(node.line, cause));
        }
        let mut notes = Vec::new();
        // Ids such as `7` and `n7` are a writer's own; any others were chosen by the user.
        let serial = ids.iter().all(|id| id.trim_start_matches('n').parse::<i64>().is_ok());
        let names = if serial { labels(&self.nodes, ids, &mut notes) } else { ids };
        notes.extend(self.directed.then(|| "ignored the direction of edges".into()));
        notes.extend(
            self.edge_attributes.then(|| "ignored the weights or attributes of edges".into()),
        );
        notes.extend(
            (self.graphs > 1).then(|| format!("read only the first of {} graphs", self.graphs)),
        );

        let mut built = tidy(names, edges);
        built.notes.extend(notes);
        let positions = self.nodes.iter().map(|node| Some([node.position[0]?, node.position[1]?]));
        if let Some(positions) = positions.collect() {
            built.graph = built.graph.with_positions(positions);
        }
        Ok(built)
    }
}

/// Each node's label, or else its id. Where several nodes share one, their ids tell them apart.
fn labels(nodes: &[Node], ids: Vec<String>, notes: &mut Vec<String>) -> Vec<String> {
    let labels = || nodes.iter().zip(&ids).map(|(node, id)| node.label.as_ref().unwrap_or(id));
    let mut uses = HashMap::new();
    labels().for_each(|label| *uses.entry(label).or_insert(0) += 1);
    let shared: usize = uses.values().filter(|&&count| count > 1).sum();
    if shared > 0 {
        notes.push(format!(
            "added the id to the name of {} with a shared label",
            counted(shared, "node")
        ));
    }
    let name = |(label, id): (&String, _)| {
        if uses[label] > 1 { format!("{label} ({id})") } else { label.clone() }
    };
    labels().zip(&ids).map(name).collect()
}
