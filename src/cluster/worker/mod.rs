//! One worker's way through a run: meeting the others, training beside them, and ending together.

mod end;
mod start;

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use meshgrad_base::thread;
use meshgrad_base::thread::lock;
use meshgrad_formats::data;
use meshgrad_graph::Graph;
use meshgrad_protocol::NodeId;

use super::endpoint::{Endpoint, Parts};
use super::gather::{self, NetworkSnapshot};
use super::router::{self, Router};
use super::server::Servers;
use super::wire::{Control, Round, Sender, Stage, VERSION};
use super::{connection, responder};
use crate::engine::{Engine, Remote};
use crate::node::Event;
use crate::runtime::auto::Statistics;
use crate::runtime::checkpoint::Checkpoint;

use crate::runtime::metrics::{
    Evaluator, Gathered, Precision, Snapshot, StopReason, Summary, WorkerSummary,
};
use crate::runtime::scenario::Scenario;
use crate::runtime::{LocalShards, Placement, Rank, RunId, Transport};
use crate::{Config, Error, ErrorKind, Metrics, NodeMetrics, Result};

/// Each worker keeps an outbox for every other, and hears all their heartbeats.
const MOST_WORKERS: u32 = 1024;

/// NATS loses little, so an envelope is repeated only after this long, plus its time on a slow link.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(250);
const SLOW_LINK_BYTES_PER_SECOND: f64 = 2e6;

/// A process's nodes are incarnations numbered by the seconds since this Unix time, at least.
const INCARNATION_EPOCH: u64 = 1_750_000_000;

struct Worker {
    endpoint: Arc<Endpoint>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    split: OnceLock<Split>,
    /// From its checkpoint. They stand in for a worker that does not come back.
    saved_parts: Parts,
    private_rows: AtomicBool,
    incarnation: AtomicU32,
    /// The update count and the time of the last periodic snapshot, and whether it is under way.
    last_snapshot: Mutex<Option<(u64, Instant)>>,
    gathering: AtomicBool,
    /// Whether all that were present drained together.
    together: AtomicBool,
    summary: OnceLock<Result<WorkerSummary>>,
}

struct Split {
    /// The worker of each node, and for each worker, the edges to it.
    placement: Arc<[u32]>,
    crossings: Vec<Vec<(NodeId, NodeId)>>,
}

