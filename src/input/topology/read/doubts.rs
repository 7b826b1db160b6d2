//! Signs that what was read as an edge list is something else, or is damaged.
//!
//! Almost any text passes for pairs of node names, so without these checks it would give a wrong
//! graph rather than an error.

use std::collections::HashSet;

use super::rows::Row;
use super::{Fault, Parsed, is_fraction, quoted, real};
use crate::input::topology::draft::whole_number;

/// The way past every doubt.
const FORCE: &str = "set `topology.format = \"edge_list\"`";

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
}

impl Doubts {
    pub(super) fn observe(&mut self, row: &Row, columns: [usize; 2], even_width: bool) {
        let fault =
            |cause: &str| Fault::at(row.line, format_args!("{} {cause} {FORCE}", quoted(row.text)));
        let rest = &row.fields[columns[0].max(columns[1]) + 1..];
        self.with_attributes += usize::from(rest.iter().any(|field| field != "{}"));

        let width = rest
            .iter()
            .take_while(|field| !field.starts_with(['{', '#']) && !field.contains('='))
            .count();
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
        let is_cell = |field: &str| matches!(real(field), Some(0.0 | 1.0));
        self.matrix_rows += usize::from(width > 1 && real(&rest[0]).is_some() && is_cell(ends[1]));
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

    pub(super) fn settle(&mut self, rows: usize, named_ends: bool) -> Parsed<()> {
        if !named_ends && 2 * self.matrix_rows > rows {
            return Err(Fault::new(format_args!(
                "this looks like an adjacency matrix, but it is not a square of numbers with the same \
                 labels across and down; correct it or, if the rows are edges, {FORCE}"
            )));
        }
        let stray_word = self.word.take().filter(|_| 3 * self.worded_rows <= rows);
        self.fraction.take().or(stray_word).or(self.uneven.take()).map_or(Ok(()), Err)
    }
}

/// A note on the first name that another one matches but for a likely slip.
pub(super) fn near_twins(names: &[String]) -> Option<String> {
    let mut seen = HashSet::new();
    let twin = names
        .iter()
        .filter(|name| name.contains(char::is_alphabetic))
        .find(|name| !seen.insert(name.trim_end_matches('.').to_lowercase()))?;
    Some(format!(
        "kept {} apart from a node whose name differs only in case or a final dot",
        quoted(twin)
    ))
}
