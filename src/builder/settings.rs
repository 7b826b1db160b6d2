//! The builder's typed settings. Each stands for the config key that its description names.

use std::time::Duration;

use meshgrad_base::setting::{CountOr, Span};
use meshgrad_learning::{ClassWeight, Compression, ModelKind};

use super::{Builder, Faults, Topology};
use crate::engine::Engine;
use crate::node::{Algorithm, Limit, PerNode, Schedule, Weighting};

/// A service's pace: with this slot and wake probability, a node takes 100 steps a second...
const SERVICE_SLOT: Duration = Duration::from_millis(1);
const SERVICE_WAKE: f64 = 0.2;
/// ...and so takes in 3,200 samples. The batch also quiets the noise of a step size that never falls.
const SERVICE_BATCH: usize = 32;

/// # Settings
impl Builder {
    /// The graph: `[topology]`.
    pub fn topology(mut self, topology: Topology) -> Self {
        self.plan.config.topology = topology.0;
        self
    }

    /// The family of the model and its loss: `model.kind`.
    pub fn model(mut self, kind: ModelKind) -> Self {
        self.plan.config.model.kind = kind;
        self.chose("model.kind")
    }

    /// The units in each hidden layer of an MLP: `model.hidden`.
    pub fn hidden(mut self, units: impl IntoIterator<Item = usize>) -> Self {
        self.plan.config.model.hidden = units.into_iter().collect();
        self.chose("model.hidden")
    }

    /// The weight of the L1 penalty: `model.l1`.
    pub fn l1(mut self, weight: f64) -> Self {
        self.plan.config.model.l1 = weight;
        self.chose("model.l1")
    }

    /// The weight of the L2 penalty: `model.l2`.
    pub fn l2(mut self, weight: f64) -> Self {
        self.plan.config.model.l2 = weight;
        self.chose("model.l2")
    }

    /// How much a row of each named class counts, where others count once: `model.class_weight`.
    pub fn class_weights(
        mut self,
        weights: impl IntoIterator<Item = (impl Into<String>, f64)>,
    ) -> Self {
        let weights = weights.into_iter().map(|(class, weight)| (class.into(), weight));
        self.plan.config.model.class_weight = Some(ClassWeight::Each(weights.collect()));
        self
    }

    /// Makes all classes of the stored rows count equally: `model.class_weight = "balanced"`.
    pub fn balanced_classes(mut self) -> Self {
        self.plan.config.model.class_weight = Some(ClassWeight::Balanced);
        self
    }

    /// How nodes share what they learn: `training.algorithm`.
    pub fn algorithm(mut self, algorithm: Algorithm) -> Self {
        self.plan.config.training.algorithm = algorithm;
        self.chose("training.algorithm")
    }

    /// The count of gradient steps and averages that ends the run, or `None` for no limit:
    /// `training.updates`.
    pub fn updates(mut self, updates: impl Into<Option<u64>>) -> Self {
        let updates = updates.into().map_or_else(CountOr::default, CountOr::Count);
        self.plan.config.training.updates = Some(updates);
        self
    }

    /// Ends the run once the objective is within the [`tolerance`](Self::tolerance) of its optimum,
    /// which takes stored rows: `training.updates = "auto"`.
    pub fn until_converged(mut self) -> Self {
        self.plan.config.training.updates = Some(CountOr::Word(Limit::Auto));
        self
    }

