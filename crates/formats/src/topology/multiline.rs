//! NetworkX's multiline adjacency lists: a node and its number of neighbors, then a row for each.

use meshgrad_graph::draft::Draft;
use meshgrad_graph::{Built, GraphFormat};

use super::rows::{MAX_TITLE_ROWS, Row, Rows};
use super::{Fault, Format, Input, Parsed, quoted};

pub(super) const FORMAT: Format = Format {
    key: GraphFormat::MultilineAdjacencyList,
    name: "a multiline adjacency list",
    recognize,
    parse,
};

/// A node and its number of neighbors. The number is last, so the name may hold blanks.
fn heading(row: &Row) -> Option<(String, usize)> {
    let (count, name) = row.fields.split_last().filter(|(_, name)| !name.is_empty())?;
    Some((name.join(" "), count.parse().ok()?))
}

/// A neighbor, and its edge's attributes if the row has any.
fn neighbor<'a>(row: &'a Row, spaced: bool) -> Option<(String, Option<&'a str>)> {
    match row.fields.split_last()? {
        (last, []) => Some((last.to_string(), None)),
        (last, name) if last.starts_with('{') && (spaced || name.len() == 1) => {
            Some((name.join(" "), Some(last)))
        }
        _ => None,
    }
}

fn recognize(input: &Input) -> Parsed<bool> {
    // No edge list has attributes after a single node, so this holds even for a damaged file.
    let is_neighbor = |row: &Row| row.fields.len() == 2 && row.field(1).starts_with('{');
    let mut top = input.rows().take(MAX_TITLE_ROWS);
    let is_marked = top.any(|row| heading(&row).is_some()) && top.any(|row| is_neighbor(&row));
    Ok(is_marked || read(input.rows()).is_ok_and(|lists| lists.is_complete))
}

fn parse(input: &Input) -> Parsed<Built> {
    let Lists { draft, has_attributes, .. } = read(input.rows())?;
    let mut built = draft.finish();
    built.notes.extend(has_attributes.then(|| "ignored the weights or attributes of edges".into()));
    Ok(built)
}

struct Lists {
    draft: Draft,
    has_attributes: bool,
    /// There are edges, and as many headings as nodes.
    is_complete: bool,
}

fn read(mut rows: Rows) -> Parsed<Lists> {
    let (mut draft, mut headings, mut has_attributes) = (Draft::default(), 0, false);
    let spaced = rows.is_spaced();
    while let Some(row) = rows.next() {
        let (name, count) = heading(&row).ok_or_else(|| {
            let cause = "should be a node and its number of neighbors; correct or remove it";
            Fault::at(row.line, format_args!("{} {cause}", quoted(row.text)))
        })?;
        let node = draft.node(&name)?;
        headings += 1;
        for found in 0..count {
            let next = rows.next();
            let Some((name, attributes)) = next.as_ref().and_then(|row| neighbor(row, spaced))
            else {
                let cause = format_args!(
                    "{} promises {count} neighbors, but {found} follow; the file may be cut short \
                     or edited",
                    quoted(row.text)
                );
                return Err(Fault::at(row.line, cause));
            };
            has_attributes |= attributes.is_some_and(|text| text != "{}");
            let other = draft.node(&name)?;
            draft.link(node, other)?;
        }
    }
    let is_complete = draft.listed() > 0 && headings == draft.nodes();
    Ok(Lists { draft, has_attributes, is_complete })
}
