//! The simulator: one shard that calls its nodes directly, in an order that follows from the seed.

use std::rc::Rc;

use crate::engine::{Cells, Habitat};
use crate::node::{Event, Letter, Node};

pub(crate) struct SimulatedNodes {
    habitat: Rc<Habitat>,
    nodes: Vec<Option<Node>>,
}

impl Cells for SimulatedNodes {
    const SIMULATED: bool = true;

    fn new(habitat: Rc<Habitat>) -> Self {
        Self { habitat, nodes: Vec::new() }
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
            node.wake(&self.habitat.rules, &mut self.habitat.effects.borrow_mut());
        }
    }

    #[inline(always)]
    fn deliver(&mut self, cell: u32, letter: &mut Letter) {
        if let Some(node) = &mut self.nodes[cell as usize] {
            node.receive(letter, &self.habitat.rules, &mut self.habitat.effects.borrow_mut());
        }
    }

    fn post(&mut self, cell: u32, event: Event) {
        if let Some(node) = &mut self.nodes[cell as usize] {
            node.handle(event, &self.habitat.rules, &mut self.habitat.effects.borrow_mut());
        }
    }
}