/// Connects to the servers, and takes any credentials out of `rank`. A worker that resumes brings
/// what it has `saved`.
pub(crate) fn join(
    rank: &mut Rank,
    config: &Config,
    saved: Option<&Checkpoint>,
) -> Result<Arc<dyn Transport>> {
    require_fit(rank, config).map_err(|error| config.locate(error))?;
    let servers = Servers::new(&mut rank.servers)?;
    let (urgent, outgoing) = tokio::sync::mpsc::unbounded_channel();
    let (responder, requests) = crossbeam_channel::unbounded();
    let instance = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
    let own = Sender { worker: rank.worker, instance };
    let endpoint =
        Arc::new(Endpoint::new(own, rank.workers, config.cluster.clone(), urgent, responder));
    if let Some(run) = saved.and_then(|saved| saved.run) {
        endpoint.enter_run(&mut endpoint.state(), run);
    }
    let set_up = saved.and_then(|saved| postcard::from_bytes::<(u16, Parts)>(&saved.set_up).ok());
    let worker = Worker {
        endpoint: endpoint.clone(),
        threads: Mutex::default(),
        split: OnceLock::new(),
        saved_parts: set_up
            .filter(|set_up| set_up.0 == VERSION)
            .map(|set_up| set_up.1)
            .unwrap_or_default(),
        private_rows: false.into(),
        incarnation: ((instance / 1_000_000_000).saturating_sub(INCARNATION_EPOCH) as u32).into(),
        last_snapshot: Mutex::default(),
        gathering: false.into(),
        together: false.into(),
        summary: OnceLock::new(),
    };
    let (tell, connected) = crossbeam_channel::bounded(1);
    let connect =
        move || connection::run(&endpoint, servers, outgoing, |result| drop(tell.send(result)));
    lock(&worker.threads).push(thread::spawn("nats", connect)?);
    connected.recv().map_err(|_| thread::thread_lost())??;
    let endpoint = worker.endpoint.clone();
    lock(&worker.threads)
        .push(thread::spawn("respond", move || responder::run(&endpoint, &requests))?);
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
    fn split(&self) -> &Split {
        self.split.get().expect("the worker has met the others")
    }

    fn local(&self) -> &LocalShards {
        &self.endpoint.router.get().expect("the worker has begun").local
    }

    fn evaluator(&self) -> Evaluator {
        Evaluator(self.local().scenario.clone())
    }

    fn gather(&self, own: &Gathered, precision: Precision) -> Result<NetworkSnapshot> {
        let private_rows = self.private_rows.load(Relaxed);
        gather::gather(&self.endpoint, &self.evaluator(), own, precision, private_rows)
    }

    fn disconnect(&self) {
        self.endpoint.close();
        lock(&self.threads).drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Transport for Worker {
    fn meet(&self, config: &Config, graph: &Graph) -> Result<Vec<bool>> {
        self.compare_settings(config, graph)
    }

    fn crossing_edges(&self, graph: &Graph) -> usize {
        let hosts = &self.split.get().expect("workers have met").placement;
        graph.edges().filter(|&(a, b)| hosts[a as usize] != hosts[b as usize]).count()
    }

    fn agree(&self, own: data::Summary) -> Result<Vec<data::Summary>> {
        self.private_rows.store(true, Relaxed);
        self.trade(Round::Summaries, &own)
    }

    fn pool(&self, own: Statistics) -> Result<Vec<Statistics>> {
        self.trade(Round::Statistics, &own)
    }

    fn enter(&self, scenario: &Scenario, saved: Option<&[NodeMetrics]>) -> Result<Placement> {
        self.catch_up(scenario, saved)
    }

    fn remote(&self, scenario: &Scenario, shards: usize) -> Remote {
        // The endpoint will hold the remote, by way of the coordinator.
        let endpoint = Arc::downgrade(&self.endpoint);
        let export = move |export| {
            if let Some(endpoint) = endpoint.upgrade() {
                endpoint.export(export);
            }
        };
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

    fn begin(&self, local: LocalShards) -> Result<RunId> {
        let router = Router::new(local, self.split().crossings.clone());
        for worker in 0..self.endpoint.workers() {
            router.tell_about(worker, |_| Event::Incarnate(self.incarnation.load(Relaxed)));
        }
        self.endpoint.router.get_or_init(|| router);
        self.await_run()
    }

    fn snapshot_due(&self) -> bool {
        let LocalShards { snapshot_every, snapshot_period, .. } = *self.local();
        let state = self.endpoint.state();
        let (completed, mut last) = (state.completed(), lock(&self.last_snapshot));
        let due = last.is_none_or(|(count, at)| {
            snapshot_every.is_some_and(|every| completed / every > count / every)
                || snapshot_period.is_some_and(|period| at.elapsed().as_secs_f64() > period)
        });
        let reports = state.peers.is_first(Stage::Ready) && !state.cut_off;
        let taken = due && reports && !self.gathering.swap(true, Relaxed);
        *last = taken.then(|| (completed, Instant::now())).or(*last);
        taken
    }

    fn snapshot(&self, own: &Gathered, precision: Precision) -> Result<Snapshot> {
        let began = Instant::now();
        let gathered = self.gather(own, precision);
        if self.gathering.load(Relaxed) {
            // Snapshots by the clock must leave most of a slow link to training.
            lock(&self.last_snapshot).iter_mut().for_each(|last| last.1 += 4 * began.elapsed());
            self.gathering.store(false, Relaxed);
        }
        Ok(gathered?.snapshot)
    }

    fn share(&self, row: &Metrics) {
        self.endpoint.send_urgently(None, &Control::Snapshot(Box::new(row.clone())));
    }

    fn remote_nodes(&self) -> Vec<NodeMetrics> {
        let state = self.endpoint.state();
        let others = state.peers.others().filter_map(|worker| state.ledger.get(worker));
        let mut nodes: Vec<_> = others.flat_map(|counts| counts.standing.nodes.clone()).collect();
        nodes.sort_by_key(|node| node.node);
        nodes
    }

    fn set_up(&self) -> Vec<u8> {
        postcard::to_stdvec(&(VERSION, &self.endpoint.state().parts)).expect("bytes serialize")
    }

    fn stop(&self) {
        self.endpoint.update(|state| _ = state.stopped.get_or_insert_with(Instant::now));
    }

    fn abandon(&self) {
        let error = Error::new(ErrorKind::Stopped, "the worker was abandoned");
        self.endpoint.update(|state| _ = state.failure.get_or_insert(error));
    }

    fn drain(&self, reason: StopReason) {
        self.await_drains(reason);
    }

    fn conclude(&self, own: &Gathered) -> Result<Snapshot> {
        self.last_snapshot(own)
    }

    fn complete(&self, summary: &mut Summary) -> Result<()> {
        summary.cluster = Some(self.summary.get().cloned().expect("the worker has concluded")?);
        Ok(())
    }

    fn leave(&self, failure: Option<&Error>) {
        self.say_goodbye(failure);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.disconnect();
    }
}
