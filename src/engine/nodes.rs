//! What an engine must provide: a home for one shard's nodes, and a way to reach them.

use std::cell::RefCell;
use std::ops::DerefMut;
use std::sync::Arc;

use crossbeam_channel::Sender;
use meshgrad_protocol::NodeId;

use super::Inbox;
use crate::node::{Directory, Effects, Entry, Envelope, Event, Node, Problem};

/// Up to about this many nodes stay in a core's own caches.
const CACHED_NODES: usize = 200;

/// The nodes of one shard, each at the index that the directory gives it.
pub(super) trait Nodes {
    /// Whether time is virtual, and everything must follow from the seed.
    const SIMULATED: bool = false;
    /// Whether nodes handle what they are given later, and not within the call.
    const QUEUED: bool = false;

    fn insert(&mut self, index: usize, node: Node);
    fn remove(&mut self, index: usize);
    fn wake(&mut self, index: usize);
    /// The envelopes that are being delivered. Nodes read them here, as moving one costs more.
    fn arriving(&mut self) -> impl DerefMut<Target = Vec<Envelope>>;
    /// Gives a node the envelope that is `at` this place among those arriving.
    fn deliver(&mut self, index: usize, at: usize);
    fn tell(&mut self, index: usize, event: Event);
    /// Starts fetching a node into the cache.
    fn prefetch(&self, _index: usize) {}
    /// The same for what it points to, once it has had time to arrive.
    fn prefetch_contents(&mut self, _index: usize) {}

    /// Whether nothing is queued for any node.
    fn is_idle(&self) -> bool {
        true
    }

    /// Lets the nodes run until nothing is queued.
    async fn until_idle(&self, _: &Inbox) {}
}

/// Puts `value` at a vacant index, which may lie beyond the end.
pub(super) fn insert_at<T>(values: &mut Vec<Option<T>>, index: usize, value: T) {
    values.resize_with(values.len().max(index + 1), || None);
    assert!(values[index].replace(value).is_none(), "two nodes have index {index}");
}

/// What the nodes of one shard have in common.
pub(super) struct Environment {
    pub problem: Arc<Problem>,
    pub effects: RefCell<Effects>,
    pub journal: Option<Sender<Entry>>,
}

impl Environment {
    #[inline(always)]
    pub fn wake(&self, node: &mut Node) {
        node.wake(&self.problem, &mut self.effects.borrow_mut());
    }

    #[inline(always)]
    pub fn receive(&self, node: &mut Node, envelope: &mut Envelope) {
        node.receive(envelope, &self.problem, &mut self.effects.borrow_mut());
    }

    pub fn handle(&self, node: &mut Node, event: Event) {
        node.handle(event, &self.problem, &mut self.effects.borrow_mut());
    }

    /// Sets the time from which lock waits are measured to the wall clock's.
    #[inline]
    pub fn stamp_real_time(&self) {
        self.effects.borrow_mut().time.nanos = None;
    }

    /// Sends the recorded updates on, if there are `at_least` so many.
    #[inline]
    pub fn flush_journal(&self, at_least: usize) {
        if let Some(sink) = &self.journal
            && let Some(journal) = &mut self.effects.borrow_mut().journal
            && journal.len() >= at_least
        {
            // A recorder that has given up reports why when the run ends.
            let _ = sink.send(Entry::Updates(std::mem::take(journal)));
        }
    }
}

/// A shard's nodes by their ids. What is meant for a node that is not here (any more) is dropped.
pub(super) struct LocalNodes<N> {
    pub shard: usize,
    pub directory: Directory,
    pub by_index: N,
}

impl<N: Nodes> LocalNodes<N> {
    #[inline(always)]
    pub fn index(&self, node: NodeId) -> Option<usize> {
        let place = self.directory[node as usize];
        (place.shard as usize == self.shard).then_some(place.index as usize)
    }

    #[inline]
    pub fn tell(&mut self, node: NodeId, event: Event) {
        if let Some(index) = self.index(node) {
            self.by_index.tell(index, event);
        }
    }

    pub fn tell_all(&mut self, event: impl Fn() -> Event) {
        (0..self.directory.len() as NodeId).for_each(|node| self.tell(node, event()));
    }

    /// Fetches nodes that are about to be visited, all at once rather than each in its turn.
    #[inline(always)]
    pub fn prefetch(&mut self, nodes: impl Iterator<Item = NodeId> + Clone) {
        if self.directory.len() > CACHED_NODES {
            let indices = nodes.clone().filter_map(|node| self.index(node));
            indices.for_each(|at| self.by_index.prefetch(at));
            for node in nodes {
                self.index(node).into_iter().for_each(|at| self.by_index.prefetch_contents(at));
            }
        }
    }
}
