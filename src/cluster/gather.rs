//! Snapshots of a whole network. Only means and figures travel, never nodes' models or rows.

use std::collections::BTreeMap;

use super::endpoint::Endpoint;
use super::wire::{Request, Response, Traffic};
use crate::Result;
use crate::learning::{Params, exact_mean};
use crate::runtime::metrics::{
    Evaluator, Gathered, NodeState, Precision, Snapshot, Standing, WorkerSummary,
};

/// What each worker last said, to stand in for it while it is absent.
#[derive(Default)]
pub(super) struct Gatherer {
    standings: BTreeMap<u32, Standing>,
    traffic: BTreeMap<u32, Traffic>,
}

pub(super) struct NetworkSnapshot {
    pub snapshot: Snapshot,
    pub model: Params,
    /// With this worker as the reporter.
    pub summary: WorkerSummary,
}

impl Gatherer {
    /// With `private_rows`, each worker scores the mean on its own rows.
    pub fn gather(
        &mut self,
        endpoint: &Endpoint,
        evaluator: &Evaluator,
        own: &Gathered,
        precision: Precision,
        private_rows: bool,
    ) -> Result<NetworkSnapshot> {
        let mut centers = vec![evaluator.center(&own.reports)?];
        let present: Vec<_> = endpoint.state().peers.present().map(|(worker, _)| worker).collect();
        let mut counted = Vec::new();
        for (worker, answer) in endpoint.ask(&present, &Request::Center) {
            if let Response::Center(center, traffic) = answer
                && evaluator.0.model.admits(&center.params)
            {
                centers.push(center);
                counted.push(worker);
                self.traffic.insert(worker, traffic);
            }
        }
        let mut mean = exact_mean(
            &centers.iter().map(|center| (center.nodes as f64, &center.params)).collect::<Vec<_>>(),
        );

        for node in self.standings.values_mut().flat_map(|standing| &mut standing.nodes) {
            (node.state, node.distance, node.test_error) = (NodeState::Down, None, None);
        }
        for (worker, answer) in endpoint.ask(&counted, &Request::Standing(mean.clone(), precision))
        {
            if let Response::Standing(standing) = answer {
                self.standings.insert(worker, standing);
            }
        }
        let standings = self
            .standings
            .values()
            .cloned()
            .chain([evaluator.standing(own, &mean, precision)])
            .collect();

        let holders = if private_rows { &counted[..] } else { &[] };
        let ask = |request| endpoint.ask(holders, &request).into_iter().map(|(_, answer)| answer);
        evaluator.finish(&mut mean, precision, &|survey, params| {
            let answers = ask(Request::Survey(survey, params.clone()));
            answers
                .filter_map(
                    |answer| if let Response::Survey(sums) = answer { Some(sums) } else { None },
                )
                .collect()
        });
        let answers = ask(Request::Scores(mean.clone(), precision));
        let scores = answers.filter_map(|answer| {
            if let Response::Scores(scores) = answer { Some(scores) } else { None }
        });
        let scores: Vec<_> = scores.chain([evaluator.scores(&mean, precision)]).collect();

        let snapshot = evaluator.combine(mean.clone(), standings, &scores, own.seconds);
        Ok(NetworkSnapshot { snapshot, model: mean, summary: self.summary(endpoint, &counted) })
    }

    fn summary(&mut self, endpoint: &Endpoint, counted: &[u32]) -> WorkerSummary {
        let (state, worker) = (endpoint.state(), endpoint.own.worker);
        self.traffic.insert(worker, state.traffic);
        let total = |count: fn(&Traffic) -> u64| {
            self.traffic.values().map(count).fold(0, u64::saturating_add)
        };
        WorkerSummary {
            worker,
            workers: endpoint.outboxes.len() as u32,
            reporter: counted.iter().copied().fold(worker, u32::min),
            absent: state.peers.others().filter(|other| !counted.contains(other)).collect(),
            network_messages: total(|traffic| traffic.messages),
            network_bytes: total(|traffic| traffic.bytes),
            malformed_messages: total(|traffic| traffic.malformed),
        }
    }
}
