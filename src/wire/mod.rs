//! Envelopes between nodes as little-endian bytes, each as long as `Packet::wire_len` says unless its
//! parameters go as a hash.

mod cache;

use std::sync::Arc;

use bytes::{Buf, BufMut};
use meshgrad_protocol::{Frame, Message};

use crate::node::{self, Envelope, Packet, Payload, Stamped};
pub(crate) use cache::ParamsCache;

/// The first byte of a batch of envelopes. A transport's own messages have another.
pub(crate) const ENVELOPES: u8 = 0;
/// A tag with this bit starts a frame, and its other bits say what the frame has.
const FRAMED: u8 = 0x80;
const HAS_ECHO: u8 = 1;
const HAS_BODY: u8 = 2;

/// In a message's tag, this bit says that a hash stands for its parameters.
const ABBREVIATED: u8 = 0x40;

/// For the envelopes to and from one other process.
pub(crate) struct Codec {
    pub values: node::Codec,
    pub cache: ParamsCache,
}

impl Codec {
    #[cfg(feature = "nats")]
    pub fn encode(&mut self, envelopes: &[Envelope]) -> Vec<u8> {
        self.append(envelopes, Vec::new())
    }

    pub fn append(&mut self, envelopes: &[Envelope], mut out: Vec<u8>) -> Vec<u8> {
        let payload = self.values.bytes;
        let len: u64 = envelopes.iter().map(|envelope| envelope.packet.wire_len(payload)).sum();
        out.reserve(1 + len as usize);
        out.put_u8(ENVELOPES);
        for Envelope { from, to, packet } in envelopes {
            out.put_u32_le(*from);
            out.put_u32_le(*to);
            match packet {
                Packet::Bare(message) => self.put_message(message, &mut out),
                Packet::Framed(stamped) => self.put_frame(stamped, &mut out),
            }
        }
        out
    }

    /// `None` unless every envelope is whole, and its parameters are of the right size and finite.
    /// An envelope with an unknown hash is left out.
    pub fn decode(&mut self, mut bytes: &[u8]) -> Option<Vec<Envelope>> {
        let (bytes, mut envelopes) = (&mut bytes, Vec::new());
        while !bytes.is_empty() {
            let (from, to) = (bytes.try_get_u32_le().ok()?, bytes.try_get_u32_le().ok()?);
            let packet = match bytes.first()? & FRAMED {
                // Only gossip goes outside the links.
                0 => Packet::Bare(
                    self.message(bytes).filter(|m| matches!(m, Message::Share { .. }))?,
                ),
                _ => Packet::Framed(Box::new(self.frame(bytes)?)),
            };
            let message = match &packet {
                Packet::Bare(message) => Some(message),
                Packet::Framed(stamped) => stamped.frame.body.as_ref().map(|body| &body.1),
            };
            if message.and_then(Message::value).is_none_or(|value| !value.params.is_empty()) {
                envelopes.push(Envelope { from, to, packet });
            }
        }
        Some(envelopes)
    }

    fn put_frame(&mut self, Stamped { frame, sent, echo }: &Stamped, out: &mut Vec<u8>) {
        out.put_u8(
            FRAMED | echo.map_or(0, |_| HAS_ECHO) | frame.body.as_ref().map_or(0, |_| HAS_BODY),
        );
        out.put_u32_le(frame.sender);
        out.put_u32_le(frame.receiver);
        [frame.acknowledged, *sent]
            .into_iter()
            .chain(*echo)
            .for_each(|number| out.put_u64_le(number));
        if let Some((place, message)) = &frame.body {
            out.put_u64_le(*place);
            self.put_message(message, out);
        }
    }

