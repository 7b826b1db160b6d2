//! Parameters as bytes for another node: little-endian, without padding, optionally compressed.

use half::f16;
use half::slice::HalfFloatSliceExt;
use serde::{Deserialize, Serialize};

use super::layer::Layer;
use super::{Model, Params};

/// Values that share one `f32` scale in 8-bit form, which is then 3.76 times smaller than `f32`.
const BLOCK: usize = 64;

/// The code of a block's largest value. Leaving out -128 keeps the codes symmetric.
const TOP_CODE: f32 = 127.0;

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
            Compression::F16 => 1 + count * size_of::<f16>(),
            Compression::Int8 => count + count.div_ceil(BLOCK) * size_of::<f32>(),
        }
    }

    /// Values that are not finite stay so, and [`Self::decode`] refuses them.
    pub fn encode(&self, params: &[f32], compression: Compression) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.encoded_len(compression));
        let values = || {
            self.layers
                .iter()
                .flat_map(Layer::runs)
                .map(|run| &params[run])
                .collect::<Vec<_>>()
                .concat()
        };
        match compression {
            Compression::None => self.encode_exactly(params, &mut bytes),
            Compression::F16 => bytes = f16_bytes(&mut values()),
            Compression::Int8 => {
                values().chunks(BLOCK).for_each(|block| quantize(block, &mut bytes))
            }
        }
        bytes
    }

    /// Appends the uncompressed form to `out`.
    pub fn encode_exactly(&self, params: &[f32], out: &mut Vec<u8>) {
        for run in self.layers.iter().flat_map(Layer::runs) {
            out.extend(params[run].iter().flat_map(|value| value.to_le_bytes()));
        }
    }

    /// Whether parameters from another process are of this model's size, and finite.
    pub fn admits(&self, params: &[f32]) -> bool {
        params.len() == self.len() && all_finite(params)
    }

    /// `None` if the size is wrong or a value is not finite.
    pub fn decode(&self, bytes: &[u8], compression: Compression) -> Option<Params> {
        if bytes.len() != self.encoded_len(compression) {
            return None;
        }
        let values = match compression {
            Compression::None => return self.lay_out(bytes.as_chunks().0, f32::from_le_bytes),
            Compression::F16 => {
                let (&exponent, bytes) = bytes.split_first()?;
                let halves = bytes.as_chunks().0.iter().copied().map(f16::from_le_bytes);
                let (mut values, scale) =
                    (halves.collect::<Vec<_>>().to_f32_vec(), 2f32.powi(exponent.into()));
                values.iter_mut().for_each(|value| *value *= scale);
                values
            }
            Compression::Int8 => dequantize(bytes),
        };
        self.lay_out(&values, |value| value)
    }

    /// Puts as many values as there are parameters into their places, if all are finite.
    fn lay_out<T: Copy>(&self, mut values: &[T], read: impl Fn(T) -> f32) -> Option<Params> {
        let mut params = Params::zeros(self.len());
        let into = params.make_mut();
        for run in self.layers.iter().flat_map(Layer::runs) {
            let values = values.split_off(..run.len())?;
            into[run].iter_mut().zip(values).for_each(|(into, &value)| *into = read(value));
        }
        all_finite(&params).then_some(params)
    }
}

/// Whether no value is NaN or infinite. It never stops early, so it vectorizes.
pub(crate) fn all_finite(values: &[f32]) -> bool {
    values.iter().fold(true, |finite, value| finite & value.is_finite())
}

pub(super) fn f32_bytes(values: &[f32]) -> Vec<u8> {
    values.iter().map(|value| value.to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

pub(super) fn f32_values(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect()
}

/// The exponent of a shared scale, then the values over that scale.
fn f16_bytes(values: &mut [f32]) -> Vec<u8> {
    let exponent = (largest_size(values) / f16::MAX.to_f32()).log2().ceil() as u8;
    let scale = 0.5f32.powi(exponent.into());
    values.iter_mut().for_each(|value| *value *= scale);
    let mut halves = vec![f16::ZERO; values.len()];
    halves.convert_from_f32_slice(values);
    [exponent].into_iter().chain(halves.iter().flat_map(|half| half.to_le_bytes())).collect()
}

/// Sizes order as their bits do, with infinity and NaN on top.
fn largest_size(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |top, value| value.abs().to_bits().max(top)))
}

/// Appends a block's scale and codes.
fn quantize(block: &[f32], bytes: &mut Vec<u8>) {
    let scale = (largest_size(block) / TOP_CODE).clamp(f32::MIN_POSITIVE, f32::INFINITY);
    bytes.extend(scale.to_le_bytes());
    // Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits.
    bytes.extend(block.iter().map(|value| (value / scale + 12_582_912.0).to_bits() as u8));
}

fn dequantize(bytes: &[u8]) -> Vec<f32> {
    let mut values = Vec::with_capacity(bytes.len());
    for (scale, codes) in
        bytes.chunks(size_of::<f32>() + BLOCK).filter_map(<[u8]>::split_first_chunk)
    {
        let scale = f32::from_le_bytes(*scale);
        values.extend(codes.iter().map(|&code| scale * f32::from(code as i8)));
    }
    values
}
