//! A node's weights and the gradient step on them.

use super::dense::{Batch, Descent, Penalty, forward_on};
use super::loss::{Criterion, softmax_slopes};
use super::pass::Pass;
use super::simd::{Isa, Kernel, Line, NEGLIGIBLE, dispatch, prefetch, shrink};
use super::sparse::LazyPenalty;
use super::{Loss, Model, Params};
use crate::rows::{LANES, Rows, Table};

/// The outputs or the step were not finite. The weights are as they were before the step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Diverged;

/// How to take one gradient step.
#[derive(Clone, Copy, Default)]
pub struct Step<'a> {
    pub size: f32,
    /// The share of the velocity that is kept, below 1: `v = momentum * v + gradient`.
    pub momentum: f32,
    /// A multiple of a vector, laid out as the parameters are, to add to the gradient.
    pub shift: Option<(f32, &'a [f32])>,
    /// Replaces the built-in loss.
    pub loss: Option<&'a dyn Loss>,
    /// Whose rows they are, for a custom model.
    pub node: u32,
}

/// One node's parameters, with what its steps carry from one to the next.
#[derive(Clone, Debug)]
pub struct Weights {
    pub(super) params: Params,
    pub(super) carried: Option<Box<Carried>>,
}

/// What only sparse models and momentum need.
#[derive(Clone, Debug, Default)]
pub(super) struct Carried {
    pub lazy: LazyPenalty,
    pub velocity: Option<Params>,
}

impl Weights {
    pub fn new(params: Params) -> Self {
        Self { params, carried: None }
    }

    /// Replaces the parameters and keeps the velocity.
    #[inline(always)]
    pub fn set(&mut self, params: Params) {
        self.params = params;
        if let Some(carried) = &mut self.carried {
            carried.lazy.forget();
        }
    }

    /// The parameters, to be changed in place by a step that puts no penalty off.
    pub fn make_mut(&mut self) -> &mut [f32] {
        debug_assert!(self.settled().is_some(), "pending penalties would be lost");
        self.params.make_mut()
    }

    /// The parameters without a new reference to them, unless penalties are pending.
    #[inline]
    pub fn settled(&self) -> Option<&Params> {
        self.carried
            .as_ref()
            .is_none_or(|carried| !carried.lazy.is_pending())
            .then_some(&self.params)
    }

    #[inline]
    pub(super) fn lazy(&self) -> &LazyPenalty {
        static NONE: LazyPenalty = LazyPenalty::NONE;
        self.carried.as_ref().map_or(&NONE, |carried| &carried.lazy)
    }
}

impl Model {
    /// The parameters that `weights` stand for: a shared clone unless penalties are pending.
    #[inline(always)]
    pub fn value(&self, weights: &Weights) -> Params {
        match weights.settled() {
            Some(params) => params.clone(),
            None => self.penalized_value(weights),
        }
    }

    #[inline(never)]
    fn penalized_value(&self, weights: &Weights) -> Params {
        let mut params = weights.params.clone();
        weights.lazy().apply(&self.layers[0], params.make_mut());
        params
    }

    /// One step on the mean loss of `rows` plus the L2 penalty, then the proximal step of the L1
    /// penalty. The result does not depend on whether the parameters were shared.
    pub fn step(
        &self,
        weights: &mut Weights,
        table: &Table,
        rows: &[u32],
        step: &Step,
    ) -> Result<(), Diverged> {
        let uniform_penalty = self.input_scales.is_empty() || !self.is_penalized();
        let plain = step.momentum == 0.0 && step.shift.is_none() && uniform_penalty;
        if let (Rows::Dense(matrix), [layer], &[row]) = (&table.rows, &self.layers[..], rows)
            && plain
            && step.loss.is_none()
            && table.weights.len() + table.offsets.len() == 0
            && !layer.sparse
            && layer.outputs < LANES
        {
            let (params, target) = (&mut weights.params, table.targets[row as usize]);
            let row = matrix.padded(row as usize).as_chunks().0;
            return dispatch!(self.kernel, |simd| self
                .step_on_row(simd, params, row, target, step.size));
        }
        self.step_on_batch(weights, table, rows, step, plain)
    }

