//! The kernels of compression. Each reads or writes the `runs` of a buffer that are not padding, and
//! gives the same bits with every instruction set.

use std::ops::Range;

/// Values that share one `f32` scale in 8-bit form, which is then 3.76 times smaller than `f32`.
pub(super) const BLOCK: usize = 64;

/// The code of a block's largest value. Leaving out -128 keeps the codes symmetric.
const TOP_CODE: f32 = 127.0;

const F16_MAX: f32 = 65_504.0;
const F16_INFINITY: u32 = 0x7c00;
const F16_SMALLEST_NORMAL: u32 = 0x400;
/// What lies between the two formats' exponents, in place in an `f32`.
const REBIAS: u32 = (127 - 15) << 23;

/// Writes the exponent of a shared scale, then the values over that scale.
#[inline(always)]
pub(super) fn pack_f16(params: &[f32], runs: &[Range<usize>], out: &mut [u8]) {
    let mut largest = 0;
    for run in runs {
        largest = largest.max(largest_bits(&params[run.clone()]));
    }
    out[0] = (f32::from_bits(largest) / F16_MAX).log2().ceil() as u8;
    let (scale, mut rest) = (0.5f32.powi(out[0].into()), out[1..].as_chunks_mut().0);
    for run in runs {
        let halves;
        (halves, rest) = rest.split_at_mut(run.len());
        for (half, value) in halves.iter_mut().zip(&params[run.clone()]) {
            *half = narrow(value * scale).to_le_bytes();
        }
    }
}

/// Returns whether all values are finite.
#[inline(always)]
pub(super) fn unpack_f16(bytes: &[u8], runs: &[Range<usize>], params: &mut [f32]) -> bool {
    let (scale, mut rest) = (2f32.powi(bytes[0].into()), bytes[1..].as_chunks().0);
    let mut largest = 0;
    for run in runs {
        let halves;
        (halves, rest) = rest.split_at(run.len());
        for (value, &half) in params[run.clone()].iter_mut().zip(halves) {
            let half = u32::from(u16::from_le_bytes(half));
            largest = largest.max(half & 0x7fff);
            *value = widen(half) * scale;
        }
    }
    largest < F16_INFINITY && (widen(largest) * scale).is_finite()
}

/// Rounds to the nearest `f16`, and makes NaN infinite. Unlike `half`'s conversions, this has no
/// branch and no call, so it vectorizes.
#[inline(always)]
fn narrow(value: f32) -> u16 {
    let (sign, size) = ((value.to_bits() >> 16) & 0x8000, value.abs().to_bits());
    // The last place of one half is that of a subnormal `f16`.
    let subnormal = (value.abs() + 0.5).to_bits().wrapping_sub(0.5f32.to_bits());
    let normal = size.wrapping_sub(REBIAS).wrapping_add(0xfff).wrapping_add((size >> 13) & 1) >> 13;
    let tiny = size < REBIAS + (1 << 23);
    (sign | if tiny { subnormal } else { normal.min(F16_INFINITY) }) as u16
}

/// The value of a finite `f16`.
#[inline(always)]
fn widen(half: u32) -> f32 {
    let (sign, size) = ((half & 0x8000) << 16, half & 0x7fff);
    let subnormal = (size as i32 as f32 / 16_777_216.0).to_bits();
    let normal = (size << 13).wrapping_add(REBIAS);
    f32::from_bits(sign | if size < F16_SMALLEST_NORMAL { subnormal } else { normal })
}

/// Sizes order as their bits do, with infinity and NaN on top.
#[inline(always)]
fn largest_bits(values: &[f32]) -> u32 {
    let mut largest = 0;
    for value in values {
        largest = value.abs().to_bits().max(largest);
    }
    largest
}

/// Walks through runs in pieces, since a block may span several.
struct Pieces<'a> {
    current: Range<usize>,
    later: std::slice::Iter<'a, Range<usize>>,
}

