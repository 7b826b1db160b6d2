//! What all nodes share and none can change: the model's shape, the data and the settings.

use std::sync::Arc;

use super::algorithm::Exchange;
use super::{Sampler, correction};
use crate::config::{Algorithm, Config, Schedule, Weighting};
use crate::input::data::{Dataset, Schema, Stats};
use crate::input::topology::Graph;
use crate::learning::{Loss, Model};
use crate::protocol::NodeId;
use crate::{Error, Result};

type Factory<T> = Arc<dyn Fn(NodeId) -> T + Send + Sync>;

/// A host program's own code, made anew for a node whenever it starts or restarts.
#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub loss: Option<Factory<Box<dyn Loss>>>,
    pub sampler: Option<Factory<Option<Box<dyn Sampler>>>>,
}

impl Hooks {
    pub fn any(&self) -> bool {
        self.loss.is_some() || self.sampler.is_some()
    }
}

pub(crate) struct Problem {
    /// With the step size and the gain filled in, where they could be chosen up front.
    pub config: Config,
    pub model: Arc<Model>,
    pub data: Dataset,
    pub schema: Arc<Schema>,
    pub hooks: Hooks,
    pub exchange: Exchange,
    pub average_probability: f64,
    /// Nodes in the configured topology.
    pub nodes: usize,
    /// For the centralized baseline, how many nodes' data its one node holds.
    pub pooled_sites: Option<u32>,
    /// The size of one parameter vector on the wire.
    pub payload_bytes: u64,
    stable_step: f64,
    decay_steps: f64,
    mean_rows: f64,
    mean_wake: f64,
}

impl Problem {
    pub fn new(mut config: Config, graph: &Graph, mut data: Dataset, hooks: Hooks) -> Result<Self> {
        let model = Model::new(&config.model, data.features, data.task, data.is_sparse())?;
        let pooled_sites = (config.training.algorithm == Algorithm::Centralized)
            .then_some(data.shards.len() as u32);
        if pooled_sites.is_some() {
            let rows = data.train_rows().unwrap_or(0) as u32;
            (data.shards, data.node_rows) = (std::iter::once(0..rows).collect(), vec![rows]);
        }
        let training = &mut config.training;
        let exchange = Exchange::of(training.algorithm);
        let average_probability =
            if exchange == Exchange::Never { 0.0 } else { training.average_probability };
        let averaging_nodes = if exchange == Exchange::Never { 1 } else { graph.nodes() };
        let model = model.shared_by(averaging_nodes);
        let decay_steps = *training.decay_steps.get_or_insert(model.default_decay_steps());
        let has_rows = data.train.len() > 0;
        if has_rows {
            training.step_size.get_or_insert(model.default_step(
                &data.stats,
                training.batch_size,
                training.momentum,
            ));
        }
        if training.algorithm == Algorithm::Corrected && training.gain.is_none() {
            training.gain = Some(correction::default_gain(graph, training));
        }
        Ok(Self {
            payload_bytes: model.encoded_len(training.compression) as u64,
            stable_step: if has_rows { model.stable_step(&data.stats) } else { f64::INFINITY },
            mean_rows: data.train_rows().unwrap_or(0) as f64 / graph.nodes() as f64,
            mean_wake: config.wake.mean(),
            nodes: graph.nodes(),
            schema: Arc::new(data.schema.clone()),
            model: Arc::new(model),
            average_probability,
            pooled_sites,
            decay_steps,
            exchange,
            config,
            data,
            hooks,
        })
    }

    /// Versions, and so traces, only make sense where updates take locks.
    pub fn require_traceable(&self) -> Result<()> {
        match self.exchange {
            Exchange::Push | Exchange::Rounds => Err(Error::config(
                "`training.algorithm` takes no locks, so its updates have no order to trace; use neighborhood, corrected or pairwise",
            )),
            _ => Ok(()),
        }
    }

    /// How much of the objective a node with `rows` stored rows carries, the mean node's being 1.
    pub fn share(&self, rows: usize) -> f32 {
        let by_rows =
            self.config.training.weighting == Weighting::Rows && rows > 0 && self.mean_rows > 0.0;
        if by_rows { (rows as f64 / self.mean_rows) as f32 } else { 1.0 }
    }

    /// How many steps the mean node takes for each of this node's.
    pub fn interval(&self, node: NodeId) -> f32 {
        if self.exchange == Exchange::Rounds {
            1.0
        } else {
            (self.mean_wake / self.config.wake.of(node)) as f32
        }
    }

    /// The scheduled step size after `age` steps of the mean node. Without stored rows to choose
    /// from, the default comes from the samples that the node has `seen`.
    #[inline]
    pub fn scheduled_step(&self, age: f64, seen: impl FnOnce() -> Stats) -> f64 {
        let training = &self.config.training;
        let default = || self.model.default_step(&seen(), training.batch_size, training.momentum);
        let first = training.step_size.unwrap_or_else(default);
        match training.schedule {
            Schedule::Constant => first,
            Schedule::InverseSqrt => first / (1.0 + age / self.decay_steps).sqrt(),
            Schedule::Inverse => first * self.decay_steps / (self.decay_steps + age),
        }
    }

    /// Weights a step, but never from a stable size into an unstable one. The cap stops binding
    /// as the schedule falls, so it does not move the optimum.
    #[inline]
    pub fn weighted_step(&self, scheduled: f64, weight: f32) -> f32 {
        (scheduled * f64::from(weight)).min(self.stable_step.max(scheduled)) as f32
    }
}