    /// The commonest step, with the same arithmetic as any other. It is so short that it pays to
    /// choose the instruction set once and keep the outputs on the stack.
    #[inline(always)]
    fn step_on_row<S: Isa>(
        &self,
        simd: S,
        params: &mut Params,
        row: &[Line],
        target: f32,
        size: f32,
    ) -> Result<(), Diverged> {
        let (layer, batch) = (&self.layers[0], Batch { lines: row, stride: 0, rows: &[0] });
        let (mut outputs, mut slopes) = ([[0.0; LANES]; 2], [[0.0; LANES]; 1]);
        forward_on(simd, layer, params, &batch, &mut outputs);
        let (count, scale) = (layer.outputs.min(LANES), -size * self.class_weight(target));
        let finite = match self.criterion {
            Criterion::Softmax => softmax_slopes(simd, &outputs, count, target, scale, &mut slopes),
            other => other.slopes(self.kernel, &outputs, count, target, scale, &mut slopes),
        };
        if !finite {
            return Err(Diverged);
        }
        let descent =
            Descent { layer, batch, slopes: &slopes[0], penalty: self.penalty_of_step(size) };
        let (old, new) = params.rewrite();
        descent.apply_on(simd, old.as_deref(), new);
        Ok(())
    }

    #[inline(never)]
    fn step_on_batch(
        &self,
        weights: &mut Weights,
        table: &Table,
        rows: &[u32],
        step: &Step,
        plain: bool,
    ) -> Result<(), Diverged> {
        if rows.is_empty() {
            return Ok(());
        }
        if self.is_custom() && plain && !self.is_penalized() {
            return self.custom_step(weights, table, rows, step);
        } else if self.is_custom() || !plain {
            let gradient = self.batch_gradient(weights, table, rows, step)?;
            return self.descend_along(gradient, weights, step);
        }
        self.with_pass(table, rows, |pass| {
            pass.forward(&weights.params, weights.lazy());
            let targets = rows.iter().map(|&row| table.targets[row as usize]);
            pass.backward(&weights.params, targets, -step.size / rows.len() as f32, step.loss)?;
            self.descend(pass, weights, step.size);
            Ok(())
        })
    }

    /// The gradient of the mean loss of `rows`, of which there must be some, without the penalties.
    pub fn batch_gradient(
        &self,
        weights: &Weights,
        table: &Table,
        rows: &[u32],
        step: &Step,
    ) -> Result<Params, Diverged> {
        if self.is_custom() {
            return self.custom_gradient(&weights.params, table, rows, step.node);
        }
        self.with_pass(table, rows, |pass| {
            pass.forward(&weights.params, weights.lazy());
            let targets = rows.iter().map(|&row| table.targets[row as usize]);
            pass.backward(&weights.params, targets, 1.0 / rows.len() as f32, step.loss)?;
            let mut gradient = Params::zeros(self.len());
            pass.descend(None, gradient.make_mut(), None, None);
            Ok(gradient)
        })
    }

    /// Starts fetching a row that a step will soon use. Rows are drawn at random, so on a small
    /// model the wait for one is otherwise as long as the arithmetic.
    #[inline]
    pub fn prefetch(&self, table: &Table, row: u32) {
        let row = row as usize;
        prefetch(self.kernel, &table.targets[row..=row]);
        match &table.rows {
            Rows::Dense(rows) => prefetch(self.kernel, rows.padded(row)),
            Rows::Sparse(rows) => {
                let (columns, values) = rows.row(row);
                prefetch(self.kernel, bytemuck::cast_slice(columns));
                prefetch(self.kernel, values);
            }
        }
    }

    #[inline]
    fn penalty_of_step(&self, size: f32) -> Option<Penalty> {
        let (l1, l2) = (self.config.l1 as f32, self.config.l2 as f32);
        // A decay over 1 would overshoot zero, and over 2 diverge.
        (l1 > 0.0 || l2 > 0.0).then(|| Penalty {
            decay: (size * l2).min(1.0),
            threshold: (size * l1).clamp(NEGLIGIBLE, f32::MAX),
        })
    }

