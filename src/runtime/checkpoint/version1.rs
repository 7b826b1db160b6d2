//! Checkpoints of format version 1, which meshgrad 0.1.0 wrote.
//!
//! They are in postcard's encoding, which has no names: these types are that version's own, field
//! for field, and must never change. Its parameters lay as in memory, so turning its nodes into
//! today's takes the model, and waits until the data is loaded.

use std::collections::BTreeMap;

use meshgrad_base::random::Stream;
use meshgrad_base::stored::{Bytes, Floats, each, maybe};
use meshgrad_learning::{StoredPenalty, StoredWeights};
use meshgrad_protocol::convert_message;
use meshgrad_protocol::stored::{
    StoredFrame, StoredLapse, StoredLink, StoredMember, StoredMessage, StoredProtocol,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::engine::stored::{StoredItem, StoredTimeline};
use crate::node::stored::{
    StoredCrash, StoredEnvelope, StoredFeed, StoredNode, StoredPayload, StoredTimer, StoredValue,
};
use crate::node::{Codec, WaitHistogram};
use crate::runtime::Rank;
use crate::runtime::membership::StoredMembership;

/// Padded, in the layout of the kernels; or in a compressed payload, coded bytes.
type Params = Vec<f32>;
type Counts = [u64; 8];
/// An attempt and its leader.
type Claim = (u64, u32);

#[derive(Deserialize)]
struct Checkpoint {
    config: String,
    /// Servers, worker and workers.
    rank: Option<(Vec<String>, u32, u32)>,
    data_fingerprint: u64,
    graph: Graph,
    presence: Vec<Presence>,
    departed: Vec<(u32, Counts)>,
    nodes: Vec<Bytes>,
    timeline: Option<Bytes>,
    at_rest: bool,
    slot: u64,
    completed: u64,
    begun: u64,
    scheduled_through: u64,
    seconds: f64,
    waits: Vec<u64>,
    history: String,
}

#[derive(Deserialize)]
struct Graph {
    nodes: usize,
    edges: Vec<(u32, u32)>,
    _names: Option<Vec<String>>,
    _positions: Option<Vec<[f64; 2]>>,
}

#[derive(PartialEq, Deserialize)]
enum Presence {
    Expected,
    Present,
    Left,
}

#[derive(Deserialize)]
struct Node {
    lock: Lock,
    incarnation: u32,
    links: Vec<Link>,
    id: u32,
    behind: bool,
    unsettled: bool,
    down: bool,
    parked: bool,
    owed_steps: u32,
    owed_averages: u32,
    leading_since: u64,
    counts: Counts,
    neighbors: Vec<u32>,
    learner: Learner,
    countdown: Countdown,
    timers: Vec<Timer>,
    alarm: Option<u64>,
    rounds: Option<Rounds>,
    crash_plans: Vec<CrashPlan>,
}

#[derive(Deserialize)]
struct Lock {
    _id: u32,
    _enforced: bool,
    version: u64,
    /// With whether it was recalled.
    held: Option<(Claim, bool)>,
    queue: Vec<Claim>,
    /// Each with the version and value granted, and the mean if it has come.
    lapsed: Vec<(Claim, u64, Payload, Option<Payload>)>,
    attempt: u64,
    members: Vec<Member>,
    _unasked: u32,
    _missing: u32,
}

#[derive(Deserialize)]
struct Member {
    id: u32,
    ask_first: bool,
    asked: bool,
    grant: Option<(u64, Payload)>,
}

#[derive(Deserialize)]
struct Link {
    peer: u32,
    incarnations: (u32, u32),
    acknowledged: u64,
    outgoing: Vec<Message>,
    delivered: u64,
    early: Vec<(u64, Message)>,
    owes_acknowledgement: bool,
    suspected: bool,
}

#[derive(Deserialize)]
enum Message {
    Lock { attempt: u64 },
    Grant { attempt: u64, version: u64, value: Payload },
    Commit { attempt: u64, mean: Payload },
    Recall { attempt: u64 },
    Yield { attempt: u64 },
    Revoke { attempt: u64 },
    Release { attempt: u64 },
    Ping,
    Share { round: u64, value: Payload },
}

#[derive(Deserialize)]
struct Payload {
    params: Params,
    weight: f64,
}

#[derive(Deserialize)]
struct Learner {
    params: Params,
    carried: Option<Carried>,
    _stored_rows: (u32, u32),
    draws: Stream,
    feed: Option<Feed>,
    age: f64,
    _share: f32,
    _interval: f32,
    correction: Option<Params>,
    carry: Option<Params>,
}

#[derive(Deserialize)]
struct Carried {
    scale: f64,
    owed: f64,
    paid: Vec<f32>,
    velocity: Option<Params>,
}

#[derive(Deserialize)]
struct Feed {
    window: Vec<(Vec<f32>, f32)>,
    brought: usize,
    seen: u64,
    square_norm_sum: f64,
    largest_square_norm: f64,
}

#[derive(Deserialize)]
struct Countdown {
    draws: Stream,
    _scale: f64,
    started: u64,
    drawn: u64,
    stretch: f32,
}

#[derive(Deserialize)]
struct Timer {
    peer: u32,
    round_trip: Option<(f32, f32)>,
    tries: u32,
    deadline: Option<u64>,
}

#[derive(Deserialize)]
struct Rounds {
    /// Counting, due or waiting.
    stage: u32,
    round: u64,
    received: Vec<(u32, u64, Payload)>,
}

#[derive(Deserialize)]
struct CrashPlan {
    when: Moment,
    lasts: Option<u64>,
    repeats: bool,
}

#[derive(Deserialize)]
enum Moment {
    Any,
    Leading,
    Granting,
}

#[derive(Deserialize)]
struct Timeline {
    slot: u64,
    hops: u64,
    /// The nodes that wake in each slot, modulo the number of buckets.
    buckets: Vec<Vec<u32>>,
    _in_buckets: usize,
    distant: Vec<(u64, u32)>,
    due: Vec<u32>,
    agenda: BTreeMap<u64, Vec<Item>>,
    fault_draws: Stream,
    parked: Vec<u32>,
    next_snapshot: Option<u64>,
}

#[derive(Deserialize)]
enum Item {
    Envelope { from: u32, to: u32, packet: Packet },
    Alarm(u32),
    Crash(u32, CrashPlan),
    Recover(u32),
}

#[derive(Deserialize)]
enum Packet {
    Bare(Message),
    Framed {
        incarnations: (u32, u32),
        acknowledged: u64,
        body: Option<(u64, Message)>,
        sent: u64,
        echo: Option<u64>,
    },
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// Everything but the nodes and the timeline, which stay as they are for [`node`] and [`timeline`].
pub(super) fn checkpoint(bytes: &[u8]) -> Option<super::Checkpoint> {
    let old: Checkpoint = decode(bytes)?;
    let with = |wanted| {
        (0..).zip(&old.presence).filter(|node| *node.1 == wanted).map(|node| node.0).collect()
    };
    let membership = StoredMembership {
        ids: old.graph.nodes,
        edges: old.graph.edges,
        expected: with(Presence::Expected),
        left: with(Presence::Left),
        departed: old.departed.into_iter().map(|(node, counts)| (node, counts.into())).collect(),
    };
    Some(super::Checkpoint {
        is_version_1: true,
        config: old.config,
        rank: old.rank.map(|(servers, worker, workers)| Rank { servers, worker, workers }),
        data_fingerprint: old.data_fingerprint,
        classes: Vec::new(),
        membership,
        nodes: old.nodes,
        timeline: old.timeline,
        at_rest: old.at_rest,
        slot: old.slot,
        completed: old.completed,
        begun: old.begun,
        scheduled_through: old.scheduled_through,
        seconds: old.seconds,
        waits: WaitHistogram { buckets: old.waits },
        history: old.history,
        ..Default::default()
    })
}

pub(super) fn node(bytes: &[u8], codec: &Codec) -> Option<StoredNode> {
    let old: Node = decode(bytes)?;
    let (learner, Countdown { draws, started, drawn, stretch, .. }) = (old.learner, old.countdown);
    let mut weights =
        StoredWeights { values: listed(learner.params, codec)?, ..Default::default() };
    if let Some(Carried { scale, owed, paid, velocity }) = learner.carried {
        weights.velocity = maybe(velocity, |velocity| listed(velocity, codec))?;
        weights.penalty = (scale != 1.0 || owed != 0.0 || !paid.is_empty())
            .then(|| StoredPenalty { scale, owed, paid: Floats::of(paid) });
    }
    let mut own = BTreeMap::new();
    if let Some(correction) = learner.correction {
        own.insert("correction".into(), StoredValue::Params(listed(correction, codec)?));
    }
    if let Some(Rounds { stage, round, received }) = old.rounds {
        let received =
            each(received, |(from, round, value)| Some((from, round, value.migrate(codec)?)))?;
        own.insert("stage".into(), StoredValue::Count(stage.into()));
        own.insert("round".into(), StoredValue::Count(round));
        own.insert("received".into(), StoredValue::Shares(received));
    }
    let feed =
        learner.feed.map(|Feed { window, brought, seen, square_norm_sum, largest_square_norm }| {
            let window =
                window.into_iter().map(|(row, target)| (Floats::of(row), target)).collect();
            StoredFeed { window, brought, seen, square_norm_sum, largest_square_norm }
        });
    let timers = old.timers.into_iter().map(|Timer { peer, round_trip, tries, deadline }| {
        StoredTimer { peer, round_trip, tries, deadline }
    });
    Some(StoredNode {
        id: old.id,
        neighbors: old.neighbors,
        weights,
        carry: maybe(learner.carry, |carry| listed(carry, codec))?,
        age: learner.age,
        own,
        draws: Some(learner.draws),
        feed,
        queue: None,
        countdown: Some((draws, started, drawn, stretch)),
        counts: old.counts.into(),
        protocol: protocol(old.lock, old.incarnation, old.links, codec)?,
        timers: timers.collect(),
        alarm: old.alarm,
        owed_steps: old.owed_steps,
        owed_averages: old.owed_averages,
        waiting_since: old.leading_since,
        crashes: old.crash_plans.into_iter().map(CrashPlan::migrate).collect(),
        behind: old.behind,
        unsettled: old.unsettled,
        down: old.down,
        parked: old.parked,
        ..StoredNode::default()
    })
}

fn protocol(
    lock: Lock,
    incarnation: u32,
    links: Vec<Link>,
    codec: &Codec,
) -> Option<StoredProtocol<StoredPayload>> {
    let lapsed = each(lock.lapsed, |(claim, version, value, mean)| {
        let mean = maybe(mean, |mean| mean.migrate(codec))?;
        Some(StoredLapse { claim, version, value: value.migrate(codec)?, mean })
    })?;
    let members = each(lock.members, |Member { id, ask_first, asked, grant }| {
        let grant = maybe(grant, |(version, value)| Some((version, value.migrate(codec)?)))?;
        Some(StoredMember { id, ask_first, asked, grant })
    })?;
    let links = each(links, |link| {
        Some(StoredLink {
            peer: link.peer,
            incarnations: link.incarnations,
            acknowledged: link.acknowledged,
            outgoing: each(link.outgoing, |message| message.migrate(codec))?,
            delivered: link.delivered,
            early: each(link.early, |(place, message)| Some((place, message.migrate(codec)?)))?,
            owes_acknowledgement: link.owes_acknowledgement,
            suspected: link.suspected,
        })
    })?;
    let Lock { version, held, queue, attempt, .. } = lock;
    let (held, recalled) = (held.map(|held| held.0), held.is_some_and(|held| held.1));
    Some(StoredProtocol {
        waves: Default::default(),
        version,
        held,
        recalled,
        queue,
        lapsed,
        attempt,
        members,
        incarnation,
        links,
    })
}

pub(super) fn timeline(bytes: &[u8], codec: &Codec) -> Option<StoredTimeline> {
    let Timeline {
        slot,
        hops,
        mut buckets,
        distant,
        due,
        agenda,
        fault_draws,
        parked,
        next_snapshot,
        ..
    } = decode(bytes)?;
    let first = slot.checked_rem(buckets.len() as u64)?;
    buckets.rotate_left(first as usize);
    let items = agenda
        .into_iter()
        .flat_map(|(tick, items)| items.into_iter().map(move |item| (tick, item)));
    Some(StoredTimeline {
        slot,
        hops,
        due,
        wakes: (slot..).zip(buckets).filter(|(_, nodes)| !nodes.is_empty()).collect(),
        distant_wakes: distant,
        agenda: each(items, |(tick, item)| Some((tick, item.migrate(codec)?)))?,
        fault_draws: Some(fault_draws),
        parked,
        next_snapshot,
    })
}

/// The layout is still that version's. If it changes, the old one must be kept here.
fn listed(params: Params, codec: &Codec) -> Option<Floats> {
    (params.len() == codec.model.len()).then(|| codec.model.save(&params))
}

impl Payload {
    fn migrate(self, codec: &Codec) -> Option<StoredPayload> {
        let mut stored = StoredPayload { weight: self.weight, ..StoredPayload::default() };
        if codec.is_exact() {
            stored.values = listed(self.params, codec)?;
        } else {
            stored.coded = Floats::of(self.params).0;
            stored.coded.truncate(codec.bytes as usize);
        }
        Some(stored)
    }
}

impl Message {
    fn migrate(self, codec: &Codec) -> Option<StoredMessage<StoredPayload>> {
        Some(convert_message!(self, Self => StoredMessage, |value| value.migrate(codec)?))
    }
}

impl CrashPlan {
    fn migrate(self) -> StoredCrash {
        let when = match self.when {
            Moment::Any => crate::node::Moment::Any,
            Moment::Leading => crate::node::Moment::Leading,
            Moment::Granting => crate::node::Moment::Granting,
        };
        StoredCrash { when, lasts: self.lasts, repeats: self.repeats }
    }
}

impl Item {
    fn migrate(self, codec: &Codec) -> Option<StoredItem> {
        Some(match self {
            Self::Envelope { from, to, packet } => {
                let mut stored = StoredEnvelope { from, to, ..StoredEnvelope::default() };
                match packet {
                    Packet::Bare(message) => stored.message = Some(message.migrate(codec)?),
                    Packet::Framed { incarnations, acknowledged, body, sent, echo } => {
                        let body =
                            maybe(body, |(place, body)| Some((place, body.migrate(codec)?)))?;
                        stored.frame = StoredFrame { incarnations, acknowledged, body };
                        (stored.sent, stored.echo) = (sent, echo);
                    }
                }
                StoredItem::Envelope(Box::new(stored))
            }
            Self::Alarm(node) => StoredItem::Alarm(node),
            Self::Crash(node, plan) => StoredItem::Crash(node, plan.migrate()),
            Self::Recover(node) => StoredItem::Recover(node),
        })
    }
}
