//! The baseline of nodes that never communicate.

use super::{Properties, Strategy};

#[derive(Default)]
pub(super) struct Local;

impl Strategy for Local {
    fn properties(&self) -> Properties {
        Properties { communicates: false, ..Properties::LOCKING }
    }
}
