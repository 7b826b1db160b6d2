//! The threads that host the shards. Dropping the pool ends them.

use std::sync::Arc;
use std::thread::JoinHandle;

use crate::Result;
use crate::engine::{
    Command, Coordinator, Engine, NodeActors, Shard, ShardEvent, ShardSetup, SimulatedNodes,
};

pub(super) struct ThreadPool {
    pub coordinator: Arc<Coordinator>,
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
        Self { coordinator, threads: Vec::new() }
    }

    pub fn spawn(
        &mut self,
        setup: ShardSetup,
        on_end: Box<dyn Fn(ShardEvent) + Send>,
    ) -> Result<()> {
        let thread = crate::thread::spawn(&setup.index.to_string(), move || {
            let _guard = EndGuard(on_end);
            match setup.settings.runtime.engine {
                Engine::Actors => Shard::<NodeActors>::run(setup),
                Engine::Simulator => Shard::<SimulatedNodes>::run(setup),
            }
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
