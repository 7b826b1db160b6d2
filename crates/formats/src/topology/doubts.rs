//! Signs that what was read as an edge list is something else, or is damaged.
//!
//! Almost any text passes for pairs of node names, so without these checks it would give a wrong
//! graph rather than an error.

use std::collections::{HashMap, HashSet};

use meshgrad_base::notation::counted;
use meshgrad_graph::Graph;
use meshgrad_graph::draft::{Draft, whole_number};

use super::adjacency_matrix::WIDEST_EDGE_LIST;
use super::rows::{Row, Rows};
use super::{Fault, Parsed, is_fraction, quoted, real, truth};

/// The way past every doubt.
const FORCE: &str = "set `topology.format = \"edge_list\"`";
/// Names with blanks show within this many rows, and labels of edges need not all be kept.
const SAMPLED_WORDED_ROWS: usize = 10_000;
/// Sources, targets, weights and times.
const TRANSPOSED_ROWS: usize = 4;

/// Names of a column in which 0 may mean "no edge".
const WEIGHT_NAMES: [&str; 6] = ["weight", "w", "value", "freq", "count", "0"];

/// The first row with each sign, and how many rows show it.
#[derive(Default)]
pub(super) struct Doubts {
    pub(super) with_attributes: usize,
    /// The fields of the first row that could be nodes.
    width: Option<usize>,
    uneven: Option<Fault>,
    fraction: Option<Fault>,
    worded_rows: usize,
    word: Option<Fault>,
    matrix_rows: usize,
    /// Words past the second field of spaced rows, each with its first line.
    further_words: HashMap<String, usize>,
    /// The two fields before such words, and the number of such rows.
    worded_pairs: (HashSet<[String; 2]>, usize),
    widest: usize,
    zeros: Option<Zeros>,
    /// For each row, whether its weight is 0.
    pub(super) is_zero: Vec<bool>,
}

/// Edges whose first further field is 0 or false.
struct Zeros {
    line: usize,
    column: usize,
    rows: usize,
}

impl Doubts {
    pub(super) fn observe(&mut self, row: &Row, columns: [usize; 2], even_width: bool) {
        let fault =
            |cause: &str| Fault::at(row.line, format_args!("{} {cause} {FORCE}", quoted(row.text)));
        let rest = &row.fields[columns[0].max(columns[1]) + 1..];
        self.with_attributes += usize::from(rest.iter().any(|field| field != "{}"));

        let width = rest.iter().take_while(|field| is_plain(field)).count();
        self.widest = self.widest.max(width);
        // One weight may come and go, if it cannot be mistaken for a node.
        let optional = width == 1
            && real(&rest[0]).is_some()
            && (rest[0].contains(['.', ',']) || real(row.field(columns[0])).is_none());
        if even_width && !optional && *self.width.get_or_insert(width) != width {
            self.uneven.get_or_insert_with(|| {
                fault(
                    "has another number of fields than the rows above; put names with spaces in quotes, or set \
                     `topology.format = \"adjacency_list\"` if each row lists a node's neighbors, or, to read only \
                     the first two fields,",
                )
            });
        }

        let ends = columns.map(|column| row.field(column));
        let weight = rest.first().and_then(|field| real(field).or(truth(field)));
        self.is_zero.push(weight == Some(0.0));
        if weight == Some(0.0) && ends[0] != ends[1] {
            let column = row.fields.len() - rest.len();
            self.zeros.get_or_insert(Zeros { line: row.line, column, rows: 0 }).rows += 1;
        }
        let is_cell = |field: &str| matches!(real(field).or(truth(field)), Some(0.0 | 1.0));
        self.matrix_rows += usize::from(width > 1 && weight.is_some() && is_cell(ends[1]));
        if ends.iter().all(|end| whole_number(end).is_some()) {
            return;
        }
        if ends.iter().any(|end| is_fraction(end)) {
            self.fraction.get_or_insert_with(|| {
                fault("has a fraction where a node should be; for a file of positions set `topology.radius`, or else")
            });
        }
        self.worded_rows += 1;
        self.word.get_or_insert_with(|| {
            fault("is not a pair of node numbers like most rows; correct or remove it or, if it is an edge,")
        });
    }

