//! Redoes a run's arithmetic, one update at a time, from updates that the checker has accepted.

use std::sync::Arc;

use meshgrad_learning::Params;
use meshgrad_protocol::NodeId;

use super::checker::Checker;
use super::{Guarantee, Op, Update, Violation};
use crate::node::{Batch, Learner, Operation, Payload, Problem};

/// A value that a node gave to an average, and the mean that came of it.
struct Grant {
    leader: NodeId,
    version: u64,
    value: Payload,
    mean: Option<Payload>,
}

struct Replica {
    learner: Learner,
    /// Its last average, which it adopts only when next used: until then it may prove to have lapsed.
    latest: Option<Grant>,
    lapsed: Vec<Grant>,
}

impl Replica {
    fn new(learner: Learner) -> Self {
        Self { learner, latest: None, lapsed: Vec::new() }
    }

    fn current(&mut self, problem: &Problem) -> &mut Learner {
        if let Some(Grant { leader, mean: Some(mean), .. }) = self.latest.take() {
            apply(&mut self.learner, Operation::Commit { leader, mean }, problem);
        }
        &mut self.learner
    }

    fn lapsed(&mut self, version: u64) -> Option<&mut Grant> {
        self.lapsed.iter_mut().find(|grant| grant.version == version)
    }
}

/// What the nodes' parameters and trackers must add up to: the start, plus gradient steps and what
/// joined, less what left and what commits have yet to deliver.
#[derive(Clone)]
pub(crate) struct Balance {
    pub sum: Vec<f64>,
    /// The largest parameter seen, which rounding errors scale with.
    pub scale: f64,
}

impl Balance {
    pub fn add(&mut self, sign: f64, params: &Params) {
        for (sum, &value) in self.sum.iter_mut().zip(params.iter()) {
            *sum += sign * f64::from(value);
            self.scale = self.scale.max(value.abs().into());
        }
    }
}

/// Books the value of `learner`, if a balance is kept.
fn book(balance: &mut Option<Balance>, sign: f64, learner: &Learner, problem: &Problem) {
    balance.iter_mut().for_each(|balance| balance.add(sign, &learner.value(problem)));
}

/// Books what the commit for `grant` adds, once there is one.
fn book_commit(balance: &mut Option<Balance>, sign: f64, grant: &Grant) {
    if let (Some(balance), Some(mean)) = (balance, &grant.mean) {
        balance.add(sign, &mean.params);
        balance.add(-sign, &grant.value.params);
    }
}

pub(crate) struct Redo {
    problem: Arc<Problem>,
    replicas: Vec<Option<Replica>>,
    batch: Batch,
    granted: Vec<Payload>,
    pub balance: Option<Balance>,
}

impl Redo {
    pub fn new(problem: Arc<Problem>, founding: &[bool]) -> Self {
        let found = |(node, &present): (NodeId, &bool)| {
            present.then(|| Replica::new(Learner::founding(node, &problem)))
        };
        let replicas = (0..).zip(founding).map(found).collect();
        Self { batch: Batch::new(&problem), granted: Vec::new(), problem, replicas, balance: None }
    }

    /// Keeps a [`Balance`] from here on, which must be the start. With compression there is none,
    /// since part of the sum waits in the leaders' error feedback, and liars and a defense keep no sum.
    pub fn keep_balance(&mut self) {
        let settings = &self.problem.settings;
        if !self.problem.codec.is_exact() || settings.defense.is_on() || !settings.liars.is_empty()
        {
            return;
        }
        self.balance = Some(Balance { sum: vec![0.0; self.problem.codec.len()], scale: 0.0 });
        for replica in self.replicas.iter().flatten() {
            book(&mut self.balance, 1.0, &replica.learner, &self.problem);
        }
    }

    pub fn value(&mut self, node: NodeId) -> Params {
        replica(&mut self.replicas, node).current(&self.problem).value(&self.problem)
    }

