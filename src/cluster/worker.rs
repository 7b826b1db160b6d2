//! One worker's way through a run: meeting the others, training beside them, and ending together.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::clerk;
use super::courier::{self, BEATS_PER_TIMEOUT};
use super::gather::Gatherer;
use super::scene::{self, Scene};
use super::server::Servers;
use super::station::{Lane, State, Station};
use super::wire::{Answer, Conclusion, Question, Sender, Stage};
use crate::config::{Algorithm, Engine, Terms};
use crate::engine::Remote;
use crate::input::data;
use crate::input::topology::{self, Graph};
use crate::node::{Event, Problem};
use crate::protocol::NodeId;
use crate::runtime::metrics::{
    Evaluator, Gathered, Precision, Snapshot, StopReason, WorkerSummary,
};
use crate::runtime::{LocalShards, Placement, Rank, Transport};
use crate::thread::{self, lock};
use crate::{Config, Error, ErrorKind, Result};

/// Each worker keeps a lane to every other, and hears all their heartbeats.
const MOST_WORKERS: u32 = 1024;

/// NATS loses little, so an envelope is repeated only after this long, plus its time on a slow link.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(250);
const SLOW_LINK_BYTES_PER_SECOND: f64 = 2e6;

/// A process's nodes are incarnations numbered by the seconds since this Unix time, at least.
const INCARNATION_EPOCH: u64 = 1_750_000_000;

