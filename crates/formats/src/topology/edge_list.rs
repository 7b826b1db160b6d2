//! Edge lists: two nodes a row, under whatever titles, headers and counts their writer put first.

use meshgrad_base::notation::counted;
use meshgrad_graph::draft::Draft;
use meshgrad_graph::{Built, GraphFormat};

use super::doubts::Doubts;
use super::header::{Top, take_known_header};
use super::rows::{ERROR_CELLS, is_counting};
use super::{Fault, Format, Input, Parsed, quoted};

pub(super) const FORMAT: Format =
    Format { key: GraphFormat::EdgeList, name: "an edge list", recognize, parse };

/// How tables spell a missing value. `NA` is left out, as it also names places.
const MISSING: [&str; 5] = ["", "nan", "NaN", "N/A", "NULL"];

/// Only a header can show it. Any other text is tried as an edge list when nothing else fits.
fn recognize(input: &Input) -> Parsed<bool> {
    Ok(take_known_header(&mut input.rows()).is_some())
}

fn parse(input: &Input) -> Parsed<Built> {
    let (mut rows, config) = (input.rows(), input.config);
    let top = Top::take(&mut rows, config)?;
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
    let in_doubt = config.format.is_none() && doubts.is_zero.contains(&true);
    let weighted = in_doubt.then(|| draft.without(&doubts.is_zero));
    let mut built = draft.finish();
    if let Some(weighted) = weighted {
        built.warnings.extend(doubts.zero_weights(&mut built.graph, weighted, top.header.as_ref()));
    }
    built.notes.splice(..0, notes);
    built.warnings.extend(top.warnings);
    Ok(built)
}
