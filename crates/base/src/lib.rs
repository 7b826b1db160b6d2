//! What all of meshgrad's crates share: the error type, kinds of settings, names and numbers as
//! people read them, random streams, threads, and files that are written whole or not at all.
//!
//! This crate is internal. Depend on `meshgrad`.

mod error;
pub mod files;
pub mod names;
pub mod notation;
pub mod random;
pub mod setting;
pub mod stored;
pub mod thread;

pub use error::{Cause, Error, ErrorKind, Foreign, Result};
