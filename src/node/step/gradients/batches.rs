//! The gradient of a batch of the node's rows or samples.

use meshgrad_learning::rows::Table;

use super::{Batch, Gradient, Gradients, Local, Settings, Shift, StepError};

pub(super) struct Batches;

impl Gradients for Batches {
    fn is_for(&self, _: &Settings) -> bool {
        true
    }

    fn next(&self, local: &mut Local, batch: &mut Batch) -> Result<Gradient, StepError> {
        let (table, rows) = draw(local, batch)?;
        let (model, step) = (local.problem.step_model(), local.step(local.step_size(), None));
        let values = model.batch_gradient(local.weights, table, rows, &step);
        Ok(Gradient { values: values.map_err(|_| local.diverged())?, step_size: step.size })
    }

    fn descend(&self, local: &mut Local, batch: &mut Batch, shift: Shift) -> Result<(), StepError> {
        let (table, rows) = draw(local, batch)?;
        let (model, step) = (local.problem.step_model(), local.step(local.step_size(), shift));
        model.step(local.weights, table, rows, &step).map_err(|_| local.diverged())
    }
}

#[inline(always)]
fn draw<'a: 'b, 'b>(
    local: &mut Local<'a>,
    batch: &'b mut Batch,
) -> Result<(&'b Table, &'b [u32]), StepError> {
    let drawn = local.source.draw(local.node, local.sampler.as_deref_mut(), local.problem, batch);
    let (table, rows) = drawn.map_err(StepError::bad_sample)?;
    if rows.is_empty() {
        return Err(StepError::NoData);
    }
    local.source.score(local.node, local.weights, table, local.problem);
    Ok((table, rows))
}
