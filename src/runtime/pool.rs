//! The threads that host the shards. Dropping the pool ends them.

use std::sync::Arc;
use std::thread::JoinHandle;

use crate::Result;
use crate::engine::{self, AddressBook, Command, Coordinator, ShardEvent, ShardSetup};

pub(super) struct ThreadPool {
    pub coordinator: Arc<Coordinator>,
    addresses: Arc<AddressBook>,
    threads: Vec<JoinHandle<()>>,
}

/// Reports a thread's end however it comes, since actix would drop messages to it silently.
struct EndGuard(Box<dyn Fn(ShardEvent) + Send>);

impl Drop for EndGuard {
    fn drop(&mut self) {
        self.0(ShardEvent::Ended);
    }
}

impl ThreadPool {
    pub fn new(coordinator: Arc<Coordinator>) -> Self {
        Self { coordinator, addresses: Arc::default(), threads: Vec::new() }
    }

    pub fn spawn(
        &mut self,
        setup: ShardSetup,
        on_end: Box<dyn Fn(ShardEvent) + Send>,
    ) -> Result<()> {
        let addresses = self.addresses.clone();
        let thread = crate::thread::spawn(&setup.index.to_string(), move || {
            let _guard = EndGuard(on_end);
            engine::run(setup, addresses);
        });
        self.threads.push(thread?);
        Ok(())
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
