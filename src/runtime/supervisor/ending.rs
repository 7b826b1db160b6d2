//! Ends a run: its last snapshot, its last checkpoint and its outcome.

use std::sync::Arc;

use actix::{ActorContext, Context};
use meshgrad_graph::Graph;

use super::{Run, Supervisor};
use crate::node::{Entry, WaitHistogram};
use crate::runtime::Incident;
use crate::runtime::metrics::{
    Assessment, Evaluator, Metrics, NodeMetrics, NodeState, Snapshot, StopReason, Summary,
};
use crate::runtime::outcome::{Outcome, Results};
use crate::{Error, Result};

const MISSED_TARGET: &str = "a snapshot met the target and ended the run, but the final model misses \
                             it; set the target a little lower, or a smaller `training.step_size`";

impl Supervisor {
    /// Ends the run after a drain. An error outranks any other reason.
    pub(super) fn end(&mut self, reason: Result<StopReason>, ctx: &mut Context<Self>) {
        // Workers refuse parameters that are not finite, so a drain might have to wait out a lease.
        if let (Err(error), Some(_)) = (&reason, &self.run.transport) {
            return self.abort(error.clone(), ctx);
        }
        self.note_ending(reason);
        self.come_to_rest(ctx);
    }

    pub(super) fn note_ending(&mut self, reason: Result<StopReason>) {
        if self.ending.as_ref().is_none_or(|earlier| earlier.is_ok() && reason.is_err()) {
            self.run.scenario.queues.close();
            if reason.is_ok() && self.is_simulated() {
                self.save_for_ending();
            }
            self.ending = Some(reason);
        }
    }

    pub(super) fn abort(&mut self, error: Error, ctx: &mut Context<Self>) {
        let _ = self.run.result.try_send(Err(error));
        ctx.stop();
    }

    pub(super) fn conclude(&mut self, stopped_by: StopReason) -> Result<Outcome> {
        debug_assert!(self.phases.is_at_rest(), "the last snapshot needs a consistent network");
        let interrupted = matches!(stopped_by, StopReason::Requested | StopReason::TimeLimit);
        let queued = self.close_queues();
        let Run { scenario, resumed, checkpoint, transport, .. } = &self.run;
        let periodic = scenario.config.checkpoint.every.is_some();
        let wanted = interrupted || periodic || resumed.completed > 0 || queued > 0;
        let needless =
            checkpoint.as_ref().filter(|path| transport.is_some() && !wanted && !path.exists());
        // A kill may follow a stop, and other workers may fail, so the checkpoint comes first. An
        // interrupted simulator was saved before its drain, which a resumed run must not see.
        if checkpoint.is_some() && (transport.is_some() || interrupted && !self.is_simulated()) {
            // Parameters that are not finite must not replace good ones.
            Evaluator(scenario.clone()).center(&self.gather(None)?.reports)?;
            self.save_for_ending();
            self.recorder.call(|_| Ok(()))?;
        }
        transport.iter().for_each(|transport| transport.drain(stopped_by));
        let gathered = self.gather(None)?;
        if let Some(journal) = &self.run.journal {
            let _ = journal.send(Entry::End(gathered.reports.clone()));
        }
        let waits = gathered.waits.clone();
        let (last, history) =
            self.recorder.call(move |evaluation| evaluation.conclude(&gathered))?;
        // A worker's nodes have served the others' last averages since.
        if wanted && (transport.is_some() || !interrupted) {
            self.save_for_ending();
        }
        self.recorder.call(|_| Ok(()))?;
        let outcome = self.outcome(stopped_by, last, history, waits)?;
        let alone = outcome.summary().cluster.as_ref().is_some_and(|cluster| cluster.alone);
        needless.filter(|_| !alone).map(std::fs::remove_file);
        Ok(outcome)
    }

    fn outcome(
        &self,
        mut stopped_by: StopReason,
        last: Snapshot,
        history: Vec<Metrics>,
        waits: WaitHistogram,
    ) -> Result<Outcome> {
        let Run { scenario, membership, publisher, transport, .. } = &self.run;
        let graph = membership.graph();
        let incidents = publisher.incidents();
        let Assessment {
            mut converged,
            test_auc,
            classes,
            confusion,
            mut warnings,
            waves,
            wave_leaders,
            summed,
            calibration,
            inference,
        } = (*last.assessment).clone();
        if let Some(split) =
            split(&graph, &last.nodes, summed).filter(|_| scenario.properties.communicates)
        {
            converged = converged.map(|_| false);
            if stopped_by == StopReason::Converged {
                stopped_by = StopReason::Stalled;
            }
            warnings.insert(0, split);
        }
        if stopped_by == StopReason::Target && !last.metrics.meets_target(&scenario.config.training)
        {
            warnings.push(MISSED_TARGET.into());
        }
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let mut summary = Summary {
            run_id: Some(self.run.id.to_string()),
            nodes: membership.present().count(),
            edges: graph.edge_count(),
            train_rows: scenario.data.train_rows(),
            features: scenario.schema.features(),
            metrics: last.metrics.clone(),
            updates_per_second: (last.metrics.seconds > 0.0)
                .then(|| last.metrics.updates as f64 / last.metrics.seconds),

            threads: self.pool.coordinator.shards(),
            stopped_by,
            converged,
            warnings: scenario
                .data
                .warnings
                .iter()
                .cloned()
                .chain(incidents.iter().map(Incident::to_string))
                .chain(warnings)
                .collect(),
            test_auc,
            classes,
            confusion,
            waves,
            wave_leaders,
            calibration,
            inference,
            epsilon: last.nodes.iter().filter_map(|node| node.epsilon).reduce(f64::max),
            ..Summary::default()
        };
        if let Some(transport) = transport {
            transport.complete(&mut summary)?;
        }
        log::info!(
            "stopped after {} updates in {:.3} s: {stopped_by:?}",
            summary.metrics.updates,
            self.phases.seconds()
        );
        Ok(Outcome(Arc::new(Results {
            summary,
            history,
            last,
            waits,
            scenario: scenario.clone(),
            graph,
            configured: scenario.graph.clone(),
        })))
    }
}

/// A warning, if the nodes that are up do not all reach each other, or more are up than were `summed`.
fn split(graph: &Graph, nodes: &[NodeMetrics], summed: Option<usize>) -> Option<String> {
    let up: Vec<_> =
        nodes.iter().filter(|node| node.state == NodeState::Up).map(|node| node.node).collect();
    let connected = if up.is_empty() { 0 } else { graph.among(&up).components().largest().len() };
    let largest = summed.unwrap_or(connected).min(connected);
    (largest < up.len()).then(|| {
        format!(
            "the network is split, so its nodes cannot converge on one model: its largest part has {largest} of the {} nodes that are up",
            up.len()
        )
    })
}
