//! The thread that answers other workers' requests.

use std::collections::HashMap;

use crossbeam_channel::Receiver;

use super::endpoint::{Endpoint, Incoming};
use super::wire::{Control, Request, Response};
use crate::engine::Command;
use crate::runtime::metrics::{Evaluator, Gathered};

/// What is kept for one asker between its requests.
#[derive(Default)]
struct Requester {
    /// The nodes as they were read for its snapshot.
    gathered: Option<Gathered>,
    /// The last answer, for a request that is repeated because the answer was slow or lost.
    answered: Option<(u64, Response)>,
}

pub(super) fn run(endpoint: &Endpoint, requests: &Receiver<Option<Incoming>>) {
    let mut files: HashMap<u32, Requester> = HashMap::new();
    let requests = requests.iter().map_while(|incoming| incoming);
    for (asker, number, request) in
        requests.filter(|(asker, ..)| (asker.worker as usize) < endpoint.outboxes.len())
    {
        let file = files.entry(asker.worker).or_default();
        let answer = match file.answered.take() {
            Some((answered, answer)) if answered == number => answer,
            _ => answer(endpoint, asker.worker, request, &mut file.gathered)
                .unwrap_or(Response::None),
        };
        endpoint.send(asker.worker, Control::Response(number, answer.clone()).encode());
        file.answered = Some((number, answer));
    }
}

fn answer(
    endpoint: &Endpoint,
    asker: u32,
    request: Request,
    gathered: &mut Option<Gathered>,
) -> Option<Response> {
    if let Request::Summaries = request {
        return Some(Response::Summaries(endpoint.state().summaries.clone()));
    }
    let router = endpoint.router.get()?;
    let scenario = &router.local.scenario;
    let evaluator = Evaluator(scenario.clone());
    let read = || {
        router.local.coordinator.ask(|_, reply| Command::Report(None, reply)).ok().map(Gathered::of)
    };
    match request {
        Request::Incarnation => Some(Response::Incarnation(router.incarnation(asker))),
        Request::Center => {
            let center = evaluator.center(&gathered.insert(read()?).reports).ok()?;
            Some(Response::Center(center, endpoint.state().traffic))
        }
        Request::Standing(mean, precision) if scenario.model.admits(&mean) => {
            Some(Response::Standing(evaluator.standing(
                &gathered.take().or_else(read)?,
                &mean,
                precision,
            )))
        }
        Request::Scores(mean, precision) if scenario.model.admits(&mean) => {
            Some(Response::Scores(evaluator.scores(&mean, precision)))
        }
        Request::Survey(survey, params) if scenario.model.admits(&params) => {
            Some(Response::Survey(scenario.model.survey(survey, &params, &scenario.data.train)))
        }
        Request::Conclude(conclusion) if scenario.model.admits(&conclusion.model) => {
            endpoint.state().conclusion = Some(*conclusion);
            None
        }
        _ => {
            endpoint.state().traffic.malformed += 1;
            None
        }
    }
}
