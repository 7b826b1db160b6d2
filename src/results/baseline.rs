//! The speed to compare the engines with: the same arithmetic in one loop, with no messages or locks.

use std::time::Instant;

use rand::RngExt;

use crate::node::{Batch, Hooks, Learner, StepError};
use crate::random::{Purpose, stream};
use crate::runtime::metrics::Evaluator;
use crate::runtime::scenario::Scenario;
use crate::{Config, Error, Result};

impl Config {
    /// Times `training.updates` updates of the paper's method in a plain loop that picks a random
    /// node each time, and returns updates a second. Wake rates, faults and threads play no part.
    pub fn sequential_speed(&self) -> Result<f64> {
        let Scenario { graph, problem, .. } = Scenario::connected(self, None, Hooks::default())?;
        let updates = self
            .training
            .budget()
            .ok_or_else(|| Error::config("`training.updates` must be a count to be timed"))?;
        let nodes = graph.nodes() as u32;
        let mut learners: Vec<_> =
            (0..nodes).map(|node| Learner::founding(node, &problem)).collect();
        let (mut batch, mut granted) = (Batch::new(&problem), Vec::new());
        let mut draws = stream(self.seed, Purpose::Countdown, 0);

        let began = Instant::now();
        for _ in 0..updates {
            let node = draws.random_range(0..nodes);
            if draws.random_bool(problem.average_probability) {
                let members = graph.neighbors(node).iter().map(|&member| member as usize);
                granted.extend(members.clone().map(|member| learners[member].offer(&problem)));
                let mean = learners[node as usize].average(granted.iter(), &problem);
                granted.clear();
                members.for_each(|member| learners[member].adopt(mean.clone(), &problem));
            } else if let Err(StepError::Diverged) =
                learners[node as usize].step(node, 1.0, &problem, &mut batch)
            {
                return Err(Evaluator(problem).diverged(node));
            }
        }
        Ok(updates as f64 / began.elapsed().as_secs_f64())
    }
}
