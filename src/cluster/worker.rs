//! One worker's way through a run: meeting the others, training beside them, and ending together.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::connection::{self, HEARTBEATS_PER_TIMEOUT};
use super::endpoint::{Endpoint, Outbox, State};
use super::gather::Gatherer;
use super::responder;
use super::router::{self, Router};
use super::server::Servers;
use super::wire::{Conclusion, Request, Response, Sender, Stage};
use crate::config::Terms;
use crate::engine::{Engine, Remote};
use crate::input::data;
use crate::input::topology::{self, Graph};
use crate::learning::hash_of;
use crate::node::Event;
use crate::protocol::NodeId;
use crate::runtime::metrics::{
    Evaluator, Gathered, Precision, Snapshot, StopReason, WorkerSummary,
};
use crate::runtime::scenario::Scenario;
use crate::runtime::{LocalShards, Placement, Rank, Transport};
use crate::thread::{self, lock};
use crate::{Config, Error, ErrorKind, Result};

/// Each worker keeps an outbox to every other, and hears all their heartbeats.
const MOST_WORKERS: u32 = 1024;

/// NATS loses little, so an envelope is repeated only after this long, plus its time on a slow link.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(250);
const SLOW_LINK_BYTES_PER_SECOND: f64 = 2e6;

/// A process's nodes are incarnations numbered by the seconds since this Unix time, at least.
const INCARNATION_EPOCH: u64 = 1_750_000_000;

struct Worker {
    endpoint: Arc<Endpoint>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// The worker of each node, and for each worker, the edges to it.
    placement: OnceLock<Arc<[u32]>>,
    crossings: OnceLock<Vec<Vec<(NodeId, NodeId)>>>,
    private_rows: AtomicBool,
    incarnation: AtomicU32,
    /// Whether all that were present came to rest together.
    together: AtomicBool,
    /// The update count and the time of the last periodic snapshot, and whether it is under way.
    last_snapshot: Mutex<Option<(u64, Instant)>>,
    gathering: AtomicBool,
    gatherer: Mutex<Gatherer>,
    summary: OnceLock<WorkerSummary>,
}

/// Connects to the servers, and takes any credentials out of `rank`.
pub(crate) fn join(rank: &mut Rank, config: &Config) -> Result<Arc<dyn Transport>> {
    require_fit(rank, config).map_err(|error| config.locate(error))?;
    let servers = Servers::new(&mut rank.servers)?;
    let outbox = |_| {
        let (queue, outlet) = tokio::sync::mpsc::unbounded_channel();
        (Outbox { queue, acked: tokio::sync::watch::Sender::new(0), open: false.into() }, outlet)
    };
    let (outboxes, queues) = (0..rank.workers).map(outbox).unzip();
    let (responder, requests) = crossbeam_channel::unbounded();
    let instance = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
    let own = Sender { worker: rank.worker, instance };
    let worker = Worker {
        endpoint: Arc::new(Endpoint::new(own, config.cluster.clone(), outboxes, responder)),
        threads: Mutex::default(),
        placement: OnceLock::new(),
        crossings: OnceLock::new(),
        private_rows: false.into(),
        incarnation: ((instance / 1_000_000_000).saturating_sub(INCARNATION_EPOCH) as u32).into(),
        together: false.into(),
        last_snapshot: Mutex::default(),
        gathering: false.into(),
        gatherer: Mutex::default(),
        summary: OnceLock::new(),
    };
    let ((tell, connected), endpoint) = (crossbeam_channel::bounded(1), worker.endpoint.clone());
    let carry =
        move || connection::run(&endpoint, servers, queues, |result| drop(tell.send(result)));
    lock(&worker.threads).push(thread::spawn("nats", carry)?);
    connected.recv().map_err(|_| thread::thread_lost())??;
    let endpoint = worker.endpoint.clone();
    lock(&worker.threads)
        .push(thread::spawn("responder", move || responder::run(&endpoint, &requests))?);
    Ok(Arc::new(worker))
}

