//! The paper's method, which is what a [`Strategy`] does unless it says otherwise.

use super::Strategy;

#[derive(Default)]
pub(super) struct Neighborhood;

impl Strategy for Neighborhood {}
