//! Matrix Market files: each non-zero entry of a square matrix is an edge.

use meshgrad_base::notation::counted;
use meshgrad_graph::draft::{Draft, require_node_limit, tidy, whole_number};
use meshgrad_graph::{Built, GraphFormat};

use super::rows::Row;
use super::{Fault, Format, Input, Parsed, quoted};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::MatrixMarket, name: "Matrix Market", recognize, parse };

/// The banner in lower case. Some collections write it with a single `%`.
fn banner(input: &Input) -> Option<String> {
    let mut comments = input.top().filter_map(|line| line.strip_prefix('%')).map(str::to_lowercase);
    comments.find(|line| line.trim_start_matches(['%', ' ']).starts_with("matrixmarket"))
}

fn recognize(input: &Input) -> Parsed<bool> {
    Ok(banner(input).is_some())
}

fn parse(input: &Input) -> Parsed<Built> {
    let banner = banner(input).unwrap_or_default();
    let mut rows = input.rows();
    let size =
        rows.next().ok_or_else(|| Fault::new("the line with the matrix's size is missing"))?;
    let nodes = count(&size, 0)?;
    if count(&size, 1)? != nodes {
        let cause = format_args!(
            "the matrix is {nodes} by {}, but a graph needs a square one",
            size.field(1)
        );
        return Err(Fault::at(size.line, cause));
    }
    require_node_limit(nodes).map_err(|error| Fault::at(size.line, error))?;

    // An array lists its cells column by column, from this far below the diagonal if it is
    // symmetric.
    let dense = banner.contains("array");
    let triangle = ["skew", "symmetric", "hermitian"]
        .iter()
        .position(|word| banner.contains(word))
        .map(|at| usize::from(at == 0));
    let mut cells = (0..nodes).flat_map(|column| {
        (triangle.map_or(0, |below| column + below)..nodes).map(move |row| [row, column])
    });
    let promised = match triangle {
        _ if !dense => count(&size, 2)?,
        Some(below) => nodes.saturating_mul(nodes + 1) / 2 - below * nodes,
        None => nodes.saturating_mul(nodes),
    };

    let mut draft = Draft::default();
    let (mut found, mut weighted) = (0, false);
    for row in rows {
        found += 1;
        let cell = if dense {
            cells.next()
        } else {
            Some([index(&row, 0, nodes)?, index(&row, 1, nodes)?])
        };
        let Some([from, to]) = cell else { continue };
        let values = (if dense { 0 } else { 2 }..row.fields.len()).map(|column| row.number(column));
        let values = values.collect::<Parsed<Vec<_>>>()?;
        if values.is_empty() || values.iter().any(|&value| value != 0.0) {
            weighted |= !values.is_empty() && values != [1.0];
            draft.link(from as u32, to as u32)?;
        }
    }
    if found != promised {
        let cause = format_args!(
            "the size promises {promised} entries but {found} follow; the file may be cut short or edited"
        );
        return Err(Fault::at(size.line, cause));
    }
    let zeros = if dense { 0 } else { found - draft.listed() };
    let mut built = tidy((1..=nodes).map(|node| node.to_string()).collect(), draft.into_parts().1);
    built.notes.extend(
        weighted.then(|| "took each non-zero entry as an edge, and ignored its value".into()),
    );
    built.notes.extend((zeros > 0).then(|| format!("dropped {}", counted(zeros, "stored zero"))));
    Ok(built)
}

fn count(row: &Row, column: usize) -> Parsed<usize> {
    whole_number(row.field(column)).and_then(|number| usize::try_from(number).ok()).ok_or_else(
        || {
            Fault::at(
                row.line,
                format_args!("{} needs a whole number in column {}", quoted(row.text), column + 1),
            )
        },
    )
}

fn index(row: &Row, column: usize, nodes: usize) -> Parsed<usize> {
    match count(row, column)? {
        index if (1..=nodes).contains(&index) => Ok(index - 1),
        index => Err(Fault::at(
            row.line,
            format_args!(
                "the index {index} is outside the matrix, whose indices run from 1 to {nodes}"
            ),
        )),
    }
}
