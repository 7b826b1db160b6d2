//! Who may touch a node's parameters, given messages that arrive once and in order.
//!
//! Each average has a priority, (attempt, leader), that it keeps until it commits. A node grants
//! its lock to the oldest request, and recalls it from a younger holder. So the oldest average in
//! the network waits for no other, which rules out deadlock; and since each leader's attempts
//! grow, every average becomes the oldest in time, which rules out starvation.
//!
//! A leader never holds its own lock: it reserves it against younger requests and commits in the
//! instant that it is free. Each neighbor has at most one request, which bounds the queue.

use std::mem::take;

use super::{Message, NodeId};

/// The parameters that a lock guards, and the record of what happens to them.
pub trait Store<V> {
    /// The value to send with a grant. It stays the same for as long as the lock is out.
    fn offer(&mut self, leader: NodeId, attempt: u64) -> V;
    /// Every member has granted: computes the mean, adopts it and returns it.
    fn average(&mut self, version: u64, members: &[Member<V>]) -> V;
    /// What `member` is told that mean was.
    fn commit_for(&mut self, _member: NodeId, mean: V) -> V {
        mean
    }
    /// Adopts the mean of an average that held this node's lock throughout.
    fn adopt(&mut self, leader: NodeId, mean: V);
    /// The grant made at `version` was taken back without `leader` knowing.
    fn lapse(&mut self, leader: NodeId, version: u64);
    /// The commit for the grant made at `granted_at` came after all: adds `mean - granted`.
    fn adopt_late(&mut self, version: u64, granted_at: u64, granted: &V, mean: &V);
    /// This node's average ended with no members left.
    fn abort(&mut self);
    /// A request found this node's lock taken or reserved.
    fn conflict(&mut self);
}

/// Where a lock's messages go.
pub(super) trait Post<V, S> {
    fn send(&mut self, store: &mut S, to: NodeId, message: impl FnOnce() -> Message<V>);
}

/// A neighbor that takes part in this node's average.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member<V> {
    pub id: NodeId,
    pub(super) ask_first: bool,
    pub(super) asked: bool,
    /// The version and value that it granted.
    pub grant: Option<(u64, V)>,
}

/// An average's claim to a lock. The smaller claim is the older, and wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Claim {
    pub attempt: u64,
    pub leader: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Held {
    pub claim: Claim,
    pub recalled: bool,
}

/// A grant taken back from a silent leader, kept in case that leader had committed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Lapsed<V> {
    pub claim: Claim,
    pub version: u64,
    pub value: V,
    pub mean: Option<V>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Lock<V> {
    pub id: NodeId,
    pub enforced: bool,
    pub version: u64,

    pub held: Option<Held>,
    /// Waiting requests, the oldest last.
    pub queue: Vec<Claim>,
    pub lapsed: Vec<Lapsed<V>>,

    /// The latest average that this node led. It is under way while it has members.
    pub attempt: u64,
    pub members: Vec<Member<V>>,
    /// Members not asked yet, and members asked whose grant is not here.
    pub unasked: u32,
    pub missing: u32,
}

