//! What a host program hands to a builder: arrays, the shape of its streams, and its own code.

use std::sync::Arc;

use meshgrad_formats::data;
use meshgrad_formats::data::{Arrays, Dataset, Pair, TrainArrays, Want};
use ndarray::{Array1, Array2};

use super::Builder;
use crate::node::Untrained;
use crate::runtime::scenario::Supply;
use crate::{Aggregator, Config, Error, Loss, Model, Result, Sampler, SparseMatrix, Task};

/// The data that stands in for `[data]`'s files or synthetic rows.
#[derive(Clone, Default)]
pub(crate) struct Inputs {
    train: Option<TrainArrays>,
    test: Option<Pair>,
    weights: Vec<Array1<f32>>,
    /// The features in a sample, and what its target means.
    pub stream: Option<(usize, Task)>,
    /// The names of a stream's classes: the host's own, and those of a model or checkpoint.
    pub classes: Option<Vec<String>>,
    pub inherited_classes: Option<Vec<String>>,
}

/// # Data and code of your own
impl Builder {
    /// Trains on these rows, which are scaled, split and shared among the nodes as `[data]` says.
    /// A class is a whole number.
    pub fn data(mut self, features: Array2<f32>, targets: Array1<f32>) -> Self {
        self.inputs.train = Some(TrainArrays::Pooled((features, targets)));
        self
    }

    /// Trains on one pair of features and targets a node, in node order. A pair may have no rows.
    pub fn node_data(mut self, each: impl IntoIterator<Item = (Array2<f32>, Array1<f32>)>) -> Self {
        self.inputs.train = Some(TrainArrays::PerNode(each.into_iter().collect()));
        self
    }

    /// Like [`data`](Self::data) for one sparse matrix with its targets, and like
    /// [`node_data`](Self::node_data) for more.
    pub fn sparse_data(
        mut self,
        parts: impl IntoIterator<Item = (SparseMatrix, Array1<f32>)>,
    ) -> Self {
        self.inputs.train = Some(TrainArrays::Sparse(parts.into_iter().collect()));
        self
    }

    /// How much each row counts, as `data.weight` says for a table: one array for each pair of features
    /// and targets that was given.
    pub fn row_weights(mut self, each: impl IntoIterator<Item = Array1<f32>>) -> Self {
        self.inputs.weights = each.into_iter().collect();
        self
    }

    /// Tests on these rows, instead of holding out `data.test_fraction` of the training rows.
    pub fn test_data(mut self, features: Array2<f32>, targets: Array1<f32>) -> Self {
        self.inputs.test = Some((features, targets));
        self
    }

    /// Sets up for samples that come later, through [`Network::push`](crate::Network::push) or a
    /// [`sampler`](Self::sampler). A node only relays until it has one.
    ///
    /// Settings that are not given suit a service. Samples may be in any units, the model follows
    /// the latest [`memory`](Self::memory) of them, outliers are left out, and the network rests
    /// when none come. Each node takes 100 steps a second, and up to 32 new samples in each.
    ///
    /// With a step size or schedule of your own, it is plain gradient descent on the samples as
    /// they are, unless you also set the memory.
    pub fn streaming(mut self, features: usize, task: Task) -> Self {
        self.inputs.stream = Some((features, task));
        self
    }

    /// Replaces the model's loss. `make` gets a node's id, and is called for each start or restart
    /// of that node and whenever the objective is evaluated.
    pub fn loss<L: Loss>(mut self, make: impl Fn(u32) -> L + Send + Sync + 'static) -> Self {
        self.plan.hooks.loss = Some(Arc::new(move |node| Box::new(make(node))));
        self
    }

    /// Gives nodes their own supply of samples. `make` gets a node's id, and is called for each
    /// start or restart of that node. With `None`, the node draws from its rows as usual.
    pub fn sampler<S: Sampler>(
        mut self,
        make: impl Fn(u32) -> Option<S> + Send + Sync + 'static,
    ) -> Self {
        let boxed = move |node| make(node).map(|sampler| Box::new(sampler) as Box<dyn Sampler>);
        self.plan.hooks.sampler = Some(Arc::new(boxed));
        self
    }

