//! Graphs: generators, readers, figures and placement.

mod build;
mod components;
mod draft;
mod geometric;
mod graph;
mod place;
mod random;
mod read;
mod shapes;
mod swaps;

pub(crate) use build::{Built, build};
pub(crate) use components::Components;
pub(crate) use graph::Graph;
pub(crate) use place::place;
pub(crate) use swaps::rewire;

/// A count with its noun, for notes and errors.
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
