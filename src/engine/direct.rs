//! `runtime.delivery = "direct"`: nodes as actix actors whose frequent messages skip the mailbox.
//!
//! Each node has its own actix context, address and mailbox, and is touched only within that
//! context. The shard polls a context when it has something for that actor, instead of spawning
//! each as a tokio task. That rests on actix's internals, so `Cargo.toml` pins its version.
//!
//! A trip through a mailbox costs as much as a small update's arithmetic, and an update takes
//! seven. So wakes and envelopes, which are on the actor's thread by then, are handed over through a
//! [`Listener`] that the actor waits on. Everything else goes through the mailbox.

use std::cell::{Cell, RefCell};
use std::ops::DerefMut;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{self, Poll, Waker};

use actix::dev::ContextFut;
use actix::{Actor, ActorFuture, Addr, AsyncContext, Context, Handler, Message};

use super::nodes::{Environment, Nodes, insert_at};
use crate::node::{Envelope, Event, Node};

struct NodeActor {
    node: Node,
    shared: Rc<Shared>,
}

/// What a thread's actors share with their shard.
struct Shared {
    environment: Rc<Environment>,
    /// What is waiting for the actor that is being polled.
    input: Cell<Input>,
    arriving: RefCell<Vec<Envelope>>,
}

#[derive(Clone, Copy)]
enum Input {
    None,
    Wake,
    /// The one at this place among those that are arriving.
    Envelope(u32),
    Prefetch,
    Mailbox,
}

impl Actor for NodeActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.wait(Listener);
    }
}

impl Message for Event {
    type Result = ();
}

impl Handler<Event> for NodeActor {
    type Result = ();

    fn handle(&mut self, event: Event, ctx: &mut Context<Self>) {
        self.shared.environment.handle(&mut self.node, event);
        ctx.wait(Listener);
    }
}

/// Passes wakes and envelopes to an actor's node, and ends when the mailbox needs a turn.
struct Listener;

impl ActorFuture<NodeActor> for Listener {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        NodeActor { node, shared }: &mut NodeActor,
        _: &mut Context<NodeActor>,
        _: &mut task::Context<'_>,
    ) -> Poll<()> {
        match shared.input.replace(Input::None) {
            Input::Envelope(at) => {
                shared.environment.receive(node, &mut shared.arriving.borrow_mut()[at as usize])
            }
            Input::Wake => shared.environment.wake(node),
            Input::Prefetch => node.prefetch(),
            Input::Mailbox => return Poll::Ready(()),
            Input::None => {}
        }
        Poll::Pending
    }
}

struct PolledActor {
    context: ContextFut<NodeActor, Context<NodeActor>>,
    address: Addr<NodeActor>,
}

pub(super) struct Actors {
    shared: Rc<Shared>,
    actors: Vec<Option<Box<PolledActor>>>,
}

impl Actors {
    pub fn new(environment: Rc<Environment>) -> Self {
        let shared =
            Shared { environment, input: Input::None.into(), arriving: RefCell::default() };
        Self { shared: Rc::new(shared), actors: Vec::new() }
    }

    #[inline(always)]
    fn poll(&mut self, index: usize, input: Input) {
        if let Some(actor) = &mut self.actors[index] {
            self.shared.input.set(input);
            let _ =
                Pin::new(&mut actor.context).poll(&mut task::Context::from_waker(Waker::noop()));
        }
    }
}

impl Nodes for Actors {
    fn insert(&mut self, index: usize, node: Node) {
        let context = Context::new().into_future(NodeActor { node, shared: self.shared.clone() });
        let actor = PolledActor { address: context.address(), context };
        insert_at(&mut self.actors, index, Box::new(actor));
    }

    fn remove(&mut self, index: usize) {
        self.actors[index] = None;
    }

    #[inline(always)]
    fn wake(&mut self, index: usize) {
        self.poll(index, Input::Wake);
    }

    #[inline(always)]
    fn arriving(&mut self) -> impl DerefMut<Target = Vec<Envelope>> {
        self.shared.arriving.borrow_mut()
    }

    #[inline(always)]
    fn deliver(&mut self, index: usize, at: usize) {
        self.poll(index, Input::Envelope(at as u32));
    }

    fn tell(&mut self, index: usize, event: Event) {
        if let Some(actor) = &self.actors[index] {
            actor.address.do_send(event);
            self.poll(index, Input::Mailbox);
        }
    }

    #[inline(always)]
    fn prefetch(&self, index: usize) {
        self.actors[index].iter().for_each(|actor| meshgrad_learning::warm(&**actor));
    }

    #[inline(always)]
    fn prefetch_contents(&mut self, index: usize) {
        self.poll(index, Input::Prefetch);
    }
}
