//! The handle through which a host program uses a running network.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, TrySendError};
use futures_channel::oneshot;
use ndarray::{ArrayView1, ArrayView2};

use super::launch::Launched;
use super::membership::{Change, require_hosted};
use super::publisher::{Incident, Publisher};
use super::supervisor::{Reply, Request};
use super::{Outcome, Pending};
use crate::input::data::require_a_target_a_row;
use crate::learning::{Predictions, TrainedModel};
use crate::node::Sample;
use crate::runtime::metrics::Snapshot;
use crate::runtime::scenario::Scenario;
use crate::thread::thread_lost;
use crate::{Config, Error, ErrorKind, Result};

/// A running network. Clones share it, and dropping the last one ends all its threads.
#[derive(Clone)]
pub struct Network(Arc<Shared>);

struct Shared {
    launched: Launched,
    publisher: Arc<Publisher>,
    /// Each node's sample queue, made on its first push.
    queues: Mutex<HashMap<u32, Sender<Sample>>>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.launched.abandon();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Network {
    pub(super) fn new(
        launched: Launched,
        publisher: Arc<Publisher>,
        thread: JoinHandle<()>,
    ) -> Self {
        Self(Arc::new(Shared {
            launched,
            publisher,
            queues: Mutex::default(),
            thread: Some(thread),
        }))
    }

    /// The settings, with those that were chosen from the data filled in.
    pub fn config(&self) -> &Config {
        &self.scenario().config
    }

    /// About how many updates are done, and how many will end the run. Cheap enough to poll.
    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.0.launched.coordinator.progress(), self.config().training.budget())
    }

    /// Whether the run has ended, so that [`wait`](Self::wait) would answer at once.
    pub fn is_finished(&self) -> bool {
        self.0.publisher.has_result()
    }

    /// The network as it is now, or as it ended. Training goes on meanwhile.
    pub fn snapshot(&self) -> Pending<Snapshot> {
        self.ask_or(Request::Snapshot, |outcome| Ok(outcome.snapshot().clone()))
    }

    /// Every periodic snapshot from now on, until the run ends. A reader that falls behind misses
    /// snapshots, and never slows training.
    pub fn subscribe(&self) -> Receiver<Snapshot> {
        self.0.publisher.subscribe()
    }

    /// What the network has survived, from its start until the run ends.
    pub fn incidents(&self) -> Receiver<Incident> {
        self.0.publisher.listen()
    }

    /// The mean of the nodes' models as it is now, or as it ended.
    pub fn model(&self) -> Pending<TrainedModel> {
        self.ask_or(|reply| Request::Model(None, reply), |outcome| Ok(outcome.model().clone()))
    }

    /// One node's own model as it is now.
    pub fn node_model(&self, node: u32) -> Pending<TrainedModel> {
        self.ask(|reply| Request::Model(Some(node), reply))
    }

    /// Predicts for rows in the data's own units, from the mean model as it is now. Each call reads
    /// every node, so for many calls a second, keep a [`model`](Self::model) for a while instead.
    pub fn predict(&self, rows: ArrayView2<'_, f32>) -> Pending<Predictions> {
        predict(self.model(), rows)
    }

    /// Predicts from one node's own model.
    pub fn node_predict(&self, node: u32, rows: ArrayView2<'_, f32>) -> Pending<Predictions> {
        predict(self.node_model(node), rows)
    }

    /// Queues one sample for `node`, in the data's own units. It never waits: a full queue is an
    /// error of kind [`ErrorKind::Full`]. A sample of the wrong width, or one that is not finite,
    /// is an error and reaches no model.
    pub fn push(&self, node: u32, features: ArrayView1<'_, f32>, target: f32) -> Result<()> {
        let sample = Sample::encode(features, target, self.scenario())?;
        self.queue(node)?.try_send(sample).map_err(|error| match error {
            TrySendError::Full(_) => {
                Error::new(ErrorKind::Full, format_args!("the sample queue of node {node} is full"))
            }
            TrySendError::Disconnected(_) => stopped(),
        })
    }

    /// Like [`push`](Self::push), but answers once there was room. Dropping the answer gives up.
    pub fn push_waiting(
        &self,
        node: u32,
        features: ArrayView1<'_, f32>,
        target: f32,
    ) -> Pending<()> {
        let queued = Sample::encode(features, target, self.scenario())
            .and_then(|sample| Ok((self.queue(node)?, sample)))
            .map(|(queue, sample)| (queue.try_send(sample), queue));
        match queued {
            Ok((Ok(()), _)) => Pending::ready(Ok(())),
            Ok((Err(refused), queue)) => {
                self.ask(|reply| Request::Push(queue, refused.into_inner(), reply))
            }
            Err(error) => Pending::ready(Err(error)),
        }
    }

    /// Finishes the averages in flight and starts no more updates. Answers once all is still.
    pub fn pause(&self) -> Pending<()> {
        self.ask(Request::Pause)
    }

    /// Goes on after a pause.
    pub fn resume(&self) -> Pending<()> {
        self.ask(Request::Resume)
    }

    /// Writes a checkpoint, and answers once it is on disk.
    pub fn checkpoint(&self) -> Pending<()> {
        self.ask(|reply| Request::Checkpoint(Some(reply)))
    }

    /// Adds a node that starts from the mean of `neighbors`, and answers with its id.
    pub fn add_node(&self, neighbors: &[u32]) -> Pending<u32> {
        self.ask(|reply| Request::Add { neighbors: neighbors.into(), rows: Vec::new(), reply })
    }

    /// Like [`add_node`](Self::add_node), for a node that brings rows of its own.
    pub fn add_node_with_data(
        &self,
        neighbors: &[u32],
        features: ArrayView2<'_, f32>,
        targets: ArrayView1<'_, f32>,
    ) -> Pending<u32> {
        let encode = |(row, (features, &target))| {
            Sample::encode(features, target, self.scenario())
                .map_err(|error| error.at(format_args!("row {row}")))
        };
        let rows = require_a_target_a_row(features.nrows(), targets.len())
            .and_then(|()| features.outer_iter().zip(&targets).enumerate().map(encode).collect());
        match rows {
            Ok(rows) => self.ask(|reply| Request::Add { neighbors: neighbors.into(), rows, reply }),
            Err(error) => Pending::ready(Err(error)),
        }
    }

    /// Removes a node and its edges. Its id is never used again.
    pub fn remove_node(&self, node: u32) -> Pending<()> {
        self.change(Change { leave: vec![node], ..Change::default() })
    }

    /// Makes two nodes neighbors, if they are not.
    pub fn add_edge(&self, a: u32, b: u32) -> Pending<()> {
        self.change(Change { connect: vec![[a, b]], ..Change::default() })
    }

    /// Removes the edge between two nodes, if there is one.
    pub fn remove_edge(&self, a: u32, b: u32) -> Pending<()> {
        self.change(Change { disconnect: vec![[a, b]], ..Change::default() })
    }

    /// Ends the run after the averages in flight, with a checkpoint if there is a folder for one.
    pub fn stop(&self) -> Pending<Outcome> {
        self.0.launched.stop();
        self.wait()
    }

    /// Answers when the run has ended. It keeps the network alive until then.
    pub fn wait(&self) -> Pending<Outcome> {
        let network = self.clone();
        Pending::new(
            async move { network.0.publisher.await_result().await.map_err(|_| thread_lost())? },
        )
    }

    pub(crate) fn scenario(&self) -> &Arc<Scenario> {
        &self.0.launched.scenario
    }

    fn change(&self, change: Change) -> Pending<()> {
        self.ask(|reply| Request::Change(change, reply))
    }

    fn queue(&self, node: u32) -> Result<Sender<Sample>> {
        let mut queues = crate::thread::lock(&self.0.queues);
        if let Err(absent) =
            require_hosted(node, &self.0.publisher.directory(), &self.0.launched.coordinator)
        {
            queues.remove(&node);
            return Err(absent);
        }
        if self.is_finished() {
            return Err(stopped());
        }
        let queue = queues.entry(node).or_insert_with(|| {
            let (sender, receiver) = crossbeam_channel::bounded(self.config().stream.queue);
            self.0.launched.supervisor.do_send(Request::Feed(node, receiver));
            sender
        });
        Ok(queue.clone())
    }

    fn ask<T: Send + 'static>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Pending<T> {
        self.ask_or(request, |_| Err(stopped()))
    }

    /// Asks the supervisor, or if the run has ended, answers from its outcome.
    fn ask_or<T: Send + 'static>(
        &self,
        request: impl FnOnce(Reply<T>) -> Request,
        ended: fn(&Outcome) -> Result<T>,
    ) -> Pending<T> {
        let (reply, answer) = oneshot::channel();
        self.0.launched.supervisor.do_send(request(reply));
        let result = self.wait();
        Pending::new(async move {
            match answer.await {
                Ok(answer) => answer,
                Err(oneshot::Canceled) => ended(&result.await?),
            }
        })
    }
}

impl std::fmt::Debug for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Network").field("progress", &self.progress()).finish_non_exhaustive()
    }
}

fn predict(model: Pending<TrainedModel>, rows: ArrayView2<'_, f32>) -> Pending<Predictions> {
    let rows = rows.to_owned();
    Pending::new(async move { model.await?.predict(rows.view()) })
}

fn stopped() -> Error {
    Error::new(ErrorKind::Stopped, "the network has stopped")
}
