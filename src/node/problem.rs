//! What all nodes share and none can change: the model's shape, the data and the settings.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use meshgrad_base::setting::Checked;
use meshgrad_formats::data::Dataset;
use meshgrad_graph::Graph;
use meshgrad_learning::rows::{Stats, Table};
use meshgrad_learning::schema::Schema;
use meshgrad_learning::{Model, Moments, Params, Preconditioner};
use meshgrad_protocol::NodeId;

use super::step::{Gradients, choose_gradients};
use super::strategy::{Properties, Strategy};
use super::{
    Channels, CheckSettings, Codec, Hooks, Precondition, Preconditioned, Privacy, Queues, Schedule,
    Settings, Weighting,
};

pub(crate) struct Problem {
    /// With the step size and the gain filled in, where they could be chosen up front.
    pub settings: Settings,
    pub properties: Properties,
    pub model: Arc<Model>,
    pub codec: Codec,
    pub(super) gradients: &'static dyn Gradients,
    pub data: Dataset,
    pub schema: Arc<Schema>,
    pub hooks: Hooks,
    /// The one thing that does change: where pushed samples wait for their nodes.
    pub queues: Queues,
    /// Where all nodes start, in place of random values.
    pub start: Option<Params>,
    /// Present when nodes step on other rows than the data's own, and so in other coordinates.
    pub preconditioned: Option<Preconditioned>,
    /// In a private run it has the training rows, and `data` has none.
    pub privacy: Option<Privacy>,
    /// Present when the nodes check their progress.
    pub checks: Option<CheckSettings>,
    pub average_probability: f64,
    /// Nodes in the configured topology.
    pub nodes: usize,
    /// For a strategy with one node, how many nodes' data it holds.
    pub pooled_sites: Option<u32>,
    stable_step: f64,
    /// By node, under a defense.
    step_factors: Vec<f32>,
    /// The nodes that have rows.
    holders: usize,
    decay_steps: f64,
    mean_rows: f64,
    pub(super) mean_wake: f64,
    scaled_rows: OnceLock<Preconditioner>,
}

impl Problem {
    pub fn new(
        settings: Checked<Settings>,
        model: Model,
        graph: &Graph,
        mut data: Dataset,
        hooks: Hooks,
        start: Option<Params>,
        mut preconditioned: Option<Preconditioned>,
    ) -> Self {
        let mut settings = settings.into_inner();
        let training = &mut settings.training;
        let strategy = training.algorithm.strategy();
        let properties = strategy.properties();
        let pooled_sites = properties.pooled.then_some(data.shards.len() as u32);
        if properties.pooled {
            let rows = data.train_rows().unwrap_or(0) as u32;
            (data.shards, data.node_rows) = (std::iter::once(0..rows).collect(), vec![rows]);
        }
        let (average_probability, averaging_nodes) = match properties.communicates {
            true => (training.average_probability, graph.nodes()),
            false => (0.0, 1),
        };
        let model = Arc::new(model.shared_by(averaging_nodes));
        preconditioned.iter_mut().for_each(|view| view.model = view.preconditioner.model(&model));
        let stats = preconditioned.as_ref().map_or(data.stats, |view| view.stats);
        let decay_steps = *training.decay_steps.get_or_insert(model.default_decay_steps());
        let has_rows = data.train.len() > 0;
        if has_rows && settings.stream.memory.is_none() {
            let default = model.default_step(&stats, training.batch_size, training.momentum);
            training.step_size.get_or_insert(default);
        }
        strategy.tune(training, graph);
        let mut channels = Channels::of(&model);
        if settings.stream.memory.is_some() {
            channels = channels.with_moments(&model);
        }
        if properties.tracks {
            channels = channels.with_tracker();
        }
        // Checks give compression its reference, and come only with remembered slopes.
        let relative = preconditioned.as_ref().is_some_and(|view| view.remembers_slopes);
        Self {
            codec: Codec::new(model.clone(), training.compression, channels, relative),
            gradients: choose_gradients(&settings),
            stable_step: if has_rows { model.stable_step(&stats) } else { f64::INFINITY },
            step_factors: match settings.defense.is_on() && !model.is_custom() {
                true => super::defense::steps::step_factors(&data),
                false => Vec::new(),
            },
            mean_rows: data.train_rows().unwrap_or(0) as f64 / graph.nodes() as f64,
            holders: data.node_rows.iter().filter(|&&rows| rows > 0).count(),
            queues: Queues::new(&settings.stream),
            mean_wake: settings.wake.mean(),
            nodes: graph.nodes(),
            schema: Arc::new(data.schema.clone()),
            model,
            average_probability,
            pooled_sites,
            decay_steps,
            properties,
            settings,
            data,
            hooks,
            start,
            preconditioned,
            privacy: None,
            checks: None,
            scaled_rows: OnceLock::new(),
        }
    }

