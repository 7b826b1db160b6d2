//! Edge lists: two nodes a row, under whatever titles, headers and counts their writer put first.

use meshgrad_base::notation::counted;
use meshgrad_graph::draft::{Draft, whole_number};
use meshgrad_graph::{Built, GraphFormat};

use super::doubts::Doubts;
use super::rows::{ERROR_CELLS, MAX_TITLE_ROWS, Row, Rows, is_counting};
use super::{Fault, Format, Input, Parsed, quoted, real};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::EdgeList, name: "an edge list", recognize, parse };

/// Column names for the two ends of an edge, without any of the [`FILLERS`].
const END_NAMES: [[&str; 2]; 14] = [
    ["source", "target"],
    ["source", "destination"],
    ["source", "dest"],
    ["src", "dst"],
    ["src", "dest"],
    ["src", "tgt"],
    ["src", "trg"],
    ["from", "to"],
    ["start", "end"],
    ["origin", "destination"],
    ["sender", "receiver"],
    ["parent", "child"],
    ["head", "tail"],
    ["u", "v"],
];
/// Words that pad column names, as in `FromNodeId`.
const FILLERS: [&str; 4] = ["node", "vertex", "name", "id"];
/// Names of a first column that numbers the rows.
const INDEX_NAMES: [&str; 6] = ["", "id", "index", "edge", "edgeid", "unnamed0"];
/// What may stand between the two ends.
const ARROWS: [&str; 6] = ["-", "--", "->", "<->", "-->", "\u{2192}"];
/// How tables spell a missing value. `NA` is left out, as it also names places.
const MISSING: [&str; 5] = ["", "nan", "NaN", "N/A", "NULL"];
/// With fewer edges than this, a first edge that touches no other is nothing remarkable.
const TELLING_EDGES: usize = 3;

/// Only a header can show it. Any other text is tried as an edge list when nothing else fits.
fn recognize(input: &Input) -> Parsed<bool> {
    Ok(take_known_header(&mut input.rows()).is_some())
}

fn parse(input: &Input) -> Parsed<Built> {
    let (mut rows, config) = (input.rows(), input.config);
    let top = Top::take(&mut rows, config.header)?;
    let mut draft = Draft::default();
    let mut doubts = Doubts::default();
    // Under a header, cells may be missing; but only a separator makes that safe.
    let even_width = top.header.is_none() || rows.is_spaced();
    // Files that were joined end to end repeat their header; but a repeated `0,1` is an edge.
    let repeated = top.header.as_ref().filter(|header| !is_counting(&header.fields));
    let named = top.header.as_ref().map_or(0, |header| header.fields.len());
    let spaced = rows.is_spaced();
    for row in rows {
        if repeated.is_some_and(|header| header.fields == row.fields) {
            continue;
        }
        let columns = top.columns_of(&row);
        let [from, to] = columns.map(|column| row.field(column));
        if [from, to].iter().any(|end| MISSING.contains(end) || ERROR_CELLS.contains(end)) {
            let list = match row.fields.len() == 1 && doubts.is_uneven() {
                true => ", or set `topology.format = \"adjacency_list\"` if rows list neighbors",
                false => "",
            };
            let cause = format_args!(
                "{} does not name two nodes; complete or remove the line{list}",
                quoted(row.text)
            );
            return Err(Fault::at(row.line, cause));
        }
        draft.edge(from, to)?;
        doubts.observe(&row, columns, even_width);
        if spaced && row.fields.len() > named && top.columns.is_none_or(|at| at == [0, 1]) {
            doubts.observe_words(&row, columns[1]);
        }
    }

    let mut notes = top.notes;
    if config.format.is_none() {
        doubts.settle(&draft, top.named_ends)?;
    }
    if let Some((line, count)) = top.node_count {
        let is_edge_count = count != draft.nodes() && count == draft.listed();
        if !is_edge_count && !draft.fill_to(count).map_err(|error| Fault::at(line, error))? {
            let found = counted(draft.nodes(), "node");
            let cause = format_args!(
                "the count {count} does not fit the {found} below it; correct or remove it"
            );
            return Err(Fault::at(line, cause));
        }
        notes.push(format!(
            "took line {line} as the number of {}",
            if is_edge_count { "edges" } else { "nodes" }
        ));
    }
    if doubts.with_attributes > 0 {
        notes.push(format!(
            "ignored the weights or attributes of {}",
            counted(doubts.with_attributes, "edge")
        ));
    }
    let mut built = draft.finish();
    built.notes.splice(..0, notes);
    built.warnings.extend(top.warning);
    Ok(built)
}

/// What stands above the edges.
#[derive(Default)]
struct Top<'a> {
    header: Option<Row<'a>>,
    columns: Option<[usize; 2]>,
    /// Whether the header says in so many words that the rows are edges.
    named_ends: bool,
    /// Its line and its value.
    node_count: Option<(usize, usize)>,
    notes: Vec<String>,
    warning: Option<String>,
}

