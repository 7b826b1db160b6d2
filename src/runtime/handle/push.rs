//! The calls that feed a network with samples.

use std::sync::Arc;

use meshgrad_formats::data::require_a_target_a_row;
use ndarray::{ArrayView1, ArrayView2, aview1};

use super::{Network, stopped};
use crate::node::{Queue, Refusal, Sample};
use crate::runtime::Pending;
use crate::runtime::membership::require_hosted;
use crate::runtime::supervisor::Request;
use crate::{Error, ErrorKind, Result};

/// # Samples
///
/// A sample is in the data's own units. One of the wrong width, with a value that is not finite or
/// of an unknown class is an error, and reaches no model. One that is accepted is learned from
/// before [`stop`](Self::stop) answers, or is in the checkpoint that it writes.
impl Network {
    /// Queues one sample for `node`. It never waits: a full queue is an error of kind
    /// [`ErrorKind::Full`].
    pub fn push(&self, node: u32, features: ArrayView1<'_, f32>, target: f32) -> Result<()> {
        self.enqueue(node, 1, self.encode(features, target).map(|sample| [sample]))
    }

    /// Like [`push`](Self::push), for a slice.
    pub fn push_slice(&self, node: u32, features: &[f32], target: f32) -> Result<()> {
        self.push(node, aview1(features), target)
    }

    /// Like [`push_slice`](Self::push_slice), with the class given by its name.
    pub fn push_class(&self, node: u32, features: &[f32], class: &str) -> Result<()> {
        let schema = self.scenario().classes.schema();
        let sample = schema
            .class_index(class)
            .and_then(|class| Sample::of(aview1(features), class, &schema));
        self.enqueue(node, 1, sample.map(|sample| [sample]))
    }

    /// Queues a sample for each row: all of them, or with an error none.
    pub fn push_batch(
        &self,
        node: u32,
        features: ArrayView2<'_, f32>,
        targets: ArrayView1<'_, f32>,
    ) -> Result<()> {
        let (rows, room) = (features.nrows(), self.config().stream.queue);
        let samples = match rows <= room {
            true => self.encode_rows(features, targets),
            // Unlike a full queue, this would never pass.
            false => Err(Error::config(format_args!(
                "a batch of {rows} samples cannot fit a queue of {room}; use `push_batch_waiting`, \
                 or a larger `Builder::queue`"
            ))),
        };
        self.enqueue(node, rows, samples)
    }

    /// Like [`push`](Self::push), but answers once there was room. Dropping the answer gives up.
    pub fn push_waiting(
        &self,
        node: u32,
        features: ArrayView1<'_, f32>,
        target: f32,
    ) -> Pending<()> {
        self.enqueue_waiting(node, 1, self.encode(features, target).map(|sample| vec![sample]))
    }

    /// Queues any number of rows as room comes, in their order, and answers after the last.
    /// Dropping the answer gives up on those that are left.
    pub fn push_batch_waiting(
        &self,
        node: u32,
        features: ArrayView2<'_, f32>,
        targets: ArrayView1<'_, f32>,
    ) -> Pending<()> {
        self.enqueue_waiting(node, features.nrows(), self.encode_rows(features, targets))
    }

    /// Answers once every sample accepted so far has been learned from, and shows in
    /// [`predict`](Self::predict).
    ///
    /// It fails if that cannot happen, because the network is paused or a node with samples is
    /// down. They then stay in their queues.
    pub fn flush(&self) -> Pending<()> {
        self.ask(Request::Flush)
    }

    /// Names one of the [spare classes](crate::Builder::spare_classes), so that samples can be of
    /// it. A name that the model has already changes nothing.
    pub fn add_class(&self, name: &str) -> Pending<()> {
        self.ask(|reply| Request::AddClass(name.into(), reply))
    }

    fn encode(&self, features: ArrayView1<'_, f32>, target: f32) -> Result<Sample> {
        Sample::encode(features, target, &self.scenario().classes.schema())
    }

    pub(super) fn encode_rows(
        &self,
        features: ArrayView2<'_, f32>,
        targets: ArrayView1<'_, f32>,
    ) -> Result<Vec<Sample>> {
        require_a_target_a_row(features.nrows(), targets.len())?;
        let encode = |(row, (features, &target))| {
            self.encode(features, target).map_err(|error| error.at(format_args!("row {row}")))
        };
        features.outer_iter().zip(&targets).enumerate().map(encode).collect()
    }

    fn enqueue<S>(&self, node: u32, count: usize, samples: Result<S>) -> Result<()>
    where
        S: IntoIterator<Item = Sample, IntoIter: ExactSizeIterator>,
    {
        let (queue, samples) = self.queue_for(node, count, samples)?;
        queue.push(samples.into_iter()).map_err(|refusal| match refusal {
            Refusal::Full => {
                Error::new(ErrorKind::Full, format_args!("the sample queue of node {node} is full"))
            }
            Refusal::Closed => self.why_closed(node),
        })?;
        self.wake();
        Ok(())
    }

    fn enqueue_waiting(
        &self,
        node: u32,
        count: usize,
        samples: Result<Vec<Sample>>,
    ) -> Pending<()> {
        let mut answer = match self.queue_for(node, count, samples) {
            Ok((queue, samples)) => queue.push_waiting(samples),
            Err(error) => return Pending::ready(Err(error)),
        };
        self.wake();
        match answer.try_recv() {
            Ok(Some(())) => Pending::ready(Ok(())),
            Err(_) => Pending::ready(Err(self.why_closed(node))),
            Ok(None) => {
                let network = self.clone();
                Pending::new(async move { answer.await.map_err(|_| network.why_closed(node)) })
            }
        }
    }

    /// The queue of `node`, which counts the `count` samples as refused if they are malformed.
    fn queue_for<S>(&self, node: u32, count: usize, samples: Result<S>) -> Result<(Arc<Queue>, S)> {
        let queues = &self.scenario().queues;
        let queue = match queues.get(node) {
            Some(queue) => queue,
            None => {
                self.scenario().require_streamable()?;
                self.require_hosted(node)?;
                let queue = queues.get_or_add(node);
                // Had the node left meanwhile, the supervisor would have found no queue to close.
                self.require_hosted(node).inspect_err(|_| queue.close())?;
                queue
            }
        };
        let samples = samples.inspect_err(|_| queue.refuse(count))?;
        Ok((queue, samples))
    }

    fn require_hosted(&self, node: u32) -> Result<()> {
        require_hosted(node, &self.0.publisher.directory(), &self.0.launched.coordinator)
    }

    fn why_closed(&self, node: u32) -> Error {
        match self.require_hosted(node) {
            Err(absent) => absent,
            Ok(()) if self.scenario().queues.is_closed() => stopped(),
            Ok(()) => Error::config(format_args!("node {node} is leaving the network")),
        }
    }

    fn wake(&self) {
        if self.scenario().queues.must_wake() {
            self.0.launched.supervisor.do_send(Request::Wake);
        }
    }
}
