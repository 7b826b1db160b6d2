//! GML graphs.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meshgrad_fuzz::graph(bytes, &["format = 'gml'"]));
