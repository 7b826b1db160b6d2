//! Many runs at once: sweeps over settings and seeds, and the source paper's experiments.

mod grid;
mod paper;
mod sweep;

pub use paper::{Claim, Paper};
pub use sweep::{Sweep, SweepOutcome};
