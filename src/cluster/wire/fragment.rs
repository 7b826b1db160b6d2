//! The header of each NATS message, and how a message too long for one is cut up and put together.

use std::borrow::Cow;

use bytes::{Buf, BufMut};

use crate::runtime::RunId;

const MAGIC: &[u8; 4] = b"MESH";

/// Every version starts with the magic and this number, so that a mismatch can be named.
pub(in crate::cluster) const VERSION: u16 = 3;

pub(in crate::cluster) const HEADER_LEN: usize = 4 + 2 + 1 + 4 + 5 * 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cluster) struct Sender {
    pub worker: u32,
    /// When its process started, in nanoseconds of its own clock. It tells one from the next.
    pub instance: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cluster) struct Origin {
    /// Absent until the sender has joined a run.
    pub run: Option<RunId>,
    pub sender: Sender,
}

/// One NATS message: part or all of one of ours. An empty one only asks for an ack.
#[derive(Debug, PartialEq)]
pub(in crate::cluster) struct Fragment<'a> {
    pub origin: Origin,
    pub wants_ack: bool,
    /// The bytes that the sender has put on this subject, these included. A jump reveals a loss.
    pub position: u64,
    /// Where in its message this fragment starts, and the message's length.
    pub start: u64,
    pub total: u64,
    pub bytes: &'a [u8],
}

#[derive(Debug, PartialEq)]
pub(in crate::cluster) enum DecodeError {
    Malformed,
    Version(u16),
}

impl<'a> Fragment<'a> {
    /// Cuts `message` into fragments of at most `room` bytes, which follow `position`.
    pub fn cut(
        origin: Origin,
        position: u64,
        message: &'a [u8],
        room: usize,
    ) -> impl Iterator<Item = Self> {
        (0..).step_by(room).zip(message.chunks(room)).map(move |(start, bytes)| Self {
            origin,
            wants_ack: false,
            position: position + start + bytes.len() as u64,
            start,
            total: message.len() as u64,
            bytes,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(HEADER_LEN + self.bytes.len());
        out.put_slice(MAGIC);
        out.put_u16_le(VERSION);
        let Origin { run, sender } = self.origin;
        out.put_u8(self.wants_ack.into());
        out.put_u32_le(sender.worker);
        let run = run.map_or(0, RunId::to_bits);
        for number in [run, sender.instance, self.position, self.start, self.total] {
            out.put_u64_le(number);
        }
        out.put_slice(self.bytes);
        out
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let mut bytes = bytes.strip_prefix(MAGIC).ok_or(DecodeError::Malformed)?;
        match bytes.try_get_u16_le() {
            Ok(VERSION) if bytes.len() >= HEADER_LEN - 6 => {}
            Ok(VERSION) | Err(_) => return Err(DecodeError::Malformed),
            Ok(version) => return Err(DecodeError::Version(version)),
        }
        let (wants_ack, worker) = (bytes.get_u8() != 0, bytes.get_u32_le());
        let [run, instance, position, start, total] = [(); 5].map(|()| bytes.get_u64_le());
        let origin = Origin { run: RunId::from_bits(run), sender: Sender { worker, instance } };
        let fits = start
            .checked_add(bytes.len() as u64)
            .is_some_and(|end| end <= total && end <= position);
        fits.then_some(Self { origin, wants_ack, position, start, total, bytes })
            .ok_or(DecodeError::Malformed)
    }

    pub fn is_whole(&self) -> bool {
        self.bytes.len() as u64 == self.total
    }
}

/// The message that one worker is in the middle of. It grows only by what has arrived.
#[derive(Clone, Default)]
pub(in crate::cluster) struct Reassembly {
    /// The process that sends it, and the position that it starts at.
    origin: (u64, u64),
    bytes: Vec<u8>,
}

impl Reassembly {
    /// The message that `fragment` completes. One that has lost a fragment is dropped whole.
    pub fn add<'a>(&mut self, fragment: &Fragment<'a>) -> Option<Cow<'a, [u8]>> {
        if fragment.is_whole() {
            return Some(fragment.bytes.into());
        }
        let origin = (
            fragment.origin.sender.instance,
            fragment.position - fragment.start - fragment.bytes.len() as u64,
        );
        if origin != self.origin {
            *self = Self { origin, bytes: Vec::new() };
        }
        if fragment.start == self.bytes.len() as u64 {
            self.bytes.extend(fragment.bytes);
        }
        (self.bytes.len() as u64 == fragment.total).then(|| std::mem::take(&mut self.bytes).into())
    }
}
