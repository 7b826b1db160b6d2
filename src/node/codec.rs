//! Parameters as they travel between nodes: as they are, or compressed.

use std::borrow::Cow;
use std::sync::Arc;

use crate::learning::{Compression, Model, Params};

#[derive(Clone)]
pub(crate) struct Codec {
    pub model: Arc<Model>,
    pub compression: Compression,
    /// The size of one payload on the wire.
    pub bytes: u64,
}

impl Codec {
    pub fn new(model: Arc<Model>, compression: Compression) -> Self {
        Self { bytes: model.encoded_len(compression) as u64, model, compression }
    }

    #[inline(always)]
    pub fn is_exact(&self) -> bool {
        self.compression == Compression::None
    }

    #[inline(never)]
    pub fn pack(&self, params: Params) -> Params {
        if self.is_exact() {
            return params;
        }
        Params::of_bytes(&self.model.encode(&params, self.compression))
    }

    /// Only a diverged node sends bytes that do not decode. They become NaN, which ends the run.
    pub fn unpack<'a>(&self, packed: &'a Params) -> Cow<'a, Params> {
        if self.is_exact() {
            return Cow::Borrowed(packed);
        }
        let poisoned = || Params::build(self.model.len(), |values| values.fill(f32::NAN));
        let decoded = self.model.decode(packed.bytes(self.bytes as usize), self.compression);
        Cow::Owned(decoded.unwrap_or_else(poisoned))
    }
}
