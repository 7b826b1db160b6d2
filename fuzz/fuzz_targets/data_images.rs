//! Archives of images.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meshgrad_fuzz::data(bytes, &["format = 'images'"]));
