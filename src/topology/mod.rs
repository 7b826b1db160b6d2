//! Graphs: generators, readers, figures and placement.
