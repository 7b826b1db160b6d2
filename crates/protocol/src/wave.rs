//! Waves: sums along the graph's own edges, which any node may start and none is needed for.
//!
//! A wave is the echo algorithm. A request spreads to every neighbor. Each node answers the neighbor
//! that it first heard from, once it has heard from all the others, with the sum over its subtree.
//! The starter then asks again with a new wave, or sends a verdict down the same tree. The waves up
//! to a verdict are a round.
//!
//! Two rules deal with everything that can go wrong, and neither needs a timer of its own:
//!
//! - Waves are ordered, and a node is only ever in the latest that it has heard of. It joins each at
//!   most once, so no node is counted twice.
//! - A node that loses a neighbor whom it waits for starts a later wave itself. So once the graph is
//!   quiet, the latest wave completes in each of its connected parts.
//!
//! The messages are also the markers of Chandy and Lamport's snapshot: see [`Waves::is_before_cut`].
//! They must arrive once and in order. Requests, sums and verdicts are opaque bytes here.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// A request, a sum or a verdict.
pub type Body = Arc<Vec<u8>>;

/// A greater one takes the place of a lesser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WaveId {
    pub number: u32,
    pub starter: NodeId,
}

impl WaveId {
    /// Of two that started at once, that of the lower node goes on, as with locks.
    fn rank(self) -> (u32, Reverse<NodeId>) {
        (self.number, Reverse(self.starter))
    }
}

/// The nodes in a sum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Members {
    pub count: u32,
    /// The sum of a hash of each, which tells two sets of one size apart.
    pub hash: u64,
}

