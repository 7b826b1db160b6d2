//! Tests that start from a `[topology]` table, as users do.

mod figures;
mod generators;
mod layout;
mod placement;

use super::{Built, Graph};
use crate::TopologyConfig;

/// A table written on one line, with `; ` between its keys.
pub(super) fn config(keys: &str) -> TopologyConfig {
    toml::from_str(&keys.replace("; ", "\n")).unwrap()
}

fn build(config: &TopologyConfig, seed: u64) -> crate::Result<Built> {
    crate::build(config, seed, |path| panic!("no test here reads {path:?}"))
}

fn built(keys: &str) -> Built {
    build(&config(keys), 1).unwrap()
}

fn graph(keys: &str) -> Graph {
    built(keys).graph
}

fn degrees(graph: &Graph) -> Vec<usize> {
    (0..graph.nodes() as u32).map(|node| graph.degree(node)).collect()
}
