//! Graphviz's DOT language. Subgraphs are flattened, and an edge to one reaches all its nodes.

mod tokens;

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use meshgrad_graph::draft::{require_edge_limit, whole_number};
use meshgrad_graph::{Built, Graph, GraphFormat};

use super::declared::Declared;
use super::{Fault, Format, Input, MAX_NESTING, Parsed};
use tokens::{Token, Tokens};

pub(super) const FORMAT: Format = Format { key: GraphFormat::Dot, name: "DOT", recognize, parse };

/// The nodes at one end of an edge statement.
type Nodes = Rc<BTreeSet<u32>>;

fn recognize(input: &Input) -> Parsed<bool> {
    let opens = |text| {
        let mut tokens = Tokens::new(text).ok()?;
        heading(&mut tokens).ok()?;
        tokens.is("{").then_some(())
    };
    // An edge list's attributes have braces too, but close them on the same line.
    let mut lines = input.top().filter(|line| !line.ends_with('}'));
    Ok(opens(input.text).or_else(|| lines.find_map(opens)).is_some())
}

/// Takes what stands before a graph's `{`, and tells whether the graph is directed.
fn heading(tokens: &mut Tokens) -> Parsed<bool> {
    tokens.accept("strict")?;
    let directed = tokens.accept("digraph")?;
    if !directed {
        tokens.require("graph")?;
    }
    tokens.accept_id()?;
    Ok(directed)
}

fn parse(input: &Input) -> Parsed<Built> {
    let mut tokens = Tokens::new(input.text)?;
    let mut declared = graph(&mut tokens)?;
    declared.graphs = 1;
    while tokens.next != Token::End {
        if !tokens.accept(";")? {
            graph(&mut tokens)?;
            declared.graphs += 1;
        }
    }
    let mut built = declared.finish()?;
    built.graph = in_numeric_order(built.graph);
    Ok(built)
}

fn graph(tokens: &mut Tokens) -> Parsed<Declared> {
    let mut declared = Declared::default();
    declared.directed = heading(tokens)?;
    let mut parser = Parser { tokens, declared, mentions: Vec::new(), named: HashMap::new() };
    parser.block(0)?;
    Ok(parser.declared)
}

/// Nodes need no declaration, so the order of their first mention is as arbitrary as in an edge
/// list.
fn in_numeric_order(graph: Graph) -> Graph {
    let numbers = |names: &[String]| names.iter().map(|name| whole_number(name)).collect();
    let Some(numbers): Option<Vec<i64>> = graph.names().and_then(numbers) else { return graph };
    let mut order: Vec<u32> = (0..graph.nodes() as u32).collect();
    order.sort_by_key(|&node| numbers[node as usize]);
    graph.among(&order).with_names(order.iter().map(|&node| graph.name(node).into()).collect())
}

struct Parser<'a, 'b> {
    tokens: &'b mut Tokens<'a>,
    declared: Declared,
    /// Each mention of a node within the statement of the graph that is being read. Those since a
    /// subgraph opened are its members.
    mentions: Vec<u32>,
    /// A subgraph that is opened again by name keeps its members.
    named: HashMap<Cow<'a, str>, Nodes>,
}

