//! What a check asks of each node, and the sums that it gets. No row is among them.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use meshgrad_base::stored::doubles;
use meshgrad_learning::inference::Information;
use meshgrad_learning::{Loss, Params, Slopes, Tangent, add_multiple, distance};
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use super::{Decision, widened};
use crate::node::{Problem, State, Tuning};

#[derive(Serialize, Deserialize)]
pub(super) enum Query {
    /// Reads the nodes. The leader's last decision is of this `epoch`.
    Nodes { epoch: u64 },
    /// The loss on their rows at the `mean`, how far from it they are, and which of the `silent`
    /// answer after all, by another way.
    Rows { mean: Params, silent: BTreeSet<NodeId> },
    /// The loss in `f64` on their plain rows.
    Exact(#[serde(with = "doubles")] Vec<f64>),
    /// The same with its Hessian, for inference.
    Information(#[serde(with = "doubles")] Vec<f64>),
}

/// An answer to a [`Query`]. Those of several nodes add up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sums {
    /// Whether a part is missing, or a node holds other rows than were stored for it.
    pub void: bool,
    pub updates: u64,
    #[serde(with = "doubles")]
    pub params: Vec<f64>,
    /// Only where the verdict holds their mean.
    #[serde(with = "doubles")]
    pub trackers: Vec<f64>,
    /// The remembered gradient less the trackers, which only faults and rounding move off zero.
    #[serde(with = "doubles")]
    pub error: Vec<f64>,
    /// The squares of the reciprocals of the step sizes that the nodes' rows bear.
    pub steepness: f64,
    /// The latest tuning that any node has, without its reference, and the epoch of the oldest.
    pub tuning: Tuning,
    pub oldest: Option<u64>,
    /// A later decision than the leader's.
    pub decision: Option<Arc<Decision>>,
    /// The nodes that a neighbor does not hear, or those of them that answer.
    pub silent: BTreeSet<NodeId>,
    /// Of the loss, or for the hinge, first of the remembered slopes.
    pub tangent: Tangent,
    /// Squared distances from the mean.
    pub spread: f64,
    pub information: Information,
}

impl Sums {
    pub fn void() -> Self {
        Self { void: true, ..Self::default() }
    }

    /// Whether sums that may have come from another process have the shape that `problem` needs.
    pub fn fits(&self, problem: &Problem) -> bool {
        let vectors = [&self.params, &self.trackers, &self.error, &self.tangent.gradient];
        vectors.iter().all(|vector| vector.is_empty() || vector.len() == problem.model.len())
            && self.decision.as_ref().is_none_or(|decision| decision.fits(problem))
    }

    pub fn add(&mut self, mut other: Self) {
        self.void |= other.void;
        self.updates = self.updates.saturating_add(other.updates);
        add_multiple(&mut self.params, 1.0, &other.params);
        add_multiple(&mut self.trackers, 1.0, &other.trackers);
        add_multiple(&mut self.error, 1.0, &other.error);
        self.steepness += other.steepness;
        if other.tuning.epoch > self.tuning.epoch {
            self.tuning = other.tuning;
        }
        self.oldest = self.oldest.into_iter().chain(other.oldest).min();
        let epoch = |decision: &Option<Arc<Decision>>| decision.as_ref().map(|it| it.epoch);
        if epoch(&other.decision) > epoch(&self.decision) {
            self.decision = other.decision;
        }
        self.silent.append(&mut other.silent);
        self.tangent.add(&other.tangent);
        self.spread += other.spread;
        self.information.add(&other.information);
    }
}

impl Query {
    pub fn fits(&self, problem: &Problem) -> bool {
        problem.checks.is_some()
            && match self {
                Self::Nodes { .. } => true,
                Self::Information(point) => {
                    problem.model.config.inference && point.len() == problem.data.features + 1
                }
                Self::Rows { mean, .. } => problem.model.admits(mean),
                Self::Exact(point) => {
                    problem.model.is_linear() && point.len() == problem.model.len()
                }
            }
    }

