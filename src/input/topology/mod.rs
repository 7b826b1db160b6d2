//! Graphs: generators, readers, figures and placement.

mod build;
mod components;
mod connectivity;
mod draft;
mod figures;
mod geometric;
mod graph;
mod layout;
mod place;
mod random;
mod read;
mod settings;
mod shapes;
mod spectrum;
mod swaps;
#[cfg(test)]
mod tests;

use crate::notation::counted;
pub(crate) use build::{Built, build};
pub use figures::GraphFigures;
pub(crate) use figures::figures;
pub(crate) use graph::Graph;
pub(crate) use layout::layout;
pub(crate) use place::place;
pub(crate) use settings::{Edge, GraphFormat, NodeName, TopologyConfig, TopologyKind};
pub(crate) use spectrum::mixing_rate;
pub(crate) use swaps::rewire;