    /// Trains this model in place of a built-in one, by gradient steps and averages up to a budget.
    /// Its step size is 0.01 unless you set one. Give it again when you resume.
    pub fn custom_model(mut self, model: impl Model) -> Self {
        self.plan.hooks.model = Some(Arc::new(model));
        self
    }

    /// Replaces the mean as the way in which nodes merge their values. `make` gets a node's id, and
    /// is called for each start or restart of that node. A rule's own state is not in checkpoints.
    ///
    /// A merge that panics or is not finite is made by the built-in rule, and is an
    /// [`Incident`](crate::Incident).
    pub fn aggregator<A: Aggregator>(
        mut self,
        make: impl Fn(u32) -> A + Send + Sync + 'static,
    ) -> Self {
        self.plan.hooks.aggregator = Some(Arc::new(move |node| Box::new(make(node))));
        self
    }

    /// Averages without learning. Each node has a row of `vectors`, which
    /// [`set_vector`](crate::Network::set_vector) replaces, and an
    /// [`estimate`](crate::Network::estimate) of the mean of all.
    ///
    /// Unless set otherwise, each node leads 200 averages a second until the network is stopped.
    pub fn averaging(mut self, vectors: Array2<f32>) -> Self {
        let width = vectors.ncols();
        self.plan.hooks.vectors = Some(Arc::new(match vectors.is_standard_layout() {
            true => vectors,
            false => vectors.as_standard_layout().into_owned(),
        }));
        self.plan.config.training.average_probability = 1.0;
        self.custom_model(Untrained(width)).streaming(1, Task::Regression)
    }
}

impl Inputs {
    pub fn has_rows(&self, config: &Config) -> bool {
        self.train.is_some() || config.data.names_files()
    }

    /// `None` leaves the data to the config.
    pub fn into_supply(self) -> Option<Supply> {
        let given = self.train.is_some()
            || self.test.is_some()
            || !self.weights.is_empty()
            || self.stream.is_some()
            || self.classes.is_some();
        given
            .then(|| Box::new(|config: &Config, want: &Want<'_>| self.load(config, want)) as Supply)
    }

    fn load(self, config: &Config, want: &Want<'_>) -> Result<Dataset> {
        let Self { train, test, weights, stream, classes, inherited_classes } = self;
        let takes_weights = train.is_some()
            && config.privacy.is_none()
            && config.model.kind != crate::ModelKind::Custom;
        if !weights.is_empty() && !takes_weights {
            return Err(Error::config(
                "`row_weights` needs arrays, a built-in model and no `[privacy]`",
            ));
        }
        let data = match (train, stream) {
            (Some(_), _) if config.data.names_files() => {
                return Err(Error::config(
                    "`data.path` is set, but arrays are given too; keep one",
                ));
            }
            (Some(train), _) => {
                data::from_arrays(&config.data, want, Arrays { train, test, weights })?
            }
            (None, Some((features, task))) if !config.data.names_files() => {
                let classes = (classes.or(inherited_classes), config.stream.spare_classes);
                return data::empty(features, task, classes, want.nodes, test);
            }
            (None, _) if test.is_none() => data::load(&config.data, want)?,
            (None, _) => {
                return Err(Error::config(
                    "`test_data` goes with `data`, `node_data` or plain `streaming`; for files, set `data.test_path`",
                ));
            }
        };
        if classes.is_some() {
            return Err(Error::config(
                "`classes` goes with plain `streaming`; stored rows bring their own",
            ));
        }
        match stream.filter(|&shape| shape != (data.features, data.task)) {
            Some((features, task)) => Err(Error::config(format_args!(
                "`streaming` announces {features} features and {task}, but the data has {} and {}",
                data.features, data.task
            ))),
            None => Ok(data),
        }
    }
}
