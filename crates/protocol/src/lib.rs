//! Locks and waves as pure state machines: no clock, no I/O and no floats.
//!
//! Two layers make it up. `Lock` settles conflicts and assumes that messages arrive once and in
//! order. `Link` provides that over a lossy network, and is skipped for peers whose messages
//! cannot be lost. [`Waves`] sum over the network on the same links. [`Protocol`] joins them; both
//! engines and the model checker drive it as is.

mod link;
mod lock;
mod message;
pub mod stored;
#[cfg(test)]
mod tests;
mod wave;

use std::sync::Arc;

use link::Link;
use lock::{Lock, Post};
pub use lock::{Member, Store};
pub use message::{Frame, Message, NodeId};
use wave::Mail;
pub use wave::{Body, Members, Next, Participant, WaveId, WaveMessage, Waves};

/// How messages leave a node, and what the node hears about its peers.
pub trait Wire<V> {
    /// Whether messages to `peer` can be lost, repeated or reordered.
    fn is_lossy(&self, peer: NodeId) -> bool;
    /// A message comes as a closure, so that it can be built in the place where it will wait.
    /// Copying one that was just built stalls the processor for longer than handling it takes.
    fn send(&mut self, to: NodeId, message: impl FnOnce() -> Message<V>);
    fn send_frame(&mut self, to: NodeId, frame: Frame<V>);
    /// A [`Message::Share`] arrived.
    fn shared(&mut self, from: NodeId, round: u64, value: V);
    /// What to do with a message that came over a link.
    fn screen(&mut self, _from: NodeId, _message: &Message<V>) -> Screening {
        Screening::Take
    }
}

pub enum Screening {
    Take,
    Ignore,
    /// Withdraws from this attempt of the sender's before joining it.
    Refuse(u64),
}

/// Something that a node waits for from a peer, in one attempt at an average.
#[derive(Clone, Copy, PartialEq)]
pub struct Wait {
    pub peer: NodeId,
    pub attempt: u64,
    /// For a grant, or else for the commit that frees its own lock.
    pub leading: bool,
}

/// What a frame revealed about the peer that sent it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heard {
    /// It acknowledged something new.
    pub progress: bool,
    /// It restarted or is trusted again, and may have missed messages.
    pub returned: bool,
}

/// One node's whole protocol state. `V` stands for a parameter vector.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Protocol<V> {
    lock: Lock<V>,
    links: Links<V>,
    waves: Waves,
}

/// The links to lossy peers, sorted by peer and opened on first use.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Links<V> {
    incarnation: u32,
    open: Vec<Link<V>>,
}

impl<V: Clone> Links<V> {
    fn get(&self, peer: NodeId) -> Option<&Link<V>> {
        self.open.binary_search_by_key(&peer, Link::peer).ok().map(|at| &self.open[at])
    }

    fn open(&mut self, peer: NodeId) -> &mut Link<V> {
        let at = self.open.binary_search_by_key(&peer, Link::peer).unwrap_or_else(|at| {
            self.open.insert(at, Link::new(peer, self.incarnation));
            at
        });
        &mut self.open[at]
    }

    #[inline(never)]
    fn send_reliably(&mut self, to: NodeId, message: Message<V>, wire: &mut impl Wire<V>) {
        wire.send_frame(to, self.open(to).enqueue(message));
    }
}

impl<V: Clone, W: Wire<V>> Post<V, W> for Links<V> {
    #[inline(always)]
    fn send(&mut self, wire: &mut W, to: NodeId, message: impl FnOnce() -> Message<V>) {
        if wire.is_lossy(to) {
            self.send_reliably(to, message(), wire)
        } else {
            wire.send(to, message)
        }
    }
}

impl<V: Clone, W: Wire<V>> Mail<W> for Links<V> {
    fn suspects(&self, peer: NodeId) -> bool {
        self.get(peer).is_some_and(Link::is_suspected)
    }

    fn post(&mut self, wire: &mut W, to: NodeId, message: Arc<WaveMessage>) {
        self.send(wire, to, || Message::Wave(message));
    }
}

/// All that the protocol needs of a node.
pub trait Host<V>: Store<V> + Wire<V> + Participant {}

impl<V, T: Store<V> + Wire<V> + Participant> Host<V> for T {}

