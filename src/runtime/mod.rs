//! A running network: node actors on their threads, the supervisor over them, and the handle to it.

mod actor;
mod board;
mod builder;
mod checkpoint;
mod crew;
mod handle;
mod launch;
mod mesh;
mod outcome;
mod peers;
mod pending;
mod recorder;
mod restore;
mod supervisor;
mod threads;

pub use board::Incident;
pub use builder::{Builder, Topology};
pub(crate) use checkpoint::FILE_NAME as CHECKPOINT_FILE;
pub use handle::Network;
pub use outcome::Outcome;
pub(crate) use peers::{Entrance, News, Peers, Premises, Seat};
pub use pending::Pending;