    /// One node's answer. It does not hear its `silent` neighbors.
    pub fn answer(&self, node: &State, silent: &[NodeId], problem: &Problem) -> Sums {
        let id = node.learner.id;
        match self {
            Self::Nodes { epoch } => read_node(node, *epoch, silent, problem),
            Self::Information(point) => {
                let data = &problem.data;
                let rows = data.shards.get(id as usize).cloned().unwrap_or_default();
                Sums {
                    information: problem.model.information(
                        &data.train,
                        rows,
                        point,
                        data.mean_weight,
                    ),
                    ..Sums::default()
                }
            }
            Self::Rows { mean, silent } => {
                let value = node.learner.value(problem);
                let rows = (problem.judged_rows(id), problem.row_weight(id));
                let tangent = with_loss(id, problem, |loss, tangent| {
                    problem.step_model().add_tangent(
                        problem.rows(),
                        rows,
                        Slopes::At(mean, loss),
                        tangent,
                    )
                });
                Sums {
                    spread: f64::from(distance(&value, mean)).powi(2),
                    silent: silent.get(&id).copied().into_iter().collect(),
                    tangent,
                    ..Sums::default()
                }
            }
            Self::Exact(point) => {
                Sums { tangent: exact_tangent(id, point, problem), ..Sums::default() }
            }
        }
    }
}

fn read_node(node: &State, epoch: u64, silent: &[NodeId], problem: &Problem) -> Sums {
    let (learner, id) = (&node.learner, node.learner.id);
    let value = node.latest_value(problem);
    let (params, tracker) = value.split_at(problem.model.len());
    let waiting = node.adjustments.iter().flatten();
    let tunings = learner.tuning.iter().chain(waiting.clone().flat_map(|it| &it.tuning));
    let tuning = tunings.max_by_key(|tuning| tuning.epoch).map_or(Tuning::first(), |it| it);
    let decision = node.checker.as_ref().and_then(|checker| checker.decision.as_ref());
    let mut sums = Sums {
        void: learner.source.rows() != problem.rows_of(id).len(),
        updates: node.counts.gradient_steps + node.counts.averages,
        params: widened(params),
        tuning: Tuning { reference: None, ..*tuning },
        oldest: Some(tuning.epoch),
        decision: decision.filter(|decision| decision.epoch > epoch).cloned(),
        silent: silent.iter().copied().collect(),
        ..Sums::default()
    };
    let Some(memory) = learner.optimizer.memory() else { return sums };
    let (rows, slopes) =
        ((problem.rows_of(id), problem.row_weight(id)), Slopes::Remembered(&memory.slopes));
    let mut remembered = Tangent { gradient: vec![0.0; params.len()], ..Tangent::default() };
    problem.step_model().add_tangent(problem.rows(), rows, slopes, &mut remembered);
    if !problem.codec.is_exact() || problem.averages_by_waves() {
        sums.trackers = widened(tracker);
    }
    if problem.model.is_hinge() {
        sums.tangent = remembered.clone();
    }
    sums.error = remembered.gradient;
    // A repair that waits for the node's lock must not be made twice.
    let shifts = waiting.flat_map(|adjustment| adjustment.shift.as_deref());
    for held in shifts.chain([tracker]) {
        for (error, &held) in sums.error.iter_mut().zip(held) {
            *error -= f64::from(held);
        }
    }
    sums.steepness = memory.largest_step.powi(-2);
    sums
}

/// The loss on one node's plain rows, in `f64`.
pub(crate) fn exact_tangent(node: NodeId, point: &[f64], problem: &Problem) -> Tangent {
    let rows = problem.data.shards.get(node as usize).cloned().unwrap_or_default();
    with_loss(node, problem, |loss, tangent| {
        let rows = (rows, problem.row_weight(node));
        problem.model.add_exact_tangent(&problem.data.train, rows, point, loss, tangent)
    })
}

/// A host's loss that panics here costs only this check.
fn with_loss(
    node: NodeId,
    problem: &Problem,
    sum: impl FnOnce(Option<&dyn Loss>, &mut Tangent),
) -> Tangent {
    let mut tangent = Tangent::default();
    if problem.rows_of(node).is_empty() {
        return tangent;
    }
    let summed = catch_unwind(AssertUnwindSafe(|| {
        sum(problem.hooks.loss.as_ref().map(|make| make(node)).as_deref(), &mut tangent)
    }));
    if summed.is_err() {
        tangent.loss = f64::NAN;
    }
    tangent
}
