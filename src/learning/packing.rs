//! The kernels of compression. They walk through the `runs` of a buffer that are not padding, a
//! block at a time, and give the same bits with every instruction set.

use std::ops::Range;

use bytemuck::{cast, cast_mut, cast_ref};

use super::simd::{Isa, Line};
use crate::input::data::LANES;

/// Values that share one `f32` scale in 8-bit form, which is then 3.76 times smaller than `f32`.
pub(super) const BLOCK: usize = 64;
const LINES: usize = BLOCK / LANES;

type Block = [f32; BLOCK];

/// The code of a block's largest value. Leaving out -128 keeps the codes symmetric.
const TOP_CODE: f32 = 127.0;
const INT8_BYTES: usize = size_of::<f32>() + BLOCK;

const F16_BYTES: usize = size_of::<u16>() * BLOCK;
const F16_MAX: f32 = 65_504.0;

/// A compressed form of a vector.
pub(super) trait Form {
    fn pack(simd: impl Isa, params: &[f32], runs: &[Range<usize>], out: &mut [u8]);

    /// The values of the block at `index`, with zeros after the last one.
    fn block(simd: impl Isa, bytes: &[u8], index: usize) -> Block;

    /// Returns whether all values are finite.
    #[inline(always)]
    fn unpack(simd: impl Isa, bytes: &[u8], runs: &[Range<usize>], params: &mut [f32]) -> bool {
        let (mut blocks, mut largest) = (Blocks::new(runs), Largest::default());
        while blocks.left > 0 {
            let values = Self::block(simd, bytes, blocks.index);
            largest.add(&values);
            blocks.change(
                params,
                #[inline(always)]
                |block| *block = values,
            );
        }
        largest.size().is_finite()
    }

    /// `params += plus - minus`, in one pass.
    #[inline(always)]
    fn add_difference(
        simd: impl Isa,
        [plus, minus]: [&[u8]; 2],
        runs: &[Range<usize>],
        params: &mut [f32],
    ) {
        let mut blocks = Blocks::new(runs);
        while blocks.left > 0 {
            let plus = Self::block(simd, plus, blocks.index);
            let minus = Self::block(simd, minus, blocks.index);
            blocks.change(
                params,
                #[inline(always)]
                |block| {
                    for at in 0..BLOCK {
                        block[at] += plus[at] - minus[at];
                    }
                },
            );
        }
    }
}

/// The exponent of a shared scale, then the values over that scale.
pub(super) struct F16;

impl Form for F16 {
    #[inline(always)]
    fn pack(simd: impl Isa, params: &[f32], runs: &[Range<usize>], out: &mut [u8]) {
        // Values seldom need a scale, so the first pass goes without and finds out.
        out[0] = 0;
        loop {
            let (mut blocks, mut largest) = (Blocks::new(runs), Largest::default());
            let scale = 0.5f32.powi(out[0].into());
            for codes in out[1..].chunks_mut(F16_BYTES) {
                let mut values = blocks.read(params);
                largest.add(&values);
                for value in &mut values {
                    *value *= scale;
                }
                let mut halves = [[0; LANES]; LINES];
                for (halves, line) in halves.iter_mut().zip(cast_ref::<_, [Line; LINES]>(&values)) {
                    *halves = simd.narrow(line).map(u16::to_le);
                }
                write(cast::<_, [u8; F16_BYTES]>(halves), codes);
            }
            let exponent = (largest.size() / F16_MAX).log2().ceil() as u8;
            if std::mem::replace(&mut out[0], exponent) == exponent {
                return;
            }
        }
    }

    #[inline(always)]
    fn block(simd: impl Isa, bytes: &[u8], index: usize) -> Block {
        let halves: [[u16; LANES]; LINES] = cast(read::<F16_BYTES>(&bytes[1..], index));
        let mut values = [0.0; BLOCK];
        for (line, halves) in cast_mut::<_, [Line; LINES]>(&mut values).iter_mut().zip(halves) {
            *line = simd.widen(halves.map(u16::from_le));
        }
        // Two to that power, or infinity.
        let scale = f32::from_bits((u32::from(bytes[0]) + 127).min(255) << 23);
        for value in &mut values {
            *value *= scale;
        }
        values
    }
}

/// Each block's scale, and then its codes.
pub(super) struct Int8;

impl Form for Int8 {
    #[inline(always)]
    fn pack(_: impl Isa, params: &[f32], runs: &[Range<usize>], out: &mut [u8]) {
        let mut blocks = Blocks::new(runs);
        for out in out.chunks_mut(INT8_BYTES) {
            let (values, mut largest) = (blocks.read(params), Largest::default());
            largest.add(&values);
            let scale = (largest.size() / TOP_CODE).clamp(f32::MIN_POSITIVE, f32::INFINITY);
            let mut codes = [0; BLOCK];
            for (code, value) in codes.iter_mut().zip(values) {
                // Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits.
                *code = (value / scale + 12_582_912.0).to_bits() as u8;
            }
            let (head, rest) = out.split_at_mut(size_of::<f32>());
            head.copy_from_slice(&scale.to_le_bytes());
            write(codes, rest);
        }
    }