impl<V: Clone + Default> Protocol<V> {
    /// With `locking` off, every request is granted at once: the unsafe baseline.
    pub fn new(id: NodeId, locking: bool) -> Self {
        let links = Links { incarnation: 0, open: Vec::new() };
        Self { lock: Lock::new(id, locking), links, waves: Waves::default() }
    }

    /// How many updates this node has been part of.
    pub fn version(&self) -> u64 {
        self.lock.version()
    }

    /// Whether this node has an average of its own under way.
    pub fn is_leading(&self) -> bool {
        self.lock.is_leading()
    }

    /// Whether this node has granted its lock to a leader.
    pub fn is_locked(&self) -> bool {
        self.lock.is_locked()
    }

    /// Whether this node has joined a wave, and waits for the verdict of its round.
    pub fn is_in_round(&self) -> bool {
        self.waves.is_in_round()
    }

    /// Starts a round of waves, in place of any that is under way.
    pub fn start_round<S: Host<V>>(&mut self, context: &mut S) {
        self.waves.start(self.lock.id, context, &mut self.links);
    }

    /// Starts over if the round waits for `peer`, from whom nothing more of it will come.
    fn lose<S: Host<V>>(&mut self, peer: NodeId, context: &mut S) {
        if self.waves.awaits(peer) {
            self.start_round(context);
        }
    }

    /// Whether no average is under way, and no message but to suspected peers.
    #[inline(always)]
    pub fn is_settled(&self) -> bool {
        self.lock.is_idle() && self.links.open.iter().all(|l| l.is_suspected() || l.is_flushed())
    }

    pub fn suspects(&self, peer: NodeId) -> bool {
        self.links.get(peer).is_some_and(Link::is_suspected)
    }

    /// Whether `peer` has acknowledged everything sent to it.
    pub fn is_flushed(&self, peer: NodeId) -> bool {
        self.links.get(peer).is_none_or(Link::is_flushed)
    }

    /// Whether this node needs to hear from `peer` again, and so keeps a timer on it.
    pub fn awaits(&self, peer: NodeId) -> bool {
        !self.is_flushed(peer) || self.lock.awaits(peer) || self.waves.awaits(peer)
    }

    /// Counts a gradient step, which the caller may take only while not locked.
    pub fn step(&mut self) -> u64 {
        self.lock.step()
    }

    /// Starts an average with `members`, given in ascending order. Those marked `true` are asked
    /// first, so that no other lock is held while they answer. `time` sets the priority.
    #[inline(always)]
    pub fn lead(&mut self, time: u64, members: impl Iterator<Item = (NodeId, bool)>) -> bool {
        if self.links.open.is_empty() {
            return self.lock.lead(time, members);
        }
        let trusted =
            members.filter(|&(peer, _)| !self.links.get(peer).is_some_and(Link::is_suspected));
        self.lock.lead(time, trusted)
    }

    /// Sends a message that is no part of locking.
    pub fn send(&mut self, to: NodeId, message: Message<V>, context: &mut impl Wire<V>) {
        self.links.send(context, to, || message);
    }

    /// Reads a message that arrived outside any link where it lies, and takes its value out. Call
    /// [`Self::advance`] afterwards, unless it returns false.
    #[inline(always)]
    pub fn receive<S: Host<V>>(
        &mut self,
        from: NodeId,
        message: &mut Message<V>,
        context: &mut S,
    ) -> bool {
        match message {
            Message::Share { round, value } => {
                context.shared(from, *round, std::mem::take(value));
                true
            }
            Message::Wave(message) => {
                self.waves.receive(self.lock.id, from, message, context, &mut self.links);
                true
            }
            Message::Commit { .. } if self.waves.is_before_cut(from) => {
                self.receive_before_cut(from, message, context)
            }
            message => self.lock.receive(from, message, context, &mut self.links),
        }
    }

    #[cold]
    fn receive_before_cut<S: Host<V>>(
        &mut self,
        from: NodeId,
        commit: &mut Message<V>,
        context: &mut S,
    ) -> bool {
        context.count_commit(false);
        let works = self.lock.receive(from, commit, context, &mut self.links);
        context.count_commit(true);
        works
    }

