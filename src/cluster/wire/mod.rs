//! What workers send each other: envelopes between nodes, and control messages about the run.

mod fragment;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use meshgrad_learning::{Params, Survey, Tangent};
use serde::{Deserialize, Serialize};

use crate::config::Terms;
use crate::runtime::RunId;

use crate::runtime::metrics::{
    Assessment, Center, Metrics, Precision, Scores, Standing, StopReason, WorkerSummary,
};
use crate::wire::ENVELOPES;
pub(super) use crate::wire::{Codec, ParamsCache};
pub(super) use fragment::{DecodeError, Fragment, HEADER_LEN, Origin, Reassembly, Sender, VERSION};

/// The first byte of any message that is not envelopes.
const CONTROL: u8 = 1;

/// How far a worker has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(super) enum Stage {
    /// It is reading its data.
    #[default]
    Starting,
    /// Its nodes exist, and answer envelopes.
    Ready,
    Training,
    /// It was told to stop or has failed, and is finishing its averages.
    Stopping,
    /// It will lead no more averages.
    Drained,
    Left,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Status {
    /// Absent until it has joined a run, unless its checkpoint names one.
    pub run: Option<RunId>,
    pub stage: Stage,
    /// Its slot on the network's clock.
    pub slot: u64,
    /// The updates that its nodes have completed.
    pub completed: u64,
    /// Why the whole run is ending, once it knows.
    pub ending: Option<Result<StopReason, String>>,
    /// The share of its run's workers that train with it, itself included.
    pub attendance: f32,
    /// It was paused or cut off for longer than the timeout, and is finding out who is still there.
    pub returning: bool,
    /// It could not wait for its averages in flight, and takes no more envelopes.
    pub detached: bool,
    /// The bytes of long messages that it has received. While this grows, waiting is worthwhile.
    pub transferred: u64,
    /// As it leaves a run that is over: the workers that had no part in the results.
    pub concluded_without: Vec<u32>,
}

impl Status {
    pub fn is_ending(&self) -> bool {
        self.ending.is_some() || self.stage > Stage::Training
    }
}

/// What workers must agree on: before they read their data, and after.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Handshake {
    pub settings: Terms,
    pub prepared: Option<Terms>,
    /// The parameters that it starts from. A worker that resumes no longer knows them.
    pub start: Option<Terms>,
}

impl Handshake {
    pub fn difference(&self, other: &Self) -> Option<String> {
        let prepared = || self.prepared.as_ref()?.difference(other.prepared.as_ref()?);
        let start = || self.start.as_ref()?.difference(other.start.as_ref()?);
        self.settings.difference(&other.settings).or_else(prepared).or_else(start)
    }
}

/// In postcard's encoding, which has no field names: a change to any type in it needs a new [`VERSION`].
#[derive(Serialize, Deserialize)]
pub(super) enum Control {
    /// A heartbeat, or without the handshake, a report of the clock between two.
    Heartbeat(Status, Option<Handshake>),
    /// So many bytes from that process have arrived, or never will.
    Ack {
        instance: u64,
        position: u64,
    },
    Request(u64, Request),
    Response(u64, Response),
    Counts(Counts),
    /// A row of the history, so that whoever reports in the end has it.
    Snapshot(Box<Metrics>),
}

/// What workers with private rows trade before they train, in this order.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Round {
    Summaries,
    Statistics,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Request {
    /// Its own part of a round if it is among `wanted`, and the parts of the `absent` that it has.
    Parts {
        round: Round,
        wanted: Vec<u32>,
        absent: Vec<u32>,
    },
    /// The highest incarnation that the asker's nodes have had.
    Incarnation,
    Ledger,
    Center,
    /// About the nodes as they were read for the last `Center`.
    Standing(Params, Precision),
    Scores(Params, Precision),
    Survey(Survey, Params),
    /// For the verdict on a run that its nodes did not end.
    Tangent(Vec<f64>),
    Conclude(Box<Conclusion>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Response {
    Parts(Vec<(u32, Vec<u8>)>),
    Incarnation(u32),
    /// Each worker's counts, as last heard.
    Ledger(Vec<Option<Counts>>),
    Center(Center, Traffic),
    Standing(Standing),
    Scores(Scores),
    Survey(Vec<f64>),
    Tangent(Tangent),
    /// There is nothing to say, or nothing yet.
    None,
}

/// The end of a run, which the reporter shares with the others.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Conclusion {
    pub metrics: Metrics,
    pub assessment: Assessment,
    pub model: Params,
    pub summary: WorkerSummary,
}

/// What one worker and its nodes have done.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    pub standing: Standing,
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Traffic {
    pub messages: u64,
    pub bytes: u64,
    pub malformed: u64,
}

pub(super) enum Message<'a> {
    Envelopes(&'a [u8]),
    Control(Control),
}

pub(super) fn holds_envelopes(message: &[u8]) -> bool {
    message.first() == Some(&ENVELOPES)
}

impl Control {
    pub fn encode(&self) -> Bytes {
        postcard::to_extend(self, vec![CONTROL]).expect("a control message serializes").into()
    }
}

impl<'a> Message<'a> {
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&ENVELOPES, envelopes) => Some(Self::Envelopes(envelopes)),
            (&CONTROL, note) => match postcard::take_from_bytes(note) {
                Ok((note, [])) => Some(Self::Control(note)),
                _ => None,
            },
            _ => None,
        }
    }
}