impl Members {
    pub fn of(node: NodeId) -> Self {
        // The output function of SplitMix64.
        let mut hash = (u64::from(node) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self { count: 1, hash: hash ^ hash >> 31 }
    }

    pub fn add(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.hash = self.hash.wrapping_add(other.hash);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WaveMessage {
    pub wave: WaveId,
    pub part: Part,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Part {
    /// To every neighbor but the parent.
    Request(#[serde(with = "body")] Body),
    /// To the parent, at once.
    Joined,
    /// To the parent, once every other neighbor has been heard.
    Echo(Members, #[serde(with = "body")] Body),
    /// To each child. It ends the round.
    Verdict(#[serde(with = "body")] Body),
    /// The sender is not in this wave, and will not be. The latest that it knows has this number.
    Decline(u32),
}

impl WaveMessage {
    /// About its size in the wire format.
    pub fn wire_len(&self) -> u64 {
        let part = match &self.part {
            Part::Request(body) | Part::Verdict(body) => body.len() + 2,
            Part::Echo(_, body) => body.len() + 13,
            Part::Joined | Part::Decline(_) => 1,
        };
        8 + part as u64
    }
}

/// What the starter does with a sum.
pub enum Next {
    Ask(Body),
    Close(Body),
}

/// A node's side of the waves: what is summed, and what follows from it.
pub trait Participant {
    fn neighbors(&self) -> &[NodeId];
    /// The first request of a round that this node leads.
    fn begin_round(&mut self) -> Body;
    /// Replaces its sum by its own answer. The `silent` neighbors are not asked.
    fn contribute(&mut self, request: &Body, silent: &[NodeId]);
    fn add(&mut self, sum: &Body);
    fn take_sum(&mut self) -> Body;
    /// Its own wave is complete, over the same members as the round's earlier ones.
    fn decide(&mut self, wave: WaveId, members: Members) -> Next;
    fn accept(&mut self, verdict: &Body);
    /// Comes just before and just after a commit that belongs before the cut.
    fn count_commit(&mut self, applied: bool);
}

/// The node's links, as far as waves use them.
pub(crate) trait Mail<P> {
    fn suspects(&self, peer: NodeId) -> bool;
    fn post(&mut self, node: &mut P, to: NodeId, message: Arc<WaveMessage>);
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Waves {
    /// The greatest that it has joined. It outlasts a crash.
    latest: WaveId,
    /// From then until the verdict.
    place: Option<Box<Place>>,
}

/// A node's place in a wave's tree.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Place {
    /// Absent at the starter.
    parent: Option<NodeId>,
    /// The neighbors that it asked, ascending.
    asked: Vec<(NodeId, Answer)>,
    awaited: u32,
    members: Members,
    /// At the starter, the members of the round's earlier waves.
    expected: Option<Members>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Answer {
    None,
    /// It is a child, and its echo is still to come.
    Joined,
    Echoed,
    /// It joined through another neighbor.
    Crossed,
}

impl Place {
    fn answer(&self, peer: NodeId) -> Option<Answer> {
        let at = self.asked.binary_search_by_key(&peer, |asked| asked.0).ok()?;
        Some(self.asked[at].1)
    }

    /// Returns whether `peer` had given the answer `from`.
    fn advance(&mut self, peer: NodeId, from: Answer, to: Answer) -> bool {
        match self.asked.binary_search_by_key(&peer, |asked| asked.0) {
            Ok(at) if self.asked[at].1 == from => {
                self.asked[at].1 = to;
                self.awaited -= u32::from(to != Answer::Joined);
                true
            }
            _ => false,
        }
    }
}

impl Waves {
    pub fn is_in_round(&self) -> bool {
        self.place.is_some()
    }

    /// Whether the round cannot go on without another message from `peer`.
    pub fn awaits(&self, peer: NodeId) -> bool {
        let Some(place) = &self.place else { return false };
        place.parent == Some(peer)
            || matches!(place.answer(peer), Some(Answer::None | Answer::Joined))
    }

    /// Whether what now comes from `peer` was sent before `peer` gave its own answer, while this
    /// node has already given its own. An average that `peer` led then is in the answer of `peer`,
    /// so it must be added to this node's. Every average is thus in a sum wholly or not at all.
    #[inline(always)]
    pub(crate) fn is_before_cut(&self, peer: NodeId) -> bool {
        self.place.as_ref().is_some_and(|place| place.answer(peer) == Some(Answer::None))
    }

    pub(crate) fn crash(&mut self) {
        self.place = None;
    }

    /// Starts a round, in place of any that is under way.
    pub(crate) fn start<P: Participant>(
        &mut self,
        id: NodeId,
        node: &mut P,
        mail: &mut impl Mail<P>,
    ) {
        let request = node.begin_round();
        self.lead(id, 0, request, node, mail);
        self.complete(id, node, mail);
    }

    pub(crate) fn receive<P: Participant>(
        &mut self,
        id: NodeId,
        from: NodeId,
        message: &Arc<WaveMessage>,
        node: &mut P,
        mail: &mut impl Mail<P>,
    ) {
        let WaveMessage { wave, ref part } = **message;
        let place = self.place.as_mut().filter(|_| wave == self.latest);
        let heard = match (part, place) {
            (Part::Request(request), _) if wave.rank() > self.latest.rank() => {
                self.join(message, request, Some(from), id, node, mail);
                true
            }
            (Part::Request(_), place) => {
                let crossed =
                    place.is_some_and(|it| it.advance(from, Answer::None, Answer::Crossed));
                if !crossed {
                    let part = Part::Decline(self.latest.number);
                    mail.post(node, from, Arc::new(WaveMessage { wave, part }));
                }
                crossed
            }
            (Part::Joined, Some(place)) => place.advance(from, Answer::None, Answer::Joined),
            (Part::Echo(members, sum), Some(place)) => {
                let is_child = place.advance(from, Answer::Joined, Answer::Echoed);
                if is_child {
                    place.members.add(*members);
                    node.add(sum);
                }
                is_child
            }
            (Part::Verdict(verdict), Some(place)) if place.parent == Some(from) => {
                return self.close(message, verdict, node, mail);
            }
            (Part::Decline(number), Some(_)) => {
                let request = node.begin_round();
                self.lead(id, *number, request, node, mail);
                true
            }
            _ => false,
        };
        if heard {
            self.complete(id, node, mail);
        }
    }

    /// Begins a wave that is later than its latest, and than the number that it has `heard`.
    fn lead<P: Participant>(
        &mut self,
        id: NodeId,
        heard: u32,
        request: Body,
        node: &mut P,
        mail: &mut impl Mail<P>,
    ) -> &mut Place {
        let wave = WaveId { number: self.latest.number.max(heard).saturating_add(1), starter: id };
        let message = Arc::new(WaveMessage { wave, part: Part::Request(request.clone()) });
        self.join(&message, &request, None, id, node, mail)
    }

    fn join<P: Participant>(
        &mut self,
        message: &Arc<WaveMessage>,
        request: &Body,
        parent: Option<NodeId>,
        id: NodeId,
        node: &mut P,
        mail: &mut impl Mail<P>,
    ) -> &mut Place {
        let (mut asked, mut silent) = (Vec::new(), Vec::new());
        for &peer in node.neighbors().iter().filter(|&&peer| Some(peer) != parent) {
            if mail.suspects(peer) { silent.push(peer) } else { asked.push((peer, Answer::None)) }
        }
        // A silent neighbor may be alive, and still wait for this node in the wave that it leaves.
        if let Some(left) = self.place.take() {
            for &peer in &silent {
                if left.parent == Some(peer) || left.answer(peer).is_some() {
                    let part = Part::Decline(message.wave.number);
                    mail.post(node, peer, Arc::new(WaveMessage { wave: self.latest, part }));
                }
            }
        }
        if let Some(parent) = parent {
            mail.post(
                node,
                parent,
                Arc::new(WaveMessage { wave: message.wave, part: Part::Joined }),
            );
        }
        for &(peer, _) in &asked {
            mail.post(node, peer, message.clone());
        }
        node.contribute(request, &silent);
        self.latest = message.wave;
        let (awaited, members) = (asked.len() as u32, Members::of(id));
        self.place.insert(Box::new(Place { parent, asked, awaited, members, expected: None }))
    }

    /// Echoes or decides, if every neighbor has just been heard.
    fn complete<P: Participant>(&mut self, id: NodeId, node: &mut P, mail: &mut impl Mail<P>) {
        // The waves of a node that is alone are complete as soon as they begin.
        while let Some(place) = self.place.as_ref().filter(|place| place.awaited == 0) {
            let Place { parent, members, expected, .. } = **place;
            let wave = self.latest;
            if let Some(parent) = parent {
                let part = Part::Echo(members, node.take_sum());
                return mail.post(node, parent, Arc::new(WaveMessage { wave, part }));
            }
            if expected.is_some_and(|expected| expected != members) {
                let request = node.begin_round();
                self.lead(id, 0, request, node, mail);
                continue;
            }
            match node.decide(wave, members) {
                Next::Ask(request) => {
                    self.lead(id, 0, request, node, mail).expected = Some(members)
                }
                Next::Close(verdict) => {
                    let part = Part::Verdict(verdict.clone());
                    self.close(&Arc::new(WaveMessage { wave, part }), &verdict, node, mail);
                }
            }
        }
    }

    fn close<P: Participant>(
        &mut self,
        message: &Arc<WaveMessage>,
        verdict: &Body,
        node: &mut P,
        mail: &mut impl Mail<P>,
    ) {
        let Some(place) = self.place.take() else { return };
        for (peer, answer) in place.asked {
            if answer == Answer::Echoed {
                mail.post(node, peer, message.clone());
            }
        }
        node.accept(verdict);
    }
}

/// A body as one string of bytes.
mod body {
    use meshgrad_base::stored::Bytes;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(body: &super::Body, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(body)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<super::Body, D::Error> {
        Ok(Bytes::deserialize(from)?.into_vec().into())
    }
}
