//! Adjacency matrices: a square of numbers, with or without labels.

use meshgrad_graph::draft::{Draft, tidy};
use meshgrad_graph::{Built, GraphFormat};

use super::rows::{MAX_TITLE_ROWS, Row, Rows};
use super::{Fault, Format, Input, Parsed, quoted, real};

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
                .filter(|title| real(title.field(0)).is_none() || title.fields.len() == 1)?;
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
        let is_counting =
            |first: usize| heading.iter().zip(first..).all(|(label, n)| *label == n.to_string());
        let is_heading =
            heading.iter().all(|label| real(label).is_none()) || is_counting(0) || is_counting(1);
        // Above the row labels stands a word, a blank or, as R writes it, no cell at all.
        let has_corner = size + 1 == width && real(first.field(0)).is_none();
        let same_labels = heading
            .iter()
            .map(|label| label.to_lowercase())
            .eq(others.iter().map(|label| label.to_lowercase()));
        if same_labels && (has_corner || (size == width && !even)) {
            Some(Self { body: below, size, labels: Some(others), margin: 1 })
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
        if row.field(self.margin + column).is_empty() {
            Ok(0.0)
        } else {
            row.number(self.margin + column)
        }
    }
}

fn recognize(input: &Input) -> Parsed<bool> {
    let frame = Frame::find(input.rows()).filter(|_| input.config.radius.is_none());
    let Some(frame) = frame.filter(|frame| frame.size + frame.margin > 2) else { return Ok(false) };
    if frame.size > WIDEST_EDGE_LIST {
        return Ok(true);
    }
    let cells = frame
        .body
        .clone()
        .map(|row| (0..frame.size).map(|column| frame.cell(&row, column)).collect());
    let cells = cells.collect::<Parsed<Vec<Vec<f64>>>>();
    Ok(cells.is_ok_and(|cells| frame.margin == 1 || is_matrix(&cells)))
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
