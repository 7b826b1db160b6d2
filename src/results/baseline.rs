//! The speed to compare the engines with: the same arithmetic in one loop, with no messages or locks.

use std::time::Instant;

use meshgrad_base::random::{Purpose, stream};
use rand::RngExt;

use crate::node::{Batch, Hooks, Learner, Operation, Payload, StepError};
use crate::runtime::metrics::Evaluator;
use crate::runtime::scenario::Scenario;
use crate::{Config, Error, Result};

impl Config {
    /// Times `training.updates` updates of the paper's method in a plain loop that picks a random
    /// node each time, and returns updates a second. Wake rates, faults and threads play no part.
    pub fn sequential_speed(&self) -> Result<f64> {
        let scenario = Scenario::connected(self, None, Hooks::default())?;
        let (graph, problem) = (&scenario.graph, &*scenario.problem);
        let updates = self
            .training
            .budget()
            .ok_or_else(|| Error::config("`training.updates` must be a count to be timed"))?;
        let nodes = graph.nodes() as u32;
        let mut learners: Vec<_> =
            (0..nodes).map(|node| Learner::founding(node, &scenario)).collect();
        let (mut batch, mut granted) = (Batch::new(&scenario), Vec::new());
        let mut draws = stream(self.seed, Purpose::Countdown, 0);

        let began = Instant::now();
        for _ in 0..updates {
            let node = draws.random_range(0..nodes);
            let applied = if draws.random_bool(problem.average_probability) {
                let mut members = graph.neighbors(node).iter().map(|&member| member as usize);
                members.clone().for_each(|member| learners[member].prefetch());
                granted.extend(members.clone().map(|member| learners[member].offer(node, problem)));
                let mut mean = Payload::default();
                let values = &mut graph.neighbors(node).iter().copied().zip(&granted);
                let average = Operation::Average { granted: values, mean: &mut mean };
                let led = learners[node as usize].apply(average, problem);
                granted.clear();
                let commit = |at: usize| {
                    learners[at]
                        .apply(Operation::Commit { leader: node, mean: mean.clone() }, problem)
                };
                led.and(members.try_for_each(commit))
            } else {
                let step = Operation::Gradient { stretch: 1.0, batch: &mut batch };
                learners[node as usize].apply(step, problem)
            };
            if let Err(StepError::Diverged) = applied {
                return Err(Evaluator(scenario).diverged(node));
            }
        }
        Ok(updates as f64 / began.elapsed().as_secs_f64())
    }
}
