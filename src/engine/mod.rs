//! What the two engines share: a shard, which keeps time and carries envelopes for a set of nodes.
//!
//! The actor engine runs one shard a thread, whose nodes are actix actors. The simulator runs a
//! single shard that calls its nodes directly.

mod agenda;
mod clock;
mod command;
mod coordinator;
mod direct;
mod faults;
mod injector;
mod remote;
mod settings;
mod shard;
mod simulator;
pub(crate) mod stored;
mod wheel;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::node::{Effects, Envelope, Event, Node, Problem};
pub(crate) use clock::WINDOW_WAKES_PER_NODE;
pub(crate) use command::{Command, MembershipChange, SavedShard, ShardEvent, ShardReport};
pub(crate) use coordinator::Coordinator;
pub(crate) use direct::NodeActors;
pub(crate) use faults::FaultsConfig;
pub(crate) use remote::{Export, Remote};
pub use settings::Engine;
pub(crate) use settings::{RuntimeConfig, Settings};
pub(crate) use shard::{InitialNodes, Shard, ShardSetup, SnapshotSchedule, Timeline};
pub(crate) use simulator::SimulatedNodes;

/// What the nodes of one shard have in common.
pub(crate) struct Environment {
    pub problem: Arc<Problem>,
    pub effects: RefCell<Effects>,
}

/// The nodes of one shard, each in a numbered cell.
pub(crate) trait Nodes {
    /// Whether time is virtual, and everything must follow from the seed.
    const SIMULATED: bool;

    fn new(environment: Rc<Environment>) -> Self;
    fn insert(&mut self, cell: u32, node: Node);
    /// Ends the node in `cell`.
    fn remove(&mut self, cell: u32);
    /// Starts fetching the node in `cell` into the cache.
    fn warm(&self, cell: u32);
    /// These three return once the node has dealt with it.
    fn wake(&mut self, cell: u32);
    fn deliver(&mut self, cell: u32, envelope: &mut Envelope);
    fn post(&mut self, cell: u32, event: Event);
}