fn require_fit(&Rank { worker, workers, .. }: &Rank, config: &Config) -> Result<()> {
    config.check()?;
    let obstacle = if worker >= workers || workers > MOST_WORKERS {
        &format!(
            "there is no worker {worker}/{workers}; count from 0, and use at most {MOST_WORKERS}"
        )
    } else if config.runtime.engine == Engine::Simulator {
        "`runtime.engine` is the simulator, which runs in one process; use \"actors\""
    } else if config.training.algorithm.properties().pooled {
        "`training.algorithm` is centralized, which has one node; run it without workers"
    } else if config.membership.any() {
        "`membership` changes need the whole graph in one process; leave them out"
    } else {
        return Ok(());
    };
    Err(Error::config(obstacle))
}

impl Worker {
    /// Waits for `outcome`, unless this worker is refused or the run ends without it.
    fn before_start<T>(&self, mut outcome: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        self.endpoint.wait(|state| {
            let ending = state.peers.known().find_map(|status| status.ending.clone());
            match (&state.failure, ending, state.peers.status.stage) {
                (Some(failure), ..) => Some(Err(failure.clone())),
                (_, Some(_), Stage::Starting) => {
                    Some(Err(Error::failed("the run ended before this worker could join it")))
                }
                _ => outcome(state).map(Ok),
            }
        })
    }

    /// Gives the others time to object to what this worker has just announced.
    fn await_objections(&self) -> Result<()> {
        let (began, beat) =
            (Instant::now(), self.endpoint.config.timeout.0 / HEARTBEATS_PER_TIMEOUT);
        self.before_start(|_| (began.elapsed() >= beat).then_some(()))
    }

    fn disconnect(&self) {
        self.endpoint.close();
        lock(&self.threads).drain(..).for_each(|thread| drop(thread.join()));
    }

    fn router(&self) -> &Router {
        self.endpoint.router.get().expect("the worker has begun")
    }

    fn training(&self) -> Vec<u32> {
        let state = self.endpoint.state();
        state
            .peers
            .present()
            .filter(|(_, status)| status.stage >= Stage::Training)
            .map(|(worker, _)| worker)
            .collect()
    }

    /// The reporter's conclusion, unless this worker turns out to be the reporter.
    fn await_conclusion(&self) -> Option<Conclusion> {
        self.endpoint.wait(|state| {
            let reports = state.failure.is_some()
                || state.peers.first(Stage::Drained) == self.endpoint.own.worker;
            (reports || state.conclusion.is_some()).then(|| state.conclusion.take())
        })
    }
}

impl Transport for Worker {
    fn meet(&self, config: &Config, graph: &Graph) -> Result<Vec<bool>> {
        let (own, workers) = (self.endpoint.own.worker, self.endpoint.outboxes.len());
        if workers > graph.nodes() {
            return Err(Error::config(format_args!(
                "{workers} workers cannot share {} nodes; use fewer",
                graph.nodes()
            )));
        }
        let placement = self.placement.get_or_init(|| topology::place(graph, workers).into());
        let (mut crossings, mut hash) = (vec![Vec::new(); workers], Xxh3::new());
        for (node, &host) in (0..).zip(placement.iter()) {
            let neighbors = graph.neighbors(node);
            [host].iter().chain(neighbors).for_each(|number| hash.update(&number.to_le_bytes()));
            for &far in
                neighbors.iter().filter(|&&far| host == own && placement[far as usize] != own)
            {
                crossings[placement[far as usize] as usize].push((node, far));
            }
        }
        self.crossings.get_or_init(|| crossings);

        // A worker that resumes has these filled in already, so they are compared later.
        let mut config = config.clone();
        (config.training.step_size, config.training.decay_steps, config.training.gain) =
            Default::default();
        let settings = Terms::shared(&config)
            .with("the number of workers", workers)
            .with("the split of the graph", format_args!("{:x}", hash.digest()));
        self.endpoint.update(|state| state.peers.handshake.settings = settings);
        self.await_objections()?;
        Ok(placement.iter().map(|&host| host == own).collect())
    }

