//! The engines, which drive nodes. All are built on a shard: one thread's nodes and their clock.
//!
//! They differ in how a wake or an envelope reaches its node. Start with [`mailbox`], where each is
//! an actix message. [`direct`] skips the mailboxes for speed, and [`simulator`] has no actors.

mod clock;
mod command;
mod coordinator;
mod direct;
mod event_queue;
mod faults;
mod injector;
mod lockstep;
mod mailbox;
mod nodes;
mod remote;
mod settings;
mod shard;
mod simulator;
pub(crate) mod stored;
mod timeline;
mod wheel;

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

pub(crate) use clock::WINDOW_WAKES_PER_NODE;
pub(crate) use command::{Command, MembershipChange, SavedShard, ShardEvent, ShardReport};
pub(crate) use coordinator::{Coordinator, Inbox};
pub(crate) use faults::{Crash, FaultsConfig, Partition, Slow};
pub(crate) use mailbox::AddressBook;
pub(crate) use remote::{Export, Remote};
pub use settings::Engine;
pub(crate) use settings::{Delivery, RuntimeConfig, Settings};
use shard::Shard;
pub(crate) use shard::{InitialNodes, ShardSetup, SnapshotSchedule};
pub(crate) use timeline::Timeline;

/// Runs a shard on the calling thread until it is told to exit.
pub(crate) fn run(setup: ShardSetup, addresses: Arc<AddressBook>) {
    match (setup.settings.runtime.engine, setup.settings.runtime.delivery) {
        (Engine::Actors, Delivery::Mailbox) => mailbox::run(setup, addresses),
        (Engine::Actors, Delivery::Direct) => complete(Shard::run(setup, direct::Actors::new)),
        (Engine::Simulator, _) => complete(Shard::run(setup, simulator::Simulated::new)),
    }
}

fn complete(shard: impl Future<Output = ()>) {
    let polled = pin!(shard).poll(&mut Context::from_waker(Waker::noop()));
    assert!(polled.is_ready(), "only a shard whose nodes have queues needs an executor");
}
