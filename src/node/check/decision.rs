//! A round's verdict: what the nodes are to do, and all that the checks have found so far.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use meshgrad_learning::Params;
use meshgrad_learning::inference::Fit;
use meshgrad_protocol::{Members, NodeId};
use serde::{Deserialize, Serialize};

use super::tuner::Tuner;
use crate::node::{Adjustment, Problem};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Decision {
    /// Greater than that of any decision that its members had, and unlike any in another part.
    pub epoch: u64,
    pub members: Members,
    /// The members' neighbors that are not among them, each with the ticks that it has been so.
    pub missing: BTreeMap<NodeId, u64>,
    /// Checks in a row that were not acted on, since the members kept changing.
    pub(super) skipped: u32,
    /// The updates that the members had made.
    pub updates: u64,
    /// Who starts the next round, and after how many more updates of the network.
    pub(super) successor: NodeId,
    pub(super) next_after: u64,
    pub(super) adjustment: Option<Arc<Adjustment>>,
    /// The mean of the values that the members gave, if they are to move to it.
    pub(super) mean: Option<Params>,
    /// A bound on how far the mean's objective was above its optimum, relative to it.
    pub gap: Option<f64>,
    pub ending: Option<Ending>,
    /// The waves of all rounds that came to a verdict, and who led those.
    pub waves: u64,
    pub leaders: BTreeSet<NodeId>,
    pub(super) tuner: Tuner,
    pub findings: Findings,
}

/// What is known of the objective over the rows of some members.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Findings {
    pub members: Members,
    /// The mean with the lowest objective, in the nodes' coordinates.
    pub(super) best: Option<(f64, Params)>,
    /// Values that the optimum is not below, and not above.
    pub lower_bound: Option<f64>,
    pub(super) upper_bound: Option<f64>,
    pub(super) headway: Option<Headway>,
    /// The count of updates from which another search is worth its cost.
    pub(super) next_search: u64,
}

/// The last check that found the run clearly further than any before.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Headway {
    pub updates: u64,
    pub objective: f64,
    pub slope: f64,
}

/// The nodes' word that the run is over, with its result.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub reason: Reason,
    /// For plain rows.
    pub model: Params,
    pub gap: Option<f64>,
    /// Under inference, if the likelihood has a maximum.
    pub fit: Option<Fit>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reason {
    Converged,
    /// An MLP has stopped improving.
    Plateau,
    /// A search found no better model, and no proof that there is none.
    Unproven,
    /// `f32` cannot hold the optimum. It has the features at fault, or none for the target.
    Rounding(Vec<usize>),
    Separable,
    Stalled {
        nodes_disagree: bool,
    },
}

impl Reason {
    /// Whether the run did what it could, and was not given up.
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Converged | Self::Plateau | Self::Unproven)
    }
}

impl Decision {
    /// Whether one from a file or another process has the shape that `problem` needs.
    pub fn fits(&self, problem: &Problem) -> bool {
        let best = self.findings.best.iter().map(|best| &best.1);
        let mut models = best.chain(self.ending.iter().map(|ending| &ending.model));
        let terms = self.ending.iter().flat_map(|ending| &ending.fit).flat_map(|fit| &fit.terms);
        terms.flat_map(|term| term.feature).all(|feature| feature < problem.data.features)
            && models.all(|model| problem.model.admits(model))
            && self.mean.as_ref().is_none_or(|mean| problem.codec.admits(mean))
            && self.adjustment.as_ref().is_none_or(|adjustment| adjustment.fits(problem))
    }

    /// A run that resumes may have another tolerance or a budget. It stays over only if it succeeded
    /// by those.
    pub(super) fn reconsider(&mut self, problem: &Problem) {
        let training = &problem.settings.training;
        self.ending.take_if(|ending| {
            let within =
                ending.reason != Reason::Converged || ending.gap <= Some(training.tolerance);
            !(training.until_converged() && ending.reason.is_success() && within)
        });
    }
}