impl Pieces<'_> {
    /// The next places that adjoin, up to `most` of them.
    #[inline(always)]
    fn take(&mut self, most: usize) -> Range<usize> {
        while self.current.is_empty() {
            self.current = self.later.next().expect("there is a place for every code").clone();
        }
        let start = self.current.start;
        self.current.start = self.current.end.min(start + most);
        start..self.current.start
    }
}

/// Writes each block's scale and codes.
#[inline(always)]
pub(super) fn pack_int8(params: &[f32], runs: &[Range<usize>], out: &mut [u8]) {
    let mut pieces = Pieces { current: 0..0, later: runs.iter() };
    for block in out.chunks_mut(size_of::<f32>() + BLOCK) {
        let (head, codes) = block.split_at_mut(size_of::<f32>());
        let first = &params[pieces.take(codes.len())];
        let scale = if let (Ok(values), Ok(codes)) = (first.try_into(), (&mut *codes).try_into()) {
            quantize(values, codes)
        } else {
            let (mut values, mut all, mut filled) = ([0.0; BLOCK], [0; BLOCK], first.len());
            values[..filled].copy_from_slice(first);
            while filled < codes.len() {
                let piece = &params[pieces.take(codes.len() - filled)];
                values[filled..][..piece.len()].copy_from_slice(piece);
                filled += piece.len();
            }
            let scale = quantize(&values, &mut all);
            codes.copy_from_slice(&all[..filled]);
            scale
        };
        head.copy_from_slice(&scale.to_le_bytes());
    }
}

#[inline(always)]
fn quantize(values: &[f32; BLOCK], codes: &mut [u8; BLOCK]) -> f32 {
    let largest = f32::from_bits(largest_bits(values));
    let scale = (largest / TOP_CODE).clamp(f32::MIN_POSITIVE, f32::INFINITY);
    for (code, value) in codes.iter_mut().zip(values) {
        // Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits.
        *code = (value / scale + 12_582_912.0).to_bits() as u8;
    }
    scale
}

/// Returns whether all values are finite.
#[inline(always)]
pub(super) fn unpack_int8(bytes: &[u8], runs: &[Range<usize>], params: &mut [f32]) -> bool {
    let (mut pieces, mut finite) = (Pieces { current: 0..0, later: runs.iter() }, true);
    for block in bytes.chunks(size_of::<f32>() + BLOCK) {
        let Some((scale, mut codes)) = block.split_first_chunk() else { return false };
        let scale = f32::from_le_bytes(*scale);
        // Only a huge scale needs a look at the codes.
        finite &= (scale * 128.0).is_finite()
            || codes.iter().all(|&code| (scale * f32::from(code as i8)).is_finite());
        while !codes.is_empty() {
            let values = &mut params[pieces.take(codes.len())];
            match <&mut [f32; BLOCK]>::try_from(&mut *values) {
                // With the length known, the loop is unrolled whole.
                Ok(values) => dequantize(scale, &codes[..BLOCK], values),
                Err(_) => dequantize(scale, codes, values),
            }
            codes = &codes[values.len()..];
        }
    }
    finite
}

#[inline(always)]
fn dequantize(scale: f32, codes: &[u8], values: &mut [f32]) {
    for (value, &code) in values.iter_mut().zip(codes) {
        *value = scale * f32::from(code as i8);
    }
}

#[cfg(test)]
mod tests {
    use half::f16;

    use super::*;

    #[test]
    fn every_f16_and_the_values_between_convert_as_in_the_half_crate() {
        for bits in (0..F16_INFINITY as u16).flat_map(|size| [size, size | 0x8000]) {
            let [value, next] = [bits, bits + 1].map(|bits| f16::from_bits(bits).to_f32());
            assert_eq!(widen(bits.into()).to_bits(), value.to_bits());
            let tie = value.midpoint(next);
            for value in [value, tie.next_down(), tie, tie.next_up()] {
                assert_eq!(narrow(value), f16::from_f32(value).to_bits(), "{value:e}");
            }
        }
    }
}