impl<'a> Top<'a> {
    /// Leaves `rows` at the first edge.
    fn take(rows: &mut Rows<'a>, header: Option<bool>) -> Parsed<Self> {
        let mut top = Self::default();
        let start = rows.clone();
        if header != Some(false)
            && let Some((row, columns)) = take_known_header(rows)
        {
            (top.header, top.columns, top.named_ends) = (Some(row), Some(columns), true);
        } else if header.is_some() || !top.take_numbered(rows) {
            top.take_unknown(rows, header)?;
        }
        let first_edge = rows.peek();
        if let Some(row) = &top.header {
            let indexed =
                row.fields.len() > 2 && INDEX_NAMES.contains(&row.column_names()[0].as_str());
            // R writes quoted row numbers under no heading at all.
            let row_names = first_edge.as_ref().is_some_and(|edge| {
                edge.fields.len() == row.fields.len() + 1 && edge.text.starts_with("\"1\"")
            });
            let columns = top.columns.or(indexed.then_some([1, 2]));
            top.columns = if row_names {
                Some(columns.unwrap_or([0, 1]).map(|column| column + 1))
            } else {
                columns
            };
            top.notes.push(format!("took line {} as a header", row.line));
        }
        let end = top.header.as_ref().or(first_edge.as_ref()).map_or(0, |row| row.line);
        let titles =
            start.take_while(|row| row.line < end).filter(|row| counts(row).is_none()).count();
        if titles > 0 {
            top.notes.insert(0, format!("skipped {}", counted(titles, "title line")));
        }
        Ok(top)
    }

    /// Takes a first row of `0,1`, which is how pandas names columns, if those are no nodes. Where
    /// that cannot be told, a warning says which reading was taken.
    fn take_numbered(&mut self, rows: &mut Rows<'a>) -> bool {
        let mut below = rows.clone();
        let Some(row) = below.next().filter(|row| row.line == 1 && is_counting(&row.fields)) else {
            return false;
        };
        let (mut edges, mut is_node, mut is_number) = (0, [false; 2], false);
        for edge in below.clone() {
            let ends = [edge.field(0), edge.field(1)];
            if matches!(ends, ["0", "1"] | ["1", "0"]) || edge.fields.len() > row.fields.len() {
                return false;
            }
            is_node = [0, 1].map(|node| is_node[node] || ends.contains(&row.field(node)));
            is_number |= ends.iter().any(|end| end.parse::<u64>().is_ok());
            edges += 1;
        }
        // Few writers put blanks between fields and a header above them, and many write `0 1` first.
        let is_apart = is_node == [false; 2] && edges > 0;
        let is_header = is_apart && (!is_number || (edges >= TELLING_EDGES && !rows.is_spaced()));
        if is_number && (is_apart || !rows.is_spaced()) {
            let (taken, other) = match is_header {
                true => ("the header that pandas writes", "an edge, set `topology.header = false`"),
                false => (
                    "an edge",
                    "the header that pandas writes, set `topology.header = true`, or else `false`",
                ),
            };
            let first = quoted(row.text);
            self.warning = Some(format!("took line 1, {first}, as {taken}; if it is {other}"));
        }
        if is_header {
            (self.header, *rows) = (Some(row), below);
        }
        is_header
    }

    /// Tells titles, counts and a header from edges by how they differ from the rows below.
    fn take_unknown(&mut self, rows: &mut Rows<'a>, header: Option<bool>) -> Parsed<()> {
        let is_worded = |row: &Row| row.fields.iter().take(2).all(|field| real(field).is_none());
        let mut body = rows.clone().take(MAX_TITLE_ROWS).skip_while(is_worded).peekable();
        let numbered = body.peek().is_some()
            && body.all(|row| row.fields.iter().take(2).all(|field| real(field).is_some()));

        for _ in 0..MAX_TITLE_ROWS {
            let mut below = rows.clone();
            let Some(row) = below.next() else { break };
            if let Some([count]) = counts(&row).as_deref() {
                // A second lone number counts the edges.
                self.node_count.get_or_insert((row.line, *count));
            } else if row.fields.len() == 1 {
                if !below.clone().take(MAX_TITLE_ROWS).any(|row| row.fields.len() > 1) {
                    break;
                }
            } else if header == Some(false) {
                break;
            } else if numbered && is_worded(&row) && !below.repeat(&row, &[0, 1]) {
                self.header = Some(row);
            } else if self.node_count.is_none()
                && let Some(count) = size_line(&row, below.clone(), header)?
            {
                self.node_count = Some((row.line, count));
                *rows = below;
                break;
            } else {
                if self.header.is_none()
                    && (header == Some(true) || is_header(&row, below.clone())?)
                {
                    (self.header, *rows) = (Some(row), below);
                }
                break;
            }
            *rows = below;
        }
        Ok(())
    }