    fn agree(&self, own: data::Summary) -> Result<Vec<data::Summary>> {
        let (endpoint, mut heard_all) = (&self.endpoint, Instant::now());
        self.private_rows.store(true, Relaxed);
        endpoint.state().summaries[endpoint.own.worker as usize] = Some(own);
        loop {
            let heard: Vec<_> = self.before_start(|state| {
                Some(state.peers.heard().map(|(worker, _)| worker).collect())
            })?;
            let answers = endpoint.ask(&heard, &Request::Summaries);
            let mut state = endpoint.state();
            for (_, answer) in answers {
                let Response::Summaries(theirs) = answer else { continue };
                state
                    .summaries
                    .iter_mut()
                    .zip(theirs)
                    .for_each(|(ours, theirs)| *ours = ours.take().or(theirs));
            }
            let Some(missing) = state.summaries.iter().position(Option::is_none) else {
                return Ok(state.summaries.iter().flatten().cloned().collect());
            };
            drop(state);
            if heard.contains(&(missing as u32)) {
                heard_all = Instant::now();
            } else if heard_all.elapsed() > endpoint.config.wait.0 {
                return Err(Error::failed(format_args!(
                    "worker {missing} has not started, and the classes and the scaling depend on its files; start it, or raise `cluster.wait`"
                )));
            }
            self.await_objections()?;
        }
    }

