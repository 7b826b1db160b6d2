//! Tests of the product as its users meet it: the public API and the `meshgrad` command.
//! They are one program, so that they are linked once.

mod algorithms;
#[cfg(feature = "cli")]
mod command;
mod real_data;
#[cfg(feature = "cli")]
mod replay;
#[cfg(feature = "cli")]
mod report;
mod rig;
mod training;