    fn columns_of(&self, row: &Row) -> [usize; 2] {
        match self.columns.unwrap_or([0, 1]) {
            [0, 1] if row.fields.len() > 2 && ARROWS.contains(&row.field(1)) => [0, 2],
            columns => columns,
        }
    }
}

fn take_known_header<'a>(rows: &mut Rows<'a>) -> Option<(Row<'a>, [usize; 2])> {
    let mut below = rows.clone();
    let (row, columns) = below.take_header(end_columns)?;
    // Nodes may well be called `u` and `v`, or `start` and `end`.
    if rows.repeat(&row, &columns) {
        return None;
    }
    // Nor is a row a header when the rows above it are just like those below.
    let (above, next) = (rows.peek()?, below.peek());
    let is_plain =
        |row: &Row| row.fields.len() > 1 && row.fields.iter().all(|field| real(field).is_some());
    if is_plain(&above) && next.is_none_or(|next| next.fields.len() == above.fields.len()) {
        return None;
    }
    *rows = below;
    Some((row, columns))
}

fn end_columns(row: &Row) -> Option<[usize; 2]> {
    let bare = |name: String| FILLERS.iter().fold(name, |name, filler| name.replace(filler, ""));
    let names: Vec<_> = row.column_names().into_iter().map(bare).collect();
    let column = |wanted: &str| names.iter().position(|name| name == wanted);
    let padded =
        |column: &usize| row.field(*column).len() > 1 && real(row.field(*column)).is_none();
    let named = END_NAMES.iter().find_map(|[from, to]| Some([column(from)?, column(to)?]));
    // As in `node1,node2` and `id_a,id_b`.
    named.or_else(|| {
        [["1", "2"], ["a", "b"]]
            .iter()
            .find_map(|[from, to]| Some([column(from).filter(padded)?, column(to).filter(padded)?]))
    })
}

/// Whether a first row without familiar column names is a header all the same.
fn is_header(row: &Row, below: Rows) -> Parsed<bool> {
    let sample: Vec<_> = below.clone().take(TELLING_EDGES).collect();
    let Some(next) = sample.first() else { return Ok(false) };
    if row.field(0).is_empty() && row.fields.len() > 2 {
        return Ok(true);
    }
    if row.fields.iter().any(|field| real(field).is_some()) || below.repeat(row, &[0, 1]) {
        return Ok(false);
    }
    if (2..row.fields.len()).any(|column| real(next.field(column)).is_some()) {
        return Ok(true);
    }
    if sample.len() < TELLING_EDGES || row.fields.iter().any(|field| field.starts_with('{')) {
        return Ok(false);
    }
    // Uneven rows are a cause of their own, which no header would mend.
    if below.is_spaced()
        && sample.iter().any(|row| row.fields.len() > 2 && row.fields.len() != next.fields.len())
    {
        return Ok(false);
    }
    Err(ambiguous(row, "a header, or an edge between two nodes that have no other"))
}

/// The node count of a first row such as `34 78` or `34 34 78`, if it describes the rows below.
fn size_line(row: &Row, below: Rows, header: Option<bool>) -> Parsed<Option<usize>> {
    let (nodes, edges) = match counts(row).as_deref() {
        Some(&[nodes, edges]) => (nodes, edges),
        Some(&[nodes, again, edges]) if nodes == again => (nodes, edges),
        _ => return Ok(None),
    };
    let (mut listed, mut least, mut most) = (0, i64::MAX, 0);
    for edge in below {
        let ends = [0, 1]
            .map(|column| whole_number(edge.field(column)).filter(|&end| end <= nodes as i64));
        let [Some(from), Some(to)] = ends else { return Ok(None) };
        (listed, least, most) = (listed + 1, least.min(from).min(to), most.max(from).max(to));
    }
    if listed == 0
        || (listed != edges && listed != edges.saturating_mul(2))
        || (least <= 0 && most == nodes as i64)
    {
        return Ok(None);
    }
    if header.is_none() && edges < nodes && row.fields.len() == 2 {
        return Err(ambiguous(row, "the numbers of nodes and edges, or an edge"));
    }
    Ok(Some(nodes))
}

fn counts(row: &Row) -> Option<Vec<usize>> {
    row.fields.iter().map(|field| usize::try_from(whole_number(field)?).ok()).collect()
}

fn ambiguous(row: &Row, readings: &str) -> Fault {
    let remedy = "set `topology.header` to true for the former or false for the latter";
    Fault::at(row.line, format_args!("{} may be {readings}; {remedy}", quoted(row.text)))
}
