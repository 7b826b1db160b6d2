//! The simulator: one shard that calls its nodes directly, in an order that follows from the seed.

use std::ops::DerefMut;
use std::rc::Rc;

use super::nodes::{Environment, Nodes, insert_at};
use crate::node::{Envelope, Event, Node};

pub(super) struct Simulated {
    environment: Rc<Environment>,
    nodes: Vec<Option<Node>>,
    arriving: Vec<Envelope>,
}

impl Simulated {
    pub fn new(environment: Rc<Environment>) -> Self {
        Self { environment, nodes: Vec::new(), arriving: Vec::new() }
    }
}

impl Nodes for Simulated {
    const SIMULATED: bool = true;

    fn insert(&mut self, index: usize, node: Node) {
        insert_at(&mut self.nodes, index, node);
    }

    fn remove(&mut self, index: usize) {
        self.nodes[index] = None;
    }

    #[inline(always)]
    fn wake(&mut self, index: usize) {
        if let Some(node) = &mut self.nodes[index] {
            self.environment.wake(node);
        }
    }

    #[inline(always)]
    fn arriving(&mut self) -> impl DerefMut<Target = Vec<Envelope>> {
        &mut self.arriving
    }

    #[inline(always)]
    fn deliver(&mut self, index: usize, at: usize) {
        if let Some(node) = &mut self.nodes[index] {
            self.environment.receive(node, &mut self.arriving[at]);
        }
    }

    fn tell(&mut self, index: usize, event: Event) {
        if let Some(node) = &mut self.nodes[index] {
            self.environment.handle(node, event);
        }
    }

    #[inline(always)]
    fn prefetch(&self, index: usize) {
        meshgrad_learning::warm(&self.nodes[index]);
    }

    #[inline(always)]
    fn prefetch_contents(&mut self, index: usize) {
        self.nodes[index].iter().for_each(Node::prefetch);
    }
}
