//! GEXF, Gephi's XML format. Nested nodes are flattened, and times are ignored.

use std::collections::HashMap;

use meshgrad_graph::{Built, GraphFormat};

use super::declared::{Declared, Node};
use super::xml::{self, Document, Tag};
use super::{Fault, Format, Input, Parsed, quoted};

pub(super) const FORMAT: Format = Format { key: GraphFormat::Gexf, name: "GEXF", recognize, parse };

fn recognize(input: &Input) -> Parsed<bool> {
    Ok(input.top().any(|line| line.starts_with('<'))
        && xml::root(input.text).is_some_and(|root| root == "gexf"))
}

fn parse(input: &Input) -> Parsed<Built> {
    let mut document = Gexf::default();
    xml::walk(input.text, &mut document)?;
    let mut built = document.declared.finish()?;
    built.notes.extend(document.dynamic.then(|| "took the edges of all times together".into()));
    Ok(built)
}

enum Element {
    Root,
    Graph,
    /// The declarations of the attributes of nodes.
    Attributes,
    /// `nodes` or `edges`.
    List,
    Node(Node),
    Edge,
    /// The attribute values of the node around it.
    Values,
    Other,
}

#[derive(Default)]
struct Gexf {
    declared: Declared,
    /// The title of each attribute of nodes, by its id.
    titles: HashMap<String, String>,
    dynamic: bool,
}

impl Document for Gexf {
    type Element = Element;

    fn start(&mut self, tag: &Tag, parents: &mut [Element]) -> Parsed<Element> {
        Ok(match (parents, tag.name()) {
            ([], "gexf") => Element::Root,
            ([], name) => {
                let cause = format_args!("this XML document is {}, not `gexf`", quoted(name));
                return Err(Fault::at(tag.line, cause));
            }
            ([Element::Root], "graph") => {
                self.declared.graphs += 1;
                if self.declared.graphs > 1 {
                    return Ok(Element::Other);
                }
                self.declared.directed = tag.has("defaultedgetype", "directed")?;
                self.dynamic = tag.has("mode", "dynamic")?;
                Element::Graph
            }
            ([.., Element::Graph], "attributes") if tag.has("class", "node")? => {
                Element::Attributes
            }
            ([.., Element::Attributes], "attribute") => {
                self.titles.extend(tag.attribute("id")?.zip(tag.attribute("title")?));
                Element::Other
            }
            ([.., Element::Graph | Element::Node(_)], "nodes" | "edges") => Element::List,
            ([.., Element::Graph | Element::List], "node") => {
                let mut node = Node::new(tag.line, id(tag, "id")?);
                node.set("label", &tag.attribute("label")?.unwrap_or_default());
                Element::Node(node)
            }
            ([.., Element::Graph | Element::List], "edge") => {
                self.declared.directed |= tag.has("type", "directed")?;
                self.declared.edge_attributes |= tag.attribute("weight")?.is_some();
                self.declared.edge(tag.line, [id(tag, "source")?, id(tag, "target")?])?;
                Element::Edge
            }
            ([.., Element::Node(node)], "position") => {
                for axis in ["x", "y"] {
                    node.set(axis, &tag.attribute(axis)?.unwrap_or_default());
                }
                Element::Other
            }
            ([.., Element::Node(_)], "attvalues") => Element::Values,
            ([.., Element::Node(node), Element::Values], "attvalue") => {
                // Version 1.0 says `id` where later ones say `for`.
                let key = tag.attribute("for")?.or(tag.attribute("id")?).unwrap_or_default();
                let title = self.titles.get(&key).unwrap_or(&key);
                node.set(title, &tag.attribute("value")?.unwrap_or_default());
                Element::Other
            }
            ([.., Element::Edge], "attvalues") => {
                self.declared.edge_attributes = true;
                Element::Other
            }
            _ => Element::Other,
        })
    }

    fn end(&mut self, element: Element, _: &mut [Element]) -> Parsed<()> {
        match element {
            Element::Node(node) => self.declared.node(node),
            _ => Ok(()),
        }
    }
}

/// Some versions of Gephi number nodes `0.0`, `1.0` and so on.
fn id(tag: &Tag, attribute: &str) -> Parsed<Option<String>> {
    Ok(tag.attribute(attribute)?.map(|id| match id.strip_suffix(".0") {
        Some(number) if number.parse::<u64>().is_ok() => number.into(),
        _ => id,
    }))
}
