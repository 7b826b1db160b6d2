//! The header of each NATS message, and how a message too long for one is cut up and put together.

use std::borrow::Cow;

use bytes::{Buf, BufMut};

const MAGIC: &[u8; 4] = b"MESH";

/// Every version starts with the magic and this number, so that a mismatch can be named.
pub(in crate::cluster) const VERSION: u16 = 1;

pub(in crate::cluster) const HEADER_LEN: usize = 4 + 2 + 4 + 8 + 8 + 8 + 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cluster) struct Sender {
    pub worker: u32,
    /// When its process started, in nanoseconds of its own clock. It tells one from the next.
    pub instance: u64,
}

/// One NATS message: part or all of one of ours.
#[derive(Debug, PartialEq)]
pub(in crate::cluster) struct Fragment<'a> {
    pub sender: Sender,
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
        sender: Sender,
        position: u64,
        message: &'a [u8],
        room: usize,
    ) -> impl Iterator<Item = Self> {
        (0..).step_by(room).zip(message.chunks(room)).map(move |(start, bytes)| Self {
            sender,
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
        out.put_u32_le(self.sender.worker);
        for number in [self.sender.instance, self.position, self.start, self.total] {
            out.put_u64_le(number);
        }
        out.put_slice(self.bytes);
        out
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let whole = bytes.strip_prefix(MAGIC).filter(|_| bytes.len() >= HEADER_LEN);
        let mut bytes = whole.ok_or(DecodeError::Malformed)?;
        let version = bytes.get_u16_le();
        if version != VERSION {
            return Err(DecodeError::Version(version));
        }
        let sender = Sender { worker: bytes.get_u32_le(), instance: bytes.get_u64_le() };
        let [position, start, total] = [(); 3].map(|()| bytes.get_u64_le());
        let fits = start
            .checked_add(bytes.len() as u64)
            .is_some_and(|end| end <= total && end <= position);
        fits.then_some(Self { sender, position, start, total, bytes }).ok_or(DecodeError::Malformed)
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
            fragment.sender.instance,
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
