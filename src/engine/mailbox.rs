//! `runtime.delivery = "mailbox"`: each node is an ordinary actix actor, and every wake, lock, grant
//! and commit is a message to its address.
//!
//! Each thread is an arbiter. It runs its share of the actors, and one more task, the shard, which
//! keeps their time. Actors write to each other on any thread without the shard's help. Only what
//! may be lost takes a detour through it, to meet the `[faults]` or to leave for another worker.

use std::cell::Cell;
use std::ops::DerefMut;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use actix::{Actor, Addr, Context, Handler, Message};
use meshgrad_protocol::NodeId;
use tokio::sync::Notify;

use super::nodes::{Environment, Nodes, insert_at};
use super::{Inbox, Shard, ShardSetup};
use crate::node::{Effects, Envelope, Event, Node};

/// Runs a shard on the current arbiter. Its actors end when that does.
pub(super) async fn run(setup: ShardSetup, addresses: Arc<AddressBook>) {
    let backlog = Arc::new(Backlog { messages: 0.into(), emptied: setup.inbox.notify.clone() });
    let actors = |environment| {
        let shared = Shared { environment, addresses, panicked: false.into() };
        Actors { shared: Rc::new(shared), backlog, local: Vec::new(), arriving: Vec::new() }
    };
    Shard::run(setup, actors).await;
}

struct NodeActor {
    node: Node,
    shared: Rc<Shared>,
}

/// What a thread's actors share with their shard.
struct Shared {
    environment: Rc<Environment>,
    addresses: Arc<AddressBook>,
    panicked: Cell<bool>,
}

enum Input {
    /// The node's countdown has run out.
    Wake,
    /// A lock, grant, commit or other message from a neighbor.
    Envelope(Envelope),
    Event(Event),
}

impl Actor for NodeActor {
    type Context = Context<Self>;
}

impl Handler<Counted> for NodeActor {
    type Result = ();

    fn handle(&mut self, Counted(input, _counted): Counted, _: &mut Context<Self>) {
        let environment = &self.shared.environment;
        environment.stamp_real_time();
        match input {
            Input::Wake => environment.wake(&mut self.node),
            Input::Envelope(mut envelope) => environment.receive(&mut self.node, &mut envelope),
            Input::Event(event) => environment.handle(&mut self.node, event),
        }
        self.send_envelopes();
    }
}

impl NodeActor {
    /// Sends what the node has just put in the outbox.
    fn send_envelopes(&self) {
        let Shared { environment, addresses, .. } = &*self.shared;
        let leaves_thread = |Effects { outbox, routes, .. }: &Effects| {
            outbox.envelopes.iter().any(|sent| routes.is_far(sent.to) && !routes.is_lossy(sent.to))
        };
        // The receiver's updates may depend on this thread's, so those must be recorded first.
        if environment.journal.is_some() && leaves_thread(&environment.effects.borrow()) {
            environment.flush_journal(1);
        }
        let Effects { outbox, routes, .. } = &mut *environment.effects.borrow_mut();
        for envelope in outbox.envelopes.extract_if(.., |sent| !routes.is_lossy(sent.to)) {
            addresses.send(envelope);
        }
    }
}

/// An arbiter outlives an actor's panic, and the node's neighbors would wait for it for ever.
impl Drop for NodeActor {
    fn drop(&mut self) {
        self.shared.panicked.set(self.shared.panicked.get() || std::thread::panicking());
    }
}

/// The messages that one shard's actors have been sent and have not handled. With none, a slot can
/// end, and once no shard leads an average, no commit is on its way to this one.
struct Backlog {
    messages: AtomicUsize,
    emptied: Arc<Notify>,
}

/// A message, which is part of a backlog from before it is sent until it is handled or dropped.
struct Counted(Input, BacklogGuard);

struct BacklogGuard(Arc<Backlog>);

impl Message for Counted {
    type Result = ();
}

impl Drop for BacklogGuard {
    fn drop(&mut self) {
        if self.0.messages.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.emptied.notify_one();
        }
    }
}

#[derive(Clone)]
struct Address {
    actor: Addr<NodeActor>,
    backlog: Arc<Backlog>,
}

impl Address {
    /// `do_send` ignores a mailbox's capacity. The protocol bounds it: one claim a neighbor.
    fn send(&self, input: Input) {
        self.backlog.messages.fetch_add(1, Ordering::AcqRel);
        self.actor.do_send(Counted(input, BacklogGuard(self.backlog.clone())));
    }
}

/// The addresses of a process's nodes, by id. Nodes come and go only while all are at rest.
#[derive(Default)]
pub(crate) struct AddressBook(RwLock<Vec<Option<Address>>>);

impl AddressBook {
    fn send(&self, envelope: Envelope) {
        let addresses = self.0.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(Some(address)) = addresses.get(envelope.to as usize) {
            address.send(Input::Envelope(envelope));
        }
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Option<Address>>)) {
        change(&mut self.0.write().unwrap_or_else(PoisonError::into_inner));
    }
}

/// The shard's side of its actors.
struct Actors {
    shared: Rc<Shared>,
    backlog: Arc<Backlog>,
    local: Vec<Option<(NodeId, Address)>>,
    arriving: Vec<Envelope>,
}

impl Actors {
    fn send(&self, index: usize, input: Input) {
        if let Some((_, address)) = &self.local[index] {
            address.send(input);
        }
    }
}

impl Nodes for Actors {
    const QUEUED: bool = true;

    fn insert(&mut self, index: usize, node: Node) {
        let id = node.id();
        let actor = NodeActor { node, shared: self.shared.clone() }.start();
        let address = Address { actor, backlog: self.backlog.clone() };
        self.shared.addresses.change(|all| insert_at(all, id as usize, address.clone()));
        insert_at(&mut self.local, index, (id, address));
    }

    /// An actor stops when its last address is dropped.
    fn remove(&mut self, index: usize) {
        if let Some((id, _)) = self.local[index].take() {
            self.shared.addresses.change(|all| all[id as usize] = None);
        }
    }

    fn wake(&mut self, index: usize) {
        self.send(index, Input::Wake);
    }

    fn arriving(&mut self) -> impl DerefMut<Target = Vec<Envelope>> {
        &mut self.arriving
    }

    fn deliver(&mut self, index: usize, at: usize) {
        let envelope = self.arriving[at].take();
        self.send(index, Input::Envelope(envelope));
    }

    fn tell(&mut self, index: usize, event: Event) {
        self.send(index, Input::Event(event));
    }

    fn is_idle(&self) -> bool {
        assert!(!self.shared.panicked.get(), "a node's actor panicked");
        self.backlog.messages.load(Ordering::Acquire) == 0
    }

    async fn until_idle(&self, inbox: &Inbox) {
        while !self.is_idle() {
            inbox.notify.notified().await;
        }
    }
}
