//! Checks: the rounds of waves by which the nodes steer and end their own training.
//!
//! Now and then a node leads a [`Round`]. Its waves sum the nodes' parameters, and then the loss at
//! their mean. Its [`Decision`] goes to every node that was summed, and holds all that the next
//! leader needs, so losing a leader costs one round. Checks never train: the model is always a mean
//! of the nodes' own.

mod certificate;
mod decision;
mod reading;
mod round;
mod sums;
mod tuner;

use std::sync::Arc;

use meshgrad_learning::{Params, add_multiple, axpy};
use meshgrad_protocol::{Body, Members, Next, NodeId, Participant, WaveId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Adjustment, Context, Notice, Problem, State, mark};
pub(crate) use certificate::{Certificate, Finding};
pub(crate) use decision::{Decision, Reason};
pub(crate) use reading::{disagreement, relative_gap};
use round::{Round, Step};
pub(crate) use sums::exact_tangent;
use sums::{Query, Sums};

/// What nodes are told of their checks when they start.
#[derive(Clone, Copy, Default)]
pub(crate) struct CheckSettings {
    /// The fewest updates of the whole network between two checks.
    pub interval: u64,
    /// A run does not end before the first count of updates, and is given up after the second.
    pub least_updates: u64,
    pub most_updates: u64,
    /// The ticks for which a run waits for a silent node before it ends without it.
    pub patience: u64,
    /// A certificate is sought once a check finds the objective lower by less than so many tolerances.
    pub settled: f64,
}

/// One node's part in the checks.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Checker {
    pub decision: Option<Arc<Decision>>,
    /// The tick at which that came, and the slot from which this node starts the next round.
    decided_at: u64,
    due: u64,
    /// Its subtree's sum in the wave under way.
    sums: Option<Box<Sums>>,
    round: Option<Box<Round>>,
    /// The value that it gave this round, where the verdict brings the mean of all.
    given: Option<Params>,
}

fn encode(value: &impl Serialize) -> Body {
    postcard::to_stdvec(value).expect("the parts of a check serialize").into()
}

fn decode<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    postcard::from_bytes(body).ok()
}

impl Checker {
    pub fn new(node: NodeId, problem: &Problem) -> Option<Box<Self>> {
        let mut checker = Box::<Self>::default();
        checker.schedule(node, 0, 0, problem.checks?.interval, problem);
        if node == 0 {
            checker.due = 0;
        }
        Some(checker)
    }

    pub fn is_due(&self, slot: u64) -> bool {
        slot >= self.due
    }

    /// The `successor` starts a round after so many `updates` of the network. In case that it is
    /// lost, the others follow one by one.
    fn schedule(
        &mut self,
        node: NodeId,
        successor: NodeId,
        slot: u64,
        updates: u64,
        problem: &Problem,
    ) {
        let slots = updates as f64 / (problem.nodes as f64 * problem.mean_wake);
        let turn = 2.0 + Members::of(node).hash as f64 / u64::MAX as f64;
        self.due = slot.saturating_add((slots * if node == successor { 1.0 } else { turn }) as u64);
    }

    /// Loses what a crash loses. Its clocks may also have started over.
    pub fn restart(&mut self, node: NodeId, slot: u64, tick: u64, problem: &Problem) {
        self.sums = None;
        self.round = None;
        self.given = None;
        self.decided_at = tick;
        self.schedule(node, 0, slot, problem.checks.map_or(0, |checks| checks.interval), problem);
    }

    pub fn save(&self) -> Vec<u8> {
        encode(self).to_vec()
    }

    pub fn load(bytes: &[u8], problem: &Problem) -> Option<Box<Self>> {
        let mut checker: Box<Self> = decode(bytes)?;
        checker.given.take_if(|given| !problem.codec.admits(given));
        if let Some(decision) = &mut checker.decision {
            if !decision.fits(problem) {
                return None;
            }
            Arc::make_mut(decision).reconsider(problem);
        }
        Some(checker)
    }
}

impl State {
    /// Whether the last verdict that it got was to end the run.
    pub(super) fn has_ending(&self) -> bool {
        let decision = self.checker.as_ref().and_then(|checker| checker.decision.as_ref());
        decision.is_some_and(|decision| decision.ending.is_some())
    }
}

