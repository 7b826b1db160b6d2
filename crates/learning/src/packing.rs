//! The kernels of compression. They walk through the `runs` of a buffer that are not padding, a
//! block at a time, and give the same bits with every instruction set.
//!
//! Inner loops see only whole blocks, since a call in one would push all vectors out of registers.

use std::ops::Range;

use bytemuck::{cast, cast_mut, cast_ref};

use super::simd::{Isa, Line};
use crate::rows::LANES;

/// Values that share one `f32` scale in 8-bit form, which is then 3.76 times smaller than `f32`.
pub(super) const BLOCK: usize = 64;
const LINES: usize = BLOCK / LANES;

type Block = [f32; BLOCK];

/// The code of a block's largest value. Leaving out -128 keeps the codes symmetric.
const TOP_CODE: f32 = 127.0;
const INT8_BYTES: usize = size_of::<f32>() + BLOCK;

/// Blocks whose scales are found before any is used, so that none waits for its own.
const SCALES: usize = 16;

const F16_BYTES: usize = size_of::<u16>() * BLOCK;
const F16_MAX: f32 = 65_504.0;

/// A compressed form of a vector, in which a block takes `N` bytes.
pub(super) trait Form<const N: usize>: Sized {
    fn pack(simd: impl Isa, params: &[f32], runs: &[Range<usize>], out: &mut [u8]);

    /// Reads what comes before the blocks, and returns those.
    fn open(bytes: &[u8]) -> (Self, &[u8]);

    fn block(&self, simd: impl Isa, code: &[u8; N]) -> Block;

    /// Returns whether all values are finite.
    #[inline(always)]
    fn unpack(simd: impl Isa, bytes: &[u8], runs: &[Range<usize>], params: &mut [f32]) -> bool {
        let ((form, bytes), mut blocks) = (Self::open(bytes), Blocks::new(runs));
        let (codes, mut finite) = (Codes::new(bytes), true);
        while blocks.left > 0 {
            let codes = codes.from(blocks.index);
            blocks.change(
                params,
                #[inline(always)]
                |blocks| {
                    let mut largest = Largest::default();
                    for (block, code) in blocks.iter_mut().zip(codes) {
                        let values = form.block(simd, code);
                        largest.add(&values);
                        *block = values;
                    }
                    finite &= largest.size().is_finite();
                },
            );
        }
        finite
    }

    /// `params += plus - minus`, in one pass.
    #[inline(always)]
    fn add_difference(simd: impl Isa, of: [&[u8]; 2], runs: &[Range<usize>], params: &mut [f32]) {
        let ([plus, minus], mut blocks) = (of.map(Self::open), Blocks::new(runs));
        let codes = [Codes::new(plus.1), Codes::new(minus.1)];
        while blocks.left > 0 {
            let pairs = codes[0].from(blocks.index).iter().zip(codes[1].from(blocks.index));
            blocks.change(
                params,
                #[inline(always)]
                |blocks| {
                    for (block, codes) in blocks.iter_mut().zip(pairs) {
                        let (plus, minus) =
                            (plus.0.block(simd, codes.0), minus.0.block(simd, codes.1));
                        for at in 0..BLOCK {
                            block[at] += plus[at] - minus[at];
                        }
                    }
                },
            );
        }
    }
}

/// The exponent of a shared scale, then the values over that scale.
pub(super) struct F16 {
    scale: f32,
}

impl Form<F16_BYTES> for F16 {
    #[inline(always)]
    fn pack(simd: impl Isa, params: &[f32], runs: &[Range<usize>], out: &mut [u8]) {
        // Values seldom need a scale, so the first pass goes without and finds out.
        out[0] = 0;
        loop {
            let (scale, mut size) = (0.5f32.powi(out[0].into()), 0);
            Blocks::new(runs).encode::<F16_BYTES>(
                params,
                &mut out[1..],
                #[inline(always)]
                |blocks, codes| {
                    let mut largest = Largest::default();
                    for (block, code) in blocks.iter().zip(codes) {
                        largest.add(block);
                        let mut halves = [[0; LANES]; LINES];
                        for (halves, line) in halves.iter_mut().zip(block.as_chunks().0) {
                            let mut line: Line = *line;
                            for value in &mut line {
                                *value *= scale;
                            }
                            *halves = simd.narrow(&line).map(u16::to_le);
                        }
                        *code = cast(halves);
                    }
                    size = largest.size().to_bits().max(size);
                },
            );
            let exponent = (f32::from_bits(size) / F16_MAX).log2().ceil() as u8;
            if std::mem::replace(&mut out[0], exponent) == exponent {
                return;
            }
        }
    }

    #[inline(always)]
    fn open(bytes: &[u8]) -> (Self, &[u8]) {
        // Two to that power, or infinity.
        (Self { scale: f32::from_bits((u32::from(bytes[0]) + 127).min(255) << 23) }, &bytes[1..])
    }

    #[inline(always)]
    fn block(&self, simd: impl Isa, code: &[u8; F16_BYTES]) -> Block {
        let halves: [[u16; LANES]; LINES] = cast(*code);
        let mut values = [0.0; BLOCK];
        for (line, halves) in cast_mut::<_, [Line; LINES]>(&mut values).iter_mut().zip(halves) {
            *line = simd.widen(halves.map(u16::from_le));
        }
        for value in &mut values {
            *value *= self.scale;
        }
        values
    }
}