    /// How near its optimum, relative to it, the objective counts as converged: `training.tolerance`.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.plan.config.training.tolerance = tolerance;
        self
    }

    /// The training time that ends the run: `training.time_limit`.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.plan.config.training.time_limit = Some(Span(limit));
        self
    }

    /// The first step size, in place of one chosen from the data: `training.step_size`.
    pub fn step_size(mut self, size: f64) -> Self {
        self.plan.config.training.step_size = Some(size);
        self
    }

    /// How the step size falls: `training.schedule`.
    pub fn schedule(mut self, schedule: Schedule) -> Self {
        self.plan.config.training.schedule = schedule;
        self.chose("training.schedule")
    }

    /// The samples in one gradient step: `training.batch_size`.
    pub fn batch_size(mut self, samples: usize) -> Self {
        self.plan.config.training.batch_size = samples;
        self.chose("training.batch_size")
    }

    /// How parameters are packed when nodes exchange them: `training.compression`.
    pub fn compression(mut self, compression: Compression) -> Self {
        self.plan.config.training.compression = compression;
        self
    }

    /// Whether every row or every node counts equally: `training.weighting`.
    pub fn weighting(mut self, weighting: Weighting) -> Self {
        self.plan.config.training.weighting = weighting;
        self
    }

    /// What to do to messages and nodes: `[faults]`.
    pub fn faults(mut self, faults: Faults) -> Self {
        self.plan.config.faults = faults.0;
        self
    }

    /// The most liars that any one node is to bear among its neighbors: `defense.liars`.
    pub fn defense(mut self, liars: usize) -> Self {
        self.plan.config.defense.liars = liars;
        self
    }

    /// Gives each node's rows differential privacy against all others: `[privacy]`.
    pub fn privacy(mut self, epsilon: f64, delta: f64) -> Self {
        let privacy = self.plan.config.privacy.get_or_insert_default();
        (privacy.epsilon, privacy.delta) = (Some(epsilon), delta);
        self
    }

    /// The chance that a node wakes in a slot: `wake.probability`.
    pub fn wake_probability(mut self, probability: f64) -> Self {
        self.plan.config.wake.probability = PerNode::All(probability);
        self.chose("wake.probability")
    }

    /// Each node's own chance of waking in a slot, in node order: `wake.probability`.
    pub fn wake_probabilities(mut self, each: impl IntoIterator<Item = f64>) -> Self {
        self.plan.config.wake.probability = PerNode::Each(each.into_iter().collect());
        self.chose("wake.probability")
    }

    /// The wall-clock length of a slot, or `None` to run flat out: `wake.slot`.
    pub fn slot(mut self, length: impl Into<Option<Duration>>) -> Self {
        self.plan.config.wake.slot = length.into().map(Span);
        self.chose("wake.slot")
    }

    /// The number of training threads, in place of one chosen from the graph: `runtime.threads`.
    pub fn threads(mut self, threads: usize) -> Self {
        self.plan.config.runtime.threads = CountOr::Count(threads as u64);
        self
    }

    /// What drives the nodes: `runtime.engine`.
    pub fn engine(mut self, engine: Engine) -> Self {
        self.plan.config.runtime.engine = engine;
        self
    }

    /// The source of every random draw: `seed`.
    pub fn seed(mut self, seed: u64) -> Self {
        self.plan.config.seed = seed;
        self
    }

    /// The time between checkpoints: `checkpoint.every`.
    pub fn checkpoint_every(mut self, period: Duration) -> Self {
        self.plan.config.checkpoint.every = Some(Span(period));
        self
    }

    fn chose(mut self, key: &'static str) -> Self {
        self.plan.config.settle(key);
        self
    }

    /// Gives a network that is fed by streams the settings of a service, where none was chosen.
    pub(super) fn suit_a_service(&mut self, regression: bool) {
        let config = &mut self.plan.config;
        let keys = [
            "model.kind",
            "training.schedule",
            "training.batch_size",
            "wake.probability",
            "wake.slot",
        ];
        let [kind, schedule, batch, wake, slot] = keys.map(|key| !config.spells_out(key));
        config.training.updates.get_or_insert_default();
        // Rows that are given too must not make it solve for those alone.
        if config.training.algorithm == Algorithm::Auto {
            config.training.algorithm = Algorithm::Neighborhood;
        }
        if regression && kind {
            config.model.kind = ModelKind::Lasso;
        }
        config.model.regression |= regression && config.model.kind == ModelKind::Mlp;
        if schedule {
            config.training.schedule = Schedule::Constant;
        }
        if batch {
            config.training.batch_size = SERVICE_BATCH;
        }
        if wake {
            config.wake.probability = PerNode::All(SERVICE_WAKE);
        }
        if slot {
            config.wake.slot = Some(Span(SERVICE_SLOT));
        }
    }
}
