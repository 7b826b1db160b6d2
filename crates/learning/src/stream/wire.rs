//! A stream's value in compressed form. Weights on raw units differ too much in size to share a
//! scale, so they are compressed as scaled ones, and the moments that undo this follow exactly.

use super::{Coordinates, SharedMoments};
use crate::{Compression, Model, Params, all_finite};

impl Model {
    pub fn encoded_stream_len(&self, compression: Compression) -> usize {
        self.encoded_len(compression) + SharedMoments::count(self) * size_of::<f32>()
    }

    pub fn encode_stream(&self, value: &Params, compression: Compression) -> Vec<u8> {
        let shared = SharedMoments::read(value, self);
        let mut bytes =
            self.encode(&Coordinates::for_compression(self, &shared).scale(value), compression);
        bytes.extend(SharedMoments::places(self).flat_map(|place| value[place].to_le_bytes()));
        bytes
    }

    /// `None` if the size is wrong or a value is not finite.
    pub fn decode_stream(&self, bytes: &[u8], compression: Compression) -> Option<Params> {
        (bytes.len() == self.encoded_stream_len(compression)).then_some(())?;
        let (coded, moments) = bytes.split_at(self.encoded_len(compression));
        let mut value = Params::zeros((1 + SharedMoments::vectors(self)) * self.len());
        let into = value.make_mut();
        for (place, &bytes) in SharedMoments::places(self).zip(moments.as_chunks().0) {
            into[place] = f32::from_le_bytes(bytes);
        }
        let coordinates = Coordinates::for_compression(self, &SharedMoments::read(&value, self));
        let scaled = self.decode(coded, compression)?;
        (all_finite(&value) && coordinates.unscale(&scaled, value.make_mut())).then_some(value)
    }
}
