//! Adjacency matrices: a square of numbers, with or without labels.

use meshgrad_graph::draft::{Draft, tidy};
use meshgrad_graph::{Built, GraphFormat};

use super::rows::{MAX_TITLE_ROWS, Row, Rows};
use super::{Fault, Format, Input, Parsed, quoted, real, truth};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::AdjacencyMatrix, name: "an adjacency matrix", recognize, parse };

/// A square of numbers up to this wide may be a short edge list with weights and times.
pub(super) const WIDEST_EDGE_LIST: usize = 8;
/// What a reader says of a matrix that holds more than zeros and ones.
pub(super) const WEIGHTED: &str = "took each non-zero cell as an edge, and ignored its value";

/// Where a matrix has its cells and its labels.
struct Frame<'a> {
    body: Rows<'a>,
    size: usize,
    labels: Option<Vec<String>>,
    /// 1 if each row starts with its label.
    margin: usize,
}

impl<'a> Frame<'a> {
    /// The square at the end of the file, under any titles.
    fn find(mut rows: Rows<'a>) -> Option<Self> {
        for _ in 0..MAX_TITLE_ROWS {
            if let Some(frame) = Self::starting_at(rows.clone()) {
                return Some(frame);
            }
            rows.next()
                .filter(|title| cell_value(title.field(0)).is_none() || title.fields.len() == 1)?;
        }
        None
    }

    fn starting_at(rows: Rows<'a>) -> Option<Self> {
        let mut below = rows.clone();
        let first = below.next()?;
        let width = first.fields.len();
        let others: Vec<_> =
            below.clone().take(width + 1).map(|row| row.field(0).to_owned()).collect();
        let size = others.len();
        let even = below.clone().take(size).all(|row| row.fields.len() == width);
        let heading: Vec<_> =
            first.fields[width - size.min(width)..].iter().map(|f| f.to_string()).collect();
        let is_worded = heading.iter().all(|label| cell_value(label).is_none());
        let is_heading = is_worded || counts_up(&heading, "");
        // Above the row labels stands a word, a blank or, as R writes it, no cell at all.
        let has_corner = size + 1 == width && cell_value(first.field(0)).is_none();
        let has_margin = has_corner || (size == width && !even);
        let same_labels = heading.len() == size && heading.iter().zip(&others).all(is_same_label);
        // R calls nameless columns V1 or X1, and pandas numbers them.
        let nameless_columns = ["V", "X", ""].iter().any(|prefix| counts_up(&heading, prefix));
        let nameless_rows = counts_up(&others, "");
        let has_index = has_margin && (first.field(0).is_empty() || !has_corner);
        if has_margin && same_labels {
            Some(Self { body: below, size, labels: Some(others), margin: 1 })
        } else if has_index && size > 2 && (nameless_columns || (is_worded && nameless_rows)) {
            let labels = if nameless_columns { others } else { heading };
            let frame = Self { body: below, size, labels: Some(labels), margin: 1 };
            // A table of edges under an index may be square by chance.
            frame.cells().is_ok_and(|cells| is_matrix(&cells)).then_some(frame)
        } else if size == width && even && is_heading {
            Some(Self { body: below, size, labels: Some(heading), margin: 0 })
        } else {
            (size + 1 == width && even).then_some(Self {
                body: rows,
                size: width,
                labels: None,
                margin: 0,
            })
        }
    }

    /// A blank cell is a zero.
    fn cell(&self, row: &Row, column: usize) -> Parsed<f64> {
        match row.field(self.margin + column) {
            "" => Ok(0.0),
            text => truth(text).map_or_else(|| row.number(self.margin + column), Ok),
        }
    }

    fn cells(&self) -> Parsed<Vec<Vec<f64>>> {
        let cells_of = |row: Row| (0..self.size).map(|column| self.cell(&row, column)).collect();
        self.body.clone().map(cells_of).collect()
    }
}

fn cell_value(text: &str) -> Option<f64> {
    real(text).or(truth(text))
}

/// Whether the labels are `prefix` with a number that counts from 0 or 1.
fn counts_up(labels: &[String], prefix: &str) -> bool {
    let from = |first: usize| {
        labels.iter().zip(first..).all(|(label, n)| *label == format!("{prefix}{n}"))
    };
    from(0) || from(1)
}

/// R makes `New.York` of a column's name `New York`, and `X7` of `7`.
fn is_same_label((across, down): (&String, &String)) -> bool {
    let plain = |label: &str| label.to_lowercase().replace(|c: char| !c.is_alphanumeric(), ".");
    let (across, down) = (plain(across), plain(down));
    across == down || across.strip_prefix('x') == Some(&down)
}

fn recognize(input: &Input) -> Parsed<bool> {
    let frame = Frame::find(input.rows()).filter(|_| input.config.radius.is_none());
    let Some(frame) = frame.filter(|frame| frame.size + frame.margin > 2) else { return Ok(false) };
    if frame.size > WIDEST_EDGE_LIST {
        return Ok(true);
    }
    Ok(frame.cells().is_ok_and(|cells| frame.margin == 1 || is_matrix(&cells)))
}

/// Whether a small square is more like a matrix than like edges with weights.
pub(super) fn is_matrix(cells: &[Vec<f64>]) -> bool {
    let size = cells.len();
    let all =
        |test: &dyn Fn(usize, usize) -> bool| (0..size).all(|i| (0..size).all(|j| test(i, j)));
    let binary = all(&|i, j| cells[i][j] == 0.0 || cells[i][j] == 1.0);
    let symmetric = all(&|i, j| cells[i][j] == cells[j][i]);
    let hollow = all(&|i, j| i != j || cells[i][j] == 0.0);
    let whole_ends = all(&|i, j| j > 1 || cells[i][j].fract() == 0.0);
    binary || (symmetric && (hollow || !whole_ends)) || (size > 3 && (symmetric || hollow))
}

/// Each non-zero cell is an edge.
fn parse(input: &Input) -> Parsed<Built> {
    let mut frame = Frame::find(input.rows()).ok_or_else(|| {
        Fault::new(
            "this is no square matrix; give each node one row and one column, in the same order",
        )
    })?;
    let mut draft = Draft::default();
    let labels = frame
        .labels
        .take()
        .unwrap_or_else(|| (0..frame.size).map(|node| node.to_string()).collect());
    for (node, label) in labels.iter().enumerate() {
        if draft.node(label)? as usize != node {
            return Err(Fault::new(format_args!(
                "two columns are labelled {}; rename one",
                quoted(label)
            )));
        }
    }
    let mut weighted = false;
    for (row, from) in frame.body.clone().zip(0..) {
        if row.fields.len() > frame.margin + frame.size {
            return Err(Fault::at(
                row.line,
                format_args!("the row has more than {} cells", frame.size),
            ));
        }
        for to in 0..row.fields.len() - frame.margin {
            let cell = frame.cell(&row, to)?;
            if cell != 0.0 {
                weighted |= cell != 1.0;
                draft.link(from, to as u32)?;
            }
        }
    }
    let (names, edges) = draft.into_parts();
    let mut built = tidy(names, edges);
    built.notes.extend(weighted.then(|| WEIGHTED.into()));
    Ok(built)
}