    pub fn take(&mut self, update: Update<'_>, checker: &Checker) -> Result<(), Violation> {
        let Update { op, node, reads } = update;
        let problem = &*self.problem;
        match *op {
            Op::Gradient { stretch } => {
                let learner = replica(&mut self.replicas, node).current(problem);
                book(&mut self.balance, -1.0, learner, problem);
                let step = Operation::Gradient { stretch, batch: &mut self.batch };
                learner.apply(step, problem).map_err(|error| {
                    let cause = format_args!("node {node} cannot take this step: {error:?}");
                    Guarantee::Serializability.broken(cause)
                })?;
                book(&mut self.balance, 1.0, learner, problem);
            }
            Op::Average => self.average(node, &reads[1..]),
            Op::Lapse { leader } => {
                let (replica, version) = (replica(&mut self.replicas, node), reads[0].1);
                let averaged = replica.latest.take_if(|grant| grant.version == version);
                let grant = averaged.unwrap_or_else(|| Grant {
                    leader,
                    version,
                    value: replica.current(problem).offer(leader, problem),
                    mean: None,
                });
                book_commit(&mut self.balance, -1.0, &grant);
                replica.lapsed.retain(|grant| checker.remembers(node, grant.version));
                replica.lapsed.push(grant);
            }
            Op::Late { granted } => {
                let replica = replica(&mut self.replicas, node);
                replica.current(problem);
                for grant in replica.lapsed.extract_if(.., |grant| grant.version == granted) {
                    book_commit(&mut self.balance, 1.0, &grant);
                    let mean = grant.mean.expect("the checker saw the average");
                    let late = Operation::Late { granted: &grant.value, mean: &mean };
                    apply(&mut replica.learner, late, problem);
                }
            }
            Op::Adjust(ref adjustment) => {
                if !adjustment.fits(problem) {
                    return Err(Guarantee::Integrity.broken("the adjustment is of another model"));
                }
                let learner = replica(&mut self.replicas, node).current(problem);
                book(&mut self.balance, -1.0, learner, problem);
                apply(learner, Operation::Adjust(adjustment), problem);
                book(&mut self.balance, 1.0, learner, problem);
            }
            Op::Join if reads.is_empty() => {
                return Err(Guarantee::Integrity.broken("a node must join from at least one other"));
            }
            Op::Join => self.join(node, reads),
            Op::Leave => book(
                &mut self.balance,
                -1.0,
                replica(&mut self.replicas, node).current(problem),
                problem,
            ),
        }
        Ok(())
    }

    fn average(&mut self, leader: NodeId, members: &[(NodeId, u64)]) {
        let problem = &*self.problem;
        for &(member, version) in members {
            let replica = replica(&mut self.replicas, member);
            let lapsed = replica.lapsed(version).map(|grant| grant.value.clone());
            self.granted
                .push(lapsed.unwrap_or_else(|| replica.current(problem).offer(leader, problem)));
        }
        let learner = replica(&mut self.replicas, leader).current(problem);
        let granted = &mut members.iter().map(|member| member.0).zip(&self.granted);
        let mut mean = Payload::default();
        apply(learner, Operation::Average { granted, mean: &mut mean }, problem);
        for (&(member, version), value) in members.iter().zip(self.granted.drain(..)) {
            let told = replica(&mut self.replicas, leader).learner.commit_for(
                member,
                mean.clone(),
                problem,
            );
            let (replica, mean) = (replica(&mut self.replicas, member), Some(told));
            match replica.lapsed(version) {
                Some(grant) => {
                    grant.mean = mean;
                    book_commit(&mut self.balance, -1.0, grant);
                }
                None => replica.latest = Some(Grant { leader, version, value, mean }),
            }
        }
    }

    fn join(&mut self, node: NodeId, sources: &[(NodeId, u64)]) {
        let start = |&(source, _): &(NodeId, u64)| {
            (self.value(source), replica(&mut self.replicas, source).learner.age())
        };
        let starts: Vec<_> = sources.iter().map(start).collect();
        let starts: Vec<_> = starts.iter().map(|(params, age)| (params, *age)).collect();
        let learner = Learner::joining(node, &starts, Vec::new(), &self.problem);
        book(&mut self.balance, 1.0, &learner, &self.problem);
        self.replicas.resize_with(self.replicas.len().max(node as usize + 1), || None);
        self.replicas[node as usize] = Some(Replica::new(learner));
    }
}

fn apply(learner: &mut Learner, operation: Operation, problem: &Problem) {
    learner.apply(operation, problem).expect("only a gradient step can fail");
}

fn replica(replicas: &mut [Option<Replica>], node: NodeId) -> &mut Replica {
    replicas[node as usize].as_mut().expect("the checker admits only nodes that are present")
}
