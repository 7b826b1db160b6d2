//! The thread that answers other workers' requests, and tells them this worker's counts.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::counts;
use super::endpoint::{Endpoint, Incoming};
use super::outbox::Delivery;
use super::wire::{Control, Request, Response};

use crate::runtime::metrics::{Evaluator, Gathered, Precision};

/// What is kept for one worker between its requests.
#[derive(Default)]
struct Requester {
    /// The nodes as they were read for its snapshot.
    gathered: Option<Gathered>,

    /// The last response, for a request that is repeated because the response was slow or lost.
    last: Option<(u64, Bytes, Delivery)>,
}

pub(super) fn run(endpoint: &Endpoint, requests: &Receiver<Option<Incoming>>) {
    let (mut requesters, mut counts_due) = (HashMap::<u32, Requester>::new(), Instant::now());
    loop {
        if Instant::now() >= counts_due {
            counts_due = counts::share(endpoint);
        }
        let (asker, number, request) = match requests.recv_deadline(counts_due) {
            Ok(Some((asker, number, request))) => (asker.worker, number, request),
            Err(RecvTimeoutError::Timeout) => continue,
            Ok(None) | Err(RecvTimeoutError::Disconnected) => return,
        };
        let requester = requesters.entry(asker).or_default();
        let message = match requester.last.as_ref().filter(|last| last.0 == number) {
            Some((.., delivery)) if !delivery.is_overdue(Duration::ZERO) => continue,
            Some((_, message, _)) => message.clone(),
            None => {
                let response = respond(endpoint, asker, request, requester);
                Control::Response(number, response.unwrap_or(Response::None)).encode()
            }
        };
        requester.last = Some((number, message.clone(), endpoint.send(asker, message)));
    }
}

fn respond(
    endpoint: &Endpoint,
    asker: u32,
    request: Request,
    Requester { gathered, .. }: &mut Requester,
) -> Option<Response> {
    if let Request::Parts { round, wanted, absent } = request {
        let (own, state) =
            (wanted.into_iter().filter(|&worker| worker == endpoint.own.worker), endpoint.state());
        let part = |worker| Some((worker, state.parts.get(&(round, worker))?.clone()));
        return Some(Response::Parts(own.chain(absent).filter_map(part).collect()));
    }
    let router = endpoint.router.get()?;
    let scenario = &router.local.scenario;
    let evaluator = Evaluator(scenario.clone());
    match request {
        Request::Incarnation => Some(Response::Incarnation(router.incarnation(asker))),
        Request::Ledger => Some(Response::Ledger(endpoint.state().ledger.all())),
        Request::Center => {
            let center = evaluator.center(&gathered.insert(router.gather()?).reports).ok()?;
            Some(Response::Center(center, endpoint.state().traffic))
        }
        Request::Standing(mean, precision) if scenario.codec.admits(&mean) => {
            let own = gathered.take().or_else(|| router.gather())?;
            let standing = evaluator.standing(&own, &mean, precision);
            endpoint.state().standing = (precision == Precision::Final).then(|| standing.clone());
            Some(Response::Standing(standing))
        }
        Request::Scores(mean, precision) if scenario.model.admits(&mean) => {
            Some(Response::Scores(evaluator.scores(&mean, precision)))
        }
        Request::Survey(survey, params) if scenario.model.admits(&params) => {
            Some(Response::Survey(scenario.model.survey(survey, &params, &scenario.data.train)))
        }
        Request::Tangent(point)
            if scenario.model.is_linear() && point.len() == scenario.model.len() =>
        {
            Some(Response::Tangent(router.gather()?.exact_tangent(&point, scenario)))
        }
        Request::Conclude(conclusion) if scenario.model.admits(&conclusion.model) => {
            endpoint.update(|state| state.conclusion = Some(*conclusion));
            None
        }
        _ => {
            endpoint.state().traffic.malformed += 1;
            None
        }
    }
}
