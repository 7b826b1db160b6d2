//! Graphs: the `[topology]` table, generators, figures, and the placement of nodes on threads.
//!
//! This crate is internal. Depend on `meshgrad`.

mod build;
pub mod components;
mod connectivity;
pub mod draft;
mod figures;
pub mod geometric;
mod graph;
mod layout;
mod place;
mod random;
mod settings;
mod shapes;
mod spectrum;
mod swaps;
#[cfg(test)]
mod tests;

pub use build::{Built, build};
pub use figures::{GraphFigures, figures};
pub use graph::Graph;
pub use layout::layout;
use meshgrad_base::{Error, Result};
pub use place::place;
pub use settings::{Edge, GraphFormat, NodeName, TopologyConfig, TopologyKind};
pub use spectrum::mixing_rate;
pub use swaps::rewire;
