//! The simulator: one shard that calls its nodes directly, in an order that follows from the seed.

use std::rc::Rc;

use crate::engine::{Environment, Nodes};
use crate::node::{Envelope, Event, Node};

pub(crate) struct SimulatedNodes {
    environment: Rc<Environment>,
    nodes: Vec<Option<Node>>,
}

impl Nodes for SimulatedNodes {
    const SIMULATED: bool = true;

    fn new(environment: Rc<Environment>) -> Self {
        Self { environment, nodes: Vec::new() }
    }

    fn insert(&mut self, cell: u32, node: Node) {
        self.nodes.resize_with(self.nodes.len().max(cell as usize + 1), || None);
        self.nodes[cell as usize] = Some(node);
    }

    fn remove(&mut self, cell: u32) {
        self.nodes[cell as usize] = None;
    }

    #[inline(always)]
    fn warm(&self, cell: u32) {
        crate::learning::warm(&self.nodes[cell as usize]);
    }

    #[inline(always)]
    fn wake(&mut self, cell: u32) {
        if let Some(node) = &mut self.nodes[cell as usize] {
            node.wake(&self.environment.problem, &mut self.environment.effects.borrow_mut());
        }
    }

    #[inline(always)]
    fn deliver(&mut self, cell: u32, envelope: &mut Envelope) {
        if let Some(node) = &mut self.nodes[cell as usize] {
            node.receive(
                envelope,
                &self.environment.problem,
                &mut self.environment.effects.borrow_mut(),
            );
        }
    }

    fn post(&mut self, cell: u32, event: Event) {
        if let Some(node) = &mut self.nodes[cell as usize] {
            node.handle(
                event,
                &self.environment.problem,
                &mut self.environment.effects.borrow_mut(),
            );
        }
    }
}