/// Each block's scale, and then its codes.
pub(super) struct Int8;

impl Form<INT8_BYTES> for Int8 {
    #[inline(always)]
    fn pack(_: impl Isa, params: &[f32], runs: &[Range<usize>], out: &mut [u8]) {
        Blocks::new(runs).encode::<INT8_BYTES>(
            params,
            out,
            #[inline(always)]
            |blocks, codes| {
                for (blocks, codes) in blocks.chunks(SCALES).zip(codes.chunks_mut(SCALES)) {
                    let mut scales = [0.0; SCALES];
                    for (scale, block) in scales.iter_mut().zip(blocks) {
                        let mut largest = Largest::default();
                        largest.add(block);
                        *scale = largest.size();
                    }
                    for scale in &mut scales {
                        *scale = (*scale / TOP_CODE).clamp(f32::MIN_POSITIVE, f32::INFINITY);
                    }
                    for ((block, code), scale) in blocks.iter().zip(codes).zip(scales) {
                        let (head, rest) = code.split_at_mut(size_of::<f32>());
                        head.copy_from_slice(&scale.to_le_bytes());
                        for (bytes, &line) in
                            rest.as_chunks_mut().0.iter_mut().zip(block.as_chunks().0)
                        {
                            *bytes = quantize(line, scale);
                        }
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn open(bytes: &[u8]) -> (Self, &[u8]) {
        (Self, bytes)
    }

    #[inline(always)]
    fn block(&self, _: impl Isa, code: &[u8; INT8_BYTES]) -> Block {
        let (scale, bytes) = code.split_first_chunk().expect("a block starts with its scale");
        let (scale, mut values) = (f32::from_le_bytes(*scale), [0.0; BLOCK]);
        for (value, &byte) in values.iter_mut().zip(bytes) {
            *value = scale * f32::from(byte as i8);
        }
        values
    }
}

#[inline(always)]
fn quantize(line: Line, scale: f32) -> [u8; LANES] {
    let mut bytes = [0; LANES];
    for (byte, value) in bytes.iter_mut().zip(line) {
        // Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits.
        *byte = (value / scale + 12_582_912.0).to_bits() as u8;
    }
    bytes
}

/// The codes of all blocks, with the last one padded by zeros.
struct Codes<'a, const N: usize> {
    whole: &'a [[u8; N]],
    last: [[u8; N]; 1],
}

impl<'a, const N: usize> Codes<'a, N> {
    #[inline(always)]
    fn new(bytes: &'a [u8]) -> Self {
        let ((whole, rest), mut last) = (bytes.as_chunks(), [[0; N]]);
        last[0][..rest.len()].copy_from_slice(rest);
        Self { whole, last }
    }

    #[inline(always)]
    fn from(&self, index: usize) -> &[[u8; N]] {
        if index < self.whole.len() { &self.whole[index..] } else { &self.last }
    }
}

/// The largest size in each lane. Sizes order as their bits do, with infinity and NaN on top.
#[derive(Default)]
struct Largest([u32; LANES]);

impl Largest {
    #[inline(always)]
    fn add(&mut self, values: &Block) {
        let [a, b, c, d] = cast_ref::<_, [Line; LINES]>(values);
        for lane in 0..LANES {
            let pair = |a: &Line, b: &Line| a[lane].abs().to_bits().max(b[lane].abs().to_bits());
            self.0[lane] = self.0[lane].max(pair(a, b).max(pair(c, d)));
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
        let left = runs.iter().map(Range::len).sum();
        Self { current: 0..0, later: runs.iter(), index: 0, left }
    }

    /// Has `encode` write the codes of all blocks, some at a time.
    #[inline(always)]
    fn encode<const N: usize>(
        mut self,
        params: &[f32],
        out: &mut [u8],
        mut encode: impl FnMut(&[Block], &mut [[u8; N]]),
    ) {
        let ((whole, rest), mut last) = (out.as_chunks_mut(), [[0; N]]);
        while self.left > 0 {
            let codes = if self.index < whole.len() { &mut whole[self.index..] } else { &mut last };
            let gathered;
            let blocks = match self.in_one_piece() {
                Some(range) => params[range].as_chunks().0,
                None => {
                    gathered = [self.gather(params)];
                    &gathered
                }
            };
            encode(blocks, codes);
        }
        rest.copy_from_slice(&last[0][..rest.len()]);
    }

    /// Has the next blocks changed: one at least.
    #[inline(always)]
    fn change(&mut self, params: &mut [f32], change: impl FnOnce(&mut [Block])) {
        let Some(range) = self.in_one_piece() else {
            let mut gathered = [self.clone().gather(params)];
            change(&mut gathered);
            return self.pieces(|from, to| params[to].copy_from_slice(&gathered[0][from]));
        };
        change(params[range].as_chunks_mut().0);
    }

    /// Takes the next blocks as far as they are in one piece, and returns where they are.
    #[inline(always)]
    fn in_one_piece(&mut self) -> Option<Range<usize>> {
        if self.current.is_empty() {
            self.current = self.later.next()?.clone();
        }
        let (start, count) = (self.current.start, self.current.len() / BLOCK);
        self.current.start += count * BLOCK;
        (self.index, self.left) = (self.index + count, self.left - count * BLOCK);
        (count > 0).then_some(start..self.current.start)
    }

    /// Takes the next block, with zeros after the last value.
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
