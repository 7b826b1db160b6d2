//! One network across several processes, over core NATS.
//!
//! A [`worker`] is the runtime's way to the others, and its [`endpoint`] holds what it knows of
//! them. The [`connection`] moves messages on a thread of its own, and the [`responder`] answers
//! requests on another, so that neither training nor heartbeats wait for an evaluation.

mod connection;
mod counts;
mod endpoint;
mod gather;
mod outbox;
mod peers;
mod placement;
mod repeats;
mod responder;
mod router;
mod server;
mod window;
mod wire;
mod worker;

pub(crate) use worker::join;
