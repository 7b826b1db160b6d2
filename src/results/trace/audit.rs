//! Puts each update of a run to the checker, redoes it, and compares the ends.

use super::checker::Checker;
use super::redo::Redo;
use super::writer::digest;
use super::{Ending, Guarantee, Update, Violation};
use crate::runtime::scenario::Scenario;

pub(crate) struct Audit {
    pub checker: Checker,
    /// Absent when only the order of the updates is checked.
    pub redo: Option<Redo>,
    /// Whether the arithmetic is being redone. It cannot go on past a violation.
    pub redoing: bool,
}

impl Audit {
    pub fn new(scenario: &Scenario) -> Self {
        let founding = scenario.config.membership.founding(scenario.nodes);
        Self {
            checker: Checker::new(&founding),
            redo: Some(Redo::new(scenario.problem.clone(), &founding)),
            redoing: true,
        }
    }

    /// An audit that needs no data. `founding` says of each node whether it is there from the start.
    pub fn of_order(founding: &[bool]) -> Self {
        Self { checker: Checker::new(founding), redo: None, redoing: false }
    }

    pub fn take(&mut self, update: Update<'_>) -> Result<(), Violation> {
        let mut verdict = self.checker.take(update);
        if let Some(redo) = self.redo.as_mut().filter(|_| self.redoing) {
            verdict = verdict.and_then(|()| redo.take(update, &self.checker));
            self.redoing = verdict.is_ok();
        }
        verdict
    }

    /// Compares the ends of some nodes, once all updates are in.
    pub fn close(&mut self, endings: &[Ending]) -> Result<(), Violation> {
        // Every node is struck off, so that one fault is not reported again as a missing node.
        endings.iter().map(|ending| self.checker.close(ending)).fold(Ok(()), Result::and)?;
        let Some(redo) = self.redo.as_mut().filter(|_| self.redoing) else { return Ok(()) };
        let differs = |ending: &&Ending| digest(&redo.value(ending.node)) != ending.parameters;
        endings.iter().find(differs).map_or(Ok(()), |ending| {
            Err(Guarantee::Serializability.broken(format_args!(
                "node {} ended with other parameters than its updates give one at a time",
                ending.node
            )))
        })
    }
}
