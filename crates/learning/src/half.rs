//! Conversions between `f32` and `f16`, for processors whose own instructions go unused. Unlike the
//! `half` crate's, they have no branch and no call, so they vectorize.

const F16_INFINITY: u32 = 0x7c00;
const F16_SMALLEST_NORMAL: u32 = 0x400;
/// What lies between the two formats' exponents, in place in an `f32`.
const REBIAS: u32 = (127 - 15) << 23;

/// Rounds to the nearest `f16`, and makes NaN infinite.
#[inline(always)]
pub(super) fn narrow(value: f32) -> u16 {
    let (sign, size) = ((value.to_bits() >> 16) & 0x8000, value.abs().to_bits());
    // The last place of one half is that of a subnormal `f16`.
    let subnormal = (value.abs() + 0.5).to_bits().wrapping_sub(0.5f32.to_bits());
    let normal = size.wrapping_sub(REBIAS).wrapping_add(0xfff).wrapping_add((size >> 13) & 1) >> 13;
    let tiny = size < REBIAS + (1 << 23);
    (sign | if tiny { subnormal } else { normal.min(F16_INFINITY) }) as u16
}

/// The value of an `f16`, with NaN made infinite.
#[inline(always)]
pub(super) fn widen(half: u16) -> f32 {
    let (sign, size) = (u32::from(half & 0x8000) << 16, u32::from(half & 0x7fff));
    let subnormal = (size as i32 as f32 / 16_777_216.0).to_bits();
    let normal = (size << 13).wrapping_add(REBIAS);
    let large = if size < F16_INFINITY { normal } else { f32::INFINITY.to_bits() };
    f32::from_bits(sign | if size < F16_SMALLEST_NORMAL { subnormal } else { large })
}

#[cfg(test)]
mod tests {
    use half::f16;

    use super::F16_INFINITY;
    use crate::rows::LANES;
    use crate::simd::{Isa, Kernel, dispatch};

    #[test]
    fn every_f16_and_the_values_between_convert_as_in_the_half_crate() {
        for kernel in Kernel::available() {
            let widen = |half| dispatch!(kernel, |simd| simd.widen([half; LANES]))[0];
            let narrow = |value| dispatch!(kernel, |simd| simd.narrow(&[value; LANES]))[0];
            for bits in (0..F16_INFINITY as u16).flat_map(|size| [size, size | 0x8000]) {
                let [value, next] = [bits, bits + 1].map(|bits| f16::from_bits(bits).to_f32());
                assert_eq!(widen(bits).to_bits(), value.to_bits());
                let tie = value.midpoint(next);
                for value in [value, tie.next_down(), tie, tie.next_up()] {
                    assert_eq!(narrow(value), f16::from_f32(value).to_bits(), "{value:e}");
                }
            }
            for value in [f32::NAN, f32::INFINITY, 1e6] {
                assert!(!widen(narrow(value)).is_finite(), "{value} with {}", kernel.name());
            }
        }
    }
}
