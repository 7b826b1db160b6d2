//! The threads that host the shards. Dropping the crew ends them.

use std::sync::Arc;
use std::thread::JoinHandle;

use crate::Result;
use crate::config::Engine;
use crate::engine::NodeActors;
use crate::engine::{Gate, Mail, Posting, Shard, SimulatedNodes, Tiding};

pub(super) struct Crew {
    pub gate: Arc<Gate>,
    threads: Vec<JoinHandle<()>>,
}

/// Reports a thread's end however it comes, since actix would drop messages to it silently.
struct Farewell(Box<dyn Fn(Tiding) + Send>);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0(Tiding::Ended);
    }
}

impl Crew {
    pub fn new(gate: Arc<Gate>) -> Self {
        Self { gate, threads: Vec::new() }
    }

    pub fn spawn(&mut self, posting: Posting, on_end: Box<dyn Fn(Tiding) + Send>) -> Result<()> {
        let thread = crate::thread::spawn(&posting.index.to_string(), move || {
            let _farewell = Farewell(on_end);
            match posting.rules.config.runtime.engine {
                Engine::Actors => Shard::<NodeActors>::run(posting),
                Engine::Simulator => Shard::<SimulatedNodes>::run(posting),
            }
        });
        self.threads.push(thread?);
        Ok(())
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.gate.tickets.close();
        self.gate.broadcast(|| Mail::Exit);
        // A thread that panicked has been reported by its farewell.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
