//! Kernels for a sparse first layer, whose penalties are put off so that a step costs its non-zeros.

use pulp::{Scalar, Simd};

use super::dense::Penalty;
use super::layer::Layer;
use super::simd::{Kernel, Line, NEGLIGIBLE, dispatch, prefetch, shrink};
use crate::rows::{LANES, SparseRows};

/// Stored weights grow as the scale falls; settling here keeps them far from overflow.
const MIN_SCALE: f64 = 1e-6;

/// A model up to this size (256 KiB) stays in any L2 cache, and gains nothing from prefetching.
const CACHED_FLOATS: usize = 1 << 16;

/// A batch's rows lie apart in memory, so each is asked for this long before its turn.
const ROWS_AHEAD: usize = 3;

/// Penalties not yet applied to the stored weights.
///
/// The true weight of input `j` is `scale * shrink(stored, owed - paid[j])`. That is exact, because
/// shrinking twice equals shrinking once by the sum, and commutes with scaling.
#[derive(Clone, Debug)]
pub(super) struct LazyPenalty {
    pub scale: f64,
    pub owed: f64,
    /// Empty until there is an L1 penalty.
    pub paid: Vec<f32>,
}

impl Default for LazyPenalty {
    fn default() -> Self {
        Self::NONE
    }
}

impl LazyPenalty {
    pub const NONE: Self = Self { scale: 1.0, owed: 0.0, paid: Vec::new() };

    pub fn is_pending(&self) -> bool {
        self.scale != 1.0 || self.owed != 0.0
    }

    /// Drops the lazy penalty, for weights that replace those they were about.
    pub fn forget(&mut self) {
        if self.owed != 0.0 {
            self.paid.fill(0.0);
        }
        (self.scale, self.owed) = (1.0, 0.0);
    }

    /// Turns stored weights into true ones.
    pub fn apply(&self, layer: &Layer, params: &mut [f32]) {
        let weights = &mut params[..layer.inputs * layer.outputs];
        let (scale, owed) = (self.scale as f32, self.owed as f32);
        let settle = |weight: &mut f32, due: f32| {
            let due = due.max(NEGLIGIBLE);
            *weight = scale * (*weight - weight.min(due).max(-due));
        };
        if self.paid.is_empty() {
            weights.iter_mut().for_each(|weight| settle(weight, 0.0));
        } else if layer.outputs == 1 {
            weights
                .iter_mut()
                .zip(&self.paid)
                .for_each(|(weight, paid)| settle(weight, owed - paid));
        } else {
            for (weights, paid) in weights.chunks_exact_mut(layer.outputs).zip(&self.paid) {
                weights.iter_mut().for_each(|weight| settle(weight, owed - paid));
            }
        }
    }

    pub fn settle(&mut self, layer: &Layer, params: &mut [f32]) {
        if self.is_pending() {
            self.apply(layer, params);
            self.forget();
        }
    }
}

/// Chosen rows of a sparse matrix.
#[derive(Clone, Copy)]
pub(super) struct Batch<'a> {
    pub matrix: &'a SparseRows,
    pub rows: &'a [u32],
}

/// Runs a kernel on vectors, or on plain floats when there is a single output.
macro_rules! across_outputs {
    ($kernel:expr, $layer:expr, |$simd:ident| $body:expr) => {
        if $layer.outputs == 1 {
            let $simd = Scalar;
            $body
        } else {
            dispatch!($kernel, |$simd| $body)
        }
    };
}

/// Writes each row's outputs, `layer.stride()` lines apart.
pub(super) fn forward(
    kernel: Kernel,
    layer: &Layer,
    params: &[f32],
    lazy: &LazyPenalty,
    batch: Batch,
    outputs: &mut [Line],
) {
    let cold = params.len() > CACHED_FLOATS && !fetch_whole(kernel, params, batch);
    let mut later = batch.rows.iter().skip(ROWS_AHEAD);
    for (&row, outputs) in batch.rows.iter().zip(outputs.chunks_exact_mut(layer.stride())) {
        if let Some((columns, values)) = later.next().map(|&row| batch.matrix.row(row as usize)) {
            prefetch(kernel, bytemuck::cast_slice(columns));
            prefetch(kernel, values);
        }
        let (row, outputs) = (batch.matrix.row(row as usize), outputs.as_flattened_mut());
        if cold {
            // Asking for all of a row's weights at once overlaps more of their misses.
            for column in row.0.iter().map(|&column| column as usize) {
                let weights = &params[column * layer.outputs..][..layer.outputs];
                prefetch(kernel, &weights[..1]);
                prefetch(kernel, &weights[layer.outputs - 1..]);
                prefetch(kernel, lazy.paid.get(column..=column).unwrap_or_default());
            }
        }
        across_outputs!(kernel, layer, |simd| gather(simd, layer, params, lazy, row, outputs));
    }
}

