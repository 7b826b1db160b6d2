//! Nodes as actix actors, and the run queue that schedules those of one thread.
//!
//! Each node has its own actix context, address and mailbox. The contexts are polled from a plain
//! queue instead of as tokio tasks: that is cheaper, and it tells the shard when all its actors
//! are idle, which is when a slot ends.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{self, Waker};

use actix::dev::ContextFut;
use actix::{Actor, Addr, Context, Handler, Message};

use crate::driver::{Cells, Habitat};
use crate::node::{Event, Node};

struct NodeActor {
    node: Node,
    habitat: Rc<Habitat>,
    /// Events sent to this thread's actors and not handled yet.
    unhandled: Rc<Cell<usize>>,
}

impl Actor for NodeActor {
    type Context = Context<Self>;
}

impl Message for Event {
    type Result = ();
}

impl Handler<Event> for NodeActor {
    type Result = ();

    #[inline]
    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        self.unhandled.set(self.unhandled.get() - 1);
        self.node.handle(event, &self.habitat.rules, &mut self.habitat.effects.borrow_mut());
    }
}

struct Resident {
    queued: bool,
    address: Addr<NodeActor>,
    context: Box<ContextFut<NodeActor, Context<NodeActor>>>,
}

pub(super) struct NodeActors {
    habitat: Rc<Habitat>,
    residents: Vec<Option<Resident>>,
    /// Cells whose actors have mail.
    queue: Vec<u32>,
    unhandled: Rc<Cell<usize>>,
}

impl Cells for NodeActors {
    const SIMULATED: bool = false;

    fn new(habitat: Rc<Habitat>) -> Self {
        Self { habitat, residents: Vec::new(), queue: Vec::new(), unhandled: Rc::default() }
    }

    fn insert(&mut self, cell: u32, node: Node) {
        let actor =
            NodeActor { node, habitat: self.habitat.clone(), unhandled: self.unhandled.clone() };
        let context = Box::new(Context::new().into_future(actor));
        self.residents.resize_with(self.residents.len().max(cell as usize + 1), || None);
        self.residents[cell as usize] =
            Some(Resident { queued: false, address: context.address(), context });
    }

    fn remove(&mut self, cell: u32) {
        self.residents[cell as usize] = None;
    }

    #[inline]
    fn post(&mut self, cell: u32, event: Event) {
        if let Some(resident) = &mut self.residents[cell as usize] {
            resident.address.do_send(event);
            self.unhandled.set(self.unhandled.get() + 1);
            if !std::mem::replace(&mut resident.queued, true) {
                self.queue.push(cell);
            }
        }
    }

    #[inline]
    fn run(&mut self) {
        let task = &mut task::Context::from_waker(Waker::noop());
        // actix hands over a limited number of messages a poll, so a hub may need several.
        while self.unhandled.get() > 0 {
            for &cell in &self.queue {
                if let Some(resident) = &mut self.residents[cell as usize] {
                    resident.queued = false;
                    let _ = Pin::new(&mut *resident.context).poll(task);
                }
            }
        }
        self.queue.clear();
    }
}
