//! Reads graph files, telling their format from their content.

mod adjacency;
mod declared;
mod doubts;
mod edge_list;
mod gml;
mod graphml;
mod matrix_market;
mod positions;
mod rows;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::path::Path;

use super::{Built, counted};
use crate::input::source::read_text;
use crate::input::topology::{GraphFormat, TopologyConfig};
use crate::{Error, Result};
use rows::Rows;

/// Real GraphML and GML files nest about ten levels deep.
const MAX_NESTING: usize = 100;
/// Enough of a file's text to recognize it in a message.
const QUOTED_CHARS: usize = 60;

/// Why a text is no graph, and on which line, if one is to blame.
#[derive(Debug)]
struct Fault {
    line: Option<usize>,
    cause: String,
}

type Parsed<T> = Result<T, Fault>;

impl Fault {
    fn new(cause: impl Display) -> Self {
        Self { line: None, cause: cause.to_string() }
    }

    fn at(line: usize, cause: impl Display) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

pub(super) fn file(path: &Path, config: &TopologyConfig) -> Result<Built> {
    let source = read_text(path)?;
    let mut built = parse(&source.text, config).map_err(|fault| match fault.line {
        Some(line) => Error::input(fault.cause).at(format_args!("{}:{line}", path.display())),
        None => Error::reading(path, fault.cause),
    })?;
    built.notes.extend(source.notes);
    Ok(built)
}

fn parse(text: &str, config: &TopologyConfig) -> Parsed<Built> {
    let format = config.format.map_or_else(|| recognize(text, config), Ok)?;
    let (name, mut built) = match format {
        GraphFormat::EdgeList => ("an edge list", edge_list::parse(Rows::of(text), config)?),
        GraphFormat::AdjacencyList => {
            ("an adjacency list", adjacency::list(Rows::of(text), config)?)
        }
        GraphFormat::AdjacencyMatrix => ("an adjacency matrix", adjacency::matrix(Rows::of(text))?),
        GraphFormat::Graphml => ("GraphML", graphml::parse(text)?),
        GraphFormat::Gml => ("GML", gml::parse(text)?),
        GraphFormat::MatrixMarket => ("Matrix Market", matrix_market::parse(text)?),
        GraphFormat::Positions => ("positions", positions::parse(Rows::of(text), config)?),
    };
    if built.graph.nodes() == 0 {
        return Err(Fault::new(format_args!(
            "read as {name}, the file holds no nodes; check `topology.path`"
        )));
    }
    let (nodes, edges) =
        (counted(built.graph.nodes(), "node"), counted(built.graph.edge_count(), "edge"));
    built.notes.insert(0, format!("read the graph file as {name}: {nodes}, {edges}"));
    if config.radius.is_some() && format != GraphFormat::Positions {
        built.notes.push("ignored `topology.radius`, as the file gives the edges".into());
    }
    Ok(built)
}

fn recognize(text: &str, config: &TopologyConfig) -> Parsed<GraphFormat> {
    if matrix_market::recognize(text) {
        return Ok(GraphFormat::MatrixMarket);
    }
    if graphml::recognize(text) {
        return Ok(GraphFormat::Graphml);
    }
    if gml::recognize(text) {
        return Ok(GraphFormat::Gml);
    }
    let rows = Rows::of(text);
    if let Some(format) = foreign_format(rows.clone()) {
        return Err(Fault::new(format_args!(
            "this looks like {format}, which is not supported; export the graph as an edge list, GraphML or GML"
        )));
    }
    Ok(if edge_list::has_known_header(rows.clone()) {
        GraphFormat::EdgeList
    } else if positions::has_known_header(rows.clone()) {
        GraphFormat::Positions
    } else if config.radius.is_none() && adjacency::is_matrix(rows.clone()) {
        GraphFormat::AdjacencyMatrix
    } else if config.radius.is_some() && positions::could_be(rows) {
        GraphFormat::Positions
    } else {
        GraphFormat::EdgeList
    })
}

/// Formats whose lines would otherwise pass for edges between oddly named nodes.
fn foreign_format(mut rows: Rows) -> Option<&'static str> {
    // In DIMACS files, comments start with `c`.
    let first = rows.find(|row| row.text != "c" && !row.text.starts_with("c "))?;
    let text = first.text.to_lowercase();
    let words: Vec<_> = text.split([' ', '\t', '{']).filter(|word| !word.is_empty()).collect();
    match words[..] {
        ["digraph" | "strict" | "graph", ..] if text.contains('{') || rows.next()?.text == "{" => {
            Some("Graphviz DOT")
        }
        ["*vertices" | "*network", ..] => Some("Pajek"),
        ["p", "edge" | "edges" | "col" | "sp" | "tw", _, _] => Some("DIMACS"),
        _ if text.starts_with('{')
            || text.starts_with("[[")
            || text.starts_with("[{")
            || text == "[" =>
        {
            Some("JSON")
        }
        _ => None,
    }
}

/// A piece of the file, for a message.
fn quoted(text: &str) -> String {
    let mut shown: String = text.chars().take(QUOTED_CHARS).collect();
    if shown.len() < text.len() {
        shown.push_str("...");
    }
    format!("`{}`", shown.replace(char::is_control, " "))
}

/// A finite number, written with a decimal point or comma.
fn real(text: &str) -> Option<f64> {
    let number = text.parse().or_else(|_| text.replace(',', ".").replace('\u{2212}', "-").parse());
    number.ok().filter(|number: &f64| number.is_finite())
}

fn is_fraction(text: &str) -> bool {
    real(text).is_some_and(|number| number.fract() != 0.0)
}