    /// A matrix in long form lists every pair, and marks those that are no edges by a zero. Those are
    /// left out by taking the `weighted` edges for the `graph`. Returns a warning.
    pub(super) fn zero_weights(
        &self,
        graph: &mut Graph,
        weighted: Draft,
        header: Option<&Row>,
    ) -> Option<String> {
        let &Zeros { line, column, rows } = self.zeros.as_ref()?;
        let nodes = graph.nodes();
        if nodes > 3 && 2 * graph.edge_count() == nodes * (nodes - 1) {
            *graph = weighted.finish().graph;
            return Some(format!(
                "every pair of nodes is listed, so took {} with the weight 0 as no edges; if they \
                 are edges, {FORCE}",
                counted(rows, "row")
            ));
        }
        let names = header.map(Row::column_names).unwrap_or_default();
        if !names.get(column).is_some_and(|name| WEIGHT_NAMES.contains(&name.as_str())) {
            return None;
        }
        Some(format!(
            "took {} with the weight 0 as edges, the first on line {line}; remove them or, if they \
             are edges, {FORCE}",
            counted(rows, "row")
        ))
    }

    pub(super) fn is_uneven(&self) -> bool {
        self.uneven.is_some()
    }

    /// Notes the words of a spaced row that follow its second node, in column `last`.
    pub(super) fn observe_words(&mut self, row: &Row, last: usize) {
        let further = row.fields[last + 1..].iter().take_while(|field| is_plain(field));
        let mut words = further.filter(|field| real(field).is_none()).peekable();
        if words.peek().is_none() || self.worded_pairs.1 == SAMPLED_WORDED_ROWS {
            return;
        }
        for word in words {
            self.further_words.entry(word.to_string()).or_insert(row.line);
        }
        self.worded_pairs.0.insert([0, last].map(|column| row.field(column).to_owned()));
        self.worded_pairs.1 += 1;
    }

    /// Labels of edges are not nodes as well, and do not set most of the rows apart. The parts of
    /// names such as `New York` do one or the other.
    fn split_name(&self, draft: &Draft) -> Option<Fault> {
        let (pairs, rows) = (self.worded_pairs.0.len(), self.worded_pairs.1);
        let is_telling = |word: &str| 2 * pairs <= rows || draft.find(word).is_some();
        let words = self.further_words.iter().filter(|(word, _)| is_telling(word));
        let (line, word) = words.map(|(word, &line)| (line, word)).min()?;
        let cause = format_args!(
            "{} follows two other words, so it is unclear where the names end; put names with \
             spaces in quotes, or set them apart by commas or tabs; or set `topology.format` to \
             \"adjacency_list\" if each row lists a node's neighbors, or to \"edge_list\" to read \
             two words a row",
            quoted(word)
        );
        Some(Fault::at(line, cause))
    }

    pub(super) fn settle(&mut self, draft: &Draft, named_ends: bool) -> Parsed<()> {
        let rows = draft.listed();
        if !named_ends && 2 * self.matrix_rows > rows {
            return Err(Fault::new(format_args!(
                "this looks like an adjacency matrix, but it is not a square of numbers with the same \
                 labels across and down; correct it or, if the rows are edges, {FORCE}"
            )));
        }
        if !named_ends && rows <= TRANSPOSED_ROWS && self.widest > WIDEST_EDGE_LIST {
            return Err(Fault::new(format_args!(
                "this looks like an edge a column; keep only the rows of sources and targets and set \
                 `topology.format = \"edge_index\"` or, if the rows are edges, {FORCE}"
            )));
        }
        let stray_word = self.word.take().filter(|_| 3 * self.worded_rows <= rows);
        let doubt = self.fraction.take().or(stray_word).or(self.uneven.take());
        doubt.or_else(|| self.split_name(draft)).map_or(Ok(()), Err)
    }
}

/// A node whose name starts like a comment, such as `#general`, hides the lines that it starts.
pub(super) fn comments(rows: Rows, graph: &Graph) -> Parsed<Option<String>> {
    let mut suspects = rows.comments_like_edges().peekable();
    if suspects.peek().is_none() {
        return Ok(None);
    }
    let names: HashSet<String> =
        (0..graph.nodes() as u32).map(|node| graph.name(node).to_string()).collect();
    let mut warning = None;
    for row in suspects {
        let first = row.field(0);
        if names.contains(first) {
            let cause = format_args!(
                "{} is a node on other lines, but makes this line a comment; put the name in quotes",
                quoted(first)
            );
            return Err(Fault::at(row.line, cause));
        }
        // With a known node behind the mark, it is an edge that was commented out.
        if names.contains(row.field(1))
            && !names.contains(first.trim_start_matches(['#', '%', '/']))
        {
            warning.get_or_insert(format!(
                "took line {} as a comment; if {} is a node, put its name in quotes",
                row.line,
                quoted(first)
            ));
        }
    }
    Ok(warning)
}

/// Whether a field could be a node, unlike attributes and remarks.
fn is_plain(field: &str) -> bool {
    !field.starts_with(['{', '#']) && !field.contains('=')
}
