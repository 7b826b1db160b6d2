//! A node's value as it travels to others: as it is, or compressed.

use std::borrow::Cow;
use std::sync::Arc;

use meshgrad_learning::{Compression, Model, Params, add_difference, all_finite};

use super::Channels;

#[derive(Clone)]
pub(crate) struct Codec {
    pub model: Arc<Model>,
    compression: Compression,
    pub channels: Channels,
    /// Whether compressed values are differences from a reference, and end with its epoch.
    relative: bool,
    /// Whether they are a stream's, which has a compressed form of its own.
    stream: bool,
    /// The size of one value on the wire.
    pub bytes: u64,
}

impl Codec {
    pub fn new(
        model: Arc<Model>,
        compression: Compression,
        channels: Channels,
        relative: bool,
    ) -> Self {
        let compresses = compression != Compression::None;
        let (relative, stream) =
            (relative && compresses, !channels.moments.is_empty() && compresses);
        let bytes = if stream {
            let trackers = channels.tracker.len() / model.len();
            model.encoded_stream_len(compression) + trackers * model.encoded_len(Compression::None)
        } else {
            let vectors = channels.tracker.end / model.len();
            vectors * model.encoded_len(compression) + usize::from(relative) * size_of::<u64>()
        };
        Self { bytes: bytes as u64, model, compression, channels, relative, stream }
    }

    /// Floats in a value.
    pub fn len(&self) -> usize {
        self.channels.tracker.end
    }

    /// Whether a value from another process is of the right size, and finite.
    pub fn admits(&self, value: &[f32]) -> bool {
        value.len() == self.len() && all_finite(value)
    }

    #[inline(always)]
    pub fn is_exact(&self) -> bool {
        self.compression == Compression::None
    }

    #[inline(never)]
    pub fn pack(&self, value: Params, epoch: u64) -> Params {
        if self.is_exact() {
            return value;
        }
        if self.stream {
            let mut bytes = self.model.encode_stream(&value, self.compression);
            if !self.channels.tracker.is_empty() {
                let tracker = &value[self.channels.tracker.clone()];
                bytes.extend(self.model.encode(tracker, Compression::None));
            }
            return Params::of_bytes(&bytes);
        }
        Params::build_bytes(self.bytes as usize, |bytes| {
            self.encode(&value, bytes);
            if let Some(end) = bytes.last_chunk_mut().filter(|_| self.relative) {
                *end = epoch.to_le_bytes();
            }
        })
    }

    fn encode(&self, value: &[f32], out: &mut [u8]) {
        let parts = out.chunks_mut(self.model.encoded_len(self.compression));
        for (vector, part) in value.chunks_exact(self.model.len()).zip(parts) {
            self.model.encode_into(vector, self.compression, part);
        }
    }

    /// Only a diverged node sends bytes that do not decode. They become NaN, which ends the run.
    pub fn unpack<'a>(&self, packed: &'a Params) -> Cow<'a, Params> {
        if self.is_exact() {
            return Cow::Borrowed(packed);
        }
        let poisoned = || Params::build(self.len(), |values| values.fill(f32::NAN));
        Cow::Owned(self.decode(packed.bytes(self.bytes as usize)).unwrap_or_else(poisoned))
    }

    /// `value += plus - minus`, of two packed values.
    pub fn add_difference(&self, value: &mut [f32], plus: &Params, minus: &Params) {
        if self.is_exact() || self.stream {
            return add_difference(value, 1.0, &self.unpack(plus), &self.unpack(minus));
        }
        let len = self.model.encoded_len(self.compression);
        for (index, vector) in value.chunks_exact_mut(self.model.len()).enumerate() {
            let parts =
                [plus, minus].map(|of| &of.bytes(self.bytes as usize)[index * len..][..len]);
            self.model.add_difference(parts, self.compression, vector);
        }
    }

    /// The epoch of the reference that a packed value is relative to, if it is to any.
    pub fn epoch(&self, packed: &Params) -> Option<u64> {
        let bytes = self.relative.then(|| packed.bytes(self.bytes as usize))?;
        bytes.last_chunk().copied().map(u64::from_le_bytes)
    }

    /// Appends a packed value's [`Self::bytes`] for another process.
    pub fn write(&self, packed: &Params, out: &mut Vec<u8>) {
        if self.is_exact() {
            let start = out.len();
            out.resize(start + self.bytes as usize, 0);
            self.encode(packed, &mut out[start..]);
        } else {
            out.extend(packed.bytes(self.bytes as usize));
        }
    }

    /// The reverse of [`Self::write`]. `None` if a value is not finite.
    pub fn read(&self, bytes: &[u8]) -> Option<Params> {
        self.decode(bytes)
            .map(|value| if self.is_exact() { value } else { Params::of_bytes(bytes) })
    }

    fn decode(&self, bytes: &[u8]) -> Option<Params> {
        if self.stream {
            let (stream, tracker) =
                bytes.split_at_checked(self.model.encoded_stream_len(self.compression))?;
            let value = self.model.decode_stream(stream, self.compression)?;
            if self.channels.tracker.is_empty() {
                return Some(value);
            }
            let tracker = self.model.decode(tracker, Compression::None)?;
            return Some(Params::copy_of(&[&value[..], &tracker[..]].concat()));
        }
        let mut parts = bytes.chunks(self.model.encoded_len(self.compression));
        Params::try_build(self.len(), |value| {
            value.chunks_exact_mut(self.model.len()).all(|vector| {
                self.model.decode_into(parts.next().unwrap_or_default(), self.compression, vector)
            })
        })
    }
}
