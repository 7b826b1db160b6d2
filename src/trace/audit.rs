//! Puts each update of a run to the checker, redoes it, and compares the ends.

use std::sync::Arc;

use super::checker::Checker;
use super::redo::Redo;
use super::writer::digest;
use super::{Ending, Guarantee, Update, Violation};
use crate::node::Rules;

pub(crate) struct Audit {
    pub checker: Checker,
    pub redo: Redo,
    /// Whether the arithmetic is being redone. It cannot go on past a violation.
    pub redoing: bool,
}

impl Audit {
    pub fn new(rules: Arc<Rules>) -> Self {
        let mut founding = vec![true; rules.nodes];
        for &node in rules.config.membership.changes.iter().flat_map(|change| &change.join) {
            founding[node as usize] = false;
        }
        Self { checker: Checker::new(&founding), redo: Redo::new(rules, &founding), redoing: true }
    }

    pub fn take(&mut self, update: Update<'_>) -> Result<(), Violation> {
        let mut verdict = self.checker.take(update);
        if self.redoing {
            verdict = verdict.and_then(|()| self.redo.take(update, &self.checker));
            self.redoing = verdict.is_ok();
        }
        verdict
    }

    /// Compares the ends of some nodes, once all updates are in.
    pub fn close(&mut self, endings: &[Ending]) -> Result<(), Violation> {
        endings.iter().try_for_each(|ending| self.checker.close(ending))?;
        let differs = |ending: &&Ending| digest(&self.redo.value(ending.node)) != ending.parameters;
        endings.iter().filter(|_| self.redoing).find(differs).map_or(Ok(()), |ending| {
            Err(Guarantee::Serializability.broken(format_args!(
                "node {} ended with other parameters than its updates give one at a time",
                ending.node
            )))
        })
    }
}