impl<'a> Parser<'a, '_> {
    fn block(&mut self, depth: usize) -> Parsed<()> {
        let line = self.tokens.line;
        if depth == MAX_NESTING {
            return Err(Fault::too_deep(line, "subgraphs"));
        }
        self.tokens.require("{")?;
        while !self.tokens.accept("}")? {
            if self.tokens.next == Token::End {
                return Err(Fault::unclosed(line, "`{`"));
            }
            if !self.tokens.accept(";")? {
                self.statement(depth)?;
            }
            if depth == 0 {
                self.mentions.clear();
            }
        }
        Ok(())
    }

    fn statement(&mut self, depth: usize) -> Parsed<()> {
        if ["graph", "node", "edge"].into_iter().any(|kind| self.tokens.is(kind)) {
            let wrong = self.tokens.unexpected("a node");
            self.tokens.take()?;
            return if self.tokens.is("[") { self.attributes().map(drop) } else { Err(wrong) };
        }
        let first = self.tokens.accept_id()?;
        if first.is_some() && self.tokens.accept("=")? {
            return self.tokens.require_id("a value").map(drop);
        }
        let declares_nodes = first.is_some();
        let mut from = self.nodes(first, depth)?;
        let mut has_edges = false;
        while self.tokens.accept("--")? || self.tokens.accept("->")? {
            let (line, first) = (self.tokens.line, self.tokens.accept_id()?);
            let to = self.nodes(first, depth)?;
            self.join(&from, &to).map_err(|fault| Fault::at(line, fault.cause))?;
            (from, has_edges) = (to, true);
        }
        let attributes = self.attributes()?;
        self.declared.edge_attributes |= has_edges && attributes.given;
        if declares_nodes && !has_edges {
            for &node in from.iter() {
                attributes.kept().for_each(|(key, value)| self.declared.set(node, key, value));
            }
        }
        Ok(())
    }

    fn join(&mut self, from: &Nodes, to: &Nodes) -> Parsed<()> {
        require_edge_limit(
            from.len().saturating_mul(to.len()).saturating_add(self.declared.listed()),
        )?;
        if !to.is_empty() {
            for &from in from.iter() {
                to.iter().try_for_each(|&to| self.declared.link(from, to))?;
            }
        }
        Ok(())
    }

    /// Nodes with commas between them, of which `first` has been taken; or else a subgraph.
    fn nodes(&mut self, first: Option<Cow<str>>, depth: usize) -> Parsed<Nodes> {
        let Some(first) = first else { return self.subgraph(depth) };
        let mut nodes = BTreeSet::from([self.node(&first)?]);
        while self.tokens.accept(",")? {
            let id = self.tokens.require_id("a node")?;
            nodes.insert(self.node(&id)?);
        }
        Ok(nodes.into())
    }

    fn node(&mut self, id: &str) -> Parsed<u32> {
        while self.tokens.accept(":")? {
            self.tokens.require_id("a port")?;
        }
        let node = self.declared.imply(id)?;
        self.mentions.push(node);
        Ok(node)
    }

    fn subgraph(&mut self, depth: usize) -> Parsed<Nodes> {
        let name = match self.tokens.accept("subgraph")? {
            true => self.tokens.accept_id()?,
            false if self.tokens.is("{") => None,
            false => return Err(self.tokens.unexpected("a node")),
        };
        let start = self.mentions.len();
        if name.is_none() || self.tokens.is("{") {
            self.block(depth + 1)?;
        }
        let members = &self.mentions[start..];
        let Some(name) = name else { return Ok(Rc::new(members.iter().copied().collect())) };
        let known = self.named.entry(name).or_default();
        for &node in members {
            Rc::make_mut(known).insert(node);
        }
        Ok(known.clone())
    }

    /// Any number of `[key = value, ...]`.
    fn attributes(&mut self) -> Parsed<Attributes<'a>> {
        let mut attributes = Attributes::default();
        while self.tokens.accept("[")? {
            while !self.tokens.accept("]")? {
                if self.tokens.accept(",")? || self.tokens.accept(";")? {
                    continue;
                }
                let key = self.tokens.require_id("an attribute or `]`")?;
                attributes.given = true;
                if self.tokens.accept("=")? {
                    let is_html = matches!(self.tokens.next, Token::Html(_));
                    let value = self.tokens.require_id("a value")?;
                    match &*key {
                        "label" => attributes.label = plain_label(&value).filter(|_| !is_html),
                        "pos" => attributes.position = Some(value),
                        _ => {}
                    }
                }
            }
        }
        Ok(attributes)
    }
}

#[derive(Default)]
struct Attributes<'a> {
    given: bool,
    label: Option<String>,
    position: Option<Cow<'a, str>>,
}

impl Attributes<'_> {
    /// Those that name or locate a node.
    fn kept(&self) -> impl Iterator<Item = (&str, &str)> {
        let position = self.position.iter().flat_map(|text| text.split([',', '!']));
        ["x", "y"]
            .into_iter()
            .zip(position)
            .chain(self.label.as_deref().map(|text| ("label", text)))
    }
}

/// A label on one line, unless it is a record or stands for the node's id.
fn plain_label(label: &str) -> Option<String> {
    let joined = ["\\n", "\\l", "\\r", "\n"]
        .iter()
        .fold(label.to_owned(), |text, end| text.replace(end, " "));
    (!label.contains("\\N") && !label.contains('|')).then_some(joined)
}