impl<V: Clone + Default> Lock<V> {
    pub fn new(id: NodeId, enforced: bool) -> Self {
        Self {
            id,
            enforced,
            version: 0,
            held: None,
            queue: Vec::new(),
            lapsed: Vec::new(),
            attempt: 0,
            members: Vec::new(),
            unasked: 0,
            missing: 0,
        }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_leading(&self) -> bool {
        !self.members.is_empty()
    }

    pub fn is_locked(&self) -> bool {
        self.held.is_some()
    }

    pub fn is_idle(&self) -> bool {
        !self.is_leading() && !self.is_locked() && self.queue.is_empty()
    }

    pub fn awaits(&self, peer: NodeId) -> bool {
        self.held.as_ref().is_some_and(|held| held.claim.leader == peer)
            || self
                .position(peer)
                .is_some_and(|at| self.members[at].asked && self.members[at].grant.is_none())
    }

    /// Raises the version, and returns the one that the update read.
    pub fn step(&mut self) -> u64 {
        debug_assert!(!self.is_locked(), "a locked node's parameters must not change");
        self.version += 1;
        self.version - 1
    }

    #[inline(always)]
    pub fn lead(&mut self, time: u64, members: impl Iterator<Item = (NodeId, bool)>) -> bool {
        debug_assert!(!self.is_leading(), "a node leads one average at a time");
        self.attempt = time.max(self.attempt + 1);
        self.members.extend(members.map(|(id, ask_first)| Member {
            id,
            ask_first,
            asked: false,
            grant: None,
        }));
        self.unasked = self.members.len() as u32;
        self.is_leading()
    }

    /// Takes one message. The three of an undisputed average come first, and are kept short.
    /// Returns false if it is certain that nothing further has become possible.
    #[inline(always)]
    pub fn receive<S: Store<V>>(
        &mut self,
        from: NodeId,
        message: &mut Message<V>,
        store: &mut S,
        post: &mut impl Post<V, S>,
    ) -> bool {
        let claim = |attempt| Claim { attempt, leader: from };
        match *message {
            // A late commit that came with this request must be added first, which `advance` does.
            Message::Lock { attempt }
                if self.enforced && self.is_idle() && self.lapsed.is_empty() =>
            {
                self.grant(claim(attempt), store, post);
                return false;
            }
            Message::Grant { attempt, version, ref mut value } => {
                if let Some(member) =
                    self.asked(from, attempt).filter(|member| member.grant.is_none())
                {
                    member.grant = Some((version, take(value)));
                    self.missing -= 1;
                }
                return self.missing == 0;
            }
            Message::Commit { attempt, ref mut mean } => {
                if self.unlock(claim(attempt)).is_some() || !self.enforced {
                    self.step();
                    store.adopt(from, take(mean));
                } else if let Some(lapsed) =
                    self.lapsed.iter_mut().find(|lapsed| lapsed.claim == claim(attempt))
                {
                    lapsed.mean = Some(take(mean));
                }
            }
            _ => {
                if let Some(reply) = self.dispute(from, message, store) {
                    post.send(store, from, move || reply);
                }
            }
        }
        true
    }

    /// Takes any other message, and returns the answer if one is due at once.
    #[inline(never)]
    fn dispute(
        &mut self,
        from: NodeId,
        message: &Message<V>,
        store: &mut impl Store<V>,
    ) -> Option<Message<V>> {
        let claim = |attempt| Claim { attempt, leader: from };
        match *message {
            Message::Lock { attempt } if !self.enforced => {
                return Some(Message::Grant {
                    attempt,
                    version: self.version,
                    value: store.offer(from, attempt),
                });
            }
            Message::Lock { attempt } => {
                if self.is_locked() || !self.queue.is_empty() || self.reservation().is_some() {
                    store.conflict();
                }
                self.enqueue(claim(attempt));
            }
            Message::Yield { attempt } => {
                self.unlock(claim(attempt))?;
                self.enqueue(claim(attempt));
            }
            Message::Release { attempt } => {
                self.unlock(claim(attempt));
                self.queue.retain(|&waiting| waiting != claim(attempt));
                self.lapsed.retain(|lapsed| lapsed.claim != claim(attempt));
            }
            Message::Recall { attempt } => {
                self.asked(from, attempt)?.grant.take()?;
                self.missing += 1;
                return Some(Message::Yield { attempt });
            }
            Message::Revoke { attempt } => {
                self.asked(from, attempt)?;
                return self.dismiss(from, store);
            }
            Message::Grant { .. }
            | Message::Commit { .. }
            | Message::Ping
            | Message::Share { .. }
            | Message::Wave(_) => {}
        }
        None
    }

    /// Does all that has become possible.
    #[inline(always)]
    pub fn advance<S: Store<V>>(&mut self, store: &mut S, post: &mut impl Post<V, S>) {
        if !self.lapsed.is_empty() && !self.is_locked() {
            self.adopt_late_commits(store);
        }
        if self.is_leading() && self.missing == 0 {
            if self.unasked > 0 {
                self.ask(store, post);
            } else if !self.is_locked() {
                self.commit(store, post);
            }
        }
        if !self.queue.is_empty() || self.is_leading() && self.is_locked() {
            self.arbitrate(store, post);
        }
    }

    /// Recalls the lock from a younger holder, or gives a free one to the oldest claim.
    #[inline(never)]
    fn arbitrate<S: Store<V>>(&mut self, store: &mut S, post: &mut impl Post<V, S>) {
        let (oldest, own) = (self.queue.last().copied(), self.reservation());
        match &mut self.held {
            Some(held)
                if !held.recalled
                    && oldest.into_iter().chain(own).any(|claim| claim < held.claim) =>
            {
                held.recalled = true;
                post.send(store, held.claim.leader, move || Message::Recall {
                    attempt: held.claim.attempt,
                });
            }
            Some(_) => {}
            None => {
                if let Some(claim) = self.queue.pop_if(|oldest| own.is_none_or(|own| *oldest < own))
                {
                    self.grant(claim, store, post);
                }
            }
        }
    }

    #[inline(always)]
    fn grant<S: Store<V>>(&mut self, claim: Claim, store: &mut S, post: &mut impl Post<V, S>) {
        self.held = Some(Held { claim, recalled: false });
        let (attempt, version) = (claim.attempt, self.version);
        let value = store.offer(claim.leader, attempt);
        post.send(store, claim.leader, move || Message::Grant { attempt, version, value });
    }

    /// Stops waiting for a silent peer, and tells it so in case it is still there.
    pub fn abandon<S: Store<V>>(
        &mut self,
        peer: NodeId,
        store: &mut S,
        mut send: impl FnMut(&mut S, Message<V>),
    ) {
        let held = self.lapse(peer, store);
        let queued = self.queue.extract_if(.., |claim| claim.leader == peer);
        for Claim { attempt, .. } in held.into_iter().chain(queued) {
            send(store, Message::Revoke { attempt });
        }
        if let Some(release) = self.dismiss(peer, store) {
            send(store, release);
        }
    }

    /// Drops every tie to a peer that no longer remembers them. Its grant is stale from here on.
    pub fn forget(&mut self, peer: NodeId, store: &mut impl Store<V>) {
        self.abandon(peer, store, |_, _| {});
        self.lapsed.retain(|lapsed| lapsed.claim.leader != peer || lapsed.mean.is_some());
    }

    pub fn crash(&mut self, store: &mut impl Store<V>) {
        if let Some(held) = &self.held {
            self.lapse(held.claim.leader, store);
        }
        if self.is_leading() {
            store.abort();
        }
        *self = Self {
            version: self.version,
            attempt: self.attempt,
            ..Self::new(self.id, self.enforced)
        };
    }

    /// This node's claim to its own lock, which it makes once it has asked every member.
    fn reservation(&self) -> Option<Claim> {
        (self.is_leading() && self.unasked == 0)
            .then_some(Claim { attempt: self.attempt, leader: self.id })
    }

    #[inline]
    fn enqueue(&mut self, claim: Claim) {
        self.queue.insert(self.queue.partition_point(|&waiting| waiting > claim), claim);
    }

    fn unlock(&mut self, claim: Claim) -> Option<Held> {
        self.held.take_if(|held| held.claim == claim)
    }

    #[inline(always)]
    fn position(&self, peer: NodeId) -> Option<usize> {
        // Grants mostly come back in the order asked.
        let next = self.members.len().wrapping_sub(self.missing as usize);
        match self.members.get(next) {
            Some(member) if member.id == peer => Some(next),
            _ => self.members.binary_search_by_key(&peer, |member| member.id).ok(),
        }
    }

    /// The member that an answer belongs to, unless the answer is to an earlier attempt.
    #[inline(always)]
    fn asked(&mut self, peer: NodeId, attempt: u64) -> Option<&mut Member<V>> {
        let at = self.position(peer).filter(|_| attempt == self.attempt)?;
        Some(&mut self.members[at]).filter(|member| member.asked)
    }

    #[inline(never)]
    fn ask<S>(&mut self, store: &mut S, post: &mut impl Post<V, S>) {
        let attempt = self.attempt;
        let first = self.members.iter().any(|member| member.ask_first && !member.asked);
        for member in &mut self.members {
            if !member.asked && member.ask_first == first {
                member.asked = true;
                self.missing += 1;
                post.send(store, member.id, move || Message::Lock { attempt });
            }
        }
        self.unasked -= self.missing;
    }

    #[inline(never)]
    fn commit<S: Store<V>>(&mut self, store: &mut S, post: &mut impl Post<V, S>) {
        let (attempt, mean) = (self.attempt, store.average(self.step(), &self.members));
        if let Some((last, others)) = self.members.split_last() {
            for member in others {
                let mean = store.commit_for(member.id, mean.clone());
                post.send(store, member.id, move || Message::Commit { attempt, mean });
            }
            let mean = store.commit_for(last.id, mean);
            post.send(store, last.id, move || Message::Commit { attempt, mean });
        }
        self.members.clear();
    }

    /// Takes `peer` out of this node's average, and returns the release that it is owed.
    fn dismiss(&mut self, peer: NodeId, store: &mut impl Store<V>) -> Option<Message<V>> {
        let member = self.members.remove(self.position(peer)?);
        self.unasked -= u32::from(!member.asked);
        self.missing -= u32::from(member.asked && member.grant.is_none());
        if !self.is_leading() {
            store.abort();
        }
        member.asked.then_some(Message::Release { attempt: self.attempt })
    }

    /// Takes the lock back if `leader` holds it. The version is spent: no other update can read it.
    fn lapse(&mut self, leader: NodeId, store: &mut impl Store<V>) -> Option<Claim> {
        let Held { claim, .. } = self.held.take_if(|held| held.claim.leader == leader)?;
        let version = self.step();
        store.lapse(leader, version);
        let value = store.offer(leader, claim.attempt);
        self.lapsed.push(Lapsed { claim, version, value, mean: None });
        Some(claim)
    }

    #[cold]
    fn adopt_late_commits(&mut self, store: &mut impl Store<V>) {
        self.lapsed.retain(|lapsed| {
            let Some(mean) = &lapsed.mean else { return true };
            store.adopt_late(self.version, lapsed.version, &lapsed.value, mean);
            self.version += 1;
            false
        });
    }
}
