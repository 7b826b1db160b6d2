//! Finished models: what users save, load, predict from and start from.

mod predictions;
#[cfg(test)]
mod tests;
mod trained;
mod warm_start;

pub use predictions::Predictions;
pub use trained::TrainedModel;
