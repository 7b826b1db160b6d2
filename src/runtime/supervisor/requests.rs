//! What handles ask of the supervisor.

use std::time::Duration;

use actix::{ActorContext, AsyncContext, Context, Handler, Message};
use crossbeam_channel::{Receiver, Sender, TrySendError};
use futures_channel::oneshot;

use super::Supervisor;
use crate::learning::TrainedModel;
use crate::node::{Event, Sample};
use crate::protocol::NodeId;
use crate::runtime::membership::{Change, require_hosted};
use crate::runtime::metrics::{Precision, Snapshot, StopReason};
use crate::{Error, ErrorKind, Result};

/// A queue cannot wake a task, so a sample that waits for room looks this often.
const PUSH_RETRY: Duration = Duration::from_millis(2);

/// Dropping one tells the caller that the network has stopped.
pub(crate) type Reply<T> = oneshot::Sender<Result<T>>;

pub(in crate::runtime) enum Request {
    Snapshot(Reply<Snapshot>),
    /// One node's model, or the mean.
    Model(Option<NodeId>, Reply<TrainedModel>),
    Pause(Reply<()>),
    Resume(Reply<()>),
    /// Without a reply, a periodic one.
    Checkpoint(Option<Reply<()>>),
    /// The last periodic checkpoint is written, or has failed.
    Saved,
    Add {
        neighbors: Vec<NodeId>,
        rows: Vec<Sample>,
        reply: Reply<NodeId>,
    },
    Change(Change, Reply<()>),
    Feed(NodeId, Receiver<Sample>),
    /// A sample that waits for room in its queue.
    Push(Sender<Sample>, Sample, Reply<()>),
    Stop,
    /// The last handle is gone, so nobody wants a result.
    Abandon,
}

fn fixed_graph() -> Error {
    Error::config("the graph of a network that runs on several workers cannot be changed")
}

impl Message for Request {
    type Result = ();
}

impl Handler<Request> for Supervisor {
    type Result = ();

    fn handle(&mut self, request: Request, ctx: &mut Context<Self>) {
        if ctx.state().alive()
            && let Err(error) = self.serve(request, ctx)
        {
            self.abort(error, ctx);
        }
    }
}

impl Supervisor {
    pub(super) fn serve(&mut self, request: Request, ctx: &mut Context<Self>) -> Result<()> {
        match request {
            Request::Snapshot(reply) => {
                let gathered = self.gather(None)?;
                self.recorder.submit(move |evaluation| {
                    match evaluation.snapshot(&gathered, Precision::Sampled) {
                        // The caller then gets the last one.
                        Err(error) if error.kind() == ErrorKind::Stopped => {}
                        snapshot => drop(reply.send(snapshot)),
                    }
                });
            }
            Request::Add { reply, .. } if self.run.transport.is_some() => {
                drop(reply.send(Err(fixed_graph())))
            }
            Request::Change(_, reply) if self.run.transport.is_some() => {
                drop(reply.send(Err(fixed_graph())))
            }
            Request::Model(node, reply) => {
                let hosted =
                    |node| require_hosted(node, &self.run.directory, &self.pool.coordinator);
                if let Some(Err(absent)) = node.map(hosted) {
                    let _ = reply.send(Err(absent));
                    return Ok(());
                }
                let reports = self.gather(node)?.reports;
                self.recorder.submit(move |evaluation| {
                    let center = evaluation.evaluator.center(&reports);
                    let _ = reply.send(center.map(|center| {
                        evaluation.evaluator.export(evaluation.evaluator.0.plain(&center.params))
                    }));
                });
            }
            Request::Resume(reply) => {
                if std::mem::take(&mut self.run.paused) && self.phases.is_at_rest() {
                    self.come_to_rest(ctx);
                }
                let _ = reply.send(Ok(()));
            }
            // The simulator is saved with all that is in flight, since a drain would change its course.
            Request::Checkpoint(reply) if self.is_simulated() => self.save_for(reply, ctx),
            Request::Saved => self.schedule_checkpoint(ctx),
            Request::Feed(node, queue) => self.tell(node, Event::Feed(queue)),
            Request::Push(_, _, reply) if reply.is_canceled() => {}
            Request::Push(queue, sample, reply) => match queue.try_send(sample) {
                Ok(()) => drop(reply.send(Ok(()))),
                Err(TrySendError::Full(sample)) => {
                    ctx.notify_later(Request::Push(queue, sample, reply), PUSH_RETRY);
                }
                Err(TrySendError::Disconnected(_)) => {
                    let _ = reply.send(Err(Error::config("the node has left the network")));
                }
            },
            Request::Stop => self.end(Ok(StopReason::Requested), ctx),
            Request::Abandon => {
                return Err(Error::new(
                    ErrorKind::Stopped,
                    "every handle to the network was dropped",
                ));
            }
            Request::Pause(_)
            | Request::Checkpoint(_)
            | Request::Add { .. }
            | Request::Change(..) => {
                self.run.paused |= matches!(request, Request::Pause(_));
                self.deferred.push(request);
                self.come_to_rest(ctx);
            }
        }
        Ok(())
    }

    pub(super) fn serve_at_rest(
        &mut self,
        request: Request,
        ctx: &mut Context<Self>,
    ) -> Result<()> {
        match request {
            Request::Pause(reply) => drop(reply.send(Ok(()))),
            Request::Checkpoint(reply) => self.save_for(reply, ctx),
            Request::Add { neighbors, rows, reply } => {
                let node = self.run.membership.ids() as NodeId;
                let connect = neighbors.iter().map(|&peer| [node, peer]).collect();
                let changed =
                    self.change(&Change { join: vec![node], connect, ..Change::default() }, rows)?;
                let _ = reply.send(changed.map(|()| node));
            }
            Request::Change(change, reply) => drop(reply.send(self.change(&change, Vec::new())?)),
            request => return self.serve(request, ctx),
        }
        Ok(())
    }
}
