//! The step of a linear model that remembers a slope for each row and output (SAGA), and follows a
//! tracker of the whole network's gradient.

use super::loss::{Criterion, sign};
use super::simd::{Isa, Kernel, Line, NEGLIGIBLE, dispatch, shrink, warm};
use super::sparse::LazyPenalty;
use super::{Diverged, Loss, Model};
use crate::rows::{Rows, Table};

/// A kernel fetches the next rows while it works on one, which is too late for rows up to this wide.
const NARROW: usize = 127;

/// One node's step on some of its rows.
pub struct TrackedStep<'a> {
    pub table: &'a Table,
    /// Each at most once.
    pub rows: &'a [u32],
    /// The node's first row, and for each of its rows from there, the odds against being in a batch.
    pub first: u32,
    pub odds: &'a [f32],
    /// How much a row counts in the mean of the nodes' trackers, and how much the penalty does.
    pub row_weight: f32,
    pub penalty_weight: f32,
    pub size: f32,
    /// The running mean of the parameters moves this share of the way to them, and they move on by
    /// `momentum` times as much.
    pub renewal: f32,
    pub momentum: f32,
    pub loss: Option<&'a dyn Loss>,
}

impl Model {
    /// Renews the batch's `remembered` slopes, adds the change to the `tracker`, and steps against
    /// the tracker, the penalty, and the change in the rows that the batch stands for.
    pub fn tracked_step(
        &self,
        step: &TrackedStep,
        params: &mut [f32],
        tracker: &mut [f32],
        remembered: &mut [f32],
        running_mean: &mut [f32],
    ) -> Result<(), Diverged> {
        let TrackedStep { table, rows, first, odds, row_weight, size, loss, .. } = *step;
        let (count, target) = (self.outputs(), |row: u32| table.targets[row as usize]);
        let hinge = self.criterion == Criterion::Hinge && loss.is_none();
        for &row in rows {
            let (own, end) = ((row - first) as usize, (row - first + 1) as usize * count);
            [&odds[own], &remembered[end - count], &remembered[end - 1]].into_iter().for_each(warm);
            match table.features() {
                ..=NARROW => self.prefetch(table, row),
                _ => warm(&table.targets[row as usize]),
            }
        }
        self.with_pass(table, rows, |pass| {
            // A node without rows still follows its tracker.
            if rows.is_empty() {
                return Ok(());
            }
            pass.forward(params, &LazyPenalty::NONE);
            pass.backward(params, rows.iter().map(|&row| target(row)), 1.0, loss)?;
            for (position, &row) in rows.iter().enumerate() {
                let old = &mut remembered[(row - first) as usize * count..][..count];
                let (outputs, slopes) = pass.row(position);
                let slopes = &mut slopes.as_flattened_mut()[..count];
                if hinge {
                    self.hinge_multipliers(
                        outputs.as_flattened(),
                        table,
                        row as usize,
                        old,
                        slopes,
                    );
                }
                for (slope, old) in slopes.iter_mut().zip(old) {
                    (*slope, *old) = (row_weight * (*slope - *old), *slope);
                }
            }
            pass.descend(None, tracker, None, None);
            // A batch of all the node's rows stands for no others.
            if rows.iter().all(|&row| odds[(row - first) as usize] == 0.0) {
                return Ok(());
            }
            for (position, &row) in rows.iter().enumerate() {
                let factor = -size * odds[(row - first) as usize];
                let slopes = &mut pass.row(position).1.as_flattened_mut()[..count];
                slopes.iter_mut().for_each(|slope| *slope *= factor);
            }
            pass.descend(None, params, None, None);
            Ok(())
        })?;
        let penalty = [self.config.l1, self.config.l2].map(|l| l as f32 * step.penalty_weight);
        let (marks, tracker) = (self.penalized().as_chunks().0, tracker.as_chunks().0);
        let lines = [params, running_mean].map(|values| values.as_chunks_mut().0);
        dispatch!(self.kernel, |simd| follow(simd, lines, tracker, marks, step, penalty));
        Ok(())
    }