struct Worker {
    station: Arc<Station>,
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
    let lane = |_| {
        let (queue, outlet) = tokio::sync::mpsc::unbounded_channel();
        (Lane { queue, receipted: tokio::sync::watch::Sender::new(0), open: false.into() }, outlet)
    };
    let (lanes, queues) = (0..rank.workers).map(lane).unzip();
    let (clerk, inquiries) = crossbeam_channel::unbounded();
    let instance = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
    let own = Sender { worker: rank.worker, instance };
    let worker = Worker {
        station: Arc::new(Station::new(own, config.cluster.clone(), lanes, clerk)),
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
    let ((tell, connected), station) = (crossbeam_channel::bounded(1), worker.station.clone());
    let carry = move || courier::run(&station, servers, queues, |result| drop(tell.send(result)));
    lock(&worker.threads).push(thread::spawn("nats", carry)?);
    connected.recv().map_err(|_| thread::thread_lost())??;
    let station = worker.station.clone();
    lock(&worker.threads).push(thread::spawn("clerk", move || clerk::run(&station, &inquiries))?);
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
    } else if config.training.algorithm == Algorithm::Centralized {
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
        self.station.wait(|state| {
            let ending = state.roster.known().find_map(|status| status.ending.clone());
            match (&state.failure, ending, state.roster.status.stage) {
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
        let (began, beat) = (Instant::now(), self.station.config.timeout.0 / BEATS_PER_TIMEOUT);
        self.before_start(|_| (began.elapsed() >= beat).then_some(()))
    }

    fn hang_up(&self) {
        self.station.close();
        lock(&self.threads).drain(..).for_each(|thread| drop(thread.join()));
    }

    fn scene(&self) -> &Scene {
        self.station.scene.get().expect("the worker has begun")
    }

    fn training(&self) -> Vec<u32> {
        let state = self.station.state();
        state
            .roster
            .present()
            .filter(|(_, status)| status.stage >= Stage::Training)
            .map(|(worker, _)| worker)
            .collect()
    }

    /// The reporter's conclusion, unless this worker turns out to be the reporter.
    fn await_conclusion(&self) -> Option<Conclusion> {
        self.station.wait(|state| {
            let reports = state.failure.is_some()
                || state.roster.first(Stage::Resting) == self.station.own.worker;
            (reports || state.conclusion.is_some()).then(|| state.conclusion.take())
        })
    }
}

impl Transport for Worker {
    fn meet(&self, config: &Config, graph: &Graph) -> Result<Vec<bool>> {
        let (own, workers) = (self.station.own.worker, self.station.lanes.len());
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
        self.station.update(|state| state.roster.papers.settings = settings);
        self.await_objections()?;
        Ok(placement.iter().map(|&host| host == own).collect())
    }

    fn agree(&self, own: data::Summary) -> Result<Vec<data::Summary>> {
        let (station, mut heard_all) = (&self.station, Instant::now());
        self.private_rows.store(true, Relaxed);
        station.state().summaries[station.own.worker as usize] = Some(own);
        loop {
            let heard: Vec<_> = self.before_start(|state| {
                Some(state.roster.heard().map(|(worker, _)| worker).collect())
            })?;
            let answers = station.ask(&heard, &Question::Summaries);
            let mut state = station.state();
            for (_, answer) in answers {
                let Answer::Summaries(theirs) = answer else { continue };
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
            } else if heard_all.elapsed() > station.config.wait.0 {
                return Err(Error::failed(format_args!(
                    "worker {missing} has not started, and the classes and the scaling depend on its files; start it, or raise `cluster.wait`"
                )));
            }
            self.await_objections()?;
        }
    }

    fn enter(&self, problem: &Arc<Problem>, resumed: bool) -> Result<Placement> {
        let (station, private_rows) = (&self.station, self.private_rows.load(Relaxed));
        let shape =
            || serde_json::to_vec(&(&*problem.schema, &problem.data.node_rows)).unwrap_or_default();
        let fingerprint = if private_rows { xxh3_64(&shape()) } else { problem.data.fingerprint };
        let prepared = Terms::shared(&problem.config)
            .with("the fingerprint of the data", format_args!("{fingerprint:x}"));
        station.update(|state| state.roster.papers.prepared = Some(prepared));
        self.await_objections()?;

        let training = self.training();
        for (_, answer) in station.ask(&training, &Question::Incarnation) {
            if let Answer::Incarnation(highest) = answer {
                self.incarnation.fetch_max(highest.saturating_add(1), Relaxed);
            }
        }
        let first = &training[..training.len().min(usize::from(!resumed))];
        let head_start = match station.ask(first, &Question::Center).pop() {
            Some((_, Answer::Center(center, _)))
                if problem.model.admits(&center.params) && center.age > 0.0 =>
            {
                Some((center.params, center.age))
            }
            _ => None,
        };
        let placement = self.placement.get().cloned().unwrap_or_default();
        self.before_start(|_| Some(())).map(|()| Placement {
            placement,
            worker: station.own.worker,
            private_rows,
            head_start,
        })
    }

    fn remote(&self, problem: &Arc<Problem>, shards: usize) -> Remote {
        // The station will hold the remote, by way of the coordinator.
        let station = Arc::downgrade(&self.station);
        let export =
            move |export| station.upgrade().iter().for_each(|station| station.export(&export));
        let transfer =
            Duration::from_secs_f64(problem.payload_bytes as f64 / SLOW_LINK_BYTES_PER_SECOND);
        Remote {
            workers: self.station.lanes.len(),
            export: Box::new(export),
            pulse: (scene::window(problem) / 4).max(1),
            shortest_timeout: SHORTEST_TIMEOUT + transfer,
            limit: 0.into(),
            missed: 0.into(),
            completed: (0..shards).map(|_| Default::default()).collect(),
            elsewhere: 0.into(),
        }
    }

    fn begin(&self, local: LocalShards) -> Result<()> {
        let station = &self.station;
        let scene = Scene::new(local, self.crossings.get().cloned().unwrap_or_default());
        for worker in 0..station.lanes.len() as u32 {
            scene.tell_about(worker, |_| Event::Incarnate(self.incarnation.load(Relaxed)));
        }
        station.scene.get_or_init(|| scene);
        station.update(|state| state.roster.status.stage = Stage::Ready);

        let (began, mut warned) = (Instant::now(), false);
        self.before_start(|State { roster, .. }| {
            let (present, heard, others) =
                (roster.present().count(), roster.heard().count(), roster.others().count());
            let under_way = roster.present().any(|(_, status)| status.stage >= Stage::Training);
            if heard < others
                && began.elapsed() > station.config.timeout.0
                && !std::mem::replace(&mut warned, true)
            {
                log::warn!(
                    "waiting up to {:?} for {} more of the workers to start",
                    station.config.wait.0,
                    others - heard
                );
            }
            let given_up = present == heard && began.elapsed() > station.config.wait.0;
            (present == others || under_way || given_up).then_some(())
        })?;
        station.update(|state| state.roster.status.stage = Stage::Training);
        Ok(())
    }

    fn snapshot_due(&self) -> bool {
        let LocalShards { snapshot_every, snapshot_period, .. } = self.scene().local;
        let state = self.station.state();
        let completed =
            state.roster.status.completed.saturating_add(state.roster.completed_elsewhere());
        let mut last = lock(&self.last_snapshot);
        let due = last.is_none_or(|(count, at)| {
            snapshot_every.is_some_and(|every| completed / every > count / every)
                || snapshot_period.is_some_and(|period| at.elapsed().as_secs_f64() > period)
        });
        let reports = state.roster.first(Stage::Ready) == self.station.own.worker && !state.cut_off;
        let taken = due && reports && !self.gathering.swap(true, Relaxed);
        *last = taken.then(|| (completed, Instant::now())).or(*last);
        taken
    }

    fn snapshot(&self, own: &Gathered, precision: Precision) -> Result<Snapshot> {
        let (station, evaluator) = (&self.station, Evaluator(self.scene().local.problem.clone()));
        let concludes = precision == Precision::Final && self.together.load(Relaxed);
        if let Some(Conclusion { metrics, model, summary }) =
            concludes.then(|| self.await_conclusion()).flatten()
        {
            self.summary.get_or_init(|| WorkerSummary { worker: station.own.worker, ..summary });
            let standing = evaluator.standing(own, &model, Precision::Sampled);
            return Ok(Snapshot { metrics, ..evaluator.combine(model, vec![standing], &[], 0.0) });
        }
        let census = lock(&self.gatherer).gather(
            station,
            &evaluator,
            own,
            precision,
            self.private_rows.load(Relaxed),
        );
        self.gathering.store(false, Relaxed);
        let mut census = census?;
        if concludes {
            census.summary.reporter = station.own.worker;
            let (metrics, summary) = (census.snapshot.metrics.clone(), census.summary.clone());
            let conclusion = Conclusion { metrics, model: census.model, summary };
            station.ask(&self.training(), &Question::Conclude(Box::new(conclusion)));
        }
        if precision == Precision::Final {
            self.summary.get_or_init(|| census.summary);
        }
        Ok(census.snapshot)
    }

    fn drain(&self, reason: StopReason) {
        let station = &self.station;
        station.update(|State { roster, .. }| {
            roster.status.stage = Stage::Resting;
            // A request to stop is for this worker alone.
            if reason != StopReason::Requested {
                roster.status.ending.get_or_insert(Ok(reason));
            }
        });
        // Workers that are stopped by hand within this time still end together.
        let (began, linger) = (Instant::now(), station.config.timeout.0 / 2);
        let together = station.wait(|State { roster, failure, .. }| {
            let all_rest = roster.present().all(|(_, status)| status.stage == Stage::Resting);
            let alone =
                failure.is_some() || roster.status.ending.is_none() && began.elapsed() > linger;
            (all_rest || alone).then_some(all_rest)
        });
        self.together.store(together, Relaxed);
    }

    fn summary(&self) -> Result<WorkerSummary> {
        let failure = self.station.state().failure.clone();
        failure.map_or_else(|| Ok(self.summary.get().cloned().unwrap_or_default()), Err)
    }

    fn leave(&self, failure: Option<&Error>) {
        self.station.update(|State { roster, .. }| {
            roster.status.stage = Stage::Gone;
            // Divergence would spread to the others. Any other failure is this worker's alone.
            if let Some(error) = failure.filter(|error| error.kind() == ErrorKind::Diverged) {
                roster.status.ending =
                    Some(Err(format!("worker {}: {error}", self.station.own.worker)));
            }
        });
        self.hang_up();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.hang_up();
    }
}