    fn frame(&mut self, bytes: &mut &[u8]) -> Option<Stamped> {
        let tag =
            bytes.try_get_u8().ok().filter(|tag| tag & !(FRAMED | HAS_ECHO | HAS_BODY) == 0)?;
        let (sender, receiver) = (bytes.try_get_u32_le().ok()?, bytes.try_get_u32_le().ok()?);
        let (acknowledged, sent) = (number(bytes)?, number(bytes)?);
        let echo = if tag & HAS_ECHO == 0 { None } else { Some(number(bytes)?) };
        let body =
            if tag & HAS_BODY == 0 { None } else { Some((number(bytes)?, self.message(bytes)?)) };
        Some(Stamped { frame: Frame { sender, receiver, acknowledged, body }, sent, echo })
    }

    fn put_message(&mut self, message: &Message<Payload>, out: &mut Vec<u8>) {
        let (tag, numbers, value): (_, &[_], _) = match message {
            Message::Lock { attempt } => (0, &[*attempt], None),
            Message::Grant { attempt, version, value } => (1, &[*attempt, *version], Some(value)),
            Message::Commit { attempt, mean } => (2, &[*attempt], Some(mean)),
            Message::Recall { attempt } => (3, &[*attempt], None),
            Message::Yield { attempt } => (4, &[*attempt], None),
            Message::Revoke { attempt } => (5, &[*attempt], None),
            Message::Release { attempt } => (6, &[*attempt], None),
            Message::Ping => (7, &[], None),
            Message::Share { round, value } => (8, &[*round], Some(value)),
            Message::Wave(wave) => {
                out.put_u8(9);
                return postcard::to_io(&**wave, out)
                    .map(drop)
                    .expect("a wave's message serializes");
            }
        };
        let hash = value.and_then(|value| self.cache.abbreviate(&value.params));
        out.put_u8(tag | hash.map_or(0, |_| ABBREVIATED));
        numbers.iter().for_each(|&number| out.put_u64_le(number));
        if let Some(Payload { params: payload, weight }) = value {
            out.put_f32_le(*weight as f32);
            match hash {
                Some(hash) => out.put_u128_le(hash),
                None => self.values.write(payload, out),
            }
        }
    }

    fn message(&mut self, bytes: &mut &[u8]) -> Option<Message<Payload>> {
        let tag = bytes.try_get_u8().ok()?;
        let message = match tag & !ABBREVIATED {
            0 => Message::Lock { attempt: number(bytes)? },
            1 => Message::Grant {
                attempt: number(bytes)?,
                version: number(bytes)?,
                value: self.value(bytes, tag)?,
            },
            2 => Message::Commit { attempt: number(bytes)?, mean: self.value(bytes, tag)? },
            3 => Message::Recall { attempt: number(bytes)? },
            4 => Message::Yield { attempt: number(bytes)? },
            5 => Message::Revoke { attempt: number(bytes)? },
            6 => Message::Release { attempt: number(bytes)? },
            7 => Message::Ping,
            8 => Message::Share { round: number(bytes)?, value: self.value(bytes, tag)? },
            9 => {
                let (wave, rest) = postcard::take_from_bytes(bytes).ok()?;
                *bytes = rest;
                Message::Wave(Arc::new(wave))
            }
            _ => return None,
        };
        (tag & ABBREVIATED == 0 || message.value().is_some()).then_some(message)
    }

    /// Its parameters are empty if they came as an unknown hash.
    fn value(&mut self, bytes: &mut &[u8], tag: u8) -> Option<Payload> {
        let weight = bytes.try_get_f32_le().ok().filter(|weight| weight.is_finite())?.into();
        if tag & ABBREVIATED != 0 {
            let params = self.cache.recall(bytes.try_get_u128_le().ok()?).unwrap_or_default();
            return Some(Payload { params, weight });
        }
        let payload = self.values.read(bytes.split_off(..self.values.bytes as usize)?)?;
        self.cache.remember(&payload);
        Some(Payload { params: payload, weight })
    }
}

/// Counters never come near the top of their range, where adding to one would overflow.
fn number(bytes: &mut &[u8]) -> Option<u64> {
    bytes.try_get_u64_le().ok().filter(|&number| number < 1 << 62)
}
