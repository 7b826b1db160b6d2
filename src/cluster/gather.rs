//! Snapshots of a whole network. Only means and figures travel, never nodes' models or rows.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use meshgrad_learning::Params;

use super::endpoint::{Endpoint, State};
use super::wire::{Request, Response, Stage, Traffic};

use crate::runtime::metrics::{Evaluator, Gathered, Precision, Snapshot, WorkerSummary};
use crate::runtime::verdict;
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
    let (mean, present) = (evaluator.merge(&weighted), Vec::from_iter(counted.keys().copied()));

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

    let exact = |point: &[f64]| {
        let mut sum = own.exact_tangent(point, &evaluator.0);
        for (_, response) in ask(&present, Request::Tangent(point.into())) {
            if let Response::Tangent(theirs) = response {
                sum.add(&theirs);
            }
        }
        sum
    };
    let holders = if private_rows { &present[..] } else { &[] };
    let ask = |request| ask(holders, request).into_iter().map(|(_, response)| response);
    let mean = evaluator.model(own, &mean, precision, &|survey, params| {
        let sums = |response| if let Response::Survey(sums) = response { Some(sums) } else { None };
        ask(Request::Survey(survey, params.clone())).filter_map(sums).collect()
    });
    let scores = ask(Request::Scores(mean.clone(), precision)).filter_map(|response| {
        if let Response::Scores(scores) = response { Some(scores) } else { None }
    });
    let scores: Vec<_> = scores.chain([evaluator.scores(&mean, precision)]).collect();

    cancelled(&endpoint.state());
    given_up.get().cloned().map_or(Ok(()), Err)?;
    let mut snapshot = evaluator.combine(mean.clone(), standings, &scores, own);
    if last {
        verdict::apply(&mut snapshot, &mean, own, &exact, &evaluator.0);
    }
    Ok(NetworkSnapshot { snapshot, model: mean, summary: summary(endpoint, &counted) })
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
