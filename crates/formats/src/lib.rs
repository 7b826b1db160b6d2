//! Every reader of data and graph files: bytes go in, and prepared rows or a graph come out.
//!
//! This crate is internal. Depend on `meshgrad`.

mod array;
mod blocks;
pub mod bytes;
pub mod data;
mod decoder;
mod encoding;
pub mod source;
pub mod topology;

use meshgrad_base::{Error, Result};
