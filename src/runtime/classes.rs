//! The classes that a model shows its users, which a stream can add to while it runs.
//!
//! The nodes' model cannot change its shape, so it has outputs to spare from the start. They are
//! left out of every model that is handed out until they get a name.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use meshgrad_learning::rows::Task;
use meshgrad_learning::schema::Schema;
use meshgrad_learning::{Model, Params};

use crate::model::TrainedModel;
use crate::node::Problem;
use crate::{Error, Result};

pub(crate) struct Classes {
    model: Arc<Model>,
    /// Of the nodes' model, spare outputs included.
    whole: Arc<Schema>,
    named: ArcSwap<Schema>,
}

impl Classes {
    pub fn new(problem: &Problem) -> Result<Self> {
        let (whole, spare) = (problem.schema.clone(), problem.settings.stream.spare_classes);
        let named = whole.without_spare_classes();
        if named.classes().len() + spare != whole.classes().len() {
            return Err(Error::config(
                "`stream.spare_classes` is for a stream of classes that has no stored rows",
            ));
        }
        Ok(Self { model: problem.model.clone(), whole, named: ArcSwap::from_pointee(named) })
    }

    /// What samples are checked against.
    pub fn schema(&self) -> Guard<Arc<Schema>> {
        self.named.load()
    }

    /// Only the supervisor adds classes, so none can get lost between the load and the store.
    pub fn add(&self, name: &str) -> Result<()> {
        let mut names = self.schema().classes().to_vec();
        if names.iter().any(|known| known == name) {
            return Ok(());
        }
        if names.len() == self.whole.classes().len() {
            return Err(Error::config(format_args!(
                "the model has no room for the class `{name}`; keep some with \
                 `Builder::spare_classes`, or start a network with more classes from this one's \
                 model, with `Builder::start_from`"
            )));
        }
        names.push(name.into());
        self.named.store(Arc::new(self.whole.with_classes(names, 0)?));
        Ok(())
    }

    /// The model that the nodes' parameters stand for.
    pub fn export(&self, params: Params) -> TrainedModel {
        let named = self.named.load_full();
        let Task::Classes(outputs) = self.whole.task() else {
            return TrainedModel::new(self.model.clone(), params, named);
        };
        match outputs - named.classes().len() {
            0 => TrainedModel::new(self.model.clone(), params, named),
            _ => TrainedModel::new(self.model.clone(), params, self.whole.clone())
                .first_classes(named),
        }
    }
}
