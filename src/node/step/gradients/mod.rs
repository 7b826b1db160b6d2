//! The sources of gradients, a file each.

use meshgrad_learning::Params;

use super::{Local, Shift, StepError};
use crate::node::{Batch, Settings};

/// Declares each source's file. A run gets the first that is for its settings.
macro_rules! sources {
    ($($(#[cfg($only:meta)])? $file:ident::$name:ident,)*) => {
        $($(#[cfg($only)])? mod $file;)*

        const SOURCES: &[&dyn Gradients] = &[$($(#[cfg($only)])? &$file::$name,)*];
    };
}

sources! {
    #[cfg(test)] toy::AllRows,
    private::Private,
    batches::Batches,
}

pub(in crate::node) fn choose_gradients(settings: &Settings) -> &'static dyn Gradients {
    *SOURCES.iter().find(|source| source.is_for(settings)).expect("the last is for all")
}

/// A gradient of the loss at a node's parameters, with the step size that is due for it.
pub(in crate::node) struct Gradient {
    pub values: Params,
    pub step_size: f32,
}

pub(in crate::node) trait Gradients: Sync {
    fn is_for(&self, settings: &Settings) -> bool;

    fn next(&self, local: &mut Local, batch: &mut Batch) -> Result<Gradient, StepError>;

    /// An SGD step along the next gradient. A source may do that without writing the gradient out.
    fn descend(&self, local: &mut Local, batch: &mut Batch, shift: Shift) -> Result<(), StepError> {
        let gradient = self.next(local, batch)?;
        let (model, step) = (local.problem.step_model(), local.step(gradient.step_size, shift));
        model.descend_along(gradient.values, local.weights, &step).map_err(|_| StepError::Diverged)
    }
}
