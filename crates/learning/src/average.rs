//! Arithmetic on whole parameter vectors: means, sums and distances.

use super::simd::{Isa, Kernel, Line, dispatch};
use super::{Model, Params};

/// Vectors summed in one sweep: most neighborhoods, and few enough streams for the prefetcher.
const GROUP: usize = 8;

/// Lines summed at a time, to spread the cost of moving from one vector to the next.
const BLOCK: usize = 4;

impl Model {
    #[inline(always)]
    pub fn mean<'a>(&self, first: &Params, others: impl IntoIterator<Item = &'a Params>) -> Params {
        let others = others.into_iter().map(|other| &other[..]);
        Params::build(first.len(), |mean| self.kernel.mean(first, others, mean))
    }
}

impl Kernel {
    /// Writes the mean of `first` and the `others`, summed in the order given.
    #[inline(always)]
    pub fn mean<'a>(
        self,
        first: &[f32],
        others: impl Iterator<Item = &'a [f32]>,
        mean: &mut [f32],
    ) {
        let mut group: [&[Line]; GROUP] = [&[]; GROUP];
        group[0] = first.as_chunks().0;
        let mut count = 1;
        for value in others {
            if count % GROUP == 0 {
                add_group(self, mean, &group, count > GROUP, 1);
            }
            group[count % GROUP] = value.as_chunks().0;
            count += 1;
        }
        add_group(self, mean, &group[..(count - 1) % GROUP + 1], count > GROUP, count);
    }
}

/// Sums `group`, on top of `into` if `resume`, and divides by `divisor`.
fn add_group(kernel: Kernel, into: &mut [f32], group: &[&[Line]], resume: bool, divisor: usize) {
    dispatch!(kernel, |simd| {
        let (blocks, rest) = into.as_chunks_mut().0.as_chunks_mut::<BLOCK>();
        let (divisor, done) = (Divisor::new(divisor), blocks.len() * BLOCK);
        for (index, block) in blocks.iter_mut().enumerate() {
            add_block(simd, block, index * BLOCK, group, resume, divisor);
        }
        for (index, line) in rest.iter_mut().enumerate() {
            add_block(simd, std::array::from_mut(line), done + index, group, resume, divisor);
        }
    })
}

#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant ranges unroll into registers")]
fn add_block<S: Isa, const N: usize>(
    simd: S,
    into: &mut [Line; N],
    start: usize,
    group: &[&[Line]],
    resume: bool,
    divisor: Divisor,
) {
    let (first, rest) = if resume { (&into[..], group) } else { (&group[0][start..], &group[1..]) };
    let mut sums: [Line; N] = *first.first_chunk().expect("vectors are equally long");
    for value in rest {
        let lines = &value[start..start + N];
        for line in 0..N {
            for part in 0..S::PARTS {
                let sum =
                    simd.add_f32s(simd.load(&sums[line], part), simd.load(&lines[line], part));
                simd.store(&mut sums[line], part, sum);
            }
        }
    }
    for line in 0..N {
        for part in 0..S::PARTS {
            simd.store(&mut into[line], part, divisor.divide(simd, simd.load(&sums[line], part)));
        }
    }
}

/// Division by multiplying with a reciprocal held in two floats. One float would be off in the same
/// direction every time, and a million averages would scale the model visibly.
#[derive(Clone, Copy)]
struct Divisor {
    count: f32,
    high: f32,
    low: f32,
}

impl Divisor {
    #[inline(always)]
    fn new(count: usize) -> Self {
        let exact = f64::from(count as u32).recip();
        let high = exact as f32;
        Self { count: count as f32, high, low: (exact - f64::from(high)) as f32 }
    }

    #[inline(always)]
    fn divide<S: Isa>(self, simd: S, sum: S::f32s) -> S::f32s {
        if S::FUSED {
            let correction = simd.mul_f32s(sum, simd.splat_f32s(self.low));
            simd.fma(sum, simd.splat_f32s(self.high), correction)
        } else {
            simd.div_f32s(sum, simd.splat_f32s(self.count))
        }
    }
}

/// `into += scale * from`, with the same bits on every processor.
pub fn axpy(into: &mut [f32], scale: f32, from: &[f32]) {
    assert_eq!(into.len(), from.len());
    dispatch!(Kernel::best(), |_simd| {
        for (into, from) in into.iter_mut().zip(from) {
            *into += scale * from;
        }
    })
}

/// `into += scale * (plus - minus)`. Subtracting first loses nothing when the two are close.
pub fn add_difference(into: &mut [f32], scale: f32, plus: &[f32], minus: &[f32]) {
    assert!(into.len() == plus.len() && into.len() == minus.len());
    dispatch!(Kernel::best(), |_simd| {
        for ((into, plus), minus) in into.iter_mut().zip(plus).zip(minus) {
            *into += scale * (plus - minus);
        }
    })
}

/// `into = scale * (into - minus)`.
pub fn scale_difference(into: &mut [f32], scale: f32, minus: &[f32]) {
    assert_eq!(into.len(), minus.len());
    dispatch!(Kernel::best(), |_simd| {
        for (into, minus) in into.iter_mut().zip(minus) {
            *into = scale * (*into - minus);
        }
    })
}

/// The weighted mean of at least one vector, summed in `f64`.
pub fn exact_mean(values: &[(f64, &Params)]) -> Params {
    let mut sums = vec![0.0; values[0].1.len()];
    let total: f64 = values.iter().map(|value| value.0).sum();
    dispatch!(Kernel::best(), |_simd| {
        for (weight, value) in values {
            for (sum, &value) in sums.iter_mut().zip(value.iter()) {
                *sum += weight * f64::from(value);
            }
        }
    });
    Params::build(sums.len(), |mean| {
        mean.iter_mut().zip(&sums).for_each(|(mean, sum)| *mean = (sum / total) as f32);
    })
}

/// Of each parameter. Unlike a mean, it stays among the honest values while those are most.
pub fn median(values: &[&Params]) -> Params {
    let mut column = Vec::with_capacity(values.len());
    Params::build(values[0].len(), |median| {
        for (at, middle) in median.iter_mut().enumerate() {
            column.clear();
            column.extend(values.iter().map(|value| value[at]));
            *middle = *column.select_nth_unstable_by(values.len() / 2, f32::total_cmp).1;
        }
    })
}

/// The Euclidean distance between two vectors.
pub fn distance(a: &[f32], b: &[f32]) -> f32 {
    dispatch!(Kernel::best(), |_simd| distance_on(a.as_chunks().0, b.as_chunks().0))
}

#[inline(always)]
fn distance_on(a: &[Line], b: &[Line]) -> f32 {
    let mut squares = [0.0; crate::rows::LANES];
    for (a, b) in a.iter().zip(b) {
        for ((square, a), b) in squares.iter_mut().zip(a).zip(b) {
            *square += f64::from(a - b) * f64::from(a - b);
        }
    }
    squares.iter().sum::<f64>().sqrt() as f32
}
