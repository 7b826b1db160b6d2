//! Snapshots of a whole network. Only means and figures travel, never nodes' models or rows.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;

use meshgrad_learning::{Params, exact_mean};

use super::endpoint::{Endpoint, State};
use super::wire::{Request, Response, Stage, Traffic};
use crate::runtime::convergence::{Query, Sums};
use crate::runtime::metrics::{Evaluator, Gathered, Precision, Snapshot, Verdict, WorkerSummary};
use crate::runtime::scenario::Scenario;
use crate::{Error, ErrorKind, Result};

pub(super) struct NetworkSnapshot {
    pub snapshot: Snapshot,
    pub model: Params,
    /// With this worker as the reporter.
    pub summary: WorkerSummary,
}

/// With `private_rows`, each worker scores the mean on its own rows.
///
/// Any snapshot but the last is given up in an outage or a stop, since checkpoints queue behind it.
pub(super) fn gather(
    endpoint: &Endpoint,
    evaluator: &Evaluator,
    own: &Gathered,
    precision: Precision,
    verdict: &Verdict,
    private_rows: bool,
) -> Result<NetworkSnapshot> {
    let (last, given_up) = (precision == Precision::Final, OnceCell::new());
    let cancelled = |state: &State| {
        obstacle(state).filter(|_| !last).map(|error| given_up.get_or_init(|| error));
        given_up.get().is_some()
    };
    let ask = |workers: &[u32], request| endpoint.ask_unless(workers, request, cancelled);

    let present = endpoint.state().peers.at(if last { Stage::Training } else { Stage::Ready });
    let (mut centers, mut counted) = (vec![evaluator.center(&own.reports)?], BTreeMap::new());
    for (worker, response) in ask(&present, Request::Center) {
        if let Response::Center(center, traffic) = response
            && evaluator.0.codec.admits(&center.params)
        {
            centers.push(center);
            counted.insert(worker, traffic);
        }
    }
    let weighted: Vec<_> =
        centers.iter().map(|center| (center.nodes as f64, &center.params)).collect();
    let (mean, present) = (exact_mean(&weighted), Vec::from_iter(counted.keys().copied()));

    let mut standings = BTreeMap::new();
    for (worker, response) in ask(&present, Request::Standing(mean.clone(), precision)) {
        if let Response::Standing(standing) = response {
            standings.insert(worker, standing);
        }
    }
    standings.insert(endpoint.own.worker, evaluator.standing(own, &mean, precision));
    let standing = |worker| {
        let last_heard = || Some(endpoint.state().ledger.get(worker)?.standing.clone());
        standings.remove(&worker).or_else(last_heard)
    };
    let standings = (0..endpoint.workers()).filter_map(standing).collect();

    let mut mean = evaluator.0.plain(verdict.best.as_ref().unwrap_or(&mean));
    let holders = if private_rows { &present[..] } else { &[] };
    let ask = |request| ask(holders, request).into_iter().map(|(_, response)| response);
    evaluator.finish(&mut mean, precision, &|survey, params| {
        let sums = |response| if let Response::Survey(sums) = response { Some(sums) } else { None };
        ask(Request::Survey(survey, params.clone())).filter_map(sums).collect()
    });
    let scores = ask(Request::Scores(mean.clone(), precision)).filter_map(|response| {
        if let Response::Scores(scores) = response { Some(scores) } else { None }
    });
    let scores: Vec<_> = scores.chain([evaluator.scores(&mean, precision)]).collect();

    cancelled(&endpoint.state());
    given_up.into_inner().map_or(Ok(()), Err)?;
    let snapshot = verdict.apply(evaluator.combine(mean.clone(), standings, &scores, own.seconds));
    Ok(NetworkSnapshot { snapshot, model: mean, summary: summary(endpoint, &counted) })
}

/// The other workers' answers. A check during training is given up like a snapshot.
pub(super) fn query(endpoint: &Endpoint, scenario: &Scenario, query: &Query) -> Vec<Sums> {
    let (last, present) = {
        let peers = &endpoint.state().peers;
        let last = peers.status.stage >= Stage::Drained;
        (last, peers.at(if last { Stage::Training } else { Stage::Ready }))
    };
    let given_up = Cell::new(false);
    let cancelled = |state: &State| {
        given_up.set(given_up.get() || !last && obstacle(state).is_some());
        given_up.get()
    };
    let responses = endpoint.ask_unless(&present, Request::Query(query.clone()), cancelled);
    if cancelled(&endpoint.state()) {
        return vec![Sums::void()];
    }
    let sums = |(_, response)| if let Response::Sums(sums) = response { Some(*sums) } else { None };
    responses.into_iter().filter_map(sums).filter(|sums| sums.fits(query, scenario)).collect()
}

fn obstacle(state: &State) -> Option<Error> {
    if state.stopped.is_some() || state.failure.is_some() {
        return Some(Error::new(ErrorKind::Stopped, "the worker is stopping"));
    }
    state
        .cut_off
        .then(|| Error::failed("there is no snapshot while the NATS server is out of reach"))
}

/// `counted` has the other workers whose nodes are in the mean.
fn summary(endpoint: &Endpoint, counted: &BTreeMap<u32, Traffic>) -> WorkerSummary {
    let (state, worker) = (endpoint.state(), endpoint.own.worker);
    let absent: Vec<_> =
        state.peers.others().filter(|other| !counted.contains_key(other)).collect();
    let last_heard = absent.iter().filter_map(|&other| Some(&state.ledger.get(other)?.traffic));
    let traffic: Vec<_> = counted.values().chain(last_heard).chain([&state.traffic]).collect();
    let total = |count: fn(&Traffic) -> u64| {
        traffic.iter().copied().map(count).fold(0, u64::saturating_add)
    };
    WorkerSummary {
        worker,
        workers: endpoint.workers(),
        reporter: worker,
        alone: counted.is_empty() && !absent.is_empty(),
        network_messages: total(|traffic| traffic.messages),
        network_bytes: total(|traffic| traffic.bytes),
        malformed_messages: total(|traffic| traffic.malformed),
        absent,
    }
}
