//! Keeps a service going: publishes the model that predictions come from, reports outliers, and
//! lets a network without new samples rest until the next one.

use std::time::{Duration, Instant};

use actix::{AsyncContext, Context, SpawnHandle};
use meshgrad_learning::ModelKind;

use super::Supervisor;
use super::flushing::Flush;
use crate::Result;
use crate::model::TrainedModel;
use crate::runtime::Incident;
use crate::runtime::metrics::Evaluator;
use crate::runtime::scenario::Scenario;

/// How often the supervisor looks at the streams, and how often while a caller waits for them.
const POLL: Duration = Duration::from_millis(50);
const FLUSH_POLL: Duration = Duration::from_millis(2);

/// The steps that a node takes after the network's last sample before all rest: enough for a linear
/// model to fit what nodes remember, and several times that for an MLP.
const QUIET_STEPS: f64 = 400.0;
const QUIET_STEPS_OF_MLP: f64 = 3000.0;

/// Stored rows may need more: as many steps as draw each this often.
const QUIET_EPOCHS: f64 = 30.0;

/// Outliers are reported again once there are this many times as many.
const OUTLIER_REPORT_FACTOR: u64 = 10;

#[derive(Default)]
pub(super) struct Serving {
    /// Whether training is held until a sample comes.
    pub idle: bool,
    pub flushes: Vec<Flush>,
    /// The count of samples taken, and the slot in which it was first seen.
    quiet_since: Option<(u64, u64)>,
    /// When the model was last published. It never is until somebody predicts.
    published: Option<Instant>,
    outliers_reported: u64,
    poll: Option<SpawnHandle>,
}

impl Supervisor {
    /// Has [`Self::poll_streams`] run soon, and from then on for as long as a node can change.
    pub(super) fn schedule_poll(&mut self, ctx: &mut Context<Self>) {
        let publishing = self.serving.published.map(|_| self.run.scenario.model_age() / 4);
        let flushing = (!self.serving.flushes.is_empty()).then_some(FLUSH_POLL);
        let wait = publishing.into_iter().chain(flushing).fold(POLL, Duration::min);
        let poll = ctx.run_later(wait, |this, ctx| {
            this.serving.poll = None;
            match this.poll_streams(ctx) {
                Err(error) => this.abort(error, ctx),
                // Other workers can change nodes that are at rest.
                Ok(()) if this.phases.is_at_rest() && this.run.transport.is_none() => {}
                Ok(()) => this.schedule_poll(ctx),
            }
        });
        self.serving.poll.replace(poll).map(|earlier| ctx.cancel_future(earlier));
    }

    pub(super) fn keep_polling(&mut self, ctx: &mut Context<Self>) {
        if self.serving.poll.is_none() {
            self.schedule_poll(ctx);
        }
    }

    fn poll_streams(&mut self, ctx: &mut Context<Self>) -> Result<()> {
        if self
            .serving
            .published
            .is_some_and(|then| then.elapsed() >= self.run.scenario.model_age() / 2)
        {
            self.republish()?;
        }
        self.report_outliers();
        self.settle_flushes(ctx)?;
        if !self.phases.is_at_rest() && self.has_been_quiet() && self.run.scenario.queues.try_rest()
        {
            log::debug!("no samples have come for a while, so the network rests");
            self.serving.idle = true;
            self.come_to_rest(ctx);
        }
        Ok(())
    }

    /// Publishes the mean model, now and from now on. The inner error is a model that is not finite.
    pub(super) fn publish(&mut self) -> Result<Result<TrainedModel>> {
        self.serving.published = Some(Instant::now());
        let (evaluator, reports) =
            (Evaluator(self.run.scenario.clone()), self.gather(None)?.reports);
        let model = evaluator
            .center(&reports)
            .map(|center| evaluator.export(evaluator.0.plain(&center.params)));
        self.run.publisher.post_model(model.clone().ok());
        Ok(model)
    }

    /// Makes predictions exact, if anybody asks for them.
    pub(super) fn republish(&mut self) -> Result<()> {
        match self.serving.published {
            Some(_) => self.publish().map(drop),
            None => Ok(()),
        }
    }

    /// Goes on training, unless the network is paused.
    pub(super) fn wake(&mut self, ctx: &mut Context<Self>) {
        if self.end_idleness() && self.phases.is_at_rest() {
            self.come_to_rest(ctx);
        }
    }

    /// Grants the nodes their quiet steps anew, and returns whether they had used them up.
    pub(super) fn end_idleness(&mut self) -> bool {
        self.serving.quiet_since = None;
        std::mem::take(&mut self.serving.idle)
    }

    fn has_been_quiet(&mut self) -> bool {
        let (scenario, slot) = (&self.run.scenario, self.pool.coordinator.slot());
        // A worker's nodes pass on what is learned elsewhere. Slots mean nothing before the first.
        let known = self.run.transport.is_none() && (1..u64::MAX).contains(&slot);
        let Some(steps) = quiet_steps(scenario).filter(|_| known) else { return false };
        let taken = scenario.queues.totals().intake.taken;
        let since =
            self.serving.quiet_since.filter(|since| since.0 == taken).unwrap_or((taken, slot));
        self.serving.quiet_since = Some(since);
        let rate = scenario.config.wake.mean() * (1.0 - scenario.average_probability);
        slot.saturating_sub(since.1) as f64 * rate >= steps
    }

    pub(super) fn report_outliers(&mut self) {
        let totals = self.run.scenario.queues.totals();
        let (count, reported) = (totals.intake.outliers, &mut self.serving.outliers_reported);
        let due = count >= reported.saturating_mul(OUTLIER_REPORT_FACTOR);
        if let Some(outlier) = totals.intake.last_outlier.filter(|_| due) {
            *reported = count;
            let schema = &self.run.scenario.schema;
            let feature = (outlier.column < schema.features()).then_some(outlier.column);
            let value =
                feature.map_or(outlier.value, |feature| schema.decode(feature, outlier.value));
            let node = totals.outlier_at;
            self.run.publisher.post_incident(Incident::Outliers { count, node, feature, value });
        }
    }
}

/// `None` for a network that never rests: one that is to reach an end or a scheduled change by
/// training, one whose samplers may have something new at any step, and plain gradient descent.
fn quiet_steps(scenario: &Scenario) -> Option<f64> {
    let (config, training) = (&scenario.config, &scenario.config.training);
    let ends =
        training.budget().is_some() || training.time_limit.is_some() || training.has_target();
    let scheduled = config.membership.next_after(0).is_some();
    if config.stream.memory.is_none() || ends || scheduled || scenario.hooks.sampler.is_some() {
        return None;
    }
    let rows = scenario.data.train.len() as f64 / scenario.nodes as f64;
    let least = if config.model.kind == ModelKind::Mlp { QUIET_STEPS_OF_MLP } else { QUIET_STEPS };
    Some(least.max(QUIET_EPOCHS * rows / training.batch_size as f64))
}
