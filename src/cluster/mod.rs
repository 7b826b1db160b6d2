//! One network across several processes, over core NATS.
//!
//! A [`worker`] is the runtime's way to the others. Its [`endpoint`] holds what it knows of them,
//! the [`connection`] moves messages on a thread of its own, and the [`responder`] answers requests on
//! another, so that neither training nor heartbeats wait for an evaluation.

mod connection;
mod endpoint;
mod gather;
mod peers;
mod responder;
mod router;
mod server;
mod wire;
mod worker;

pub(crate) use worker::join;
