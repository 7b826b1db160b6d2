//! Takes checkpoints, and hands them to the recorder to be written.

use std::time::SystemTime;

use actix::{AsyncContext, Context};
use meshgrad_learning::all_finite;

use super::{Reply, Request, Supervisor};
use crate::engine::{Command, Engine};
use crate::runtime::Incident;
use crate::runtime::checkpoint::Checkpoint;
use crate::runtime::metrics::Evaluator;
use crate::{Error, Result};

impl Supervisor {
    pub(super) fn is_simulated(&self) -> bool {
        self.run.scenario.config.runtime.engine == Engine::Simulator
    }

    /// A resumed run's checkpoint is as old as its file.
    pub(super) fn note_earlier_checkpoint(&self) {
        let written =
            self.run.checkpoint.iter().filter_map(|path| path.metadata().ok()?.modified().ok());
        written.for_each(|at| self.run.publisher.post_saved(at));
    }

    /// The period runs from the end of one write, so a slow disk cannot make checkpoints pile up.
    pub(super) fn schedule_checkpoint(&self, ctx: &mut Context<Self>) {
        if let Some(every) = self.run.scenario.config.checkpoint.every {
            ctx.notify_later(Request::Checkpoint(None), every.0);
        }
    }

    /// Saves for a caller, or without one, for the periodic schedule.
    pub(super) fn save_for(&self, reply: Option<Reply<()>>, ctx: &mut Context<Self>) {
        let (publisher, supervisor) = (self.run.publisher.clone(), ctx.address());
        self.save(move |saved| match reply {
            Some(reply) => drop(reply.send(saved)),
            None => {
                saved.unwrap_or_else(|error| {
                    publisher.post_incident(Incident::CheckpointFailed(error))
                });
                supervisor.do_send(Request::Saved);
            }
        });
    }

    /// Tells a caller, if there is one, that the checkpoints taken so far are written.
    pub(super) fn answer_after_writes(&self, reply: Option<Reply<()>>) {
        if let Some(reply) = reply {
            self.recorder.submit(move |_| drop(reply.send(Ok(()))));
        }
    }

    pub(super) fn save_for_ending(&self) {
        if self.run.checkpoint.is_some() {
            let publisher = self.run.publisher.clone();
            self.save(move |saved| publisher.post_last_checkpoint(saved));
        }
    }

    fn save(&self, done: impl FnOnce(Result<()>) + Send + 'static) {
        let no_folder = || {
            Error::config(
                "there is no folder for checkpoints; call `Builder::checkpoint_dir`, or set `checkpoint.dir`",
            )
        };
        let taken = self
            .run
            .checkpoint
            .clone()
            .ok_or_else(no_folder)
            .and_then(|path| Ok((path, self.capture()?)));
        let publisher = self.run.publisher.clone();
        match taken {
            Ok((path, mut checkpoint)) => self.recorder.submit(move |evaluation| {
                checkpoint.history = serde_json::to_string(&evaluation.history).unwrap_or_default();
                done(checkpoint.write(&path).inspect(|()| publisher.post_saved(SystemTime::now())));
            }),
            Err(error) => done(Err(error)),
        }
    }

    fn capture(&self) -> Result<Checkpoint> {
        // A good checkpoint must not be replaced by that of a run that has just diverged.
        if let Some(Err(error)) = &self.ending {
            return Err(error.clone());
        }
        let (scenario, resumed) = (&self.run.scenario, &self.run.resumed);
        let mut checkpoint = Checkpoint {
            config: scenario.config.to_stored(),
            run: Some(self.run.id),
            rank: self.run.rank.clone(),
            remote_nodes: self
                .run
                .transport
                .iter()
                .flat_map(|others| others.remote_nodes())
                .collect(),
            set_up: self
                .run
                .transport
                .as_ref()
                .map(|others| others.set_up())
                .unwrap_or_default()
                .into(),
            data_fingerprint: scenario.data.fingerprint,
            classes: scenario.classes.schema().classes().to_vec(),
            membership: self.run.membership.save(),
            at_rest: resumed.begun.is_none(),
            completed: resumed.completed,
            begun: resumed.completed,
            scheduled_through: resumed.scheduled_through,
            seconds: self.phases.seconds(),
            waits: resumed.waits.clone(),
            ..Checkpoint::default()
        };
        for shard in self.pool.coordinator.ask(|_, reply| Command::Save(reply))? {
            checkpoint.nodes.extend(shard.nodes);
            checkpoint.timeline = self.is_simulated().then_some(shard.timeline);
            checkpoint.at_rest &= shard.at_rest;
            checkpoint.slot = checkpoint.slot.max(shard.slot);
            checkpoint.completed += shard.completed;
            checkpoint.begun += shard.completed + shard.leading;
            checkpoint.waits.merge(&shard.waits);
        }
        // Parameters that were not finite when they were saved still are not.
        match self.gather(None)?.reports.iter().find(|report| !all_finite(&report.params)) {
            Some(report) => Err(Evaluator(scenario.clone()).diverged(report.id)),
            None => Ok(checkpoint),
        }
    }
}