/// Fetches all of `params` in order if the batch will touch most of them anyway, which is several
/// times faster than missing each line in turn. Returns whether it did.
fn fetch_whole(kernel: Kernel, params: &[f32], batch: Batch) -> bool {
    let first = batch.rows.first().map_or(0, |&row| batch.matrix.row(row as usize).0.len());
    let pays = params.len() > CACHED_FLOATS && 2 * first * batch.rows.len() > params.len() / LANES;
    if pays {
        prefetch(kernel, params);
    }
    pays
}

#[inline(always)]
fn gather<S: Simd>(
    simd: S,
    layer: &Layer,
    params: &[f32],
    lazy: &LazyPenalty,
    (columns, values): (&[u32], &[f32]),
    outputs: &mut [f32],
) {
    let (owed, scale) = (lazy.owed as f32, simd.splat_f32s(lazy.scale as f32));
    for first in (0..layer.outputs).step_by(S::F32_LANES) {
        let count = S::F32_LANES.min(layer.outputs - first);
        let mut sum = simd.splat_f32s(0.0);
        for (&column, &value) in columns.iter().zip(values) {
            debug_assert!((column as usize) < layer.inputs);
            let stored = &params[column as usize * layer.outputs + first..][..count];
            let mut weight = simd.partial_load_f32s(stored);
            if let Some(paid) = lazy.paid.get(column as usize) {
                weight = shrink(simd, weight, simd.splat_f32s(owed - paid));
            }
            sum = simd.add_f32s(sum, simd.mul_f32s(weight, simd.splat_f32s(value)));
        }
        let bias = simd.partial_load_f32s(&params[layer.inputs * layer.outputs + first..][..count]);
        let into = &mut outputs[first..][..S::F32_LANES];
        simd.partial_store_f32s(into, simd.add_f32s(simd.mul_f32s(sum, scale), bias));
    }
}

/// Adds each row times its slopes to the weights, and `penalty` to the lazy penalty.
pub(super) fn descend(
    kernel: Kernel,
    layer: &Layer,
    params: &mut [f32],
    lazy: &mut LazyPenalty,
    batch: Batch,
    slopes: &[f32],
    penalty: Option<Penalty>,
) {
    let Penalty { decay, threshold } = penalty.unwrap_or(Penalty { decay: 0.0, threshold: 0.0 });
    lazy.scale *= 1.0 - f64::from(decay);
    if lazy.scale < MIN_SCALE {
        lazy.settle(layer, params);
    }
    fetch_whole(kernel, params, batch);
    for (&row, slopes) in batch.rows.iter().zip(slopes.chunks_exact(layer.stride() * LANES)) {
        let row = batch.matrix.row(row as usize);
        across_outputs!(kernel, layer, |simd| scatter(simd, layer, params, lazy, row, slopes));
    }
    if threshold > NEGLIGIBLE {
        lazy.paid.resize(layer.inputs, 0.0);
        lazy.owed += f64::from(threshold) / lazy.scale;
    }
}

#[inline(always)]
fn scatter<S: Simd>(
    simd: S,
    layer: &Layer,
    params: &mut [f32],
    lazy: &mut LazyPenalty,
    (columns, values): (&[u32], &[f32]),
    slopes: &[f32],
) {
    let (owed, unscale) = (lazy.owed as f32, simd.splat_f32s(lazy.scale.recip() as f32));
    for first in (0..layer.outputs).step_by(S::F32_LANES) {
        let count = S::F32_LANES.min(layer.outputs - first);
        let slope = simd.partial_load_f32s(&slopes[first..][..count]);
        let stored_slope = simd.mul_f32s(slope, unscale);
        for (&column, &value) in columns.iter().zip(values) {
            let stored = &mut params[column as usize * layer.outputs + first..][..count];
            let mut weight = simd.partial_load_f32s(stored);
            if let Some(paid) = lazy.paid.get_mut(column as usize) {
                weight = shrink(simd, weight, simd.splat_f32s(owed - *paid));
                if first + count == layer.outputs {
                    *paid = owed;
                }
            }
            let change = simd.mul_f32s(stored_slope, simd.splat_f32s(value));
            simd.partial_store_f32s(stored, simd.add_f32s(weight, change));
        }
        let bias = &mut params[layer.inputs * layer.outputs + first..][..count];
        simd.partial_store_f32s(bias, simd.add_f32s(simd.partial_load_f32s(bias), slope));
    }
}
