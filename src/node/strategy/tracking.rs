//! Gradient tracking with remembered slopes, under the paper's locks.
//!
//! Beside its parameters a node keeps a tracker, to which it adds every change in the slopes that
//! it remembers for its rows. Averages mix the trackers too and keep their sum, so each comes to
//! hold the gradient over all rows. At the optimum every step is zero, whatever the graph, the
//! split and the wake rates, so the step size need not fall. That takes a linear model on
//! stored rows. Any other gets a [`Tracker`] around its usual optimizer.

use std::ops::Range;

use meshgrad_learning::rows::LANES;
use meshgrad_learning::{Params, TrackedStep};
use rand::RngExt;
use rand_distr::weighted::WeightedAliasIndex;

use super::{NodeId, Optimizer, OwnState, Problem, Properties, Strategy};
use crate::node::step::{self, Local, Memory, StepError, Tracker};
use crate::node::{Batch, Value};

/// The momentum's gain grows by one in so many times the tracker's lag, up to a limit.
const LAGS_PER_GAIN: f64 = 12.0;
const LARGEST_GAIN: f64 = 60.0;

/// The running mean spans so many lags. With one, steep directions keep swinging.
const DAMPING: f64 = 3.0;

#[derive(Default)]
pub(super) struct Tracking;

impl Strategy for Tracking {
    fn properties(&self) -> Properties {
        Properties { tracks: true, ..Properties::LOCKING }
    }

    fn optimizer(&self, node: NodeId, problem: &Problem) -> Box<dyn Optimizer> {
        if problem.remembers_slopes() {
            return Box::new(Saga::new(node, problem));
        }
        Box::new(Tracker::around(step::optimizer(problem), problem))
    }
}

struct Saga {
    rows: Range<u32>,
    parameters: usize,
    /// A slope for each row and output.
    slopes: Params,
    /// Of the parameters, from the first step on. How far they are ahead of it gives the momentum.
    running_mean: Option<Params>,
    /// Draws a batch's rows. Absent when every batch is all of them.
    sampler: Option<WeightedAliasIndex<f32>>,
    draws: usize,
    /// For each row, the odds against its being in a batch.
    odds: Vec<f32>,
    /// The largest step size that this node's own rows are sure to bear.
    largest_step: f64,
    batch: Vec<u32>,
}

impl Saga {
    fn new(node: NodeId, problem: &Problem) -> Self {
        let view = problem.preconditioned.as_ref().expect("tracking has its rows preconditioned");
        let (model, table, rows) = (&view.model, &view.table, problem.rows_of(node));
        let size = |row: u32| {
            let mut square_norm = 1.0;
            table.visit(row as usize, |_, value| square_norm += f64::from(value * value));
            square_norm * f64::from(model.row_weight(table, row as usize))
        };
        let sizes: Vec<_> = rows.clone().map(size).collect();
        let total: f64 = sizes.iter().sum();
        // Large rows are drawn more often and count for less, so that none can throw the model off.
        let chances: Vec<_> =
            sizes.iter().map(|size| 0.5 / rows.len() as f64 + 0.5 * size / total).collect();
        // A node with more of the objective takes more rows at a time, and so no noisier steps.
        let share = f64::from(problem.share(rows.len()));
        let draws = (problem.settings.training.batch_size as f64 * share).round().max(1.0);
        let sampler = (draws < rows.len() as f64)
            .then(|| WeightedAliasIndex::new(chances.iter().map(|&chance| chance as f32).collect()))
            .and_then(Result::ok);
        let odds = |&chance: &f64| match sampler {
            Some(_) => (-draws * (-chance).ln_1p()).exp_m1().recip() as f32,
            None => 0.0,
        };
        let odds: Vec<_> = chances.iter().map(odds).collect();

        let noise = sizes.iter().zip(&odds).map(|(size, &odds)| size * f64::from(odds));
        let weight = problem.row_weight(node);
        let largest_step = view.stable_step(
            weight * noise.fold(0.0, f64::max),
            weight * model.largest_moment(table, rows.clone()),
        );
        let slopes = Params::zeros((rows.len() * model.outputs()).next_multiple_of(LANES));
        Self {
            rows,
            parameters: model.len(),
            slopes,
            running_mean: None,
            sampler,
            draws: draws as usize,
            odds,
            largest_step,
            batch: Vec::new(),
        }
    }
}

