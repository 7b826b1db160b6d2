//! The threads that host the shards. Dropping the pool ends them.

use std::sync::Arc;
use std::thread::JoinHandle;

use crate::Result;
use crate::engine::{self, AddressBook, Command, Coordinator, ShardEvent, ShardSetup};

pub(super) struct ThreadPool {
    pub coordinator: Arc<Coordinator>,
    threads: Vec<JoinHandle<()>>,
}

/// Reports a shard's end however it comes, since actix would drop messages to it silently.
struct EndGuard(Box<dyn Fn(ShardEvent) + Send>);

impl Drop for EndGuard {
    fn drop(&mut self) {
        self.notify(ShardEvent::Ended);
    }
}

impl EndGuard {
    fn watch(setup: ShardSetup) -> ShardSetup {
        let guard = Self(setup.supervisor);
        ShardSetup { supervisor: Box::new(move |event| guard.notify(event)), ..setup }
    }

    fn notify(&self, event: ShardEvent) {
        self.0(event);
    }
}

impl ThreadPool {
    pub fn start(coordinator: Arc<Coordinator>, setups: Vec<ShardSetup>) -> Result<Self> {
        let mut groups = Vec::from_iter((0..setups[0].threads()).map(|_| Vec::new()));
        let (shards, threads) = (setups.len(), groups.len());
        setups.into_iter().for_each(|setup| groups[setup.index * threads / shards].push(setup));
        let mut pool = Self { coordinator, threads: Vec::new() };
        let addresses = Arc::<AddressBook>::default();
        for (index, group) in groups.into_iter().enumerate() {
            let addresses = addresses.clone();
            let run =
                move || engine::run(group.into_iter().map(EndGuard::watch).collect(), &addresses);
            pool.threads.push(meshgrad_base::thread::spawn(&index.to_string(), run)?);
        }
        Ok(pool)
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.coordinator.budget.close();
        self.coordinator.broadcast(|| Command::Exit);
        // A thread that panicked has been reported by its guard.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
