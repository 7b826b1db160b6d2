//! Adjacency lists: one row of neighbors for each node.
//!
//! Such rows could pass for edges with weights. What gives them away is that no node has two rows,
//! and that each neighbor has a row of its own.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use meshgrad_base::notation::counted;
use meshgrad_graph::components::Components;
use meshgrad_graph::draft::{Draft, whole_number};
use meshgrad_graph::{Built, GraphFormat};

use super::rows::{MAX_TITLE_ROWS, Row, Rows, is_counting, ungrouped};
use super::{Fault, Format, Input, Parsed, quoted, real};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::AdjacencyList, name: "an adjacency list", recognize, parse };

/// How the rows are to be read.
#[derive(Clone, Copy)]
struct Layout {
    /// Rows of titles, headers or counts.
    skipped: usize,
    /// Where rows hold neighbors alone, the number of the first row's node.
    first: Option<i64>,
}

/// How well the rows fit an adjacency list.
#[derive(Clone, Copy, PartialEq)]
enum Fit {
    Sure,
    /// They fit an edge list with weights as well.
    Possible,
}

fn recognize(input: &Input) -> Parsed<bool> {
    let (mut rows, header) = (input.rows(), input.config.header);
    let is_marked = |row: Row| {
        let head = row.field(0);
        // Colons are also part of names, such as `fe80::` and `Gate: North`.
        let after_number = head.split_once(": ").is_some_and(|(node, _)| real(node).is_some());
        after_number || (head.ends_with(':') && !head.ends_with("::")) || row.field(1) == ":"
    };
    if rows.peek().is_some() && rows.all(is_marked) {
        return Ok(true);
    }
    match layout(input.rows(), header) {
        Some((_, Fit::Possible)) => Err(Fault::new(
            "each row may be a node and its neighbors, or an edge with weights; set \
             `topology.format` to \"adjacency_list\" for the former or \"edge_list\" for the latter",
        )),
        found => Ok(found.is_some()),
    }
}

fn parse(input: &Input) -> Parsed<Built> {
    let header = input.config.header;
    let plain = Layout { skipped: usize::from(header == Some(true)), first: None };
    let Layout { skipped, first } = layout(input.rows(), header).map_or(plain, |(found, _)| found);
    let mut draft = Draft::default();
    for (row, place) in input.rows().skip(skipped).zip(0..) {
        let fault = |cause| Fault::at(row.line, format_args!("{} {cause}", quoted(row.text)));
        let (node, neighbors) = match first {
            Some(first) => ((first + place).to_string(), row.fields.clone()),
            None => (entry(&row).0.to_owned(), entry(&row).1),
        };
        if node.is_empty() {
            return Err(fault("does not start with a node"));
        }
        draft.node(&node)?;
        for neighbor in neighbors {
            if neighbor.starts_with('{') {
                return Err(fault(
                    "has attributes where a neighbor should be; remove `topology.format`",
                ));
            }
            draft.edge(&node, &neighbor)?;
        }
    }
    // Among named nodes, a header looks just like a node whose neighbors have no rows.
    let is_named = input.rows().nth(skipped).is_some_and(|row| real(entry(&row).0).is_none());
    let doubtful = input.rows().peek().filter(|_| skipped > 0 && header.is_none() && is_named);
    let mut built = draft.finish();
    built
        .notes
        .extend((skipped > 0).then(|| format!("skipped {}", counted(skipped, "header line"))));
    built.notes.extend(
        first.map(|first| format!("took the rows as the neighbors of nodes {first} and up")),
    );
    built.warnings.extend(doubtful.map(|row| {
        let remedy = "if it is a node and its neighbors, set `topology.header = false`";
        format!("took line {}, {}, as a header; {remedy}", row.line, quoted(row.text))
    }));
    Ok(built)
}

/// A row's node, which a colon may follow, and its neighbors.
fn entry<'a>(row: &'a Row) -> (&'a str, Vec<Cow<'a, str>>) {
    let head = row.field(0);
    let (node, first) = head.split_once(": ").unwrap_or((head.trim_end_matches(':'), ""));
    let rest = std::iter::once(first.trim()).chain(row.fields[1..].iter().map(|field| &**field));
    let rest: Vec<_> = rest.filter(|field| !matches!(*field, "" | ":")).collect();
    let printed = match rest[..] {
        // As in `0: [1, 2]`. Round brackets are a node's name.
        [list] if node != head && !list.starts_with('(') => ungrouped(list),
        _ => None,
    };
    (node, printed.unwrap_or_else(|| rest.into_iter().map(Cow::from).collect()))
}

fn layout(rows: Rows, header: Option<bool>) -> Option<(Layout, Fit)> {
    match with_nodes(rows.clone(), header) {
        Some(sure @ (_, Fit::Sure)) => Some(sure),
        other => without_nodes(rows, header).map(|layout| (layout, Fit::Sure)).or(other),
    }
}

/// The layout of rows that start with their node.
fn with_nodes(rows: Rows, header: Option<bool>) -> Option<(Layout, Fit)> {
    let first = rows.peek()?;
    let mut heads = HashSet::new();
    // Most edge lists end this search within a few rows. A first row of numbers may be a header.
    let mut below = rows.clone().skip(1);
    if !below.all(|row| heads.insert(entry(&row).0.to_owned())) {
        return None;
    }
    let numbered = 2 * heads.iter().filter(|head| real(head).is_some()).count() > heads.len();
    let is_title = |row: &Row| {
        let (node, neighbors) = entry(row);
        real(node).is_none()
            && (numbered
                || !neighbors.is_empty() && !neighbors.iter().any(|n| heads.contains(&**n)))
    };
    let count = whole_number(first.field(0)) == Some(heads.len() as i64);
    let titles = match header {
        Some(header) => usize::from(header),
        None if count && first.fields.len() == 1 => 1,
        None => rows.clone().take(MAX_TITLE_ROWS).take_while(is_title).count(),
    };
    // A line of counts, or pandas' numbering of the columns.
    let is_heading = header.is_none() && (count || is_counting(&first.fields));
    [titles].into_iter().chain(is_heading.then_some(1)).find_map(|skipped| {
        let fit = fit(rows.clone().skip(skipped), skipped == 0)?;
        Some((Layout { skipped, first: None }, fit))
    })
}