    #[inline(always)]
    pub(super) fn descend(
        &self,
        pass: &Pass,
        Weights { params, carried }: &mut Weights,
        size: f32,
    ) {
        let penalty = self.penalty_of_step(size);
        if self.layers[0].sparse {
            let lazy = penalty.map(|_| &mut carried.get_or_insert_default().lazy);
            pass.descend(None, params.make_mut(), lazy, penalty);
        } else {
            let (old, new) = params.rewrite();
            pass.descend(old.as_deref(), new, None, penalty);
        }
    }

    /// The general step, which takes the loss's gradient written out, and visits every parameter.
    #[inline(never)]
    pub fn descend_along(
        &self,
        mut gradient: Params,
        Weights { params, carried }: &mut Weights,
        step: &Step,
    ) -> Result<(), Diverged> {
        if !step.size.is_finite() {
            return Err(Diverged);
        }
        if let Some((scale, shift)) = step.shift {
            super::axpy(gradient.make_mut(), scale, shift);
        }
        if let Some(carried) = carried.as_mut().filter(|carried| carried.lazy.is_pending()) {
            carried.lazy.settle(&self.layers[0], params.make_mut());
        }
        let velocity = (step.momentum != 0.0).then(|| {
            let velocity = &mut carried.get_or_insert_default().velocity;
            velocity.get_or_insert_with(|| Params::zeros(self.len())).make_mut().as_chunks_mut().0
        });
        // The velocity multiplies a steady gradient by 1 / (1 - momentum). The L1 penalty bypasses
        // it, and must grow alike or the optimum would move.
        let penalty = self.penalty_of_step(step.size / (1.0 - step.momentum));
        let update = Update {
            old: params.as_chunks().0,
            penalized: penalty.map(|_| self.penalized().as_chunks().0),
            size: step.size,
            momentum: step.momentum,
            l2: (self.config.l2 as f32).min(step.size.recip()),
            threshold: penalty.map_or(0.0, |penalty| penalty.threshold),
        };
        let lines = gradient.make_mut().as_chunks_mut().0;
        dispatch!(self.kernel, |simd| update.apply(simd, velocity, lines));
        *params = gradient;
        Ok(())
    }
}

/// The pass over all parameters that ends a general step.
struct Update<'a> {
    old: &'a [Line],
    /// Absent without a penalty, which spares a large model a pass over memory.
    penalized: Option<&'a [Line]>,
    size: f32,
    momentum: f32,
    l2: f32,
    threshold: f32,
}

impl Update<'_> {
    /// Replaces the gradient in `lines` by the new parameters.
    #[inline(always)]
    fn apply<S: Isa>(&self, simd: S, mut velocity: Option<&mut [Line]>, lines: &mut [Line]) {
        let (l2, threshold) = (simd.splat_f32s(self.l2), simd.splat_f32s(self.threshold));
        let (size, momentum) = (simd.splat_f32s(-self.size), simd.splat_f32s(self.momentum));
        for (index, (line, old)) in lines.iter_mut().zip(self.old).enumerate() {
            let marks = self.penalized.map_or(&[0.0; LANES], |marks| &marks[index]);
            for part in 0..S::PARTS {
                let (weight, mark) = (simd.load(old, part), simd.load(marks, part));
                let decay = simd.mul_f32s(simd.mul_f32s(mark, l2), mark);
                let mut slope = simd.fma(weight, decay, simd.load(line, part));
                if let Some(velocity) = &mut velocity {
                    slope = simd.fma(simd.load(&velocity[index], part), momentum, slope);
                    let kept = shrink(simd, slope, simd.splat_f32s(NEGLIGIBLE));
                    simd.store(&mut velocity[index], part, kept);
                }
                let moved = simd.fma(slope, size, weight);
                simd.store(line, part, shrink(simd, moved, simd.mul_f32s(mark, threshold)));
            }
        }
    }
}
