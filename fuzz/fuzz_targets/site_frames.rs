//! What a site receives from a neighbor.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meshgrad::receive_frames(bytes));
