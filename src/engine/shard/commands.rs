//! Carries out the commands in a shard's inbox.

use std::sync::atomic::Ordering;

use super::{Nodes, Shard};
use crate::engine::{Command, MembershipChange, SavedShard};
use crate::node::Event;

impl<N: Nodes> Shard<N> {
    // A reply is lost only when the supervisor has stopped waiting for it.
    pub(super) async fn execute(&mut self, command: Command) {
        match command {
            Command::Envelopes(mut sent) => self.effects().outbox.envelopes.append(&mut sent),
            Command::Tell(node, event) => self.nodes.tell(node, event),
            Command::Input(input) => self.nodes.tell_all(|| Event::Input(input.clone())),
            Command::Open => self.open().await,
            Command::Report(only, reply) => drop(reply.send(self.report(only).await)),
            Command::Save(reply) => self.drain.save = Some(reply),
            Command::ChangeMembership(change, reply) => {
                self.change_membership(*change).await;
                let _ = reply.send(());
            }
            Command::Poll | Command::Exit => return,
        }
        self.settle();
        self.await_nodes().await;
    }

    async fn open(&mut self) {
        self.drain.reopen();
        self.clock.resume_from(self.timeline.slot);
        self.read_wall_clock();
        self.effects().budget.set_active(true);
        if self.schedule_snapshot() {
            self.send_snapshot().await;
        }
        self.stamp_time();
        for node in std::mem::take(&mut self.timeline.parked) {
            self.nodes.tell(node, Event::Resume);
        }
    }

    pub(super) async fn save(&mut self) -> SavedShard {
        self.nodes.tell_all(|| Event::Save);
        self.await_nodes().await;
        let missed =
            self.coordinator.remote.as_ref().map(|remote| remote.missed.load(Ordering::Relaxed));
        let mut effects = self.effects();
        SavedShard {
            nodes: std::mem::take(&mut effects.outbox.saved),
            timeline: meshgrad_base::stored::encode(
                &self.timeline.save(&self.environment.problem.codec),
            ),
            at_rest: self.drain.is_at_rest(),
            slot: self.timeline.slot + missed.unwrap_or(0),
            completed: effects.totals.completed,
            leading: effects.totals.leading.into(),
            waits: effects.totals.waits.clone(),
        }
    }

    async fn change_membership(&mut self, change: MembershipChange) {
        assert!(self.drain.is_at_rest(), "an average under way could lose a member");
        let MembershipChange { directory, joining, leaving } = change;
        leaving.iter().for_each(|&node| self.nodes.tell(node, Event::Retire));
        self.await_nodes().await;
        for &node in &leaving {
            self.nodes.index(node).into_iter().for_each(|index| self.nodes.by_index.remove(index));
        }
        self.effects().routes.directory = directory.clone();
        self.nodes.directory = directory;
        joining.into_iter().for_each(|node| self.add(node, Some(Event::Start)));
        leaving.into_iter().for_each(|node| self.nodes.tell_all(|| Event::Departed(node)));
        self.settle();
        self.await_nodes().await;
        self.post_standing();
        self.environment.flush_journal(1);
    }
}
