//! The handle through which a host program uses a running network.

mod listen;
mod push;
mod vectors;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use actix::Addr;
use futures_channel::oneshot;
use meshgrad_base::thread::thread_lost;
use ndarray::{ArrayView1, ArrayView2, Axis, aview1};

use super::membership::Change;
use super::publisher::Publisher;
use super::supervisor::{Reply, Request, Supervisor};
use super::{Outcome, Pending, Transport};
use crate::engine::Coordinator;
use crate::model::{Predictions, TrainedModel};
use crate::runtime::metrics::Snapshot;
use crate::runtime::scenario::Scenario;
use crate::{Config, Error, ErrorKind, Result};

/// A running network. Clones share it, and dropping the last one ends all its threads.
#[derive(Clone)]
pub struct Network(Arc<Shared>);

/// What a handle needs of a network that has started.
pub(super) struct Launched {
    pub supervisor: Addr<Supervisor>,
    pub scenario: Arc<Scenario>,
    pub coordinator: Arc<Coordinator>,
    pub transport: Option<Arc<dyn Transport>>,
}

/// The transport is told directly, since the supervisor may be waiting in it.
impl Launched {
    fn stop(&self) {
        self.supervisor.do_send(Request::Stop);
        self.transport.iter().for_each(|transport| transport.stop());
    }

    fn abandon(&self) {
        self.supervisor.do_send(Request::Abandon);
        self.transport.iter().for_each(|transport| transport.abandon());
    }
}

struct Shared {
    launched: Launched,
    publisher: Arc<Publisher>,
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
        Self(Arc::new(Shared { launched, publisher, thread: Some(thread) }))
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

    /// The mean of the nodes' models as it is now, or as it ended.
    pub fn model(&self) -> Pending<TrainedModel> {
        self.ask_or(|reply| Request::Model(None, reply), |outcome| Ok(outcome.model().clone()))
    }

    /// One node's own model as it is now.
    pub fn node_model(&self, node: u32) -> Pending<TrainedModel> {
        self.ask(|reply| Request::Model(Some(node), reply))
    }

    /// Predicts for rows in the data's own units, from a published mean model that is at most
    /// [`model_age`](Self::model_age) old. It is renewed by [`flush`](Self::flush), by
    /// [`pause`](Self::pause) and at the end.
    ///
    /// The answer is computed on this thread, without a lock. Only the first call waits, for the
    /// network to begin publishing.
    pub fn predict(&self, rows: ArrayView2<'_, f32>) -> Pending<Predictions> {
        match &*self.0.publisher.model() {
            Some(model) => Pending::ready(model.predict(rows)),
            None => {
                predict(self.ask_or(Request::Publish, |outcome| Ok(outcome.model().clone())), rows)
            }
        }
    }

    /// Like [`predict`](Self::predict), for one row in a slice.
    pub fn predict_slice(&self, row: &[f32]) -> Pending<Predictions> {
        self.predict(aview1(row).insert_axis(Axis(0)))
    }

    /// How far the model behind [`predict`](Self::predict) may lag the nodes, on a machine that
    /// keeps up: `stream.model_age`, or else what follows from the size of the network.
    pub fn model_age(&self) -> Duration {
        self.scenario().model_age()
    }

    /// Predicts from one node's own model.
    pub fn node_predict(&self, node: u32, rows: ArrayView2<'_, f32>) -> Pending<Predictions> {
        predict(self.node_model(node), rows)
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
        match self
            .scenario()
            .require_streamable()
            .and_then(|()| self.encode_rows(features, targets))
        {
            Ok(rows) => self.ask(|reply| Request::Add { neighbors: neighbors.into(), rows, reply }),
            Err(error) => Pending::ready(Err(error)),
        }
    }

    /// Removes a node and its edges, once it has learned the samples in its queue. Its id is never
    /// used again.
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
    /// Without one, the nodes first learn the samples that wait in their queues.
    ///
    /// If the checkpoint cannot be written, that is the answer, and [`wait`](Self::wait) still
    /// gives the outcome.
    pub fn stop(&self) -> Pending<Outcome> {
        self.0.launched.stop();
        let (outcome, publisher) = (self.wait(), self.0.publisher.clone());
        Pending::new(async move {
            let outcome = outcome.await?;
            publisher.last_checkpoint_error().map_or(Ok(outcome), Err)
        })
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
