//! Train one model across a network of nodes, with no central server and no rounds.
//!
//! Every node of a graph owns its data and a copy of the parameters. It wakes on a random
//! countdown, and then takes a gradient step or locks its neighbors and averages with them.
//!
//! ```
//! use meshgrad::{Builder, Config};
//!
//! let config: Config = "topology = { kind = 'ring', nodes = 10 }".parse()?;
//! let outcome = Builder::from_config(config).run()?;
//! assert!(outcome.summary().metrics.test_error.unwrap() < 0.4);
//! # Ok::<(), meshgrad::Error>(())
//! ```
//!
//! [`Builder::start`] gives a [`Network`] instead: a handle with which a service feeds samples,
//! gets predictions and changes the graph while training goes on.

#![cfg_attr(
    not(all(feature = "nats", feature = "report")),
    allow(dead_code, unused_imports, reason = "the core has hooks that only these features use")
)]

mod baseline;
#[cfg(feature = "nats")]
mod cluster;
mod config;
mod data;
mod driver;
mod error;
#[cfg(feature = "report")]
mod experiment;
mod files;
mod inspect;
mod metrics;
mod model;
mod node;
#[doc(hidden)]
pub mod notation;
mod output;
mod protocol;
mod random;
#[cfg(feature = "report")]
mod report;
mod runtime;
mod scenario;
mod simulator;
mod stress;
mod thread;
mod topology;
mod trace;

pub use config::{Algorithm, Config, Engine, ModelKind, Schedule, Weighting};
pub use data::Task;
pub use error::{Error, ErrorKind, Result};
#[cfg(feature = "report")]
pub use experiment::{Claim, Paper, Sweep, SweepOutcome};
pub use inspect::{Inspection, NodeData};
pub use metrics::{Metrics, NodeMetrics, NodeState, Snapshot, StopReason, Summary, WorkerSummary};
#[doc(hidden)]
pub use model::workload;
pub use model::{Compression, Loss, Predictions, TrainedModel, kernel_name};
pub use ndarray;
pub use node::Sampler;
pub use output::{ResultFolder, spreadsheet_text};
#[cfg(feature = "report")]
pub use report::write_report;
pub use runtime::{Builder, Incident, Network, Outcome, Pending, Topology};
pub use stress::{Finding, Stress, StressReport};
pub use topology::GraphFigures;
pub use trace::{Guarantee, Replay, Violation, replay};

/// The manual's Rust examples, as doctests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/embedding.md")]
#[doc = include_str!("../docs/models.md")]
struct Manual;
