//! Train one model across a network of nodes, with no central server and no rounds.
#![allow(dead_code)]

mod config;
mod data;
mod error;
mod model;
mod random;
mod topology;

pub use config::ModelKind;
pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use model::workload;
pub use model::{Compression, Loss, Predictions, TrainedModel, kernel_name};
pub use ndarray;
pub use topology::GraphFigures;
