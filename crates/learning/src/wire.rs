//! Parameters as bytes for another node: little-endian, without padding, optionally compressed.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::layer::Layer;
use super::packing::{BLOCK, F16, Form, Int8};
use super::simd::{Kernel, dispatch};
use super::{Model, Params, all_finite};

/// How parameters are packed when nodes exchange them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Compression {
    /// Exact 32-bit floats.
    #[default]
    None,
    /// 16-bit floats, scaled by a shared power of two where some would not fit.
    F16,
    /// A byte a value, and a scale for every 64.
    Int8,
}

impl Model {
    pub fn encoded_len(&self, compression: Compression) -> usize {
        let count = self.parameter_count();
        match compression {
            Compression::None => count * size_of::<f32>(),
            Compression::F16 => 1 + count * size_of::<u16>(),
            Compression::Int8 => count + count.div_ceil(BLOCK) * size_of::<f32>(),
        }
    }

    /// The stretches of the parameters that are not padding, in ascending order.
    fn runs(&self) -> &[Range<usize>] {
        self.runs.get_or_init(|| self.layers.iter().flat_map(Layer::runs).collect())
    }

    /// Values that are not finite stay so, and [`Self::decode`] refuses them.
    pub fn encode(&self, params: &[f32], compression: Compression) -> Vec<u8> {
        let mut bytes = vec![0; self.encoded_len(compression)];
        self.encode_into(params, compression, &mut bytes);
        bytes
    }

    /// `out` must be of [`Self::encoded_len`].
    pub fn encode_into(&self, params: &[f32], compression: Compression, out: &mut [u8]) {
        let runs = self.runs();
        match compression {
            Compression::F16 => dispatch!(self.kernel, |simd| F16::pack(simd, params, runs, out)),
            Compression::Int8 => dispatch!(self.kernel, |simd| Int8::pack(simd, params, runs, out)),
            Compression::None => {
                let mut words = out.as_chunks_mut().0;
                for run in runs {
                    let words = words.split_off_mut(..run.len()).unwrap_or_default();
                    let pairs = words.iter_mut().zip(&params[run.clone()]);
                    pairs.for_each(|(word, value)| *word = value.to_le_bytes());
                }
            }
        }
    }

    /// Whether parameters from another process are of this model's size, and finite.
    pub fn admits(&self, params: &[f32]) -> bool {
        params.len() == self.len() && all_finite(params)
    }

    /// `None` if the size is wrong or a value is not finite.
    pub fn decode(&self, bytes: &[u8], compression: Compression) -> Option<Params> {
        Params::try_build(self.len(), |into| self.decode_into(bytes, compression, into))
    }

    /// Overwrites all of `params`, and returns whether the size is right and the values are finite.
    pub fn decode_into(&self, bytes: &[u8], compression: Compression, params: &mut [f32]) -> bool {
        if bytes.len() != self.encoded_len(compression) {
            return false;
        }
        let (runs, mut end) = (self.runs(), 0);
        for run in runs {
            params[end..run.start].fill(0.0);
            end = run.end;
        }
        params[end..].fill(0.0);
        match compression {
            Compression::F16 => {
                dispatch!(self.kernel, |simd| F16::unpack(simd, bytes, runs, params))
            }
            Compression::Int8 => {
                dispatch!(self.kernel, |simd| Int8::unpack(simd, bytes, runs, params))
            }
            Compression::None => {
                let mut words = bytes.as_chunks().0;
                for run in runs {
                    let words = words.split_off(..run.len()).unwrap_or_default();
                    let pairs = params[run.clone()].iter_mut().zip(words);
                    pairs.for_each(|(value, &word)| *value = f32::from_le_bytes(word));
                }
                all_finite(params)
            }
        }
    }

    /// Adds the first of two compressed vectors less the second to `params`, without a buffer between.
    pub fn add_difference(&self, of: [&[u8]; 2], compression: Compression, params: &mut [f32]) {
        let (kernel, runs) = (self.kernel, self.runs());
        match compression {
            Compression::F16 => {
                dispatch!(kernel, |simd| F16::add_difference(simd, of, runs, params))
            }
            Compression::Int8 => {
                dispatch!(kernel, |simd| Int8::add_difference(simd, of, runs, params))
            }
            Compression::None => unreachable!("exact values travel as floats"),
        }
    }
}

pub(super) fn f32_bytes(values: &[f32]) -> Vec<u8> {
    values.iter().map(|value| value.to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

pub(super) fn f32_values(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
}