    /// The hinge has no slope to settle on at its corner. So the remembered slope is taken as the
    /// row's dual variable, and moved by how far the row is from its margin. That solves the hinge
    /// itself, not a smoothed one.
    fn hinge_multipliers(
        &self,
        outputs: &[f32],
        table: &Table,
        row: usize,
        old: &[f32],
        new: &mut [f32],
    ) {
        let (target, weight) = (table.targets[row], self.row_weight(table, row));
        let rate = weight * self.criterion.curvature() as f32;
        for (output, (new, old)) in new.iter_mut().zip(old).enumerate() {
            let side = sign(output, self.outputs(), target);
            *new = -side * (rate * (1.0 - side * outputs[output]) - side * old).clamp(0.0, weight);
        }
    }

    /// About the largest eigenvalue of the sum of `rows` times their transposes, each times its
    /// class's weight, by a few turns of the power method.
    pub fn largest_moment(&self, table: &Table, rows: std::ops::Range<u32>) -> f64 {
        const TURNS: usize = 6;
        let (bias, rows) = (self.features(), rows.start as usize..rows.end as usize);
        let (mut direction, mut size) = (vec![0.0f32; bias + 1], 0.0);
        for turn in 0..=TURNS {
            let mut next = vec![0.0f32; bias + 1];
            // A sum of the rows with mixed signs has a part in every direction that they have.
            for row in rows.clone() {
                let mut along = direction[bias];
                match turn {
                    0 => along = 1.0 + 3.0 * (row * row % 7) as f32 - 6.0,
                    _ => along += table.dot(row, &direction),
                }
                along *= self.row_weight(table, row);
                table.visit(row, |feature, value| next[feature] += along * value);
                next[bias] += along;
            }
            size = next.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt();
            direction = next.iter().map(|value| value / (size as f32).max(NEGLIGIBLE)).collect();
        }
        size
    }
}

impl Table {
    fn dot(&self, row: usize, with: &[f32]) -> f32 {
        // Several sums, so that each addition need not wait for the last.
        let mut sums = [0.0; 8];
        match &self.rows {
            Rows::Dense(rows) => {
                let (values, rest) = rows.padded(row)[..rows.features()].as_chunks::<8>();
                let mut add = |values: &[f32], with: &[f32]| {
                    sums.iter_mut().zip(values).zip(with).for_each(|((sum, a), b)| *sum += a * b)
                };
                values.iter().zip(with.as_chunks::<8>().0).for_each(|(a, b)| add(a, b));
                add(rest, &with[values.as_flattened().len()..]);
            }
            Rows::Sparse(_) => {
                self.visit(row, |feature, value| sums[feature % 8] += value * with[feature])
            }
        }
        sums.iter().sum()
    }
}

/// A proximal step with momentum, against the tracker and the penalties.
#[inline(always)]
fn follow<S: Isa>(
    simd: S,
    [params, running_mean]: [&mut [Line]; 2],
    tracker: &[Line],
    marks: &[Line],
    step: &TrackedStep,
    [l1, l2]: [f32; 2],
) {
    let (back, l2) = (simd.splat_f32s(-step.size), simd.splat_f32s(l2));
    let (renewal, momentum) = (simd.splat_f32s(step.renewal), simd.splat_f32s(step.momentum));
    let (negligible, threshold) = (simd.splat_f32s(NEGLIGIBLE), simd.splat_f32s(l1 * step.size));
    let lines = params.iter_mut().zip(running_mean).zip(tracker).zip(marks);
    for (((line, means), tracker), marks) in lines {
        for part in 0..S::PARTS {
            let (weight, mark) = (simd.load(line, part), simd.load(marks, part));
            let mean = simd.load(means, part);
            let velocity = simd.mul_f32s(simd.sub_f32s(weight, mean), renewal);
            simd.store(means, part, shrink(simd, simd.add_f32s(mean, velocity), negligible));

            let decay = simd.mul_f32s(simd.mul_f32s(mark, l2), mark);
            let slope = simd.fma(weight, decay, simd.load(tracker, part));
            let moved =
                simd.add_f32s(weight, simd.fma(velocity, momentum, simd.mul_f32s(slope, back)));
            simd.store(line, part, shrink(simd, moved, simd.fma(mark, threshold, negligible)));
        }
    }
}
