//! Nodes as actix actors, and how one thread runs its own.
//!
//! Each node has its own actix context, address and mailbox, and is touched only by its handlers.
//! The shard polls a context when it has something for that actor, instead of spawning each as a
//! tokio task, and so knows when all are idle, which is when a slot ends.
//!
//! A trip through a mailbox costs as much as a small update's arithmetic, and an update takes
//! seven. So wakes and envelopes, which are on the actor's thread by then, are handed over through a
//! [`Listener`] that the actor waits on. Everything else goes through the mailbox.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{self, Poll, Waker};

use actix::dev::ContextFut;
use actix::{Actor, ActorFuture, Addr, AsyncContext, Context, Handler, Message};

use crate::engine::{Environment, Nodes};
use crate::node::{Envelope, Event, Node};

struct NodeActor {
    node: Node,
    desk: Rc<Desk>,
}

/// What a thread's actors share with their shard.
struct Desk {
    environment: Rc<Environment>,
    /// What the actor that is being polled is to do.
    errand: Cell<Errand>,
    envelope: Cell<Option<Envelope>>,
}

#[derive(Clone, Copy)]
enum Errand {
    None,
    Wake,
    Envelope,
    Mailbox,
}

struct Wake;

impl Actor for NodeActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.wait(Listener);
    }
}

impl Message for Wake {
    type Result = ();
}

impl Handler<Wake> for NodeActor {
    type Result = ();

    #[inline(always)]
    fn handle(&mut self, _: Wake, _: &mut Context<Self>) {
        let environment = &self.desk.environment;
        self.node.wake(&environment.problem, &mut environment.effects.borrow_mut());
    }
}

impl Message for Envelope {
    type Result = ();
}

impl Handler<Envelope> for NodeActor {
    type Result = ();

    #[inline(always)]
    fn handle(&mut self, mut envelope: Envelope, _: &mut Context<Self>) {
        let environment = &self.desk.environment;
        self.node.receive(
            &mut envelope,
            &environment.problem,
            &mut environment.effects.borrow_mut(),
        );
    }
}

impl Message for Event {
    type Result = ();
}

impl Handler<Event> for NodeActor {
    type Result = ();

    fn handle(&mut self, event: Event, ctx: &mut Context<Self>) {
        let environment = &self.desk.environment;
        self.node.handle(event, &environment.problem, &mut environment.effects.borrow_mut());
        ctx.wait(Listener);
    }
}

/// Passes wakes and envelopes to an actor's handlers, and ends when the mailbox needs a turn.
struct Listener;

impl ActorFuture<NodeActor> for Listener {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut NodeActor,
        ctx: &mut Context<NodeActor>,
        _: &mut task::Context<'_>,
    ) -> Poll<()> {
        match actor.desk.errand.replace(Errand::None) {
            Errand::Envelope => {
                if let Some(envelope) = actor.desk.envelope.take() {
                    actor.handle(envelope, ctx);
                }
            }
            Errand::Wake => actor.handle(Wake, ctx),
            Errand::Mailbox => return Poll::Ready(()),
            Errand::None => {}
        }
        Poll::Pending
    }
}

struct Resident {
    context: ContextFut<NodeActor, Context<NodeActor>>,
    address: Addr<NodeActor>,
}

pub(crate) struct NodeActors {
    desk: Rc<Desk>,
    residents: Vec<Option<Box<Resident>>>,
}

impl NodeActors {
    #[inline(always)]
    fn poll(&mut self, cell: u32, errand: Errand) {
        if let Some(resident) = &mut self.residents[cell as usize] {
            self.desk.errand.set(errand);
            let _ =
                Pin::new(&mut resident.context).poll(&mut task::Context::from_waker(Waker::noop()));
        }
    }
}

impl Nodes for NodeActors {
    const SIMULATED: bool = false;

    fn new(environment: Rc<Environment>) -> Self {
        let desk = Desk { environment, errand: Errand::None.into(), envelope: None.into() };
        Self { desk: Rc::new(desk), residents: Vec::new() }
    }

    fn insert(&mut self, cell: u32, node: Node) {
        let context = Context::new().into_future(NodeActor { node, desk: self.desk.clone() });
        self.residents.resize_with(self.residents.len().max(cell as usize + 1), || None);
        self.residents[cell as usize] =
            Some(Box::new(Resident { address: context.address(), context }));
    }

    fn remove(&mut self, cell: u32) {
        self.residents[cell as usize] = None;
    }

    #[inline(always)]
    fn warm(&self, cell: u32) {
        self.residents[cell as usize]
            .iter()
            .for_each(|resident| crate::learning::warm(&**resident));
    }

    #[inline(always)]
    fn wake(&mut self, cell: u32) {
        self.poll(cell, Errand::Wake);
    }

    #[inline(always)]
    fn deliver(&mut self, cell: u32, envelope: &mut Envelope) {
        self.desk.envelope.set(Some(envelope.take()));
        self.poll(cell, Errand::Envelope);
    }

    fn post(&mut self, cell: u32, event: Event) {
        if let Some(resident) = &self.residents[cell as usize] {
            resident.address.do_send(event);
            self.poll(cell, Errand::Mailbox);
        }
    }
}
