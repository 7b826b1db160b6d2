//! Losses, kernels and trained models.

mod params;

pub(crate) use params::Params;