    pub fn with_privacy(self, privacy: Option<Privacy>) -> Self {
        Self { privacy, ..self }
    }

    /// Whether nodes track the exact gradient of a linear model, from a slope for each stored row.
    pub fn remembers_slopes(&self) -> bool {
        self.preconditioned.as_ref().is_some_and(|view| view.remembers_slopes)
    }

    pub fn averages_by_waves(&self) -> bool {
        self.preconditioned.as_ref().is_some_and(|view| view.averages_by_waves)
    }

    /// Whether a node draws from a source that no seed repeats.
    pub fn has_secret_noise(&self) -> bool {
        self.settings.privacy.as_ref().is_some_and(|privacy| !privacy.insecure_seed)
    }

    pub(super) fn strategy(&self) -> Box<dyn Strategy> {
        self.settings.training.algorithm.strategy()
    }

    /// The parameters of a node that is there from the start.
    pub(super) fn start_of(&self, node: NodeId) -> Params {
        if let Some(vectors) = &self.hooks.vectors {
            return Params::copy_of(
                vectors.row(node as usize).to_slice().expect("a row is contiguous"),
            );
        }
        // Offsets cancel in pairs once nodes average. An unpaired or unaveraged one would stay.
        let paired = ((node | 1) as usize) < self.nodes;
        let averages = self.properties.lockstep || self.average_probability > 0.0;
        let offset = (paired && averages).then_some(node);
        let start = match (&self.start, &self.preconditioned) {
            (Some(start), Some(view)) => view.preconditioner.unfold(&self.model, start),
            (Some(start), None) => start.clone(),
            (None, Some(view)) => view.model.start(self.settings.seed, &view.stats, offset),
            _ if self.settings.stream.memory.is_some() => {
                self.model.blank_start(self.settings.seed)
            }
            (None, None) => self.model.start(self.settings.seed, &self.data.stats, offset),
        };
        match self.codec.len() - start.len() {
            0 => start,
            rest => Params::copy_of(&[&start[..], &vec![0.0; rest]].concat()),
        }
    }

    /// The model that a node's value stands for, on the data's own rows.
    pub fn plain(&self, value: &Params) -> Params {
        match &self.preconditioned {
            Some(view) => view.preconditioner.fold(&self.model, value),
            None if value.len() > self.model.len() => Params::copy_of(&value[..self.model.len()]),
            None => value.clone(),
        }
    }

    /// The model and the rows as nodes step on them.
    #[inline(always)]
    pub fn step_model(&self) -> &Model {
        self.preconditioned.as_ref().map_or(&self.model, |view| &view.model)
    }

    #[inline(always)]
    pub fn rows(&self) -> &Table {
        self.preconditioned.as_ref().map_or(&self.data.train, |view| &view.table)
    }

    /// A node's part of [`Self::rows`], or of the private ones.
    pub fn rows_of(&self, node: NodeId) -> Range<u32> {
        if let Some(privacy) = &self.privacy {
            return privacy.rows_of(node);
        }
        let shards = self.preconditioned.as_ref().map_or(&self.data.shards, |view| &view.training);
        shards.get(node as usize).cloned().unwrap_or_default()
    }

