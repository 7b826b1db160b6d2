//! Node-link JSON, as NetworkX and D3 write it: an object with a list of nodes and one of links.

use std::borrow::Cow;
use std::collections::HashSet;

use meshgrad_graph::{Built, GraphFormat};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::declared::{Declared, Node};
use super::{Fault, Format, Input, MAX_NESTING, Parsed, quoted};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::NodeLink, name: "node-link JSON", recognize, parse };

/// Python writes these for numbers that JSON lacks.
const NOT_FINITE: [&str; 3] = ["NaN", "-Infinity", "Infinity"];
/// Where some writers put the fields of a node or link.
const WRAPPERS: [&str; 2] = ["data", "attributes"];

/// Each node and link is reduced as it is read, so that no tree of the whole file is built.
#[derive(Deserialize)]
struct Document {
    #[serde(default)]
    directed: Value,
    #[serde(alias = "vertices")]
    nodes: Option<Vec<Entry>>,
    #[serde(alias = "edges")]
    links: Option<Vec<Link>>,
}

/// What a node is known by.
struct Id {
    text: String,
    is_number: bool,
}

impl Id {
    fn of(value: &Value) -> Option<Self> {
        let text = match value {
            Value::Null => return None,
            // After a layout, D3 has the nodes themselves as the ends of links.
            Value::Object(node) => {
                return ["id", "name", "index"].iter().find_map(|&key| Self::of(node.get(key)?));
            }
            // A tuple, spelled as in NetworkX's other formats.
            Value::Array(items) => {
                let items: Option<Vec<_>> =
                    items.iter().map(|item| Some(Self::of(item)?.text)).collect();
                format!("({})", items?.join(", "))
            }
            Value::String(text) => text.clone(),
            // A column with a gap in it makes pandas write `7.0` for `7`.
            other => {
                let text = other.to_string();
                text.strip_suffix(".0").unwrap_or(&text).into()
            }
        };
        Some(Self { text, is_number: value.is_number() })
    }

    fn index(&self) -> Option<usize> {
        self.text.parse().ok().filter(|_| self.is_number)
    }
}

#[derive(Deserialize)]
#[serde(from = "Value")]
struct Entry {
    id: Option<Id>,
    name: Option<Id>,
    node: Node,
}

impl From<Value> for Entry {
    fn from(value: Value) -> Self {
        let mut node = Node::new(None, None);
        let Value::Object(fields) = value else {
            return Self { id: None, name: Id::of(&value), node };
        };
        let fields = unwrapped(fields);
        let position = fields.get("pos").and_then(Value::as_array).into_iter().flatten();
        let named = fields.iter().map(|(key, value)| (key.as_str(), value));
        for (key, value) in named.chain(["x", "y"].into_iter().zip(position)) {
            match value {
                Value::String(text) => node.set(key, text),
                Value::Number(number) => node.set(key, &number.to_string()),
                _ => {}
            }
        }
        Self { id: first(&fields, ["id", "key"]), name: first(&fields, ["name", "label"]), node }
    }
}

#[derive(Deserialize)]
#[serde(from = "Value")]
struct Link {
    ends: Option<[Id; 2]>,
    has_attributes: bool,
}

impl From<Value> for Link {
    fn from(value: Value) -> Self {
        let (source, target, length) = match value {
            Value::Object(fields) => {
                let fields = unwrapped(fields);
                let others = fields.keys().filter(|&key| key != "id" && key != "key").count();
                (first(&fields, ["source", "from"]), first(&fields, ["target", "to"]), others)
            }
            Value::Array(items) => {
                (items.first().and_then(Id::of), items.get(1).and_then(Id::of), items.len())
            }
            _ => (None, None, 0),
        };
        Self { ends: source.zip(target).map(Into::into), has_attributes: length > 2 }
    }
}

fn unwrapped(mut fields: Map<String, Value>) -> Map<String, Value> {
    for wrapper in WRAPPERS {
        if let Some(Value::Object(mut inner)) = fields.remove(wrapper) {
            inner.extend(fields);
            fields = inner;
        }
    }
    fields
}

fn first(fields: &Map<String, Value>, keys: [&str; 2]) -> Option<Id> {
    keys.iter().find_map(|&key| Id::of(fields.get(key)?))
}

