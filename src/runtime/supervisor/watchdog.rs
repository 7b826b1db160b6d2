//! Notices a run that would spin for ever, such as one whose only nodes with data are lost.

use std::time::Duration;

use crate::engine::Coordinator;
use crate::runtime::scenario::Scenario;
use crate::{Error, Result};

pub(super) const WATCH_PERIOD: Duration = Duration::from_secs(2);

/// A run is stuck when its nodes have each woken this often without one update among them.
const FUTILE_WAKES: f64 = 100_000.0;

/// The permit count at the last sign of progress, and the slot then.
#[derive(Default)]
pub(super) struct Watchdog(Option<(u64, u64)>);

impl Watchdog {
    pub fn check(&mut self, scenario: &Scenario, coordinator: &Coordinator) -> Result<()> {
        let (issued, slot) = (coordinator.budget.issued(), coordinator.slot());
        self.0.take_if(|last| last.0 != issued);
        let (_, since) = *self.0.get_or_insert((issued, slot));
        let idle_wakes = slot.saturating_sub(since) as f64 * scenario.config.wake.mean();
        if idle_wakes > FUTILE_WAKES
            && (scenario.data.train.len() > 0 || scenario.privacy.is_some())
            && slot < u64::MAX
        {
            return Err(Error::failed(
                "no node can make an update any more: none that is up has data, or a neighbor that stays up",
            ));
        }
        Ok(())
    }
}
