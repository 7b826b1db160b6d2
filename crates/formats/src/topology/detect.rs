//! Which format a graph file is in.

use super::rows::{Rows, is_one_group};
use super::{
    Fault, Format, Input, Parsed, adjacency_list, adjacency_matrix, dot, edge_index, edge_list,
    gexf, gml, graphml, matrix_market, multiline, node_link, pajek, positions, sndlib,
};

/// Formats with a mark of their own. The first that recognizes a text gets it: `graph [` occurs in
/// DOT as well as GML, and GraphML takes all other XML, to refuse it by name.
const MARKED: [&Format; 8] = [
    &matrix_market::FORMAT,
    &sndlib::FORMAT,
    &dot::FORMAT,
    &node_link::FORMAT,
    &pajek::FORMAT,
    &gexf::FORMAT,
    &graphml::FORMAT,
    &gml::FORMAT,
];

/// Plain rows, from the surest sign to the weakest. What none recognizes is an edge list.
const TABLES: [&Format; 6] = [
    &edge_list::FORMAT,
    &positions::FORMAT,
    &multiline::FORMAT,
    &adjacency_list::FORMAT,
    &adjacency_matrix::FORMAT,
    &edge_index::FORMAT,
];

/// The format that the settings name, or else the one that the content shows.
pub(super) fn format(input: &Input) -> Parsed<&'static Format> {
    if let Some(key) = input.config.format {
        let named = MARKED.into_iter().chain(TABLES).find(|format| format.key == key);
        return Ok(named.expect("each format is listed"));
    }
    if let Some(format) = first_of(&MARKED, input)? {
        return Ok(format);
    }
    if let Some(foreign) = foreign(input.text, input.rows()) {
        return Err(Fault::new(format_args!(
            "this looks like {foreign}, which is not supported; write one edge a line, or export \
             the graph as GraphML"
        )));
    }
    if input.config.source.is_some() {
        return Ok(&edge_list::FORMAT);
    }
    Ok(first_of(&TABLES, input)?.unwrap_or(&edge_list::FORMAT))
}

pub(super) fn is_table(format: &Format) -> bool {
    TABLES.iter().any(|table| table.key == format.key)
}

fn first_of(formats: &[&'static Format], input: &Input) -> Parsed<Option<&'static Format>> {
    for &format in formats {
        if (format.recognize)(input)? {
            return Ok(Some(format));
        }
    }
    Ok(None)
}

pub(super) fn refuse_archive(bytes: &[u8]) -> Parsed<()> {
    if bytes.starts_with(b"PK\x03\x04") {
        return Err(Fault::new(
            "this is a zip archive, such as a workbook or an .npz file; unpack the graph, or save \
             it as CSV, with `numpy.save` or with `scipy.io.mmwrite`",
        ));
    }
    Ok(())
}

/// Formats whose lines would otherwise pass for edges between oddly named nodes.
fn foreign(text: &str, mut rows: Rows) -> Option<&'static str> {
    let text = text.trim();
    let printed = ["array", "tensor"].iter().find_map(|name| text.strip_prefix(name));
    let list = printed.unwrap_or(text);
    let is_nested = list.get(1..).is_some_and(|rest| rest.trim().starts_with(['(', '[', '{']));
    if is_nested && is_one_group(list) {
        return Some("a printed list or JSON array");
    }
    // In DIMACS files, comments start with `c`.
    let first = rows.find(|row| row.text != "c" && !row.text.starts_with("c "))?;
    let first = first.text.to_lowercase();
    match first.split_whitespace().take(5).collect::<Vec<_>>()[..] {
        ["p", "edge" | "edges" | "col" | "sp" | "tw", _, _] => Some("DIMACS"),
        _ => None,
    }
}
