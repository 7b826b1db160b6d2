//! One network across several processes, over core NATS.
//!
//! A [`worker`] is the runtime's way to the others. Its [`station`] holds what it knows of them,
//! the [`courier`] moves messages on a thread of its own, and the [`clerk`] answers questions on
//! another, so that neither training nor heartbeats wait for an evaluation.

mod clerk;
mod courier;
mod gather;
mod roster;
mod scene;
mod server;
mod station;
mod wire;
mod worker;

pub(crate) use worker::join;
