//! What stands above the edges of an edge list: titles, counts and a header.

use meshgrad_base::notation::counted;
use meshgrad_base::setting::ColumnRef;
use meshgrad_graph::TopologyConfig;
use meshgrad_graph::draft::whole_number;

use super::ends::{self, Ends, Named};
use super::rows::{MAX_TITLE_ROWS, Row, Rows, is_counting};
use super::{Fault, Parsed, quoted, real};

/// Names of a first column that numbers the rows.
const INDEX_NAMES: [&str; 6] = ["", "id", "index", "edge", "edgeid", "unnamed0"];
/// What may stand between the two ends.
const ARROWS: [&str; 6] = ["-", "--", "->", "<->", "-->", "\u{2192}"];
/// With fewer edges than this, a first edge that touches no other is nothing remarkable.
const TELLING_EDGES: usize = 3;

#[derive(Default)]
pub(super) struct Top<'a> {
    pub header: Option<Row<'a>>,
    pub columns: Option<Ends>,
    /// Whether the header says in so many words that the rows are edges.
    pub named_ends: bool,
    /// Its line and its value.
    pub node_count: Option<(usize, usize)>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl<'a> Top<'a> {
    /// Leaves `rows` at the first edge.
    pub fn take(rows: &mut Rows<'a>, config: &TopologyConfig) -> Parsed<Self> {
        let mut top = Self::default();
        let start = rows.clone();
        match config.source.as_ref().zip(config.target.as_ref()) {
            Some((source, target)) => top.take_stated(rows, [source, target], config.header)?,
            None => top.take_unstated(rows, config.header)?,
        }
        if let Some(row) = &top.header {
            top.notes.push(format!("took line {} as a header", row.line));
        }
        let first_edge = rows.peek();
        let end = top.header.as_ref().or(first_edge.as_ref()).map_or(0, |row| row.line);
        let titles =
            start.take_while(|row| row.line < end).filter(|row| counts(row).is_none()).count();
        if titles > 0 {
            top.notes.insert(0, format!("skipped {}", counted(titles, "title line")));
        }
        Ok(top)
    }

    /// For ends that the settings name, or give by position.
    fn take_stated(
        &mut self,
        rows: &mut Rows<'a>,
        stated: [&ColumnRef; 2],
        header: Option<bool>,
    ) -> Parsed<()> {
        let start = rows.clone();
        if stated.iter().any(|column| column.name().is_some()) {
            let found = rows.take_header(|row| ends::stated_in(row, stated));
            let (row, ends) = found.ok_or_else(|| ends::not_found(start, stated))?;
            self.columns = Some(ends.map(|column| column + row_names(&row, rows)));
            self.header = Some(row);
        } else {
            self.take_any_header(rows, header)?;
            let ends = rows.peek().and_then(|edge| ends::stated_in(&edge, stated));
            self.columns = Some(ends.ok_or_else(|| ends::not_found(start, stated))?);
        }
        self.named_ends = true;
        Ok(())
    }

    /// For ends that the header must show, or else the first two columns.
    fn take_unstated(&mut self, rows: &mut Rows<'a>, header: Option<bool>) -> Parsed<()> {
        let named = self.take_any_header(rows, header)?;
        let Some(row) = &self.header else { return Ok(()) };
        let indexed = row.fields.len() > 2 && INDEX_NAMES.contains(&row.column_names()[0].as_str());
        let ends = match &named {
            Some(Named::Several(pairs)) => return Err(ends::several(row, pairs)),
            Some(Named::Sure(ends) | Named::Likely(ends)) => *ends,
            None if indexed => [1, 2],
            None => [0, 1],
        };
        let shift = row_names(row, rows);
        let is_sure = matches!(named, Some(Named::Sure(_))) || (indexed && row.fields.len() == 3);
        if !is_sure && shift == 0 && !is_counting(&row.fields) {
            self.warnings.extend(ends::confirm(row, ends, rows.clone())?);
        }
        self.columns = Some(ends.map(|column| column + shift));
        self.named_ends = named.is_some();
        Ok(())
    }

    /// Returns what the header's names say of the ends, if they are usual ones.
    fn take_any_header(
        &mut self,
        rows: &mut Rows<'a>,
        header: Option<bool>,
    ) -> Parsed<Option<Named>> {
        if header != Some(false)
            && let Some((row, named)) = take_known_header(rows)
        {
            self.header = Some(row);
            return Ok(Some(named));
        }
        if header.is_some() || !self.take_numbered(rows) {
            self.take_unknown(rows, header)?;
        }
        Ok(None)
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
            self.warnings.push(format!("took line 1, {first}, as {taken}; if it is {other}"));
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

    pub fn columns_of(&self, row: &Row) -> Ends {
        match self.columns.unwrap_or([0, 1]) {
            [0, 1] if row.fields.len() > 2 && ARROWS.contains(&row.field(1)) => [0, 2],
            columns => columns,
        }
    }
}

/// 1 if the rows start with their numbers, which R writes in quotes under no heading at all.
fn row_names(header: &Row, body: &Rows) -> usize {
    let is_numbered =
        |edge: Row| edge.fields.len() == header.fields.len() + 1 && edge.text.starts_with("\"1\"");
    usize::from(body.peek().is_some_and(is_numbered))
}

pub(super) fn take_known_header<'a>(rows: &mut Rows<'a>) -> Option<(Row<'a>, Named)> {
    let mut below = rows.clone();
    let (row, named) = below.take_header(ends::named_in)?;
    let columns = match &named {
        Named::Sure(ends) | Named::Likely(ends) => *ends,
        Named::Several(pairs) => pairs[0],
    };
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
    Some((row, named))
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
