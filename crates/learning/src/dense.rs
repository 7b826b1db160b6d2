//! Kernels for dense layers: a batch's outputs, the slopes of its inputs, and the descent.
// Index loops over constant ranges unroll into registers; iterator chains do not do so reliably.
#![allow(clippy::needless_range_loop)]

use super::layer::{Layer, PANEL};
use super::simd::{Isa, Kernel, Line, dispatch, shrink};
use crate::rows::LANES;

/// Chosen rows of a padded matrix.
#[derive(Clone, Copy)]
pub(super) struct Batch<'a> {
    pub lines: &'a [Line],
    /// Lines from one row to the next.
    pub stride: usize,
    pub rows: &'a [u32],
}

impl<'a> Batch<'a> {
    /// The first `lines` lines of the batch's row at `position`.
    #[inline(always)]
    fn row(&self, position: usize, lines: usize) -> &'a [Line] {
        &self.lines[self.rows[position] as usize * self.stride..][..lines]
    }
}

/// One step's penalties: a weight loses the share `decay`, and moves toward zero by `threshold`.
#[derive(Clone, Copy)]
pub(super) struct Penalty {
    pub decay: f32,
    pub threshold: f32,
}

/// Calls a kernel that is generic over a panel's width.
macro_rules! with_width {
    ($panel:expr, $kernel:ident $arguments:tt) => {
        match $panel.len() {
            PANEL => $kernel::<_, PANEL> $arguments,
            4 => $kernel::<_, 4> $arguments,
            2 => $kernel::<_, 2> $arguments,
            _ => $kernel::<_, 1> $arguments,
        }
    };
}

/// Writes each row's outputs, `layer.stride()` lines apart.
pub(super) fn forward(
    kernel: Kernel,
    layer: &Layer,
    params: &[f32],
    batch: &Batch,
    outputs: &mut [Line],
) {
    dispatch!(kernel, |simd| forward_on(simd, layer, params, batch, outputs))
}

#[inline(always)]
pub(super) fn forward_on<S: Isa>(
    simd: S,
    layer: &Layer,
    params: &[f32],
    batch: &Batch,
    outputs: &mut [Line],
) {
    let (lines, stride) = (layer.lines(), layer.stride() * LANES);
    let weights: &[Line] = params[layer.span()].as_chunks().0;
    for panel in layer.panels() {
        let weights = &weights[panel.start * lines..panel.end * lines];
        let outputs = &mut outputs.as_flattened_mut()[panel.start..];
        with_width!(panel, forward_panel(simd, weights, batch, outputs, stride));
    }
}

#[inline(always)]
fn forward_panel<S: Isa, const C: usize>(
    simd: S,
    weights: &[Line],
    batch: &Batch,
    outputs: &mut [f32],
    stride: usize,
) {
    let weights = weights.as_chunks::<C>().0;
    let mut done = 0;
    while S::ROOMY && done + 2 <= batch.rows.len() {
        forward_tile::<S, C, 2>(simd, weights, batch, done, outputs, stride);
        done += 2;
    }
    for position in done..batch.rows.len() {
        forward_tile::<S, C, 1>(simd, weights, batch, position, outputs, stride);
    }
}

/// `C` outputs of `R` rows. Meanwhile later rows are fetched, as they come from main memory.
#[inline(always)]
fn forward_tile<S: Isa, const C: usize, const R: usize>(
    simd: S,
    weights: &[[Line; C]],
    batch: &Batch,
    first: usize,
    outputs: &mut [f32],
    stride: usize,
) {
    let zero = simd.splat_f32s(0.0);
    let mut rows: [&[Line]; R] = [&[]; R];
    let mut later = [batch.lines.as_ptr(); R];
    for r in 0..R {
        rows[r] = batch.row(first + r, weights.len());
        let row = batch.rows[(first + r + 2).min(batch.rows.len() - 1)];
        later[r] = later[r].wrapping_add(row as usize * batch.stride);
    }
    let mut sums = [[zero; C]; R];
    for line in 0..weights.len() {
        for r in 0..R {
            simd.prefetch(later[r].wrapping_add(line).cast());
        }
        for part in 0..S::PARTS {
            for r in 0..R {
                let input = simd.load(&rows[r][line], part);
                for c in 0..C {
                    let weight = simd.load(&weights[line][c], part);
                    sums[r][c] = simd.fma(weight, input, sums[r][c]);
                }
            }
        }
    }
    for r in 0..R {
        let line = outputs[(first + r) * stride..].first_chunk_mut().expect("a line is spare");
        simd.totals(sums[r], line);
    }
}

/// Carries one row's slopes from the layer's outputs back to its inputs.
pub(super) fn backward(
    kernel: Kernel,
    layer: &Layer,
    params: &[f32],
    slopes: &[f32],
    input_slopes: &mut [Line],
) {
    dispatch!(kernel, |simd| backward_row(simd, layer, params, slopes, input_slopes))
}

#[inline(always)]
fn backward_row<S: Isa>(
    simd: S,
    layer: &Layer,
    params: &[f32],
    slopes: &[f32],
    input_slopes: &mut [Line],
) {
    let weights: &[Line] = params[layer.span()].as_chunks().0;
    let input_slopes = &mut input_slopes[..layer.lines()];
    input_slopes.fill([0.0; LANES]);
    for panel in layer.panels() {
        let tiles = weights[panel.start * layer.lines()..].chunks_exact(panel.len());
        for (tile, into) in tiles.zip(&mut *input_slopes) {
            for part in 0..S::PARTS {
                let mut sum = simd.load(into, part);
                for (line, &slope) in tile.iter().zip(&slopes[panel.clone()]) {
                    sum = simd.fma(simd.load(line, part), simd.splat_f32s(slope), sum);
                }
                simd.store(into, part, sum);
            }
        }
    }
}

