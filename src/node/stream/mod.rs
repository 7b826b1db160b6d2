//! Samples that the host program streams in: their queues, and how a node learns from them.

mod memory;
mod online;
mod queue;
mod queues;

pub(super) use online::Online;
pub(crate) use queue::{Account, Intake, Outlier, Queue, Refusal, RunningError, StoredQueue};
pub(crate) use queues::Queues;
