//! The builder's settings for streams, and what `streaming` chooses where they are left open.

use std::time::Duration;

use meshgrad_base::setting::Span;

use super::Builder;
use crate::runtime::start::Start;
use crate::{Config, Error, ModelKind, Result, Task, TrainedModel};

/// Enough for the nodes together to fit some hundred features, and little enough that a change has
/// mostly come through some 700 samples later.
const MEMORY: usize = 1024;

/// # Streams
impl Builder {
    /// How many later samples at its node it takes to forget one: `stream.memory`. Less follows a
    /// change sooner, and more fits a steady stream more closely.
    pub fn memory(mut self, samples: usize) -> Self {
        self.plan.config.stream.memory = Some(samples);
        self
    }

    /// The samples that may wait for a node before a push is refused: `stream.queue`.
    pub fn queue(mut self, samples: usize) -> Self {
        self.plan.config.stream.queue = samples;
        self
    }

    /// How old the model behind [`predict`](crate::Network::predict) may get: `stream.model_age`.
    pub fn model_age(mut self, most: Duration) -> Self {
        self.plan.config.stream.model_age = Some(Span(most));
        self
    }

    /// Names the classes that [`streaming`](Self::streaming) announces, in their order.
    pub fn classes(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.inputs.classes = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Keeps room for this many classes that [`add_class`](crate::Network::add_class) names
    /// later: `stream.spare_classes`. Each costs what a class does.
    pub fn spare_classes(mut self, count: usize) -> Self {
        self.plan.config.stream.spare_classes = count;
        self
    }

    /// Starts all nodes from this model, as `model.start_from` does from a file. Classes are
    /// matched by name, and new ones start at zero. A checkpoint to resume from takes precedence.
    ///
    /// A stream takes its kind of model and its class names from it, unless they are set.
    pub fn start_from(mut self, model: TrainedModel) -> Self {
        self.plan.start = Start::Given(model);
        self
    }

    /// Settles how a stream learns, and what it inherits from a model or a checkpoint.
    pub(super) fn prepare_stream(&mut self, task: Task) -> Result<()> {
        let resumed = self.plan.resume.as_ref().map(|saved| Config::from_stored(&saved.config));
        self.choose_memory(resumed.transpose()?.as_ref())?;
        // A file that cannot be read is reported when the run opens it.
        let earlier = match &self.plan.start {
            Start::Given(model) => Some(model.clone()),
            _ => self
                .plan
                .config
                .model
                .start_from
                .as_ref()
                .and_then(|path| TrainedModel::load(path).ok()),
        };
        if let Some(model) = &earlier
            && !self.plan.config.spells_out("model.kind")
            && matches!(model.kind(), ModelKind::Mlp | ModelKind::Svm)
        {
            self.plan.config.model.kind = model.kind();
            if !self.plan.config.spells_out("model.hidden") && model.kind() == ModelKind::Mlp {
                self.plan.config.model.hidden = model.hidden();
            }
            self.plan.config.settle("model.kind");
        }
        if let Task::Classes(count) = task {
            let saved = self.plan.resume.as_ref().and_then(|saved| saved.classes.get(..count));
            let inherited =
                earlier.as_ref().map(TrainedModel::classes).filter(|names| names.len() == count);
            self.inputs.inherited_classes = saved.or(inherited).map(<[String]>::to_vec);
        }
        Ok(())
    }

    /// A program that has tuned its steps, or has its own model or merge rule, keeps plain gradient descent, and a run keeps the way of
    /// learning that it began with.
    fn choose_memory(&mut self, resumed: Option<&Config>) -> Result<()> {
        let tuned = self.plan.config.training.step_size.is_some()
            || self.plan.config.spells_out("training.schedule")
            || self.plan.hooks.model.is_some()
            || self.plan.hooks.aggregator.is_some();
        let window =
            self.plan.config.spells_out("stream.window").then_some(self.plan.config.stream.window);
        let Config { stream, training, .. } = &mut self.plan.config;
        match resumed.map(|stored| stored.stream.memory) {
            Some(None) if stream.memory.is_some() => {
                return Err(Error::config(
                    "the checkpoint is of a run without `stream.memory`; leave that out, or start \
                     a new run from its model, with `Builder::start_from`",
                ));
            }
            Some(None) => {}
            None if tuned || training.rules_out_memory().is_some() => {}
            _ => stream.memory = stream.memory.or(window).or(Some(MEMORY)),
        }
        Ok(())
    }
}
