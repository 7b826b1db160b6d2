//! Tests of the product as its users meet it: the public API and the `meshgrad` command.
//! They are one program, so that they are linked once.

mod algorithms;
mod checkpoints;
#[cfg(feature = "nats")]
mod cluster;
mod combinations;
mod command;
mod convergence;
mod custom;
mod data_file;
mod embedding;
mod experiments;
mod faults;
mod folders;
#[cfg(unix)]
mod guides;
mod inference;
mod inputs;
mod judging;
mod liars;
mod mailbox;
mod privacy;
mod real_data;
mod release;
mod replay;
mod report;
mod rig;
mod shapes;
mod site_files;
mod sites;
mod streaming;
mod stress;
mod training;
mod warm_start;