    fn enter(&self, scenario: &Arc<Scenario>, resumed: bool) -> Result<Placement> {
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
            peers.handshake.start = (!resumed).then_some(start);
        });
        self.await_objections()?;

        let training = self.training();
        for (_, answer) in endpoint.ask(&training, &Request::Incarnation) {
            if let Response::Incarnation(highest) = answer {
                self.incarnation.fetch_max(highest.saturating_add(1), Relaxed);
            }
        }
        let first = &training[..training.len().min(usize::from(!resumed))];
        let head_start = match endpoint.ask(first, &Request::Center).pop() {
            Some((_, Response::Center(center, _)))
                if scenario.model.admits(&center.params) && center.age > 0.0 =>
            {
                Some((center.params, center.age))
            }
            _ => None,
        };
        let placement = self.placement.get().cloned().unwrap_or_default();
        self.before_start(|_| Some(())).map(|()| Placement {
            placement,
            worker: endpoint.own.worker,
            private_rows,
            head_start,
        })
    }

    fn remote(&self, scenario: &Arc<Scenario>, shards: usize) -> Remote {
        // The endpoint will hold the remote, by way of the coordinator.
        let endpoint = Arc::downgrade(&self.endpoint);
        let export =
            move |export| endpoint.upgrade().iter().for_each(|endpoint| endpoint.export(&export));
        let transfer =
            Duration::from_secs_f64(scenario.codec.bytes as f64 / SLOW_LINK_BYTES_PER_SECOND);
        Remote {
            workers: self.endpoint.outboxes.len(),
            export: Box::new(export),
            clock_interval: (router::window(scenario) / 4).max(1),
            shortest_timeout: SHORTEST_TIMEOUT + transfer,
            limit: 0.into(),
            missed: 0.into(),
            completed: (0..shards).map(|_| Default::default()).collect(),
            elsewhere: 0.into(),
        }
    }

    fn begin(&self, local: LocalShards) -> Result<()> {
        let endpoint = &self.endpoint;
        let router = Router::new(local, self.crossings.get().cloned().unwrap_or_default());
        for worker in 0..endpoint.outboxes.len() as u32 {
            router.tell_about(worker, |_| Event::Incarnate(self.incarnation.load(Relaxed)));
        }
        endpoint.router.get_or_init(|| router);
        endpoint.update(|state| state.peers.status.stage = Stage::Ready);

        let (began, mut warned) = (Instant::now(), false);
        self.before_start(|State { peers, .. }| {
            let (present, heard, others) =
                (peers.present().count(), peers.heard().count(), peers.others().count());
            let under_way = peers.present().any(|(_, status)| status.stage >= Stage::Training);
            if heard < others
                && began.elapsed() > endpoint.config.timeout.0
                && !std::mem::replace(&mut warned, true)
            {
                log::warn!(
                    "waiting up to {:?} for {} more of the workers to start",
                    endpoint.config.wait.0,
                    others - heard
                );
            }
            let given_up = present == heard && began.elapsed() > endpoint.config.wait.0;
            (present == others || under_way || given_up).then_some(())
        })?;
        endpoint.update(|state| state.peers.status.stage = Stage::Training);
        Ok(())
    }

    fn snapshot_due(&self) -> bool {
        let LocalShards { snapshot_every, snapshot_period, .. } = self.router().local;
        let state = self.endpoint.state();
        let completed =
            state.peers.status.completed.saturating_add(state.peers.completed_elsewhere());
        let mut last = lock(&self.last_snapshot);
        let due = last.is_none_or(|(count, at)| {
            snapshot_every.is_some_and(|every| completed / every > count / every)
                || snapshot_period.is_some_and(|period| at.elapsed().as_secs_f64() > period)
        });
        let reports = state.peers.first(Stage::Ready) == self.endpoint.own.worker && !state.cut_off;
        let taken = due && reports && !self.gathering.swap(true, Relaxed);
        *last = taken.then(|| (completed, Instant::now())).or(*last);
        taken
    }

    fn snapshot(&self, own: &Gathered, precision: Precision) -> Result<Snapshot> {
        let (endpoint, evaluator) =
            (&self.endpoint, Evaluator(self.router().local.scenario.clone()));
        let concludes = precision == Precision::Final && self.together.load(Relaxed);
        if let Some(Conclusion { metrics, assessment, model, summary }) =
            concludes.then(|| self.await_conclusion()).flatten()
        {
            self.summary.get_or_init(|| WorkerSummary { worker: endpoint.own.worker, ..summary });
            let standing = evaluator.standing(own, &model, Precision::Sampled);
            let local = evaluator.combine(model, vec![standing], &[], 0.0);
            return Ok(Snapshot { metrics, assessment: assessment.into(), ..local });
        }
        let gathered = lock(&self.gatherer).gather(
            endpoint,
            &evaluator,
            own,
            precision,
            self.private_rows.load(Relaxed),
        );
        self.gathering.store(false, Relaxed);
        let mut gathered = gathered?;
        if concludes {
            gathered.summary.reporter = endpoint.own.worker;
            let (metrics, summary) = (gathered.snapshot.metrics.clone(), gathered.summary.clone());
            let assessment = (*gathered.snapshot.assessment).clone();
            let conclusion = Conclusion { metrics, assessment, model: gathered.model, summary };
            endpoint.ask(&self.training(), &Request::Conclude(Box::new(conclusion)));
        }
        if precision == Precision::Final {
            self.summary.get_or_init(|| gathered.summary);
        }
        Ok(gathered.snapshot)
    }

    fn drain(&self, reason: StopReason) {
        let endpoint = &self.endpoint;
        endpoint.update(|State { peers, .. }| {
            peers.status.stage = Stage::Drained;
            // A request to stop is for this worker alone.
            if reason != StopReason::Requested {
                peers.status.ending.get_or_insert(Ok(reason));
            }
        });
        // Workers that are stopped by hand within this time still end together.
        let (began, linger) = (Instant::now(), endpoint.config.timeout.0 / 2);
        let together = endpoint.wait(|State { peers, failure, .. }| {
            let all_rest = peers.present().all(|(_, status)| status.stage == Stage::Drained);
            let alone =
                failure.is_some() || peers.status.ending.is_none() && began.elapsed() > linger;
            (all_rest || alone).then_some(all_rest)
        });
        self.together.store(together, Relaxed);
    }

    fn summary(&self) -> Result<WorkerSummary> {
        let failure = self.endpoint.state().failure.clone();
        failure.map_or_else(|| Ok(self.summary.get().cloned().unwrap_or_default()), Err)
    }

    fn leave(&self, failure: Option<&Error>) {
        self.endpoint.update(|State { peers, .. }| {
            peers.status.stage = Stage::Left;
            // Divergence would spread to the others. Any other failure is this worker's alone.
            if let Some(error) = failure.filter(|error| error.kind() == ErrorKind::Diverged) {
                peers.status.ending =
                    Some(Err(format!("worker {}: {error}", self.endpoint.own.worker)));
            }
        });
        self.disconnect();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.disconnect();
    }
}