    /// Takes a frame from a lossy peer. Call [`Self::advance`], then [`Self::acknowledge`].
    pub fn receive_frame<S: Host<V>>(
        &mut self,
        from: NodeId,
        frame: Frame<V>,
        context: &mut S,
    ) -> Heard {
        let link = self.links.open(from);
        let was_suspected = link.is_suspected();
        let arrival = link.accept(frame);
        let suspected = link.is_suspected();
        if arrival.restarted {
            self.lock.forget(from, context);
            self.lose(from, context);
        }
        while let Some(mut message) = self.links.open(from).next_in_order() {
            match context.screen(from, &message) {
                Screening::Take => _ = self.receive(from, &mut message, context),
                Screening::Refuse(attempt) => self.send(from, Message::Revoke { attempt }, context),
                Screening::Ignore => {}
            }
        }
        if suspected {
            self.suspect(from, context);
        }
        Heard {
            progress: arrival.progress,
            returned: arrival.restarted || (was_suspected && !suspected),
        }
    }

    /// Sends a bare acknowledgement to `peer`, unless a reply has already carried one.
    pub fn acknowledge(&mut self, peer: NodeId, context: &mut impl Wire<V>) {
        if let Some(frame) = self.links.open(peer).owed_acknowledgement() {
            context.send_frame(peer, frame);
        }
    }

    /// Does all that has become possible: asks, commits, grants or recalls. This is apart from
    /// `receive` so that a node can take its deferred steps between two grants.
    #[inline(always)]
    pub fn advance<S: Host<V>>(&mut self, context: &mut S) {
        self.lock.advance(context, &mut self.links);
    }

    /// The timer on `peer` ran out: repeats what it has not acknowledged, or else pings it.
    pub fn probe(&mut self, peer: NodeId, context: &mut impl Wire<V>) {
        let link = self.links.open(peer);
        if link.is_flushed() {
            context.send_frame(peer, link.enqueue(Message::Ping));
        } else {
            link.unacknowledged().for_each(|frame| context.send_frame(peer, frame));
        }
    }

    /// The lease on `peer` ran out: goes on without it until it has acknowledged everything.
    pub fn suspect<S: Host<V>>(&mut self, peer: NodeId, context: &mut S) {
        self.links.open(peer).suspect();
        self.abandon(peer, context);
        self.lose(peer, context);
    }

    pub fn waits(&self) -> impl Iterator<Item = Wait> {
        let holder =
            self.lock.held.iter().map(|held| (held.claim.leader, held.claim.attempt, false));
        let asked =
            self.lock.members.iter().filter(|member| member.asked && member.grant.is_none());
        let all = holder.chain(asked.map(|member| (member.id, self.lock.attempt, true)));
        all.map(|(peer, attempt, leading)| Wait { peer, attempt, leading })
    }

    /// The peers that ask for this node's lock, and the members of its average.
    pub fn dependents(&self) -> impl Iterator<Item = NodeId> {
        let queued = self.lock.queue.iter().map(|claim| claim.leader);
        queued.chain(self.lock.members.iter().map(|member| member.id))
    }

    /// Takes this node's lock back from `peer`, and goes on without its grant.
    pub fn abandon<S: Host<V>>(&mut self, peer: NodeId, context: &mut S) {
        self.lock
            .abandon(peer, context, |context, message| self.links.send(context, peer, || message));
    }

    /// `peer` has left the network for good, and is no longer among the neighbors.
    pub fn forget<S: Host<V>>(&mut self, peer: NodeId, context: &mut S) {
        self.links.open.retain(|link| link.peer() != peer);
        self.lock.forget(peer, context);
        self.lose(peer, context);
    }

    /// Raises the incarnation of a node that has sent nothing yet.
    pub fn begin_at(&mut self, incarnation: u32) {
        debug_assert!(self.links.open.is_empty(), "open links would keep the old incarnation");
        self.links.incarnation = self.links.incarnation.max(incarnation);
    }

    /// Loses all but the version, the priority clock and the latest wave's number, and begins a new
    /// incarnation.
    pub fn crash(&mut self, context: &mut impl Store<V>) {
        self.lock.crash(context);
        self.waves.crash();
        self.links = Links { incarnation: self.links.incarnation + 1, open: Vec::new() };
    }
}
