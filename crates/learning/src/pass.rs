//! One batch's way through the layers: forward to outputs, back to slopes, and into the weights.

use std::cell::Cell;

use bytemuck::{Zeroable, cast_slice, cast_slice_mut};

use super::dense::{self, Descent, Penalty};
use super::loss::{self, Loss};
use super::params::AlignedLine;
use super::simd::Line;
use super::sparse::{self, LazyPenalty};
use super::{Diverged, Model};
use crate::rows::{LANES, Rows, SparseRows, Table};

thread_local! {
    /// Taken out while in use, so a user's loss that panics or predicts finds nothing borrowed.
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Working memory that only grows, so steady training never allocates.
struct Scratch {
    /// Each layer's outputs for the whole batch, layer after layer.
    outputs: Vec<AlignedLine>,
    /// The slopes of the loss by those outputs, laid out alike.
    slopes: Vec<AlignedLine>,
    /// 0, 1, 2, ...: the rows of a matrix that holds just the batch.
    in_order: Vec<u32>,
    /// The batch, converted when the table's layout is not the model's.
    dense: Vec<AlignedLine>,
    sparse: SparseRows,
}

impl Scratch {
    #[cold]
    fn empty() -> Box<Self> {
        let sparse = SparseRows { features: 0, starts: vec![], columns: vec![], values: vec![] };
        Box::new(Self { outputs: vec![], slopes: vec![], in_order: vec![], dense: vec![], sparse })
    }

    #[cold]
    fn grow(&mut self, lines: usize, rows: usize) {
        self.outputs.resize(lines.max(self.outputs.len()), AlignedLine::zeroed());
        self.slopes.resize(self.outputs.len(), AlignedLine::zeroed());
        self.in_order.extend(self.in_order.len() as u32..rows as u32);
    }
}

/// A batch in the layout of the model's first layer.
#[derive(Clone, Copy)]
enum Inputs<'a> {
    Dense(dense::Batch<'a>),
    Sparse(sparse::Batch<'a>),
}

/// A batch and its working memory.
pub(super) struct Pass<'a> {
    model: &'a Model,
    inputs: Inputs<'a>,
    table: &'a Table,
    rows: &'a [u32],
    in_order: &'a [u32],
    outputs: &'a mut [Line],
    slopes: &'a mut [Line],
}

impl Model {
    /// Lends `then` a pass over `rows` of `table`.
    #[inline(always)]
    pub(super) fn with_pass<T>(
        &self,
        table: &Table,
        rows: &[u32],
        then: impl FnOnce(&mut Pass) -> T,
    ) -> T {
        let mut scratch = SCRATCH.take().unwrap_or_else(Scratch::empty);
        let result = then(&mut Pass::new(self, table, rows, &mut scratch));
        SCRATCH.set(Some(scratch));
        result
    }
}

impl<'a> Pass<'a> {
    #[inline(always)]
    fn new(model: &'a Model, table: &'a Table, rows: &'a [u32], scratch: &'a mut Scratch) -> Self {
        let lines = rows.len() * model.last_layer().work().end;
        if scratch.outputs.len() < lines || scratch.in_order.len() < rows.len() {
            scratch.grow(lines, rows.len());
        }
        let (first, in_order) = (&model.layers[0], &scratch.in_order[..rows.len()]);
        let stride = first.lines();
        let inputs = match (&table.rows, first.sparse) {
            (Rows::Dense(matrix), false) => {
                debug_assert_eq!(matrix.features(), first.inputs);
                Inputs::Dense(dense::Batch { lines: matrix.flat().as_chunks().0, stride, rows })
            }
            (Rows::Sparse(matrix), true) => Inputs::Sparse(sparse::Batch { matrix, rows }),
            (Rows::Sparse(matrix), false) => {
                let lines = expand(matrix, rows, first.inputs, &mut scratch.dense);
                Inputs::Dense(dense::Batch { lines, stride, rows: in_order })
            }
            (Rows::Dense(matrix), true) => {
                let rows = rows.iter().map(|&row| &matrix.padded(row as usize)[..first.inputs]);
                compress(rows, &mut scratch.sparse);
                Inputs::Sparse(sparse::Batch { matrix: &scratch.sparse, rows: in_order })
            }
        };
        let outputs = cast_slice_mut(&mut scratch.outputs[..lines]);
        let slopes = cast_slice_mut(&mut scratch.slopes[..lines]);
        Self { model, inputs, table, rows, in_order, outputs, slopes }
    }

    /// Where a layer's rows start in `outputs` and `slopes`.
    #[inline]
    fn start(&self, depth: usize) -> usize {
        self.in_order.len() * self.model.layers[depth].work().start
    }

    /// Finds every layer's outputs.
    #[inline(always)]
    pub fn forward(&mut self, params: &[f32], lazy: &LazyPenalty) {
        let Model { layers, kernel, .. } = self.model;
        match &self.inputs {
            Inputs::Dense(batch) => {
                dense::forward(*kernel, &layers[0], params, batch, self.outputs)
            }
            Inputs::Sparse(batch) => {
                sparse::forward(*kernel, &layers[0], params, lazy, *batch, self.outputs);
            }
        }
        (1..layers.len()).for_each(|depth| self.forward_hidden(depth, params));
        if !self.table.offsets.is_empty() {
            self.add_offsets();
        }
    }

    #[cold]
    fn add_offsets(&mut self) {
        let last = self.model.layers.len() - 1;
        let (start, stride) = (self.start(last), self.model.layers[last].stride());
        for (position, &row) in self.rows.iter().enumerate() {
            self.outputs[start + position * stride][0] += self.table.offset(row as usize);
        }
    }

    /// Applies ReLU to the outputs of the layer below, pads them as rows, and runs them on.
    fn forward_hidden(&mut self, depth: usize, params: &[f32]) {
        let (layer, stride) = (&self.model.layers[depth], self.model.layers[depth - 1].stride());
        let (below, here) = (self.start(depth - 1), self.start(depth));
        let (lines, outputs) = self.outputs[below..].split_at_mut(here - below);
        for row in lines.chunks_exact_mut(stride) {
            let (units, padding) = row.as_flattened_mut().split_at_mut(layer.inputs);
            units.iter_mut().for_each(|unit| *unit = if *unit < 0.0 { 0.0 } else { *unit });
            padding.fill(0.0);
            padding[0] = 1.0;
        }
        let batch = dense::Batch { lines, stride, rows: self.in_order };
        dense::forward(self.model.kernel, layer, params, &batch, outputs);
    }

    /// The model's outputs for the batch's row at `position`, and the place for their slopes.
    #[inline]
    pub fn row(&mut self, position: usize) -> (&[Line], &mut [Line]) {
        let stride = self.model.last_layer().stride();
        let start = self.start(self.model.layers.len() - 1) + position * stride;
        (&self.outputs[start..][..stride], &mut self.slopes[start..][..stride])
    }

    /// Finds `scale` times the slope of each row's loss by every layer's outputs.
    #[inline(always)]
    pub fn backward(
        &mut self,
        params: &[f32],
        targets: impl Iterator<Item = f32>,
        scale: f32,
        loss: Option<&dyn Loss>,
    ) -> Result<(), Diverged> {
        self.output_slopes(targets, scale, loss).map(|()| self.propagate(params))
    }

    /// The first half of [`Self::backward`], for the last layer.
    #[inline(always)]
    pub fn output_slopes(
        &mut self,
        targets: impl Iterator<Item = f32>,
        scale: f32,
        loss: Option<&dyn Loss>,
    ) -> Result<(), Diverged> {
        let (model, count) = (self.model, self.model.outputs());
        for (position, target) in targets.enumerate() {
            let scale = scale
                * model.class_weight(target)
                * self.table.weight(self.rows[position] as usize);
            let (outputs, slopes) = self.row(position);
            let finite = match loss {
                None => model.criterion.slopes(model.kernel, outputs, count, target, scale, slopes),
                Some(loss) => user_slopes(loss, outputs, count, target, scale, slopes),
            };
            if !finite {
                return Err(Diverged);
            }
        }
        Ok(())
    }

    /// The second half, from the last layer's slopes to those of the hidden ones.
    #[inline(always)]
    pub fn propagate(&mut self, params: &[f32]) {
        (1..self.model.layers.len()).rev().for_each(|depth| self.backward_hidden(depth, params));
    }

    fn backward_hidden(&mut self, depth: usize, params: &[f32]) {
        let (layer, stride) = (&self.model.layers[depth], self.model.layers[depth - 1].stride());
        let (below, here) = (self.start(depth - 1), self.start(depth));
        let (input_slopes, slopes) = self.slopes[below..].split_at_mut(here - below);
        let rows = input_slopes.chunks_exact_mut(stride).zip(self.outputs[below..].chunks(stride));
        for ((into, units), slopes) in rows.zip(slopes.chunks(layer.stride())) {
            dense::backward(self.model.kernel, layer, params, slopes.as_flattened(), into);
            for (slope, &unit) in into.as_flattened_mut().iter_mut().zip(units.as_flattened()) {
                *slope = if unit > 0.0 { *slope } else { 0.0 };
            }
        }
    }

    /// The norm of one row's whole gradient, given the squared norm of its inputs with the bias's.
    /// A layer's gradient is its slopes times its inputs, so its norm is the product of theirs.
    pub fn gradient_norm(&self, position: usize, mut inputs: f64) -> f64 {
        let mut sum = 0.0;
        for (depth, layer) in self.model.layers.iter().enumerate() {
            let start = self.start(depth) + position * layer.stride();
            let square_norm = |lines: &[Line]| -> f64 {
                lines[start..].as_flattened()[..layer.outputs]
                    .iter()
                    .map(|&x| f64::from(x).powi(2))
                    .sum()
            };
            sum += inputs * square_norm(self.slopes);
            inputs = 1.0 + square_norm(self.outputs);
        }
        sum.sqrt()
    }

    /// Multiplies one row's slopes in every layer.
    pub fn scale_slopes(&mut self, position: usize, factor: f32) {
        for (depth, layer) in self.model.layers.iter().enumerate() {
            let start = self.start(depth) + position * layer.stride();
            self.slopes[start..].as_flattened_mut()[..layer.outputs]
                .iter_mut()
                .for_each(|slope| *slope *= factor);
        }
    }

    /// Adds slopes times inputs to the weights, with `penalty`. They are read from `from` if there
    /// is one, which only a dense model allows, and else changed in place. A penalty on a sparse
    /// layer goes to `lazy`.
    #[inline(always)]
    pub fn descend(
        &self,
        from: Option<&[f32]>,
        to: &mut [f32],
        mut lazy: Option<&mut LazyPenalty>,
        penalty: Option<Penalty>,
    ) {
        let Model { layers, kernel, .. } = self.model;
        for (depth, layer) in layers.iter().enumerate() {
            let slopes = self.slopes[self.start(depth)..].as_flattened();
            let batch = match self.inputs {
                _ if depth > 0 => dense::Batch {
                    lines: &self.outputs[self.start(depth - 1)..],
                    stride: layers[depth - 1].stride(),
                    rows: self.in_order,
                },
                Inputs::Dense(batch) => batch,
                Inputs::Sparse(batch) => {
                    debug_assert!(from.is_none());
                    let mut none = LazyPenalty::NONE;
                    let lazy = lazy.take().unwrap_or(&mut none);
                    sparse::descend(*kernel, layer, to, lazy, batch, slopes, penalty);
                    continue;
                }
            };
            Descent { layer, batch, slopes, penalty }.apply(*kernel, from, to);
        }
    }
}

fn user_slopes(
    loss: &dyn Loss,
    outputs: &[Line],
    count: usize,
    target: f32,
    scale: f32,
    slopes: &mut [Line],
) -> bool {
    let finite = |lines: &[Line]| lines.as_flattened()[..count].iter().all(|x| x.is_finite());
    if !finite(outputs) {
        return false;
    }
    loss::call(loss, outputs, count, target, slopes);
    slopes.as_flattened_mut()[..count].iter_mut().for_each(|slope| *slope *= scale);
    finite(slopes)
}

/// Sparse rows as padded dense ones.
fn expand<'a>(
    matrix: &SparseRows,
    rows: &[u32],
    features: usize,
    into: &'a mut Vec<AlignedLine>,
) -> &'a [Line] {
    let lines = features / LANES + 1;
    into.clear();
    into.resize(rows.len() * lines, AlignedLine::zeroed());
    for (&row, padded) in rows.iter().zip(into.chunks_exact_mut(lines)) {
        let padded: &mut [f32] = cast_slice_mut(padded);
        let (columns, values) = matrix.row(row as usize);
        columns.iter().zip(values).for_each(|(&column, &value)| padded[column as usize] = value);
        padded[features] = 1.0;
    }
    cast_slice(into)
}

/// Dense rows as sparse ones.
fn compress<'a>(rows: impl Iterator<Item = &'a [f32]>, into: &mut SparseRows) {
    into.columns.clear();
    into.values.clear();
    into.starts.clear();
    into.starts.push(0);
    for row in rows {
        for (column, &value) in (0..).zip(row).filter(|(_, value)| **value != 0.0) {
            into.columns.push(column);
            into.values.push(value);
        }
        into.starts.push(into.columns.len());
    }
}
