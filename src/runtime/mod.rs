//! A running network: node actors on their threads, the supervisor over them, and the handle to it.

mod board;
pub(crate) mod checkpoint;
mod crew;
mod handle;
pub(crate) mod launch;
mod mesh;
pub(crate) mod metrics;
mod outcome;
mod peers;
mod pending;
mod recorder;
mod restore;
pub(crate) mod scenario;
mod supervisor;
mod threads;

pub use board::Incident;
pub(crate) use checkpoint::FILE_NAME as CHECKPOINT_FILE;
pub use handle::Network;
pub use outcome::Outcome;
pub(crate) use peers::{Entrance, News, Peers, Premises, Seat};
pub use pending::Pending;
