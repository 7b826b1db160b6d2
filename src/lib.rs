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
    not(all(feature = "nats", feature = "peers", feature = "report")),
    allow(dead_code, unused_imports, reason = "the core has hooks that only these features use")
)]

mod builder;
#[cfg(feature = "nats")]
mod cluster;
mod config;
mod engine;
mod model;
mod node;
mod results;
mod runtime;
#[cfg(feature = "peers")]
mod site;
#[cfg(any(feature = "nats", feature = "peers"))]
mod wire;

pub use actix;
pub use builder::{Builder, Faults, Topology};
pub use config::{Config, Neighbor};
pub use engine::Engine;
#[doc(hidden)]
pub use meshgrad_base::notation;
pub use meshgrad_base::{Error, ErrorKind, Result};
pub use meshgrad_formats::data::SparseMatrix;
pub use meshgrad_graph::GraphFigures;
pub use meshgrad_learning::custom::{Batch, Model};
pub use meshgrad_learning::rows::Task;
#[doc(hidden)]
pub use meshgrad_learning::workload;
pub use meshgrad_learning::{Compression, Loss, ModelKind, kernel_name};
pub use model::{Predictions, TrainedModel};
pub use ndarray;
pub use node::{Aggregator, Algorithm, Attack, Offer, Sampler, Schedule, Weighting};
#[cfg(feature = "report")]
pub use results::experiment::{Claim, Paper, Sweep, SweepOutcome};
pub use results::folder::ResultFolder;
pub use results::inspect::{Inspection, NodeData};
pub use results::output::spreadsheet_text;
#[cfg(feature = "report")]
pub use results::report::write_report;
pub use results::stress::{Finding, Stress, StressReport};
pub use results::trace::{Guarantee, Replay, Violation, replay};
pub use runtime::metrics::{
    CalibrationBin, ClassMetrics, Metrics, NodeMetrics, NodeState, SampleMetrics, Snapshot,
    StopReason, StreamMetrics, Summary, WorkerSummary,
};
pub use runtime::{
    Coefficient, Incident, Inference, Network, Outcome, Pending, Resilience, SiteRows,
};

#[cfg(all(fuzzing, feature = "peers"))]
#[doc(hidden)]
pub use site::receive_frames;
#[cfg(feature = "peers")]
pub use site::{Outgoing, Site, SiteKey, SiteLink, SiteStatus};

/// The manual's Rust examples, as doctests.
#[cfg(doctest)]
#[cfg_attr(feature = "peers", doc = include_str!("../docs/guides/service.md"))]
#[doc = include_str!("../docs/reference/embedding.md")]
#[doc = include_str!("../docs/reference/models.md")]
#[doc = include_str!("../docs/reference/streaming.md")]
struct Manual;