impl Context<'_> {
    fn checker(&mut self) -> &mut Checker {
        self.state.checker.get_or_insert_default()
    }

    /// Says whether this node is content for the run to end.
    pub(super) fn set_finished(&mut self, finished: bool) {
        if self.state.finished != finished {
            mark(&mut self.state.finished, finished, &mut self.effects.totals.finished);
            self.effects.outbox.notices.push(Notice::Standing);
        }
    }

    pub(super) fn set_in_round(&mut self, in_round: bool) {
        mark(&mut self.state.in_round, in_round, &mut self.effects.totals.in_round);
    }

    /// The nodes of a thread get the same bytes, and share one copy of what they stand for.
    fn read_decision(&mut self, verdict: &Body) -> Option<Arc<Decision>> {
        if let Some((bytes, decision)) = &self.effects.last_decision
            && (Arc::ptr_eq(bytes, verdict) || bytes == verdict)
        {
            return Some(decision.clone());
        }
        let decision = Arc::new(decode::<Decision>(verdict).filter(|it| it.fits(self.problem))?);
        self.effects.last_decision = Some((verdict.clone(), decision.clone()));
        Some(decision)
    }
}

impl Participant for Context<'_> {
    fn neighbors(&self) -> &[NodeId] {
        &self.state.neighbors
    }

    fn begin_round(&mut self) -> Body {
        let checker = self.checker();
        checker.round = Some(Box::default());
        encode(&Query::Nodes { epoch: checker.decision.as_ref().map_or(0, |last| last.epoch) })
    }

    fn contribute(&mut self, request: &Body, silent: &[NodeId]) {
        self.set_in_round(true);
        let query = decode::<Query>(request).filter(|query| query.fits(self.problem));
        if matches!(query, Some(Query::Nodes { .. })) && self.problem.averages_by_waves() {
            self.checker().given = Some(self.state.latest_value(self.problem));
        }
        let sums =
            query.map_or_else(Sums::void, |query| query.answer(self.state, silent, self.problem));
        self.checker().sums = Some(sums.into());
    }

    fn add(&mut self, sum: &Body) {
        let theirs = decode::<Sums>(sum).filter(|sums| sums.fits(self.problem));
        if let Some(sums) = &mut self.checker().sums {
            sums.add(theirs.unwrap_or_else(Sums::void));
        }
    }

    fn take_sum(&mut self) -> Body {
        encode(&self.checker().sums.take().unwrap_or_default())
    }

    fn decide(&mut self, wave: WaveId, members: Members) -> Next {
        let (problem, tick) = (self.problem, self.effects.time.tick);
        let turn = wave.number as usize / 2 % self.state.neighbors.len().max(1);
        let successor = self.state.neighbors.get(turn).copied().unwrap_or(wave.starter);
        let checker = self.checker();
        let sums = *checker.sums.take().unwrap_or_default();
        let mut round = checker.round.take().unwrap_or_default();
        let since = tick.saturating_sub(checker.decided_at);
        match round.advance(sums, members, checker.decision.as_deref(), since, problem) {
            Step::Ask(query) => {
                checker.round = Some(round);
                Next::Ask(encode(&query))
            }
            Step::Decide => Next::Close(encode(&round.into_decision(wave, successor, problem))),
        }
    }

    fn accept(&mut self, verdict: &Body) {
        self.set_in_round(false);
        let (id, problem) = (self.state.learner.id, self.problem);
        let (slot, tick) = (self.effects.time.slot, self.effects.time.tick);
        let given = self.checker().given.take();
        self.checker().restart(id, slot, tick, problem);
        let Some(decision) = self.read_decision(verdict) else { return };
        if let Some(adjustment) = &decision.adjustment {
            self.state.adjustments.get_or_insert_default().push(adjustment.clone());
        }
        // These changes add up to zero, whatever the nodes have done since they were read.
        if let (Some(given), Some(mean)) = (given, &decision.mean) {
            let mut change = mean.clone();
            axpy(change.make_mut(), -1.0, &given);
            let adjustment = Adjustment { change: Some(change), ..Adjustment::default() };
            self.state.adjustments.get_or_insert_default().push(adjustment.into());
        }
        self.set_finished(decision.ending.is_some());
        let checker = self.checker();
        checker.schedule(id, decision.successor, slot, decision.next_after, problem);
        checker.decision = Some(decision);
    }

    fn count_commit(&mut self, applied: bool) {
        let value = self.state.learner.value(self.problem);
        let tracker = widened(&value[self.problem.codec.channels.tracker.clone()]);
        if let Some(sums) = &mut self.checker().sums {
            add_multiple(&mut sums.error, if applied { -1.0 } else { 1.0 }, &tracker);
        }
    }
}

fn widened(values: &[f32]) -> Vec<f64> {
    values.iter().copied().map(f64::from).collect()
}
