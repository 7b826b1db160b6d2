//! How a worker starts: it finds the others, agrees with them on what to run, and joins their run.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use meshgrad_graph::Graph;
use meshgrad_learning::hash_of;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{Split, Worker};
use crate::cluster::endpoint::{GaveUp, State};
use crate::cluster::wire::{Request, Response, Round, Stage, Status};
use crate::config::Terms;
use crate::runtime::scenario::Scenario;
use crate::runtime::{Placement, RunId};
use crate::{Config, Error, NodeMetrics, Result};

impl Worker {
    /// Splits the graph, and returns which nodes live here.
    pub(super) fn compare_settings(&self, config: &Config, graph: &Graph) -> Result<Vec<bool>> {
        let (own, workers) = (self.endpoint.own.worker, self.endpoint.outboxes.len());
        let placement = crate::cluster::placement::place(graph, workers, &config.cluster.nodes)?;
        let (mut crossings, mut hash) = (vec![Vec::new(); workers], Xxh3::new());
        for (node, &host) in (0..).zip(&placement) {
            let neighbors = graph.neighbors(node);
            [host].iter().chain(neighbors).for_each(|number| hash.update(&number.to_le_bytes()));
            for &far in
                neighbors.iter().filter(|&&far| host == own && placement[far as usize] != own)
            {
                crossings[placement[far as usize] as usize].push((node, far));
            }
        }
        let split = self.split.get_or_init(|| Split { placement: placement.into(), crossings });

        let settings = Terms::before_data(config)
            .with("cluster.timeout", format_args!("{:?}", config.cluster.timeout.0))
            .with("the number of workers", workers)
            .with("the split of the graph", format_args!("{:x}", hash.digest()));
        self.endpoint.update(|state| state.peers.handshake.settings = settings);
        self.await_objections()?;
        Ok(split.placement.iter().map(|&host| host == own).collect())
    }

    /// Gives every worker's part of a round, in worker order.
    pub(super) fn trade<T: Serialize + DeserializeOwned>(
        &self,
        round: Round,
        own: &T,
    ) -> Result<Vec<T>> {
        let (endpoint, own) =
            (&self.endpoint, postcard::to_stdvec(own).expect("a part serializes"));
        endpoint.state().parts.insert((round, endpoint.own.worker), own);
        let missing = |state: &State| -> Vec<u32> {
            state
                .peers
                .others()
                .filter(|&worker| !state.parts.contains_key(&(round, worker)))
                .collect()
        };
        let began = endpoint.state().peers.listened();
        let mut last_heard = began;
        loop {
            let heard = endpoint.state().peers.at(Stage::Starting);
            let (wanted, absent) =
                missing(&endpoint.state()).into_iter().partition(|worker| heard.contains(worker));
            let responses = endpoint.ask(&heard, Request::Parts { round, wanted, absent });
            let mut state = endpoint.state();
            for (_, response) in responses {
                let Response::Parts(parts) = response else { continue };
                parts.into_iter().for_each(|(worker, part)| {
                    _ = state.parts.entry((round, worker)).or_insert(part)
                });
            }
            let Some(&missing) = missing(&state).first() else {
                let malformed = |worker| {
                    Error::failed(format_args!(
                        "worker {worker} sent malformed figures of its data"
                    ))
                };
                let decode = |worker| {
                    postcard::from_bytes(&state.parts[&(round, worker)])
                        .map_err(|_| malformed(worker))
                };
                return (0..endpoint.workers()).map(decode).collect();
            };
            let now = state.peers.listened();
            drop(state);
            last_heard = if heard.contains(&missing) { now } else { last_heard };
            let late = |what: &str, remedy: &str| {
                Err(Error::failed(format_args!(
                    "worker {missing} has not {what}, and the classes and the scaling depend on its files; {remedy} `cluster.wait`"
                )))
            };
            if now - last_heard > endpoint.config.wait.0 {
                if !self.saved_parts.contains_key(&(round, missing)) {
                    return late("started", "start it, or raise");
                }
                let mut state = endpoint.state();
                for (&key, part) in
                    self.saved_parts.iter().filter(|(key, _)| !heard.contains(&key.1))
                {
                    state.parts.entry(key).or_insert_with(|| part.clone());
                }
            } else if now - began > endpoint.longest_wait() {
                return late("read its data", "if it is only slow, raise");
            }
            self.await_objections()?;
        }
    }

