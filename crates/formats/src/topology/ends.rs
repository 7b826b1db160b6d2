//! Which two columns of an edge list hold the ends of its edges.

use std::collections::HashSet;

use meshgrad_base::names::{positions, some_of};
use meshgrad_base::setting::ColumnRef;

use super::rows::{Row, Rows};
use super::{Fault, Parsed, quoted, real};

/// The columns of an edge's two ends, counted from 0.
pub(super) type Ends = [usize; 2];

/// Column names that mean the ends and nothing else, without any of the [`FILLERS`].
const SURE_NAMES: [[&str; 2]; 8] = [
    ["source", "target"],
    ["source", "destination"],
    ["source", "dest"],
    ["src", "dst"],
    ["src", "dest"],
    ["src", "tgt"],
    ["src", "trg"],
    ["from", "to"],
];
/// Names that may also be times, places or measurements.
const LIKELY_NAMES: [[&str; 2]; 7] = [
    ["start", "end"],
    ["origin", "destination"],
    ["origin", "dest"],
    ["sender", "receiver"],
    ["parent", "child"],
    ["head", "tail"],
    ["u", "v"],
];
/// Words that pad column names, as in `FromNodeId`.
const FILLERS: [&str; 4] = ["node", "vertex", "name", "id"];
/// The rows and columns whose values are compared.
const SAMPLED_ROWS: usize = 10_000;
const SAMPLED_COLUMNS: usize = 32;
const REMEDY: &str = "set `topology.source` and `topology.target` to the columns of the two ends";

/// What a header says about the ends.
pub(super) enum Named {
    Sure(Ends),
    /// Other columns stand before them, and could be the ends as well.
    Likely(Ends),
    /// Several pairs of columns are named like ends.
    Several(Vec<Ends>),
}

/// `None` if the row has no usual names for ends, and so may be no header.
pub(super) fn named_in(row: &Row) -> Option<Named> {
    let bare = |name: String| FILLERS.iter().fold(name, |name, filler| name.replace(filler, ""));
    let names: Vec<_> = row.column_names().into_iter().take(SAMPLED_COLUMNS).map(bare).collect();
    let column = |wanted: &str| names.iter().position(|name| name == wanted);
    let pair = |[from, to]: &[&str; 2]| Some([column(from)?, column(to)?]);
    if let Some(ends) = SURE_NAMES.iter().find_map(pair) {
        return Some(Named::Sure(ends));
    }
    let mut pairs: Vec<Ends> = LIKELY_NAMES.iter().filter_map(pair).collect();
    // As in `node1,node2` and `id_a,id_b`.
    let is_padded = |&at: &usize| row.field(at).len() > 1 && real(row.field(at)).is_none();
    let numbered = [["1", "2"], ["a", "b"]].iter().filter_map(pair);
    pairs.extend(numbered.filter(|ends| ends.iter().all(is_padded)));
    // As in `from_bus,to_bus` and `bus_from,bus_to`.
    for [from, to] in SURE_NAMES.iter().chain(&LIKELY_NAMES[..3]) {
        for (at, name) in names.iter().enumerate() {
            let before = name.strip_prefix(from).map(|noun| format!("{to}{noun}"));
            let after = name.strip_suffix(from).map(|noun| format!("{noun}{to}"));
            let other = before.or(after).and_then(|name| column(&name));
            if let Some(other) = other.filter(|&other| !pairs.contains(&[at, other])) {
                pairs.push([at, other]);
            }
        }
    }
    match pairs[..] {
        [] => None,
        _ if pairs.contains(&[0, 1]) => Some(Named::Sure([0, 1])),
        [ends] if ends[0].min(ends[1]) < 2 => Some(Named::Sure(ends)),
        [ends] => Some(Named::Likely(ends)),
        _ => Some(Named::Several(pairs)),
    }
}

pub(super) fn several(header: &Row, pairs: &[Ends]) -> Fault {
    let pairs = pairs.iter().map(|&ends| spelled(header, ends));
    let cause =
        format_args!("several pairs of columns may be the ends ({}); {REMEDY}", some_of(pairs));
    Fault::at(header.line, cause)
}

/// The columns that `topology.source` and `topology.target` name, if `row` has them.
pub(super) fn stated_in(row: &Row, stated: [&ColumnRef; 2]) -> Option<Ends> {
    let header: Vec<String> = row.fields.iter().map(|field| field.to_string()).collect();
    let find = |column: &ColumnRef| match column {
        ColumnRef::Name(name) => {
            positions(std::slice::from_ref(name), &header)[0].map(|at| at as usize)
        }
        ColumnRef::Position(position) => {
            let from_start =
                if *position < 0 { header.len() as i64 + position } else { position - 1 };
            usize::try_from(from_start).ok().filter(|&at| at < header.len())
        }
    };
    Some([find(stated[0])?, find(stated[1])?])
}

pub(super) fn not_found(mut rows: Rows, [source, target]: [&ColumnRef; 2]) -> Fault {
    let first = rows.find(|row| row.fields.len() > 1);
    let columns = first.iter().flat_map(|row| &row.fields).map(|field| quoted(field));
    let cause = format_args!(
        "`topology.source` and `topology.target` are {source} and {target}, but the columns are {}",
        some_of(columns)
    );
    Fault::at(first.as_ref().map(|row| row.line), cause)
}

/// For ends that the header does not surely name. The two ends of edges have nodes in common, so
/// the values show whether other columns could be meant: a warning if so, and a fault if they fit
/// far better.
pub(super) fn confirm(header: &Row, ends: Ends, body: Rows) -> Parsed<Option<String>> {
    let width = header.fields.len().min(SAMPLED_COLUMNS);
    if width <= 2 || ends.iter().any(|&end| end >= width) {
        return Ok(None);
    }
    let mut values = vec![HashSet::new(); width];
    for row in body.take(SAMPLED_ROWS) {
        for (seen, field) in values.iter_mut().zip(row.fields) {
            if !field.is_empty() {
                seen.insert(field);
            }
        }
    }
    let overlap = |[a, b]: Ends| {
        let common = values[a].intersection(&values[b]).count();
        common as f64 / (values[a].len() + values[b].len() - common).max(1) as f64
    };
    let mut rival = (0.0, ends);
    for b in 0..width {
        // A column without a name numbers the rows.
        for a in (0..b).filter(|&a| !header.field(a).is_empty()) {
            if [a, b] != ends && [b, a] != ends && overlap([a, b]) > rival.0 {
                rival = (overlap([a, b]), [a, b]);
            }
        }
    }
    let (own, taken, other) = (overlap(ends), spelled(header, ends), spelled(header, rival.1));
    if rival.0 >= 0.5 && rival.0 > 2.0 * own {
        let cause = format_args!(
            "the ends may be {taken}, but {other} have more values in common; {REMEDY}"
        );
        return Err(Fault::at(header.line, cause));
    }
    if rival.0 == 0.0 && own > 0.0 {
        return Ok(None);
    }
    Ok(Some(format!("took {taken} as the ends of each edge; to be sure, {REMEDY}")))
}

fn spelled(header: &Row, [from, to]: Ends) -> String {
    format!("{} and {}", quoted(header.field(from)), quoted(header.field(to)))
}
