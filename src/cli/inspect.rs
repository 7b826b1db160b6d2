//! The `inspect` command.

use std::io::{self, Write};

use meshgrad::Inspection;

use crate::failure::Done;
use crate::settings::Settings;
use crate::text::{self, count, figure};

/// Nodes and classes listed in the text form. `--json` has more.
const LISTED_NODES: usize = 40;
const LISTED_CLASSES: usize = 12;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    settings: Settings,
    /// Print the figures as one JSON object
    #[arg(long)]
    json: bool,
    /// Print what this site would tell other sites of its rows, without a network
    #[arg(long)]
    outgoing: bool,
}

pub fn inspect(arguments: &Arguments) -> Done {
    let config = arguments.settings.load()?;
    if arguments.outgoing {
        let outgoing = meshgrad::Builder::from_config(config).outgoing()?;
        outgoing.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        return Ok(text::json(&outgoing)?);
    }
    let found = config.inspect()?;
    for warning in &found.warnings {
        log::warn!("{warning}");
    }
    if arguments.json {
        return Ok(text::json(&found)?);
    }
    print_figures(&found)?;
    for note in &found.notes {
        writeln!(io::stdout(), "- {}", text::printable(note))?;
    }
    Ok(print_nodes(&found)?)
}

fn print_figures(found: &Inspection) -> io::Result<()> {
    let graph = &found.graph;
    let degrees = match graph.min_degree == graph.max_degree {
        true => graph.min_degree.to_string(),
        false => {
            format!("{} to {}, mean {:.2}", graph.min_degree, graph.max_degree, graph.mean_degree)
        }
    };
    let at_least = if graph.diameter_is_lower_bound { "at least " } else { "" };
    let spectral = |value: f64| {
        format!("{}{}", if graph.sigma2_is_estimate { "about " } else { "" }, figure(value, 6))
    };
    let target = if found.classes.is_empty() {
        "a number".into()
    } else {
        format!("{} classes", found.classes.len())
    };
    text::table([
        ("Nodes", Some(count(graph.nodes))),
        ("Edges", Some(count(graph.edges))),
        ("Components", Some(count(graph.components))),
        ("Degree", Some(degrees)),
        ("Diameter", graph.diameter.map(|diameter| format!("{at_least}{diameter}"))),
        ("sigma2", graph.sigma2.map(spectral)),
        ("eta bound", graph.eta_bound.map(spectral)),
        ("C = eta/N", graph.c.map(spectral)),
        (
            "Defense",
            found.defense.as_ref().map(|defense| {
                let verdict = if defense.bears { "bears" } else { "cannot bear" };
                format!(
                    "the graph {verdict} {} around each node",
                    text::counted(defense.liars, "liar")
                )
            }),
        ),
        ("Training rows", Some(found.train_rows.map_or("fresh samples".into(), count))),
        ("Test rows", Some(count(found.test_rows))),
        ("Features", Some(count(found.features))),
        ("Target", Some(target)),
        ("Parameters", Some(count(found.parameters))),
        ("Step size", found.step_size.map(|size| figure(size, 3))),
    ])?;
    writeln!(io::stdout())
}

fn print_nodes(found: &Inspection) -> io::Result<()> {
    let classes = found.classes.iter().take(LISTED_CLASSES).cloned();
    let header: Vec<_> =
        ["node", "degree", "rows"].map(String::from).into_iter().chain(classes).collect();
    let lines = found.node_data.iter().take(LISTED_NODES).map(|node| {
        let cells = [
            node.name.clone(),
            node.degree.to_string(),
            node.rows.map_or("-".into(), |rows| rows.to_string()),
        ];
        cells
            .into_iter()
            .chain(node.class_rows.iter().take(LISTED_CLASSES).map(u64::to_string))
            .collect()
    });
    let lines: Vec<Vec<String>> = [header].into_iter().chain(lines).collect();
    let mut out = io::stdout().lock();
    writeln!(out)?;
    if !found.classes.is_empty() {
        writeln!(
            out,
            "Rows of each class{}:",
            if found.train_rows.is_none() { ", in 1,000 draws" } else { "" }
        )?;
    }
    text::columns(&lines)?;
    match found.graph.nodes.saturating_sub(LISTED_NODES) {
        0 => Ok(()),
        more => writeln!(out, "and {} more nodes", count(more)),
    }
}
