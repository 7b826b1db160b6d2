//! The baseline of one node that holds all the data.

use super::{Properties, Strategy};

#[derive(Default)]
pub(super) struct Centralized;

impl Strategy for Centralized {
    fn properties(&self) -> Properties {
        Properties { communicates: false, pooled: true, ..Properties::LOCKING }
    }
}
