//! NumPy and IDX arrays, and the archives and compression around any data.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meshgrad_fuzz::data(bytes, &[""]));