    #[inline(always)]
    fn block(_: impl Isa, bytes: &[u8], index: usize) -> Block {
        let block = &bytes[index * INT8_BYTES..];
        let (scale, codes) = block.split_first_chunk().expect("a block starts with its scale");
        let (scale, mut values) = (f32::from_le_bytes(*scale), [0.0; BLOCK]);
        for (value, code) in values.iter_mut().zip(read::<BLOCK>(codes, 0)) {
            *value = scale * f32::from(code as i8);
        }
        values
    }
}

/// The `N` bytes at `index` of such, with zeros for those past the end.
#[inline(always)]
fn read<const N: usize>(bytes: &[u8], index: usize) -> [u8; N] {
    #[cold]
    fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
        std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
    }
    let rest = &bytes[index * N..];
    match rest.first_chunk() {
        Some(whole) => *whole,
        None => padded(rest),
    }
}

/// Writes as many of `bytes` as `out` has room for.
#[inline(always)]
fn write<const N: usize>(bytes: [u8; N], out: &mut [u8]) {
    match out.first_chunk_mut() {
        Some(whole) => *whole = bytes,
        None => out.copy_from_slice(&bytes[..out.len()]),
    }
}

/// The largest size in each lane. Sizes order as their bits do, with infinity and NaN on top.
#[derive(Default)]
struct Largest([u32; LANES]);

impl Largest {
    #[inline(always)]
    fn add(&mut self, values: &Block) {
        for line in values.as_chunks::<LANES>().0 {
            for (largest, value) in self.0.iter_mut().zip(line) {
                *largest = value.abs().to_bits().max(*largest);
            }
        }
    }

    #[inline(always)]
    fn size(&self) -> f32 {
        let mut largest = 0;
        for lane in self.0 {
            largest = lane.max(largest);
        }
        f32::from_bits(largest)
    }
}

/// Walks through runs in blocks, of which a few span several runs.
#[derive(Clone)]
struct Blocks<'a> {
    current: Range<usize>,
    later: std::slice::Iter<'a, Range<usize>>,
    /// Of the next block.
    index: usize,
    /// The values in it and after it.
    left: usize,
}

impl<'a> Blocks<'a> {
    #[inline(always)]
    fn new(runs: &'a [Range<usize>]) -> Self {
        Self {
            current: 0..0,
            later: runs.iter(),
            index: 0,
            left: runs.iter().map(Range::len).sum(),
        }
    }

    /// The next block, with zeros after the last value.
    #[inline(always)]
    fn read(&mut self, params: &[f32]) -> Block {
        match self.whole() {
            Some(start) => *params[start..].first_chunk().expect("runs lie within the buffer"),
            None => self.gather(params),
        }
    }

    #[inline(always)]
    fn change(&mut self, params: &mut [f32], change: impl FnOnce(&mut Block)) {
        if let Some(start) = self.whole() {
            return change(params[start..].first_chunk_mut().expect("runs lie within the buffer"));
        }
        let mut block = self.clone().gather(params);
        change(&mut block);
        self.pieces(|from, to| params[to].copy_from_slice(&block[from]));
    }

    /// Takes the next block if it is in one piece, and returns where it starts.
    #[inline(always)]
    fn whole(&mut self) -> Option<usize> {
        if self.current.len() < BLOCK {
            return None;
        }
        self.current.start += BLOCK;
        (self.index, self.left) = (self.index + 1, self.left - BLOCK);
        Some(self.current.start - BLOCK)
    }

    #[inline(never)]
    fn gather(&mut self, params: &[f32]) -> Block {
        let mut block = [0.0; BLOCK];
        self.pieces(|to, from| block[to].copy_from_slice(&params[from]));
        block
    }

    /// Takes the next block, and shows where each of its pieces is in it and in the buffer.
    #[inline(never)]
    fn pieces(&mut self, mut visit: impl FnMut(Range<usize>, Range<usize>)) {
        let (len, mut done) = (self.left.min(BLOCK), 0);
        while done < len {
            if self.current.is_empty() {
                self.current = self.later.next().expect("values are left").clone();
            }
            let (start, count) = (self.current.start, self.current.len().min(len - done));
            visit(done..done + count, start..start + count);
            (done, self.current.start) = (done + count, start + count);
        }
        (self.index, self.left) = (self.index + 1, self.left - len);
    }
}
