//! Reads graph files. Each text format is a file here that gives a `Format`, and `detect` tells
//! them apart by their content.

mod adjacency_list;
mod adjacency_matrix;
mod declared;
mod detect;
mod dot;
mod doubts;
mod edge_index;
mod edge_list;
mod ends;
mod gexf;
mod gml;
mod graphml;
mod header;
mod matrix_market;
mod multiline;
mod node_link;
mod npy;
mod pajek;
mod positions;
mod rows;
mod scanner;
mod sndlib;
#[cfg(test)]
mod tests;
mod xml;

use std::cell::OnceCell;
use std::fmt::Display;
use std::path::Path;

use encoding_rs::Encoding;
use meshgrad_base::names::{composed, quoted};
use meshgrad_base::notation::counted;
use meshgrad_graph::{Built, GraphFormat, TopologyConfig};

use crate::bytes::read_bytes;
use crate::encoding::Expected;
use crate::{Error, Result, array, source};
use rows::{MAX_TITLE_ROWS, Rows};

/// Real files of the formats that nest go about ten levels deep.
const MAX_NESTING: usize = 100;

/// Generates or reads the graph that the `[topology]` table describes.
pub fn build(config: &TopologyConfig, seed: u64) -> Result<Built> {
    meshgrad_graph::build(config, seed, |path| file(path, config))
}

/// A way to write a graph as text.
struct Format {
    /// Its value of `topology.format`.
    key: GraphFormat,
    /// As in "read the graph file as ...".
    name: &'static str,
    /// Whether the text is in this format; a fault if it has another reading that is as likely.
    recognize: fn(&Input) -> Parsed<bool>,
    parse: fn(&Input) -> Parsed<Built>,
}

/// A file's text, and the settings to read it by.
struct Input<'a> {
    text: &'a str,
    config: &'a TopologyConfig,
    rows: OnceCell<Rows<'a>>,
}

impl<'a> Input<'a> {
    fn rows(&self) -> Rows<'a> {
        self.rows.get_or_init(|| Rows::of(self.text)).clone()
    }

    /// The first lines that are not blank, trimmed: where a format's mark is, even under a title.
    fn top(&self) -> impl Iterator<Item = &'a str> {
        self.text.lines().map(str::trim).filter(|line| !line.is_empty()).take(MAX_TITLE_ROWS)
    }
}

/// Why a file is no graph, and on which line, if one is to blame.
#[derive(Debug)]
struct Fault {
    line: Option<usize>,
    cause: String,
}

type Parsed<T> = Result<T, Fault>;

impl Fault {
    fn new(cause: impl Display) -> Self {
        Self::at(None, cause)
    }

    fn at(line: impl Into<Option<usize>>, cause: impl Display) -> Self {
        Self { line: line.into(), cause: cause.to_string() }
    }

    fn too_deep(line: usize, what: &str) -> Self {
        Self::at(line, format_args!("{what} nest deeper than the limit of {MAX_NESTING}"))
    }

    fn unclosed(line: usize, what: &str) -> Self {
        Self::at(line, format_args!("this {what} is never closed; the file may be cut short"))
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::new(error)
    }
}

pub(super) fn file(path: &Path, config: &TopologyConfig) -> Result<Built> {
    let mut built = parse_bytes(read_bytes(path)?, config).map_err(|fault| match fault.line {
        Some(line) => Error::input(fault.cause).at(format_args!("{}:{line}", path.display())),
        None => Error::reading(path, fault.cause),
    })?;
    for warning in &mut built.warnings {
        *warning = format!("{}: {warning}", path.display());
    }
    Ok(built)
}

fn parse_bytes(bytes: Vec<u8>, config: &TopologyConfig) -> Parsed<Built> {
    if bytes.starts_with(array::MAGIC) {
        return npy::parse(bytes, config);
    }
    detect::refuse_archive(&bytes)?;
    let source = source::Input::Bytes(bytes);
    let stated = config.encoding.as_ref().and_then(|label| Encoding::for_label(label.as_bytes()));
    let detected = source.detect(Expected { stated, ..Expected::default() })?;
    let mut built = parse(&source.decode(Some(detected.encoding.name()))?.text, config)?;
    match detected.remark() {
        // Only names can come out wrong.
        Some(guess) if detected.guessed.is_some() && built.graph.names().is_some() => {
            built.warnings.push(format!(
                "{guess}; if that is wrong, set `topology.encoding` or save the file as UTF-8"
            ))
        }
        remark => built.notes.extend(remark),
    }
    Ok(built)
}

fn parse(text: &str, config: &TopologyConfig) -> Parsed<Built> {
    let input = Input { text: &composed(text), config, rows: OnceCell::new() };
    let format = detect::format(&input)?;
    if detect::is_table(format) {
        input.rows().require_closed_quotes()?;
    }
    let mut built = (format.parse)(&input)?;
    if detect::is_table(format) {
        built.warnings.extend(doubts::comments(input.rows(), &built.graph)?);
    }
    describe(built, format, config)
}

/// Says how the graph was read, and refuses an empty one.
fn describe(mut built: Built, format: &Format, config: &TopologyConfig) -> Parsed<Built> {
    let name = format.name;
    if built.graph.nodes() == 0 {
        return Err(Fault::new(format_args!(
            "read as {name}, the file holds no nodes; check `topology.path`"
        )));
    }
    let (nodes, edges) =
        (counted(built.graph.nodes(), "node"), counted(built.graph.edge_count(), "edge"));
    built.notes.insert(0, format!("read the graph file as {name}: {nodes}, {edges}"));
    if config.source.is_some() && format.key != GraphFormat::EdgeList {
        built.notes.push(
            "ignored `topology.source` and `topology.target`, as this is no edge list".into(),
        );
    }
    if config.radius.is_some() && format.key != GraphFormat::Positions {
        built.notes.push("ignored `topology.radius`, as the file gives the edges".into());
    }
    Ok(built)
}

/// A finite number, written with a decimal point or comma.
fn real(text: &str) -> Option<f64> {
    let number = text.parse().or_else(|_| text.replace(',', ".").replace('\u{2212}', "-").parse());
    number.ok().filter(|number: &f64| number.is_finite())
}

fn is_fraction(text: &str) -> bool {
    real(text).is_some_and(|number| number.fract() != 0.0)
}

/// 1 or 0 for a truth value as Python, R or a spreadsheet writes it.
fn truth(text: &str) -> Option<f64> {
    text.to_ascii_lowercase().parse::<bool>().ok().map(f64::from)
}
