//! Train one model across a network of nodes, with no central server and no rounds.
#![allow(dead_code)]

mod config;
mod data;
mod error;
mod model;
mod random;
mod topology;

pub use error::{Error, ErrorKind, Result};
pub use ndarray;
