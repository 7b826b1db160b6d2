//! GraphML. Nested graphs are flattened, and entities that a document defines are never expanded.

use std::collections::HashMap;

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::declared::{Declared, Node};
use super::{Fault, MAX_NESTING, Parsed, quoted};
use crate::input::topology::Built;

/// Any XML, so that other kinds are refused by name. Edge lists may start with `<` too, as in
/// `<http://a> <http://b>`.
pub(super) fn recognize(text: &str) -> bool {
    let start = text.trim_start();
    start.starts_with("<?xml")
        || start.starts_with("<!")
        || (start.starts_with('<') && start.contains("</"))
        || start.starts_with("<graphml")
}

/// What an open element describes.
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
struct Document {
    declared: Declared,
    /// The attribute name of each key.
    keys: HashMap<String, String>,
    open: Vec<(usize, Element)>,
}

pub(super) fn parse(text: &str) -> Parsed<Built> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    let mut document = Document::default();
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = (reader.buffer_position() as usize).clamp(counted, text.len());
        line += text.as_bytes()[counted..position].iter().filter(|&&byte| byte == b'\n').count();
        counted = position;
        match reader.read_event().map_err(|cause| malformed(line, cause))? {
            Event::Start(tag) => document.start(&tag, line)?,
            Event::End(_) => document.end()?,
            Event::Text(text) => document.text(&text),
            Event::CData(text) => document.text(&text),
            Event::GeneralRef(name) => {
                let reference = format!("&{};", &*name);
                document
                    .text(quick_xml::escape::unescape(&reference).as_deref().unwrap_or(&reference));
            }
            Event::Eof => break,
            _ => {}
        }
    }
    match document.open.last() {
        Some((line, _)) => {
            Err(Fault::at(*line, "this element is never closed; the file may be cut short"))
        }
        None => document.declared.finish(),
    }
}

impl Document {
    fn start(&mut self, tag: &BytesStart, line: usize) -> Parsed<()> {
        if self.open.len() == MAX_NESTING {
            return Err(Fault::at(
                line,
                format_args!("elements nest deeper than the limit of {MAX_NESTING}"),
            ));
        }
        let attribute = |name: &str| -> Parsed<Option<String>> {
            let Some(found) =
                tag.try_get_attribute(name).map_err(|cause| malformed(line, cause))?
            else {
                return Ok(None);
            };
            let value = found
                .normalized_value(XmlVersion::Implicit1_0)
                .map_err(|cause| malformed(line, cause))?;
            Ok(Some(value.into()))
        };
        let name = tag.local_name().into_inner();
        let element = match (self.open.last().map(|(_, element)| element), name) {
            (None, "graphml") => Element::Root,
            (None, _) => {
                let cause = format_args!(
                    "this XML document is {}, not `graphml`; export the graph as GraphML",
                    quoted(name)
                );
                return Err(Fault::at(line, cause));
            }
            (Some(Element::Root), "key") => {
                self.keys.extend(attribute("id")?.zip(attribute("attr.name")?));
                Element::Other
            }
            (Some(parent @ (Element::Root | Element::Node(_) | Element::Edge)), "graph") => {
                self.declared.graphs += usize::from(matches!(parent, Element::Root));
                if self.declared.graphs == 1 {
                    self.declared.directed |=
                        attribute("edgedefault")?.as_deref() == Some("directed");
                    Element::Graph
                } else {
                    Element::Other
                }
            }
            (Some(Element::Graph), "node") => {
                let mut node = Node::at(line);
                node.id = attribute("id")?;
                Element::Node(node)
            }
            (Some(Element::Graph), "edge") => {
                self.declared.directed |= attribute("directed")?.as_deref() == Some("true");
                self.declared.edge(line, [attribute("source")?, attribute("target")?])?;
                Element::Edge
            }
            (Some(Element::Graph), "hyperedge") => {
                return Err(Fault::at(
                    line,
                    "hyperedges are not supported; write an edge for each pair of neighbors",
                ));
            }
            (Some(Element::Node(_)), "data") => {
                let key = attribute("key")?.unwrap_or_default();
                Element::Value(self.keys.get(&key).cloned().unwrap_or(key), String::new())
            }
            (Some(Element::Edge), "data") => {
                self.declared.edge_attributes = true;
                Element::Other
            }
            // Where yEd keeps the text that it shows on a node.
            (_, "NodeLabel") => Element::Value("name".into(), String::new()),
            _ => Element::Other,
        };
        self.open.push((line, element));
        Ok(())
    }

    fn text(&mut self, text: &str) {
        if let Some((_, Element::Value(_, value))) = self.open.last_mut() {
            value.push_str(text);
        }
    }

    fn end(&mut self) -> Parsed<()> {
        match self.open.pop() {
            Some((_, Element::Node(node))) => self.declared.node(node)?,
            Some((_, Element::Value(name, value))) => {
                let owner = self
                    .open
                    .iter_mut()
                    .rfind(|(_, open)| matches!(open, Element::Node(_) | Element::Edge));
                if let Some((_, Element::Node(node))) = owner {
                    node.set(&name, &value);
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn malformed(line: usize, cause: impl std::fmt::Display) -> Fault {
    Fault::at(
        line,
        format_args!("the XML is malformed ({cause}); repair it or export the graph again"),
    )
}
