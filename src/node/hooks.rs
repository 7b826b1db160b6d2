//! A host program's own code and values, and the guard that contains its panics.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use meshgrad_learning::{Loss, custom};
use meshgrad_protocol::NodeId;
use ndarray::Array2;

use super::{Aggregator, HostVector, Sampler, StepError};

type Factory<T> = Arc<dyn Fn(NodeId) -> T + Send + Sync>;

/// Makes the host's code anew for a node, whenever it starts or restarts.
#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub loss: Option<Factory<Box<dyn Loss>>>,
    pub sampler: Option<Factory<Option<Box<dyn Sampler>>>>,
    pub aggregator: Option<Factory<Box<dyn Aggregator>>>,
    /// All nodes share one, since it holds no parameters.
    pub model: Option<Arc<dyn custom::Model>>,
    /// For averaging without learning, the first vector of each node.
    pub vectors: Option<Arc<Array2<f32>>>,
    /// At a site, the vector that its node averages. The node's own value is then unused.
    pub host_vector: Option<Arc<HostVector>>,
}

impl Hooks {
    pub fn any(&self) -> bool {
        self.loss.is_some()
            || self.sampler.is_some()
            || self.aggregator.is_some()
            || self.model.is_some()
    }
}

/// So many parameters, which nothing is learned into.
pub(crate) struct Untrained(pub usize);

impl custom::Model for Untrained {
    fn parameters(&self) -> usize {
        self.0
    }

    fn start(&self, _: u64, _: &mut [f32]) {}

    fn gradient(&self, _: &[f32], _: custom::Batch, _: &mut [f32]) -> f32 {
        0.0
    }
}

#[derive(Default)]
pub(super) struct UserCode {
    pub loss: Option<Box<dyn Loss>>,
    pub sampler: Option<Box<dyn Sampler>>,
    pub aggregator: Option<Box<dyn Aggregator>>,
}

/// The host's code at one node.
#[derive(Default)]
pub(super) enum Guard {
    #[default]
    Unmade,
    Ready(Box<UserCode>),
    Failed,
}

impl Guard {
    pub fn call(
        &mut self,
        node: NodeId,
        hooks: &Hooks,
        culprit: &str,
        step: impl FnOnce(&mut UserCode) -> Result<(), StepError>,
    ) -> Result<(), StepError> {
        // The code is taken out, so that a panic drops it inside the guard and leaves `Failed`.
        let before = std::mem::replace(self, Self::Failed);
        let guarded = AssertUnwindSafe(|| {
            let mut code = match before {
                Self::Ready(code) => code,
                Self::Failed => return Err(StepError::NoData),
                Self::Unmade => Box::new(UserCode {
                    loss: hooks.loss.as_ref().map(|make| make(node)),
                    sampler: hooks.sampler.as_ref().and_then(|make| make(node)),
                    aggregator: hooks.aggregator.as_ref().map(|make| make(node)),
                }),
            };
            let stepped = step(&mut code);
            if !matches!(stepped, Err(StepError::Failed(_))) {
                *self = Self::Ready(code);
            }
            stepped
        });
        catch_unwind(guarded).unwrap_or_else(|panic| {
            let owned = panic.downcast_ref::<String>().map(String::as_str);
            let message = panic.downcast_ref().copied().or(owned).unwrap_or("no message");
            Err(StepError::Failed(format!("its {culprit} panicked: {message}")))
        })
    }
}
