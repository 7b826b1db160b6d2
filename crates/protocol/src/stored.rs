//! The protocol's state and messages as a checkpoint holds them. `S` stands for a stored value.

use std::sync::Arc;

use meshgrad_base::stored::{each, maybe, stored};
use serde::{Deserialize, Serialize};

use super::link::Link;
use super::lock::{Claim, Held, Lapsed, Lock};
use super::{Frame, Links, Member, Message, NodeId, Protocol, WaveMessage, Waves};

/// An attempt and its leader.
type StoredClaim = (u64, NodeId);

stored! {
    struct StoredProtocol<S> {
        version: u64,
        held: Option<StoredClaim>,
        recalled: bool,
        queue: Vec<StoredClaim>,
        lapsed: Vec<StoredLapse<S>>,
        attempt: u64,
        members: Vec<StoredMember<S>>,
        incarnation: u32,
        links: Vec<StoredLink<S>>,
        waves: Waves,
    }

    struct StoredLapse<S> {
        claim: StoredClaim,
        version: u64,
        value: S,
        mean: Option<S>,
    }

    struct StoredMember<S> {
        id: NodeId,
        ask_first: bool,
        asked: bool,
        grant: Option<(u64, S)>,
    }

    struct StoredLink<S> {
        peer: NodeId,
        /// This end's, and the peer's.
        incarnations: (u32, u32),
        acknowledged: u64,
        outgoing: Vec<StoredMessage<S>>,
        delivered: u64,
        early: Vec<(u64, StoredMessage<S>)>,
        owes_acknowledgement: bool,
        suspected: bool,
    }

    struct StoredFrame<S> {
        /// The sender's, and the receiver's.
        incarnations: (u32, u32),
        acknowledged: u64,
        body: Option<(u64, StoredMessage<S>)>,
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum StoredMessage<S> {
    Lock { attempt: u64 },
    Grant { attempt: u64, version: u64, value: S },
    Commit { attempt: u64, mean: S },
    Recall { attempt: u64 },
    Yield { attempt: u64 },
    Revoke { attempt: u64 },
    Release { attempt: u64 },
    Ping,
    Share { round: u64, value: S },
    Wave(Arc<WaveMessage>),
}

/// Turns a message of one type into its namesake of another. Further arms may follow.
#[macro_export]
macro_rules! convert_message {
    ($message:expr, $from:ident => $to:ident, |$value:ident| $convert:expr $(, $other:pat => $result:expr)?) => {
        match $message {
            $from::Lock { attempt } => $to::Lock { attempt },
            $from::Grant { attempt, version, value: $value } => {
                $to::Grant { attempt, version, value: $convert }
            }
            $from::Commit { attempt, mean: $value } => $to::Commit { attempt, mean: $convert },
            $from::Recall { attempt } => $to::Recall { attempt },
            $from::Yield { attempt } => $to::Yield { attempt },
            $from::Revoke { attempt } => $to::Revoke { attempt },
            $from::Release { attempt } => $to::Release { attempt },
            $from::Ping => $to::Ping,
            $from::Share { round, value: $value } => $to::Share { round, value: $convert },
            $($other => $result,)?
        }
    };
}

impl<V: Clone> Message<V> {
    pub fn save<S>(&self, save: &impl Fn(&V) -> S) -> StoredMessage<S> {
        convert_message!(self.clone(), Self => StoredMessage, |value| save(&value),
            Self::Wave(wave) => StoredMessage::Wave(wave))
    }

    pub fn load<S>(stored: StoredMessage<S>, load: &impl Fn(S) -> Option<V>) -> Option<Self> {
        Some(convert_message!(stored, StoredMessage => Self, |value| load(value)?,
            StoredMessage::Wave(wave) => Self::Wave(wave)))
    }
}

impl<V: Clone> Frame<V> {
    pub fn save<S: Default + PartialEq>(&self, save: &impl Fn(&V) -> S) -> StoredFrame<S> {
        let body = self.body.as_ref().map(|(place, message)| (*place, message.save(save)));
        StoredFrame {
            incarnations: (self.sender, self.receiver),
            acknowledged: self.acknowledged,
            body,
        }
    }

    pub fn load<S: Default + PartialEq>(
        stored: StoredFrame<S>,
        load: &impl Fn(S) -> Option<V>,
    ) -> Option<Self> {
        let StoredFrame { incarnations: (sender, receiver), acknowledged, body } = stored;
        let body = maybe(body, |(place, message)| Some((place, Message::load(message, load)?)))?;
        Some(Self { sender, receiver, acknowledged, body })
    }
}

impl<V: Clone + Default> Protocol<V> {
    pub fn save<S: Default + PartialEq>(&self, save: &impl Fn(&V) -> S) -> StoredProtocol<S> {
        let Self { lock, links, waves } = self;
        let claim = |claim: &Claim| (claim.attempt, claim.leader);
        let lapsed = lock.lapsed.iter().map(|lapsed| StoredLapse {
            claim: claim(&lapsed.claim),
            version: lapsed.version,
            value: save(&lapsed.value),
            mean: lapsed.mean.as_ref().map(save),
        });
        let members = lock.members.iter().map(|&Member { id, ask_first, asked, ref grant }| {
            let grant = grant.as_ref().map(|(version, value)| (*version, save(value)));
            StoredMember { id, ask_first, asked, grant }
        });
        let open = links.open.iter().map(|link| StoredLink {
            peer: link.peer,
            incarnations: (link.own_incarnation, link.peer_incarnation),
            acknowledged: link.acknowledged,
            outgoing: link.outgoing.iter().map(|message| message.save(save)).collect(),
            delivered: link.delivered,
            early: link.early.iter().map(|(place, message)| (*place, message.save(save))).collect(),
            owes_acknowledgement: link.owes_acknowledgement,
            suspected: link.suspected,
        });
        StoredProtocol {
            version: lock.version,
            held: lock.held.map(|held| claim(&held.claim)),
            recalled: lock.held.is_some_and(|held| held.recalled),
            queue: lock.queue.iter().map(claim).collect(),
            lapsed: lapsed.collect(),
            attempt: lock.attempt,
            members: members.collect(),
            incarnation: links.incarnation,
            links: open.collect(),
            waves: waves.clone(),
        }
    }

    /// Takes over a stored state. `None` if one of its values does not load.
    pub fn load<S: Default + PartialEq>(
        &mut self,
        stored: StoredProtocol<S>,
        load: &impl Fn(S) -> Option<V>,
    ) -> Option<()> {
        let claim = |(attempt, leader)| Claim { attempt, leader };
        let members: Vec<_> =
            each(stored.members, |StoredMember { id, ask_first, asked, grant }| {
                let grant = maybe(grant, |(version, value)| Some((version, load(value)?)))?;
                Some(Member { id, ask_first, asked, grant })
            })?;
        self.lock = Lock {
            version: stored.version,
            held: stored.held.map(|held| Held { claim: claim(held), recalled: stored.recalled }),
            queue: stored.queue.into_iter().map(claim).collect(),
            lapsed: each(stored.lapsed, |lapse| {
                let (value, mean) = (load(lapse.value)?, maybe(lapse.mean, load)?);
                Some(Lapsed { claim: claim(lapse.claim), version: lapse.version, value, mean })
            })?,
            attempt: stored.attempt,
            unasked: members.iter().filter(|member| !member.asked).count() as u32,
            missing: members.iter().filter(|member| member.asked && member.grant.is_none()).count()
                as u32,
            members,
            ..self.lock
        };
        let open = each(stored.links, |link| {
            Some(Link {
                peer: link.peer,
                own_incarnation: link.incarnations.0,
                peer_incarnation: link.incarnations.1,
                acknowledged: link.acknowledged,
                outgoing: each(link.outgoing, |message| Message::load(message, load))?,
                delivered: link.delivered,
                early: each(link.early, |(place, message)| {
                    Some((place, Message::load(message, load)?))
                })?,
                owes_acknowledgement: link.owes_acknowledgement,
                suspected: link.suspected,
            })
        })?;
        self.links = Links { incarnation: stored.incarnation, open };
        self.waves = stored.waves;
        Some(())
    }
}
