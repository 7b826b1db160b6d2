//! A running network: node actors on their threads, the supervisor over them, and the handle to it.

pub(crate) mod auto;
pub(crate) mod checkpoint;
mod checks;
mod classes;
mod combinations;
mod custom;
mod defense;
mod handle;
mod inference;
pub(crate) mod launch;
mod membership;
mod memory;
mod method;
pub(crate) mod metrics;
mod outcome;
mod pending;
mod pool;
mod privacy;
mod publisher;
mod recorder;
mod restore;
mod run_id;
pub(crate) mod scenario;
pub(crate) mod start;
mod supervisor;
mod threads;
mod transport;
pub(crate) mod verdict;

pub(crate) use checkpoint::FILE_NAME as CHECKPOINT_FILE;
pub use defense::Resilience;
pub use handle::Network;
pub use inference::{Coefficient, Inference, SiteRows};
pub use outcome::Outcome;
pub use pending::Pending;
pub use publisher::Incident;
pub(crate) use run_id::RunId;
pub(crate) use transport::{
    LinkSpeed, LocalShards, Placement, Rank, SitePlace, Transport, TransportEvent,
};
