//! Edge lists, adjacency lists, matrices, edge indexes and positions, and the detection of them all.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meshgrad_fuzz::graph(bytes, &["", "radius = 1.5"]));
