//! The threads that host the shards. Dropping the crew ends them.

use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;

use super::actor::NodeActors;
use crate::config::Engine;
use crate::driver::{Gate, Mail, Posting, Shard, Tiding};
use crate::simulator::SimulatedNodes;
use crate::{Error, Result};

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

    /// Asks every shard, and waits. Shards answer between two groups of updates, so not for long.
    pub fn ask<T>(&self, mut question: impl FnMut(usize, Sender<T>) -> Mail) -> Result<Vec<T>> {
        let answers: Vec<_> = (0..self.gate.shards())
            .map(|shard| {
                let (reply, answer) = crossbeam_channel::bounded(1);
                self.gate.send(shard, question(shard, reply));
                answer
            })
            .collect();
        answers.iter().map(|answer| answer.recv().map_err(|_| thread_lost())).collect()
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

pub(super) fn thread_lost() -> Error {
    Error::failed("a thread of the network ended unexpectedly; this is a bug in meshgrad")
}
