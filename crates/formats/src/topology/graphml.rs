//! GraphML. Nested graphs are flattened.

use std::collections::HashMap;

use meshgrad_graph::{Built, GraphFormat};

use super::declared::{Declared, Node};
use super::xml::{self, Document, Tag};
use super::{Fault, Format, Input, Parsed, quoted};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::Graphml, name: "GraphML", recognize, parse };

/// Any XML, so that other kinds are refused by name. Edge lists may start with `<` too, as in
/// `<http://a> <http://b>`.
fn recognize(input: &Input) -> Parsed<bool> {
    let start = input.text.trim_start();
    Ok(start.starts_with("<!")
        || (start.starts_with('<') && start.contains("</"))
        || input.top().any(|line| line.starts_with("<?xml") || line.starts_with("<graphml")))
}

fn parse(input: &Input) -> Parsed<Built> {
    let mut document = Graphml::default();
    xml::walk(input.text, &mut document)?;
    document.declared.finish()
}

enum Element {
    Root,
    Graph,
    Node(Node),
    Edge,
    /// An attribute of the node around it: its name, and its text so far.
    Value(String, String),
    Other,
}

#[derive(Default)]
struct Graphml {
    declared: Declared,
    /// The attribute name of each key.
    keys: HashMap<String, String>,
}

impl Document for Graphml {
    type Element = Element;

    fn start(&mut self, tag: &Tag, parents: &mut [Element]) -> Parsed<Element> {
        Ok(match (parents.last(), tag.name()) {
            (None, "graphml") => Element::Root,
            (None, name) => {
                let cause = format_args!(
                    "this XML document is {}, not `graphml`; export the graph as GraphML or GEXF",
                    quoted(name)
                );
                return Err(Fault::at(tag.line, cause));
            }
            (Some(Element::Root), "key") => {
                self.keys.extend(tag.attribute("id")?.zip(tag.attribute("attr.name")?));
                Element::Other
            }
            (Some(parent @ (Element::Root | Element::Node(_) | Element::Edge)), "graph") => {
                self.declared.graphs += usize::from(matches!(parent, Element::Root));
                if self.declared.graphs == 1 {
                    self.declared.directed |= tag.has("edgedefault", "directed")?;
                    Element::Graph
                } else {
                    Element::Other
                }
            }
            (Some(Element::Graph), "node") => {
                Element::Node(Node::new(tag.line, tag.attribute("id")?))
            }
            (Some(Element::Graph), "edge") => {
                self.declared.directed |= tag.has("directed", "true")?;
                let ends = [tag.attribute("source")?, tag.attribute("target")?];
                self.declared.edge(tag.line, ends)?;
                Element::Edge
            }
            (Some(Element::Graph), "hyperedge") => {
                return Err(Fault::at(
                    tag.line,
                    "hyperedges are not supported; write an edge for each pair of neighbors",
                ));
            }
            (Some(Element::Node(_)), "data") => {
                let key = tag.attribute("key")?.unwrap_or_default();
                Element::Value(self.keys.get(&key).cloned().unwrap_or(key), String::new())
            }
            (Some(Element::Edge), "data") => {
                self.declared.edge_attributes = true;
                Element::Other
            }
            // Where yEd keeps the text that it shows on a node.
            (_, "NodeLabel") => Element::Value("name".into(), String::new()),
            _ => Element::Other,
        })
    }

    fn text(&mut self, text: &str, within: &mut Element) {
        if let Element::Value(_, value) = within {
            value.push_str(text);
        }
    }

    fn end(&mut self, element: Element, parents: &mut [Element]) -> Parsed<()> {
        match element {
            Element::Node(node) => self.declared.node(node)?,
            Element::Value(name, value) => {
                let owner = parents
                    .iter_mut()
                    .rfind(|open| matches!(open, Element::Node(_) | Element::Edge));
                if let Some(Element::Node(node)) = owner {
                    node.set(&name, &value);
                }
            }
            _ => {}
        }
        Ok(())
    }
}
