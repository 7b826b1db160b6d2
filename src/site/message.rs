//! What sites send each other, in postcard's encoding. A change needs a new protocol name in `tls.rs`.

use std::borrow::Cow;

use bytes::Bytes;
use meshgrad_base::stored;
use serde::{Deserialize, Serialize};

use super::key::PublicKey;
use super::roster::Record;

/// The longest message: room for the largest model with its tracker.
pub(super) const LONGEST_MESSAGE: usize = 3 << 30;

#[derive(Serialize, Deserialize)]
pub(super) enum Message<'a> {
    /// A heartbeat, with the sender's clock. Padding measures the bandwidth.
    Ping {
        sent: u64,
        padding: stored::Bytes,
    },
    Pong {
        sent: u64,
        padding: usize,
    },
    /// Records and parts are passed on until every site has them.
    Record(Cow<'a, Record>),
    Part(Cow<'a, Part>),
    /// Between the nodes of the two ends. The bytes are the rest of the frame, so that a large model
    /// is not copied on its way in or out.
    Envelopes {
        epoch: u64,
        #[serde(skip)]
        bytes: &'a [u8],
    },
}

/// One site's share in something that all sites of an epoch trade.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Part {
    pub site: PublicKey,
    /// Grows with each epoch that the site enters, so that only its latest parts are kept.
    pub serial: u64,
    pub epoch: u64,
    pub topic: Topic,
    pub bytes: stored::Bytes,
}

/// In the order of an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Topic {
    HasModel,
    /// A model goes in numbered pieces, here and in `Value`, so that no site holds all sites' at once.
    Model(u32),
    Summary,
    Statistics,
    Ready,
    /// The host of a site that averages takes no more steps.
    Leaving,
    /// A run that its nodes do not end needs these two, and one that they do only the last.
    AtRest,
    Value(u32),
    End,
}

impl Topic {
    /// Whether a site that has posted this knows that all have used its part for the `earlier` topic.
    /// It has every site's last piece, and each posted that after using the one before.
    pub fn outdates(self, earlier: Self) -> bool {
        match (self, earlier) {
            (Self::Model(piece), Self::Model(earlier))
            | (Self::Value(piece), Self::Value(earlier)) => piece.saturating_sub(earlier) >= 2,
            _ => false,
        }
    }
}

impl<'a> Message<'a> {
    /// With its length in front, as a connection carries it.
    pub fn framed(&self) -> Bytes {
        self.framed_with(|frame| frame)
    }

    /// `append` adds the rest of the frame.
    pub fn framed_with(&self, append: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Bytes {
        let mut frame =
            append(postcard::to_extend(self, vec![0; 4]).expect("a message serializes"));
        let length = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
        frame[..4].copy_from_slice(&length.to_le_bytes());
        frame.into()
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        match postcard::take_from_bytes(bytes).ok()? {
            (Self::Record(record), _) if !record.is_sound() => None,
            (Self::Envelopes { epoch, .. }, bytes) => Some(Self::Envelopes { epoch, bytes }),
            (message, []) => Some(message),
            _ => None,
        }
    }
}

/// For `fuzz/`: a site takes these frames from a neighbor, each with a byte for its length.
#[cfg(fuzzing)]
pub fn receive_frames(mut bytes: &[u8]) {
    let (own, neighbor) = (PublicKey([0; 32]), PublicKey([1; 32]));
    let record = Record::new(own, "site".into(), 1, Default::default(), Default::default());
    let shared = super::shared::Shared::new(record, std::time::Duration::ZERO);
    shared.state().set_neighbors([(neighbor, None)].into());
    while let Some((&length, rest)) = bytes.split_first() {
        let (frame, rest) = rest.split_at(rest.len().min(length.into()));
        if let Some(message) = Message::decode(frame) {
            shared.receive(neighbor, message, &Bytes::copy_from_slice(frame));
            shared.tick();
        }
        bytes = rest;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::site::roster::tests::record;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_message_is_refused_or_sound(at: prop::sample::Index, byte: u8, cut: bool) {
            let mut bytes = Message::Record(Cow::Owned(record(1, &[2, 3]))).framed()[4..].to_vec();
            prop_assert!(Message::decode(&bytes).is_some());
            let at = at.index(bytes.len());
            if cut {
                prop_assert!(Message::decode(&bytes[..at]).is_none());
            }
            bytes[at] = byte;
            if let Some(Message::Record(record)) = Message::decode(&bytes) {
                prop_assert!(!record.name.contains(char::is_control));
            }
        }
    }
}