    /// The rows of a node that a model is judged by: those held out, if any are.
    pub fn judged_rows(&self, node: NodeId) -> Range<u32> {
        match self.preconditioned.as_ref().and_then(|view| view.validation.as_ref()) {
            Some(held_out) => held_out.get(node as usize).cloned().unwrap_or_default(),
            None => self.rows_of(node),
        }
    }

    /// The coordinates in which a certificate searches: the nodes' own, unless those are the plain ones.
    pub fn search_coordinates(&self) -> &Preconditioner {
        match &self.preconditioned {
            Some(view) if self.settings.training.precondition != Some(Precondition::None) => {
                &view.preconditioner
            }
            _ => self.scaled_rows.get_or_init(|| {
                let rows = self.data.train.len();
                let moments = Moments::of(&self.data.train, &[(0..rows as u32, 1.0)], &[]);
                Preconditioner::fit(&moments, &self.model, rows, self.hooks.loss.is_some(), false)
            }),
        }
    }

    /// How much one of a node's stored rows counts in the objective, all rows counting `nodes`.
    #[inline]
    pub fn row_weight(&self, node: NodeId) -> f64 {
        match self.settings.training.weighting {
            Weighting::Rows => self.mean_rows.recip(),
            Weighting::Nodes => {
                let rows = self.data.node_rows.get(node as usize).map_or(1, |&rows| rows.max(1));
                self.nodes as f64 / self.holders as f64 / f64::from(rows)
            }
        }
    }

    /// The age of a node that has woken at its usual rate until `slot`, where slots tell.
    pub fn age_at(&self, slot: u64) -> Option<f64> {
        let steps = self.mean_wake * (1.0 - self.average_probability);
        (!self.properties.lockstep).then_some(slot as f64 * steps)
    }

    /// How much of the objective a node with `rows` stored rows carries, the mean node's being 1.
    pub fn share(&self, rows: usize) -> f32 {
        let by_rows = self.settings.training.weighting == Weighting::Rows;
        if by_rows && rows > 0 && self.mean_rows > 0.0 {
            (rows as f64 / self.mean_rows) as f32
        } else {
            1.0
        }
    }

    /// What a node with `rows` stored rows multiplies its steps by.
    pub fn step_weight(&self, node: NodeId, rows: usize) -> f32 {
        self.share(rows) * self.step_factors.get(node as usize).unwrap_or(&1.0)
    }

    /// How many steps the mean node takes for each of this node's.
    pub fn interval(&self, node: NodeId) -> f32 {
        (self.mean_wake / self.settings.wake.of(node)) as f32
    }

    /// The scheduled step size after `age` steps of the mean node. Without stored rows to choose
    /// from, the default comes from the samples that the node has `seen`.
    #[inline]
    pub fn scheduled_step(&self, age: f64, seen: impl FnOnce() -> Stats) -> f64 {
        let training = &self.settings.training;
        let default = || self.model.default_step(&seen(), training.batch_size, training.momentum);
        self.decayed(training.step_size.unwrap_or_else(default), age)
    }

    /// What the schedule has made of a `first` step size after `age` steps of the mean node.
    #[inline]
    pub fn decayed(&self, first: f64, age: f64) -> f64 {
        match self.settings.training.schedule {
            Schedule::Constant => first,
            Schedule::InverseSqrt => first / (1.0 + age / self.decay_steps).sqrt(),
            Schedule::Inverse => first * self.decay_steps / (self.decay_steps + age),
            Schedule::Linear => first * (1.0 - age / self.decay_steps).max(0.01),
        }
    }

    /// Weights a step, but never from a stable size into an unstable one. The cap stops binding
    /// as the schedule falls, so it does not move the optimum.
    #[inline]
    pub fn weighted_step(&self, scheduled: f64, weight: f32) -> f32 {
        // Whitening leaves a rare row far larger than the step size was chosen for.
        let cap = match self.preconditioned {
            Some(_) => self.stable_step * self.settings.training.batch_size as f64,
            None => self.stable_step.max(scheduled),
        };
        (scheduled * f64::from(weight)).min(cap) as f32
    }
}
