//! What handles ask of the supervisor.

use actix::{ActorContext, Context, Handler, Message};
use futures_channel::oneshot;
use meshgrad_protocol::NodeId;

use super::Supervisor;
use super::flushing::AfterFlush;
use crate::model::TrainedModel;
use crate::node::{Event, Input, Sample};
use crate::runtime::membership::{Change, require_hosted};
use crate::runtime::metrics::{Precision, Snapshot};
use crate::{Error, ErrorKind, Result};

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
    /// The mean model, which is to be published from now on.
    Publish(Reply<TrainedModel>),
    Flush(Reply<()>),
    AddClass(String, Reply<()>),
    Input(NodeId, Input, Reply<()>),
    /// A sample has come to a network that was idle.
    Wake,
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
                self.resume(ctx);
                let _ = reply.send(Ok(()));
            }
            // The simulator's last checkpoint was taken before its drain, and must stay.
            Request::Checkpoint(reply) if self.is_simulated() && self.ending.is_some() => {
                self.answer_after_writes(reply);
            }
            // The simulator is saved with all that is in flight, since a drain would change its course.
            Request::Checkpoint(reply) if self.is_simulated() => self.save_for(reply, ctx),
            Request::Saved => self.schedule_checkpoint(ctx),
            Request::Publish(reply) => drop(reply.send(self.publish()?)),
            Request::Flush(reply) => self.flush(AfterFlush::Answer(reply), ctx)?,
            Request::AddClass(_, reply) if self.run.transport.is_some() => drop(reply.send(Err(
                Error::config("a network that runs on several workers cannot gain a class"),
            ))),
            Request::AddClass(name, reply) => {
                let added = self.run.scenario.classes.add(&name);
                self.republish()?;
                let _ = reply.send(added);
            }
            Request::Input(node, input, reply) => {
                let hosted = require_hosted(node, &self.run.directory, &self.pool.coordinator);
                let _ = reply.send(hosted.map(|()| self.tell(node, Event::Input(input))));
            }
            Request::Wake => self.wake(ctx),
            Request::Change(change, reply) => self.change_when_flushed(change, reply, ctx)?,
            Request::Stop => self.stop(ctx)?,
            Request::Abandon => {
                return Err(Error::new(
                    ErrorKind::Stopped,
                    "every handle to the network was dropped",
                ));
            }
            Request::Pause(_) | Request::Checkpoint(_) | Request::Add { .. } => {
                self.defer(request, ctx)
            }
        }
        Ok(())
    }

    /// Has a request served once the network is at rest.
    pub(super) fn defer(&mut self, request: Request, ctx: &mut Context<Self>) {
        self.run.paused |= matches!(request, Request::Pause(_));
        self.deferred.push(request);
        self.come_to_rest(ctx);
    }

    pub(super) fn resume(&mut self, ctx: &mut Context<Self>) {
        if (self.end_idleness() | std::mem::take(&mut self.run.paused)) && self.phases.is_at_rest()
        {
            self.come_to_rest(ctx);
        }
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