fn recognize(input: &Input) -> Parsed<bool> {
    let opens = |line: &str| line == "{" || line.starts_with("{\"");
    Ok(input.text.trim_start().starts_with('{') || input.top().any(opens))
}

fn parse(input: &Input) -> Parsed<Built> {
    let document: Document = serde_json::from_str(&standard(input.text)?).map_err(|error| {
        let cause = match error.classify() {
            serde_json::error::Category::Eof => "the JSON ends early; the file may be cut short",
            serde_json::error::Category::Data => "the JSON is no node-link graph",
            _ => "the JSON is malformed",
        };
        Fault::new(format_args!("{cause} ({error})"))
    })?;
    let links = document.links.ok_or_else(|| {
        Fault::new(
            "the JSON has no list called `links` or `edges`; write it as \
             `networkx.node_link_data` does",
        )
    })?;
    let mut declared = Declared::default();
    declared.directed = document.directed == true;
    declared.edge_attributes = links.iter().any(|link| link.has_attributes);
    let ends = links.into_iter().zip(1..).map(|(link, number): (_, usize)| {
        let cause = format_args!("link {number} lacks a `source` or a `target`; give it both");
        link.ends.ok_or_else(|| Fault::new(cause))
    });
    let ends = ends.collect::<Parsed<Vec<_>>>()?;

    let Some(entries) = document.nodes else {
        for [source, target] in ends {
            let (source, target) = (declared.imply(&source.text)?, declared.imply(&target.text)?);
            declared.link(source, target)?;
        }
        return declared.finish();
    };
    let by_place = links_by_place(&entries, &ends);
    let mut warning = None;
    for (place, Entry { id, name, mut node }) in entries.into_iter().enumerate() {
        if let Some(id) = id.as_ref().filter(|id| by_place && id.is_number) {
            warning.get_or_insert_with(|| {
                format!(
                    "the ends of the links are not all ids such as {}, so they were taken as \
                     places in the list of nodes, as NetworkX 1 wrote them",
                    quoted(&id.text)
                )
            });
        }
        // Where links go by place, a name is only a label, which nodes may share.
        if let Some(name) = name.as_ref().filter(|_| by_place && id.is_none()) {
            node.set("label", &name.text);
        }
        let id = id.or(name.filter(|_| !by_place));
        node.id = Some(id.map_or_else(|| place.to_string(), |id| id.text));
        declared.node(node)?;
    }
    for ends in ends {
        match ends.each_ref().map(Id::index) {
            [Some(source), Some(target)] if by_place => {
                declared.link(source as u32, target as u32)?
            }
            _ => declared.edge(None, ends.map(|end| Some(end.text)))?,
        }
    }
    let mut built = declared.finish()?;
    built.warnings.extend(warning);
    Ok(built)
}

/// Whether links give the places of their nodes in the list, as older writers do, and not ids.
fn links_by_place(entries: &[Entry], ends: &[[Id; 2]]) -> bool {
    let mut ids = HashSet::new();
    for entry in entries {
        let name = entry.name.as_ref().filter(|name| name.is_number);
        ids.extend(entry.id.as_ref().or(name).map(|id| &id.text));
    }
    let ends = || ends.iter().flatten();
    ends().all(|end| end.index().is_some_and(|index| index < entries.len()))
        && !ends().all(|end| ids.contains(&end.text))
}

/// The text with `null` for each of [`NOT_FINITE`], once its nesting is known to be within the limit.
fn standard(text: &str) -> Parsed<Cow<'_, str>> {
    let (mut mended, mut copied) = (String::new(), 0);
    let (mut line, mut depth, mut in_string, mut escaped) = (1, 0usize, false, false);
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            b'\n' => line += 1,
            b'"' if !escaped => in_string = !in_string,
            _ if in_string || at < copied => {}
            b'{' | b'[' if depth == MAX_NESTING => return Err(Fault::too_deep(line, "values")),
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            b'N' | b'I' | b'-' => {
                if let Some(word) = NOT_FINITE.iter().find(|&word| text[at..].starts_with(word)) {
                    mended.extend([&text[copied..at], "null"]);
                    copied = at + word.len();
                }
            }
            _ => {}
        }
        escaped = byte == b'\\' && !escaped;
    }
    Ok(if copied == 0 { text.into() } else { (mended + &text[copied..]).into() })
}