impl Optimizer for Saga {
    fn step(&mut self, local: &mut Local, _: &mut Batch) -> Result<(), StepError> {
        let (problem, first) = (local.problem, self.rows.start);
        self.batch.clear();
        match &self.sampler {
            Some(sampler) => {
                let draws = local.source.draws();
                self.batch.extend((0..self.draws).map(|_| first + draws.sample(sampler) as u32));
                self.batch.sort_unstable();
                self.batch.dedup();
            }
            None => self.batch.extend(self.rows.clone()),
        }
        let size = problem.scheduled_step(local.age, || problem.data.stats).min(self.largest_step);
        let (momentum, renewal) = momentum(local);
        let step = TrackedStep {
            momentum,
            renewal,
            table: problem.rows(),
            rows: &self.batch,
            first,
            odds: &self.odds,
            row_weight: problem.row_weight(local.node) as f32,
            penalty_weight: local.tuning.penalty_weight,
            size: (size as f32).min(local.tuning.largest_step) * local.tuning.step_scale,
            loss: local.loss,
        };
        let (params, tracker) = local.weights.make_mut().split_at_mut(problem.model.len());
        let running_mean = self.running_mean.get_or_insert_with(|| Params::copy_of(params));
        let stepped = problem.step_model().tracked_step(
            &step,
            params,
            tracker,
            self.slopes.make_mut(),
            running_mean.make_mut(),
        );
        stepped.map_err(|_| StepError::Diverged)
    }

    fn restart(&mut self) {
        self.running_mean = None;
    }

    fn memory(&self) -> Option<Box<Memory>> {
        Some(Box::new(Memory { slopes: self.slopes.clone(), largest_step: self.largest_step }))
    }

    fn save(&self, state: &mut OwnState) {
        let outputs =
            self.slopes.iter().rposition(|&slope| slope != 0.0).map_or(0, |last| last + 1);
        state.insert("slopes".into(), Value::Floats(self.slopes[..outputs].into()));
        state.extend(
            self.running_mean.clone().map(|mean| ("running_mean".into(), Value::Params(mean))),
        );
    }

    fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let Value::Floats(slopes) = state.remove("slopes")? else { return None };
        self.slopes.make_mut().get_mut(..slopes.len())?.copy_from_slice(&slopes);
        if let Some(Value::Params(mean)) = state.remove("running_mean") {
            self.running_mean = Some(Some(mean).filter(|mean| mean.len() == self.parameters)?);
        }
        Some(())
    }
}

/// The momentum, and the renewal of the running mean.
///
/// Only flat directions are left to a run that has gone on for long, and those need longer steps
/// than the steep ones bear. Momentum gives them that, as long as its memory outlasts the tracker's
/// lag. It comes from how the parameters moved, averages included, so nodes that agree on those
/// agree on it too. Momentum from a node's own slopes is unstable when averages come in bursts.
fn momentum(local: &Local) -> (f32, f32) {
    let view = local.problem.preconditioned.as_ref().expect("tracking has its rows preconditioned");
    // The hinge's multipliers already swing about their optimum.
    if view.model.is_hinge() && local.loss.is_none() {
        return (0.0, 0.0);
    }
    let gain = (local.age / view.lag / LAGS_PER_GAIN).min(LARGEST_GAIN);
    let renewal = f64::from(local.interval) / (view.lag * DAMPING);
    ((gain / (1.0 + gain)) as f32, renewal.min(1.0) as f32)
}
