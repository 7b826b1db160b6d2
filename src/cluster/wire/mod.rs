//! What workers send each other: envelopes between nodes, and control messages about the run.

mod cache;
mod envelopes;
mod fragment;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::config::Terms;
use crate::input::data;
use crate::learning::{Params, Survey};
use crate::runtime::metrics::{
    Assessment, Center, Metrics, Precision, Scores, Standing, StopReason, WorkerSummary,
};
pub(super) use cache::ParamsCache;
pub(super) use envelopes::Codec;
pub(super) use fragment::{DecodeError, Fragment, HEADER_LEN, Reassembly, Sender, VERSION};

/// The first byte of a message says which of the two it is.
const ENVELOPES: u8 = 0;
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
    /// It will lead no more averages.
    Drained,
    Left,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Status {
    pub stage: Stage,
    /// Its slot on the network's clock.
    pub slot: u64,
    /// The updates that its nodes have completed.
    pub completed: u64,
    /// Why the whole run is ending, once it knows.
    pub ending: Option<Result<StopReason, String>>,
}

/// What workers must agree on: before they read their data, and after.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Handshake {
    pub settings: Terms,
    pub prepared: Option<Terms>,
    /// The parameters that it starts from. A worker that resumes no longer knows them.
    pub start: Option<Terms>,
}

/// In postcard's encoding, which has no field names: a change to any type in it needs a new [`VERSION`].
#[derive(Serialize, Deserialize)]
pub(super) enum Control {
    /// A heartbeat, or without the handshake, a pulse of the clock between two.
    Heartbeat(Status, Option<Handshake>),
    /// So many bytes from that process have arrived, or never will.
    Ack {
        instance: u64,
        position: u64,
    },
    Request(u64, Request),
    Response(u64, Response),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Request {
    Summaries,
    /// The highest incarnation that the asker's nodes have had.
    Incarnation,
    Center,
    /// About the nodes as they were read for the last `Center`.
    Standing(Params, Precision),
    Scores(Params, Precision),
    Survey(Survey, Params),
    Conclude(Box<Conclusion>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Response {
    /// Each worker's, as far as it is known.
    Summaries(Vec<Option<data::Summary>>),
    Incarnation(u32),
    Center(Center, Traffic),
    Standing(Standing),
    Scores(Scores),
    Survey(Vec<f64>),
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
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![CONTROL]).expect("a control message serializes")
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
