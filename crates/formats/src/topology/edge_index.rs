//! Edge indexes, as PyTorch Geometric has them: a row of sources above a row of targets.

use std::borrow::Cow;
use std::collections::HashSet;

use meshgrad_graph::draft::{Draft, whole_number};
use meshgrad_graph::{Built, GraphFormat};

use super::rows::{MAX_TITLE_ROWS, Row, Rows, is_counting};
use super::{Fault, Format, Input, Parsed, is_fraction, real};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::EdgeIndex, name: "an edge index", recognize, parse };

/// Two rows up to this long may as well be two edges, each with a weight and a time.
const LONGEST_EDGE: usize = 4;

type Ends<'a> = [Vec<Cow<'a, str>>; 2];

/// The two rows, without any titles, labels or numbering around them.
fn ends(rows: Rows<'_>, header: Option<bool>) -> Option<Ends<'_>> {
    let mut rows: Vec<Row> = rows.take(MAX_TITLE_ROWS + 3).collect();
    let (targets, sources) = (rows.pop()?.fields, rows.pop()?.fields);
    let width = sources.len();
    // pandas numbers the columns, and leaves a blank above its numbering of the rows.
    let numbering = rows.pop_if(|row| {
        let numbers = &row.fields[usize::from(row.field(0).is_empty())..];
        header.unwrap_or(width > LONGEST_EDGE && row.fields.len() == width && is_counting(numbers))
    });
    let is_title = |row: &Row| row.fields.len() < width && real(row.field(0)).is_none();
    if targets.len() != width || rows.len() >= MAX_TITLE_ROWS || !rows.iter().all(is_title) {
        return None;
    }
    let is_labelled = |row: &[Cow<str>]| {
        real(&row[0]).is_none() && width > 1 && row[1..].iter().all(|field| real(field).is_some())
    };
    let labels = numbering.is_some_and(|row| row.field(0).is_empty())
        || (width > LONGEST_EDGE && is_labelled(&sources) && is_labelled(&targets));
    Some([sources, targets].map(|mut row| row.split_off(usize::from(labels))))
}

fn recognize(input: &Input) -> Parsed<bool> {
    let Some([sources, targets]) = ends(input.rows(), input.config.header) else {
        return Ok(false);
    };
    let all = || sources.iter().chain(&targets);
    let is_node = |end: &Cow<str>| !(end.is_empty() || end.starts_with('{') || is_fraction(end));
    if sources.len() < 3 || !all().all(is_node) {
        return Ok(false);
    }
    is_index(&sources, &targets, all().all(|end| whole_number(end).is_some()))
}

/// Whether two rows of possible nodes are an edge index, and not two edges with attributes.
fn is_index(sources: &[Cow<str>], targets: &[Cow<str>], numbered: bool) -> Parsed<bool> {
    // A short row of words is more likely names with blanks, or a labelled edge.
    match (numbered, sources.len() > LONGEST_EDGE) {
        (true, true) => return Ok(true),
        (false, false) => return Ok(false),
        _ => {}
    }
    let pairs: HashSet<_> = sources.iter().zip(targets).collect();
    if pairs.len() < sources.len() || pairs.iter().any(|(source, target)| source == target) {
        return Ok(false);
    }
    if pairs.iter().all(|&(source, target)| pairs.contains(&(target, source))) {
        return Ok(true);
    }
    if join(sources, targets)?.graph.components().count > 1 {
        return Ok(false);
    }
    if sources.len() > LONGEST_EDGE {
        return Ok(true);
    }
    Err(Fault::new(
        "the two rows may be the sources and the targets of several edges, or two edges with \
         weights; set `topology.format` to \"edge_index\" for the former or \"edge_list\" for the \
         latter",
    ))
}

fn parse(input: &Input) -> Parsed<Built> {
    let ends = ends(input.rows(), input.config.header);
    let ends = ends.filter(|ends| ends.iter().flatten().all(|end| !end.is_empty()));
    let [sources, targets] = ends.ok_or_else(|| {
        Fault::new("an edge index is two full rows of equal length: the sources, then the targets")
    })?;
    join(&sources, &targets)
}

fn join(sources: &[Cow<str>], targets: &[Cow<str>]) -> Parsed<Built> {
    let mut draft = Draft::default();
    for (source, target) in sources.iter().zip(targets) {
        draft.edge(source, target)?;
    }
    Ok(draft.finish())
}