/// With `open`, neighbors need not all have rows.
fn fit<'a>(rows: impl Iterator<Item = Row<'a>> + Clone, open: bool) -> Option<Fit> {
    let mut numbers = HashMap::new();
    for (row, node) in rows.clone().zip(0u32..) {
        // Blank cells are those of a matrix.
        let is_full = row.fields.iter().all(|field| !field.is_empty());
        if !is_full || numbers.insert(entry(&row).0.to_owned(), node).is_some() {
            return None;
        }
    }
    let nodes = numbers.len();
    let mut lists = Vec::new();
    for row in rows {
        let number = |neighbor: Cow<str>| match numbers.get(&*neighbor) {
            Some(&node) => Some(node),
            None if open && neighbor.parse::<u64>().is_ok() => {
                let node = numbers.len() as u32;
                Some(*numbers.entry(neighbor.into()).or_insert(node))
            }
            None => None,
        };
        lists.push(entry(&row).1.into_iter().map(number).collect::<Option<Vec<_>>>()?);
    }
    let is_closed = numbers.len() == nodes;
    // A row with a node alone is no edge, so it settles the matter if the node is a neighbor too.
    // At the top, any number but 0 may be a count.
    let top = lists.iter().take_while(|list| list.is_empty()).count() as u32;
    let zero = numbers.get("0");
    let is_alone =
        |node: &u32| (*node >= top || Some(node) == zero) && lists[*node as usize].is_empty();
    if is_closed && lists.iter().flatten().any(is_alone) {
        return Some(Fit::Sure);
    }
    let width = lists.iter().map(Vec::len).max().filter(|&width| width > 1)?;
    if !lists.iter().zip(0..).all(|(list, node)| sorted(list.clone(), node).is_some()) {
        return None;
    }
    let is_even = lists.iter().all(|list| list.len() == width);
    if !is_closed {
        // As with a tree's lists of children: only all the columns together make one graph.
        let components = |columns| {
            let edges = lists.iter().zip(0..).flat_map(|(list, node)| {
                list.iter().take(columns).map(move |&neighbor| (node, neighbor))
            });
            Components::find(numbers.len(), edges)
        };
        let apart = components(1).of[..nodes].iter().any(|&component| component != 0);
        return (is_even && apart && components(width).count == 1).then_some(Fit::Possible);
    }
    if !is_even || is_symmetric(lists.iter().cloned().map(Some)) {
        return Some(Fit::Sure);
    }
    // Weights take few values, or values that are no nodes; neighbors range over all the nodes.
    let further: HashSet<_> = lists.iter().flat_map(|list| &list[1..]).collect();
    (2 * further.len() > nodes).then_some(Fit::Possible)
}

/// The layout of rows that hold neighbors alone, as in a table of nearest neighbors or, under a
/// line of counts, in METIS. Only symmetry can show that the rows are such.
fn without_nodes(rows: Rows, header: Option<bool>) -> Option<Layout> {
    let top = rows.peek()?;
    let layouts = [(0, 0), (0, 1), (1, 1), (1, 0)].into_iter();
    let mut layouts =
        layouts.filter(|&(skipped, _)| header.is_none_or(|given| given == (skipped > 0)));
    let (skipped, first) = layouts.find(|&(skipped, first)| {
        let node = |field: &Cow<str>| u32::try_from(whole_number(field)?.checked_sub(first)?).ok();
        let body = || rows.clone().skip(skipped);
        if !is_symmetric(body().map(|row| row.fields.iter().map(node).collect())) {
            return false;
        }
        let is_count = skipped > 0 && whole_number(top.field(0)) == Some(body().count() as i64);
        // Rows of two may be symmetric by chance.
        let is_wide = body().any(|row| row.fields.len() > 2);
        body().next().is_some()
            && (is_count
                || is_wide
                    && (skipped == 0 || real(top.field(0)).is_none() || is_counting(&top.fields)))
    })?;
    Some(Layout { skipped, first: Some(first) })
}

/// The neighbors of `node` in order, unless they hold the node itself, or another twice.
fn sorted(mut list: Vec<u32>, node: u32) -> Option<Vec<u32>> {
    list.sort_unstable();
    (list.is_sorted_by(|a, b| a < b) && !list.contains(&node)).then_some(list)
}

/// Whether each node lists exactly those that list it. It stops at the first sign of the contrary.
fn is_symmetric(lists: impl Iterator<Item = Option<Vec<u32>>>) -> bool {
    let (mut earlier, mut unanswered) = (Vec::<Vec<u32>>::new(), 0usize);
    for (list, node) in lists.zip(0..) {
        let Some(list) = list.and_then(|list| sorted(list, node)) else { return false };
        for &neighbor in &list {
            match earlier.get(neighbor as usize) {
                None => unanswered += 1,
                Some(theirs) if theirs.binary_search(&node).is_ok() => unanswered -= 1,
                Some(_) => return false,
            }
        }
        earlier.push(list);
    }
    unanswered == 0
}
