//! NumPy arrays: an adjacency matrix, or any table that would be a graph if it were text.

use meshgrad_graph::draft::{Draft, MAX_EXACT_REAL, require_edge_limit, tidy};
use meshgrad_graph::{Built, GraphFormat, TopologyConfig};

use super::adjacency_matrix::{self, WEIGHTED, WIDEST_EDGE_LIST};
use super::{Fault, Parsed, describe};
use crate::array::{Tensor, parse_npy};

pub(super) fn parse(bytes: Vec<u8>, config: &TopologyConfig) -> Parsed<Built> {
    let array = parse_npy(bytes)?;
    let [rows, columns] = array.shape[..] else {
        return Err(Fault::new(format_args!(
            "the array has shape {:?}, but a graph is a matrix (N, N) or edges (E, 2) or (2, E)",
            array.shape
        )));
    };
    let is_matrix = match config.format {
        Some(format) => format == GraphFormat::AdjacencyMatrix,
        None => rows > WIDEST_EDGE_LIST,
    };
    if rows == columns && is_matrix && array.texts().is_none() {
        return describe(matrix(&array, rows)?, &adjacency_matrix::FORMAT, config);
    }
    require_edge_limit(rows * columns / 2)?;
    let config = TopologyConfig { header: Some(false), ..config.clone() };
    super::parse(&as_text(&array, columns)?, &config).map_err(|fault| match fault.line {
        Some(row) => Fault::new(format_args!("row {row}: {}", fault.cause)),
        None => fault,
    })
}

fn cell_fault(index: usize, columns: usize, value: f64, cause: &str) -> Fault {
    let (row, column) = (index / columns + 1, index % columns + 1);
    Fault::new(format_args!("row {row}, column {column} is {value}, {cause}"))
}

fn matrix(array: &Tensor, nodes: usize) -> Parsed<Built> {
    let (mut draft, mut weighted) = (Draft::default(), false);
    for (index, cell) in array.numbers()?.enumerate().filter(|&(_, cell)| cell != 0.0) {
        if !cell.is_finite() {
            return Err(cell_fault(index, nodes, cell, "but must be finite; write 0 for no edge"));
        }
        weighted |= cell != 1.0;
        draft.link((index / nodes) as u32, (index % nodes) as u32)?;
    }
    let mut built = tidy((0..nodes).map(|node| node.to_string()).collect(), draft.into_parts().1);
    built.notes.extend(weighted.then(|| WEIGHTED.into()));
    Ok(built)
}

/// So that edges, indexes, neighbors and positions are told apart in one way, whatever the file.
fn as_text(array: &Tensor, columns: usize) -> Parsed<String> {
    let end = |index: usize| if (index + 1).is_multiple_of(columns) { '\n' } else { '\t' };
    if let Some(names) = array.texts() {
        let quoted = |name: String| name.replace('"', "\"\"").replace(char::is_control, " ");
        return Ok((0..)
            .zip(names)
            .map(|(at, name)| format!("\"{}\"{}", quoted(name), end(at)))
            .collect());
    }
    let cell = |(index, cell): (usize, f64)| {
        let is_exact = cell.abs() < MAX_EXACT_REAL;
        // Further columns of edges may hold anything, such as times in nanoseconds.
        if !is_exact && cell.is_finite() && (index % columns < 2 || array.shape[0] == 2) {
            let cause = "too large to tell nodes apart; number them from 0";
            return Err(cell_fault(index, columns, cell, cause));
        }
        Ok(match is_exact && cell.fract() == 0.0 {
            true => format!("{}{}", cell as i64, end(index)),
            false => format!("{cell:?}{}", end(index)),
        })
    };
    array.numbers()?.enumerate().map(cell).collect()
}