    /// Compares what was made of the data, and learns how far a run that is under way has come.
    pub(super) fn catch_up(
        &self,
        scenario: &Scenario,
        saved: Option<&[NodeMetrics]>,
    ) -> Result<Placement> {
        let (endpoint, private_rows) = (&self.endpoint, self.private_rows.load(Relaxed));
        let shape = || {
            serde_json::to_vec(&(&*scenario.schema, &scenario.data.node_rows)).unwrap_or_default()
        };
        let fingerprint = if private_rows { xxh3_64(&shape()) } else { scenario.data.fingerprint };
        let prepared = Terms::shared(&scenario.config)
            .with("the fingerprint of the data", format_args!("{fingerprint:x}"));
        let hash = scenario.start.as_ref().map(|start| format!("{:x}", hash_of(start) as u64));
        let start = Terms::default()
            .with("the hash of `model.start_from`", hash.as_deref().unwrap_or("not set"));
        endpoint.update(|State { peers, .. }| {
            peers.handshake.prepared = Some(prepared);
            peers.handshake.start = saved.is_none().then_some(start);
        });
        self.await_objections()?;

        let training = endpoint.state().peers.at(Stage::Training);
        for (_, response) in endpoint.ask(&training, Request::Incarnation) {
            if let Response::Incarnation(highest) = response {
                self.incarnation.fetch_max(highest.saturating_add(1), Relaxed);
            }
        }
        let guide =
            endpoint.state().peers.present().find(|peer| is_under_way(peer.1)).map(|peer| peer.0);
        let ask = |request| Some(endpoint.ask(guide.as_slice(), request).pop()?.1);
        let ledger = match ask(Request::Ledger) {
            Some(Response::Ledger(ledger)) => ledger,
            _ => Vec::new(),
        };
        let head_start = match saved.is_none().then(|| ask(Request::Center)).flatten() {
            Some(Response::Center(center, _))
                if scenario.codec.admits(&center.params) && center.age > 0.0 =>
            {
                Some((center.params, center.age))
            }
            _ => None,
        };
        let placement = self.split().placement.clone();
        endpoint.state().ledger.fill(ledger, saved.unwrap_or_default(), &placement, scenario);
        self.before_start(|_, _| Some(()))?;
        Ok(Placement { placement, worker: endpoint.own.worker, private_rows, head_start })
    }

    /// Joins the run that is under way. If there is none, the first worker starts it.
    pub(super) fn await_run(&self) -> Result<RunId> {
        let (endpoint, config, mut warned) = (&self.endpoint, &self.endpoint.config, false);
        endpoint.update(|state| state.peers.status.stage = Stage::Ready);
        let run = self.before_start(|State { peers, cut_off, .. }, waited| {
            if let Some((_, status)) = peers.present().find(|(_, status)| is_under_way(status)) {
                return status.run;
            }
            let (ready, others) = (peers.at(Stage::Ready).len(), peers.others().count());
            let missing = others - peers.heard().count();
            if missing > 0 && waited > config.timeout.0 && !std::mem::replace(&mut warned, true) {
                log::warn!(
                    "waiting up to {:?} for {missing} more of the workers to start",
                    config.wait.0
                );
            }
            // One that is alive gets longer, to load its data.
            let limit =
                if ready + missing == others { config.wait.0 } else { endpoint.longest_wait() };
            let unsettled =
                *cut_off || peers.status.returning || !peers.at(Stage::Training).is_empty();
            let starts =
                (ready == others || waited >= limit) && !unsettled && peers.is_first(Stage::Ready);
            starts.then(|| {
                peers.present().find_map(|(_, status)| status.run).unwrap_or_else(RunId::new)
            })
        })?;
        Ok(endpoint.update(|state| {
            state.peers.status.stage = Stage::Training;
            endpoint.enter_run(state, run)
        }))
    }

    /// Gives the others time to object to what this worker has just announced.
    fn await_objections(&self) -> Result<()> {
        let began = std::time::Instant::now();
        self.before_start(|state, _| {
            (began.elapsed() >= self.endpoint.heartbeat_period() && state.last_contact > began)
                .then_some(())
        })
    }

    /// Waits for `outcome`, unless this worker is refused or the run ends without it.
    fn before_start<T>(
        &self,
        mut outcome: impl FnMut(&mut State, Duration) -> Option<T>,
    ) -> Result<T> {
        let mut outcome = |state: &mut State, waited| {
            let ended = state.peers.known().any(|status| status.ending.is_some());
            let joinable = state.peers.status.stage == Stage::Ready
                && state.peers.present().any(|(_, status)| is_under_way(status));
            if ended && !joinable {
                return Some(Err(Error::failed("the run ended before this worker could join it")));
            }
            outcome(state, waited).map(Ok)
        };
        let mut waited = self.endpoint.wait(&mut outcome);
        // The first worker gives up on a slow one at about this time, and then starts the run.
        if let Err(GaveUp::Deadline) = waited {
            waited = self.endpoint.wait(&mut outcome);
        }
        waited.unwrap_or_else(|_| {
            let stuck =
                || Error::failed("the other workers are alive, but have not started the run");
            Err(self.endpoint.state().failure.clone().unwrap_or_else(stuck))
        })
    }
}

/// Whether that worker is in a run that another may join. One that is returning does not know yet.
fn is_under_way(status: &Status) -> bool {
    (status.stage == Stage::Training || status.ending.is_some()) && !status.returning
}
