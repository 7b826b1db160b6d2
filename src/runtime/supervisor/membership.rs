//! Adds and removes nodes and edges while the network is at rest.

use meshgrad_base::random::{Purpose, stream};
use meshgrad_protocol::NodeId;

use super::Supervisor;
use crate::Result;
use crate::engine::{Command, MembershipChange};
use crate::node::{Directory, Entry, Event, Journal, Learner, Node, Op, Place, Report, Sample};
use crate::runtime::Incident;
use crate::runtime::membership::{Change, Membership};

impl Supervisor {
    pub(super) fn make_scheduled_changes(&mut self) -> Result<()> {
        let scenario = self.run.scenario.clone();
        let membership = &scenario.config.membership;
        while let Some(at) = membership
            .next_after(self.run.resumed.scheduled_through)
            .filter(|&at| at <= self.completed())
        {
            self.run.resumed.scheduled_through = at;
            for due in membership.changes.iter().filter(|change| change.at == at).cloned() {
                let change = Change {
                    join: due.join,
                    connect: due.connect,
                    disconnect: due.disconnect,
                    leave: due.leave,
                };
                // The schedule was checked, so only a change made through a handle can get in its way.
                self.change(&change, Vec::new())?.unwrap_or_else(|error| {
                    log::warn!("skipped the change at update {at}: {error}")
                });
            }
            if membership.rewire_every.is_some_and(|every| at.is_multiple_of(every)) {
                let draws = &mut stream(scenario.config.seed, Purpose::Membership, at);
                self.change(
                    &self.run.membership.rewiring(membership.rewire_fraction, draws),
                    Vec::new(),
                )??;
            }
        }
        Ok(())
    }

    /// Makes a change, where a joining node brings `rows`. The inner error refuses the change and
    /// leaves the network as it was; the outer one ends the run.
    pub(super) fn change(&mut self, change: &Change, mut rows: Vec<Sample>) -> Result<Result<()>> {
        debug_assert!(self.phases.is_at_rest(), "no lock may be out while the graph changes");
        if self.run.scenario.hooks.vectors.is_some() && change.join.len() + change.leave.len() > 0 {
            return Ok(Err(crate::Error::config(crate::runtime::custom::FIXED_NODES)));
        }
        let mut membership = match self.run.membership.changed(change) {
            Ok(membership) => membership,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let (before, scenario) = (&self.run.membership, &self.run.scenario);
        let reports = if change.join.is_empty() && change.leave.is_empty() {
            Vec::new()
        } else {
            self.gather(None)?.reports
        };
        let directory = self.relocated(&membership);

        let mut journal = Journal::default();
        let mut joining: Vec<Vec<Node>> =
            (0..self.pool.coordinator.shards()).map(|_| Vec::new()).collect();
        for &node in change.join.iter().filter(|&&node| membership.is_present(node)) {
            let neighbors = membership.neighbors(node);
            // A node whose neighbors all join with it starts from the whole network instead.
            let mut sources: Vec<&Report> = reports
                .iter()
                .filter(|report| neighbors.binary_search(&report.id).is_ok())
                .collect();
            if sources.is_empty() {
                sources.extend(&reports);
            }
            journal.push(Op::Join, node, sources.iter().map(|source| (source.id, source.version)));
            let starts: Vec<_> =
                sources.iter().map(|source| (&source.params, source.age)).collect();
            let learner = Learner::joining(node, &starts, std::mem::take(&mut rows), scenario);
            joining[directory[node as usize].shard as usize]
                .push(Node::new(neighbors, learner, scenario));
        }
        let leaving: Vec<_> =
            reports.iter().filter(|report| !membership.is_present(report.id)).collect();
        for report in &leaving {
            journal.push(Op::Leave, report.id, [(report.id, report.version)]);
            membership.departed.push((report.id, report.counts));
        }
        if let Some(sink) = &self.run.journal {
            let _ = sink.send(Entry::Updates(journal));
        }

        let leaving: Vec<_> = leaving.iter().map(|report| report.id).collect();
        self.pool.coordinator.ask(|shard, reply| {
            let joining = std::mem::take(&mut joining[shard]);
            Command::ChangeMembership(
                Box::new(MembershipChange {
                    directory: directory.clone(),
                    joining,
                    leaving: leaving.clone(),
                }),
                reply,
            )
        })?;
        let moved = |&node: &NodeId| {
            before.is_present(node) && before.neighbors(node) != membership.neighbors(node)
        };
        membership
            .present()
            .filter(moved)
            .for_each(|node| self.tell(node, Event::Neighbors(membership.neighbors(node))));

        let components = membership.components();
        if components > before.components() {
            self.run.publisher.post_incident(Incident::Split { components });
        }
        self.run.publisher.post_directory(directory.clone());
        (self.run.membership, self.run.directory) = (membership, directory);
        self.report_dropped(
            leaving.iter().map(|&node| self.run.scenario.queues.abandon(node)).sum(),
        );
        self.end_idleness();
        if !(change.join.is_empty() && leaving.is_empty()) {
            self.republish()?;
        }
        Ok(Ok(()))
    }

    /// The directory for `membership`: each newcomer gets a new index on the shard with the fewest nodes.
    fn relocated(&self, membership: &Membership) -> Directory {
        let mut places = self.run.directory.to_vec();
        places.resize(membership.ids(), Place::NOWHERE);
        let mut shards = vec![(0, 0); self.pool.coordinator.shards()];
        for (node, place) in (0..).zip(&mut places) {
            if let Some((residents, next_index)) = shards.get_mut(place.shard as usize) {
                (*residents, *next_index) = (*residents + 1, (place.index + 1).max(*next_index));
            }
            if !membership.is_present(node) {
                *place = Place::NOWHERE;
            }
        }
        for node in membership.present().filter(|&node| !self.run.membership.is_present(node)) {
            let shard = (0..shards.len()).min_by_key(|&shard| shards[shard].0).unwrap_or(0);
            places[node as usize] = Place { shard: shard as u32, index: shards[shard].1 };
            shards[shard] = (shards[shard].0 + 1, shards[shard].1 + 1);
        }
        places.into()
    }
}
