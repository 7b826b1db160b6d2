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

/// Runs shards on the calling thread until they are told to exit.
pub(crate) fn run(mut setups: Vec<ShardSetup>, addresses: &Arc<AddressBook>) {
    let shard = |setup: ShardSetup| {
        let (runtime, addresses) = (setup.settings.runtime.clone(), addresses.clone());
        Box::pin(async move {
            match (runtime.engine, runtime.delivery) {
                (Engine::Actors, Delivery::Mailbox) => mailbox::run(setup, addresses).await,
                (Engine::Actors, Delivery::Direct) => Shard::run(setup, direct::Actors::new).await,
                (Engine::Simulator, _) => Shard::run(setup, simulator::Simulated::new).await,
            }
        })
    };
    let first = &setups[0];
    let alone = first.threads() == first.coordinator.shards();
    if alone && first.settings.runtime.delivery == Delivery::Direct {
        let polled = shard(setups.remove(0)).as_mut().poll(&mut Context::from_waker(Waker::noop()));
        return assert!(
            polled.is_ready(),
            "such a shard sleeps as a thread, and needs no executor"
        );
    }
    // The default runtime would also open several files a thread, for I/O that no actor does.
    let timers_only = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
        runtime.expect("only a runtime with I/O can fail to start")
    };
    actix::System::with_tokio_rt(timers_only).block_on(async {
        for task in Vec::from_iter(setups.into_iter().map(shard).map(actix::spawn)) {
            // A shard that panicked has been reported by then.
            let _ = task.await;
        }
    });
}
