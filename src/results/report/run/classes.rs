//! How the data is shared among the nodes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use meshgrad_base::notation::{Unit, count};

use super::nodes;
use crate::results::output::{RunFiles, evenly_spaced};
use crate::results::report::page::{Figure, Page};
use crate::results::report::plot::{Axis, Cell, heatmap};

/// What fits with a legible label each.
const SHOWN_NODES: usize = 50;
const SHOWN_CLASSES: usize = 26;

pub(super) fn section(page: &mut Page, run: &RunFiles) {
    let (mut node_rows, mut class_rows) = (BTreeMap::new(), BTreeMap::new());
    let mut cells = HashMap::new();
    for entry in &run.classes {
        let rows = entry.rows as f64;
        *node_rows.entry(entry.node).or_insert(0.0) += rows;
        class_rows.entry(entry.class).or_insert((0u64, &entry.name)).0 += u64::from(entry.rows);
        cells.insert((entry.node, entry.class), rows);
    }
    let holders: Vec<_> = node_rows.into_iter().filter(|node| node.1 > 0.0).collect();
    let shown: Vec<_> = evenly_spaced(&holders, SHOWN_NODES).collect();
    let mut classes: Vec<_> = class_rows.into_iter().collect();
    let all_classes = classes.len();
    classes.sort_by_key(|(_, (rows, _))| Reverse(*rows));
    classes.truncate(SHOWN_CLASSES);
    classes.sort_by_key(|(class, _)| *class);

    let mix = (!shown.is_empty()).then(|| {
        let class_names: Vec<_> = classes.iter().map(|(_, (_, name))| (*name).clone()).collect();
        let node_names: Vec<_> = shown.iter().map(|(node, _)| run.name(*node)).collect();
        let share = |row: usize, column: usize| {
            let &(node, rows) = shown[column];
            let shade = cells.get(&(node, classes[row].0)).map_or(0.0, |cell| cell / rows);
            Cell { shade, text: String::new() }
        };
        let axis = Axis::new("Share of the node's samples", Unit::Exact);
        heatmap(("Class", &class_names), ("Node", &node_names), share, &axis)
    });
    let mut lead = Vec::new();
    if mix.is_some() && shown.len() < run.nodes.len() {
        lead.push(format!("{} of the {} nodes are shown.", shown.len(), count(run.nodes.len())));
    }
    if classes.len() < all_classes {
        lead.push(format!(
            "The {SHOWN_CLASSES} largest of {} classes are shown.",
            count(all_classes)
        ));
    }
    let figures = [
        Figure::new("class-mix", "Class mix of each node", mix),
        nodes::histogram(run, nodes::ROWS),
    ];
    if figures.iter().any(Option::is_some) {
        page.section("Data", &lead.join(" "));
        page.figures(figures);
    }
}