/// What one pass over a layer's weights adds to them and takes from them.
pub(super) struct Descent<'a> {
    pub layer: &'a Layer,
    pub batch: Batch<'a>,
    /// Each row's slopes, `layer.stride()` lines apart, already multiplied by minus the step size.
    pub slopes: &'a [f32],
    pub penalty: Option<Penalty>,
}

impl Descent<'_> {
    /// Writes the new weights to `to`, reading the old ones from `from` or else from `to` itself.
    pub fn apply(&self, kernel: Kernel, from: Option<&[f32]>, to: &mut [f32]) {
        dispatch!(kernel, |simd| self.apply_on(simd, from, to))
    }

    #[inline(always)]
    pub fn apply_on<S: Isa>(&self, simd: S, from: Option<&[f32]>, to: &mut [f32]) {
        let (start, width) = (self.layer.span().start, self.layer.lines() * LANES);
        for panel in self.layer.panels() {
            let span = start + panel.start * width..start + panel.end * width;
            let from = from.map(|from| &from[span.clone()]);
            with_width!(panel, descend_panel(simd, self, panel.start, from, &mut to[span]));
        }
    }
}

#[inline(always)]
fn descend_panel<S: Isa, const C: usize>(
    simd: S,
    descent: &Descent,
    first_output: usize,
    from: Option<&[f32]>,
    to: &mut [f32],
) {
    let to = to.as_chunks_mut().0.as_chunks_mut().0;
    let mut panel = Panel::<C> {
        from: from.map(|from| &from.as_chunks().0.as_chunks().0[..to.len()]),
        to,
        inputs: descent.layer.inputs,
        penalty: descent.penalty,
    };
    let (lines, slopes) = (panel.to.len(), &descent.slopes[first_output..]);
    if descent.batch.rows.len() == 1 {
        return descend_row(simd, &mut panel, descent.batch.row(0, lines), &slopes[..C]);
    }
    let mut done = 0;
    while S::ROOMY && done + 2 <= lines {
        descend_tile::<S, C, 2>(simd, &mut panel, descent, slopes, done);
        done += 2;
    }
    for line in done..lines {
        descend_tile::<S, C, 1>(simd, &mut panel, descent, slopes, line);
    }
}

/// A batch of one, whose slopes stay in registers.
#[inline(always)]
fn descend_row<S: Isa, const C: usize>(
    simd: S,
    panel: &mut Panel<C>,
    row: &[Line],
    slopes: &[f32],
) {
    let mut spread = [simd.splat_f32s(0.0); C];
    for c in 0..C {
        spread[c] = simd.splat_f32s(slopes[c]);
    }
    for line in 0..row.len() {
        for part in 0..S::PARTS {
            let mut changes = spread;
            for c in 0..C {
                changes[c] = simd.mul_f32s(spread[c], simd.load(&row[line], part));
            }
            panel.write(simd, line, part, changes);
        }
    }
}

/// `L` lines of `C` outputs, whose changes stay in registers over the whole batch.
#[inline(always)]
fn descend_tile<S: Isa, const C: usize, const L: usize>(
    simd: S,
    panel: &mut Panel<C>,
    descent: &Descent,
    slopes: &[f32],
    first_line: usize,
) {
    let (batch, stride) = (descent.batch, descent.layer.stride() * LANES);
    for part in 0..S::PARTS {
        let mut changes = [[simd.splat_f32s(0.0); C]; L];
        for (position, &row) in batch.rows.iter().enumerate() {
            let inputs = &batch.lines[row as usize * batch.stride + first_line..][..L];
            let slopes = &slopes[position * stride..][..C];
            for l in 0..L {
                let input = simd.load(&inputs[l], part);
                for c in 0..C {
                    let slope = simd.splat_f32s(slopes[c]);
                    changes[l][c] = simd.fma(slope, input, changes[l][c]);
                }
            }
        }
        panel.write(simd, first_line, part, changes[0]);
        if L == 2 {
            panel.write(simd, first_line + 1, part, changes[L - 1]);
        }
    }
}

/// A panel on its way from old weights to new ones.
struct Panel<'a, const C: usize> {
    from: Option<&'a [[Line; C]]>,
    to: &'a mut [[Line; C]],
    inputs: usize,
    penalty: Option<Penalty>,
}

impl<const C: usize> Panel<'_, C> {
    #[inline(always)]
    fn write<S: Isa>(&mut self, simd: S, line: usize, part: usize, mut values: [S::f32s; C]) {
        /// A window on this marks a line's first lanes.
        static MARKS: [Line; 2] = [[1.0; LANES], [0.0; LANES]];

        let old = &self.from.unwrap_or(self.to)[line];
        if let Some(penalty) = self.penalty {
            let unpenalized = LANES - (self.inputs - line * LANES).min(LANES);
            let marks = MARKS.as_flattened()[unpenalized..].first_chunk().expect("a line is left");
            let decay = simd.mul_f32s(simd.load(marks, part), simd.splat_f32s(-penalty.decay));
            let threshold =
                simd.mul_f32s(simd.load(marks, part), simd.splat_f32s(penalty.threshold));
            for c in 0..C {
                // The decay joins the change first: `1 - decay` would round a small one away.
                let weight = simd.load(&old[c], part);
                let change = simd.fma(weight, decay, values[c]);
                values[c] = shrink(simd, simd.add_f32s(weight, change), threshold);
            }
        } else {
            for c in 0..C {
                values[c] = simd.add_f32s(simd.load(&old[c], part), values[c]);
            }
        }
        let new = &mut self.to[line];
        for c in 0..C {
            simd.store(&mut new[c], part, values[c]);
        }
    }
}
