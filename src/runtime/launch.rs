//! Brings a network up on a thread of its own, with its own actix system, and sees it to its end.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use actix::{Addr, AsyncContext, Context, System};
use crossbeam_channel::Sender;

use super::checkpoint::{self, Checkpoint};
use super::membership::Membership;
use super::pool::ThreadPool;
use super::publisher::Publisher;
use super::recorder::Recorder;
use super::supervisor::{Past, Run, Supervisor};
use super::{LocalShards, Network, Outcome, Placement, Rank, Transport, restore, threads};
use crate::engine::{
    Command, Coordinator, Engine, InitialNodes, ShardEvent, ShardSetup, SnapshotSchedule,
};
use crate::input::topology::Graph;
use crate::node::{Adjustment, Directory, Entry, Hooks, Learner, Node, Place};
use crate::results::trace::TraceWriter;
use crate::runtime::metrics::{Cost, Evaluator};
use crate::runtime::scenario::{Scenario, Supply};
use crate::setting::Check;
use crate::thread::thread_lost;
use crate::{Config, Error, Result};

/// The memory that snapshots awaiting evaluation may hold on to.
const UNEVALUATED_BYTES: usize = 64 << 20;

/// All that a builder has collected.
#[derive(Default)]
pub(crate) struct Plan {
    pub config: Config,
    pub supply: Option<Supply>,
    pub hooks: Hooks,
    pub trace: Option<PathBuf>,
    /// Gets every update, in place of a trace file.
    pub journal: Option<Sender<Entry>>,
    /// Stands in for `checkpoint.dir` without becoming part of the resolved config.
    pub checkpoint_dir: Option<PathBuf>,
    pub resume: Option<Checkpoint>,
    /// If this process hosts only a share of the nodes: which, and the way to the other workers.
    pub rank: Option<Rank>,
    pub transport: Option<Arc<dyn Transport>>,
    pub overwrite: bool,
    pub paused: bool,
}

/// What a handle needs of a network that has started.
pub(super) struct Launched {
    pub supervisor: Addr<Supervisor>,
    pub scenario: Arc<Scenario>,
    pub coordinator: Arc<Coordinator>,
}

pub(crate) fn launch(plan: Plan) -> Result<Network> {
    let publisher = Arc::new(Publisher::default());
    let (ready, launched) = crossbeam_channel::bounded(1);
    let posts = Finale(publisher.clone());
    let thread = crate::thread::spawn("super", move || {
        let transport = plan.transport.clone();
        let result = System::new().block_on(supervise(plan, &posts.0, &ready));
        transport.iter().for_each(|transport| transport.leave(result.as_ref().err()));
        // If the launch failed, the caller is still waiting to hear of it.
        if let Err(error) = &result {
            let _ = ready.try_send(Err(error.clone()));
        }
        posts.0.post_result(result);
    })?;
    match launched.recv().unwrap_or_else(|_| Err(thread_lost())) {
        Ok(launched) => Ok(Network::new(launched, publisher, thread)),
        Err(error) => {
            let _ = thread.join();
            Err(error)
        }
    }
}

/// Makes sure that callers get a result even if the supervisor's thread panics.
struct Finale(Arc<Publisher>);

impl Drop for Finale {
    fn drop(&mut self) {
        self.0.post_result(Err(thread_lost()));
    }
}

async fn supervise(
    mut plan: Plan,
    publisher: &Arc<Publisher>,
    ready: &Sender<Result<Launched>>,
) -> Result<Outcome> {
    let (transport, from_host) = (plan.transport.take(), plan.supply.is_some() || plan.hooks.any());
    let scenario = Scenario::shared(
        &plan.config,
        plan.supply.take(),
        plan.hooks.clone(),
        transport.as_deref(),
    )?;
    let graph = &scenario.graph.clone();
    scenario.notes.iter().for_each(|note| log::info!("{note}"));
    scenario.data.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let checkpoint = prepare_checkpoints(&plan).map_err(|error| plan.config.locate(error))?;
    let refuse = |cause| Error::reading(checkpoint.as_deref().unwrap_or(Path::new("")), cause);
    if let Some(saved) = &plan.resume {
        restore::require_match(saved, &scenario, plan.rank.as_ref()).map_err(refuse)?;
    }
    let membership = match &plan.resume {
        Some(saved) => saved.membership.clone(),
        None => Membership::new(graph.clone(), &scenario.config.membership)
            .map_err(|error| plan.config.locate(error))?,
    };

    let cost = Cost::of(&scenario, 2.0 * graph.edge_count() as f64 / graph.nodes() as f64);
    let entrance = transport
        .as_ref()
        .map(|transport| transport.enter(&scenario, plan.resume.is_some()))
        .transpose()?;
    let (shard_of, shards) = match &entrance {
        Some(entrance) => divide_share(graph, entrance, &scenario, cost),
        None => threads::divide(&membership.graph(), &scenario, cost),
    };
    let repeatable = !from_host && entrance.as_ref().is_none_or(|entrance| !entrance.private_rows);
    let head_start = entrance.and_then(|entrance| entrance.head_start);
    let directory = directory(&membership, &shard_of);
    log::info!("{} nodes and {} edges on {shards} threads", graph.nodes(), graph.edge_count());
    if plan.trace.is_some() || plan.journal.is_some() {
        scenario.require_traceable().map_err(|error| plan.config.locate(error))?;
    }
    let (trace, journal) = match &plan.trace {
        Some(_) if plan.resume.is_some() => {
            return Err(Error::config(
                "a trace must start with the run, so a resumed run cannot have one",
            ));
        }
        Some(path) => {
            let (writer, sink) = TraceWriter::create(path, plan.overwrite, &scenario, repeatable)?;
            (Some(writer), Some(sink))
        }
        None => (None, plan.journal.take()),
    };
    let resumed = plan.resume.is_some();
    let (initial_nodes, past, history) = match plan.resume {
        Some(saved) => restore::restore(saved, &scenario, &directory, shards).map_err(refuse)?,
        None => (found(&membership, &scenario, &directory, shards), Past::default(), Vec::new()),
    };

    let mut snapshots = snapshot_schedule(&scenario, cost, shards);
    // A worker's own count says little about when the whole network is due for a snapshot.
    let snapshot_every = snapshots.every.take_if(|_| transport.is_some());
    let remote = transport.as_ref().map(|transport| transport.remote(&scenario, shards));
    let (coordinator, inboxes) =
        Coordinator::new(shards, snapshots.every.map_or(u64::MAX, |every| every / 8), remote);
    let context = Context::<Supervisor>::new();
    let supervisor = context.address();
    let messenger = || {
        let supervisor = supervisor.clone();
        Box::new(move |event: ShardEvent| supervisor.do_send(event))
    };
    let mut pool = ThreadPool::new(coordinator.clone());
    for (index, (inbox, nodes)) in inboxes.into_iter().zip(initial_nodes).enumerate() {
        let (problem, coordinator, directory, journal) =
            (scenario.problem.clone(), coordinator.clone(), directory.clone(), journal.clone());
        let setup = ShardSetup {
            index,
            problem,
            settings: scenario.config.engine_settings().checked()?,
            coordinator,
            inbox,
            directory,
            nodes,
            snapshots,
            journal,
            supervisor: messenger(),
        };
        pool.spawn(setup, messenger())?;
    }
    if let Some((start, age)) = head_start {
        let adjustment = Arc::new(Adjustment { age: Some(age), start: Some(start) });
        coordinator.broadcast(|| Command::Adjust(adjustment.clone()));
    }
    let recorder = Recorder::start(
        Evaluator(scenario.clone()),
        history,
        publisher.clone(),
        coordinator.clone(),
        transport.clone(),
    )?;
    if let Some(transport) = &transport {
        let supervisor = supervisor.clone();
        transport.begin(LocalShards {
            scenario: scenario.clone(),
            snapshot_every,
            snapshot_period: scenario
                .config
                .snapshots
                .every
                .count()
                .is_none()
                .then(|| cost.snapshot_period()),
            coordinator: coordinator.clone(),
            directory: directory.clone(),
            past_updates: past.completed,
            supervisor: Box::new(move |event| supervisor.do_send(event)),
        })?;
    }

    // An earlier run's checkpoint must not pass for this one's.
    checkpoint.iter().filter(|_| !resumed).for_each(|stale| drop(std::fs::remove_file(stale)));
    publisher.post_directory(directory.clone());
    let _ = ready.send(Ok(Launched { supervisor, scenario: scenario.clone(), coordinator }));
    let (verdict, result) = crossbeam_channel::bounded(1);
    let (publisher, paused) = (publisher.clone(), plan.paused);
    let run = Run {
        scenario,
        configured: graph.clone(),
        membership,
        directory,
        cost,
        publisher,
        journal,
        checkpoint,
        rank: plan.rank,
        transport,
        past,
        paused,
        verdict,
    };
    // The actor's end drops its pool and its recorder, which joins their threads.
    context.into_future(Supervisor::new(run, pool, recorder)).await;
    let traced = trace.map_or(Ok(()), TraceWriter::finish);
    let outcome = result.try_recv().map_err(|_| thread_lost())??;
    traced.map(|()| outcome)
}

/// The file that checkpoints go to, if there is one.
fn prepare_checkpoints(plan: &Plan) -> Result<Option<PathBuf>> {
    let configured = plan.config.checkpoint.dir.as_ref().filter(|_| plan.resume.is_none());
    let Some(dir) = configured.or(plan.checkpoint_dir.as_ref()) else {
        return match plan.config.checkpoint.every {
            Some(_) => Err(Error::config(
                "`checkpoint.every` needs a folder; give --out, or set `checkpoint.dir`",
            )),
            None => Ok(None),
        };
    };
    let path = checkpoint::path(dir, plan.rank.as_ref());
    if plan.resume.is_none() && !plan.overwrite && path.exists() {
        return Err(Error::exists(dir));
    }
    std::fs::create_dir_all(dir).map_err(|cause| Error::config(Error::writing(dir, cause)))?;
    Ok(Some(path))
}

/// Divides a worker's share among its threads. Other workers' nodes get the shards after those.
fn divide_share(
    graph: &Graph,
    entrance: &Placement,
    scenario: &Scenario,
    cost: Cost,
) -> (Vec<u32>, usize) {
    let Placement { placement, worker, .. } = entrance;
    let hosted: Vec<_> = (0..)
        .zip(placement.iter())
        .filter(|(_, host)| *host == worker)
        .map(|(node, _)| node)
        .collect();
    let (threads, shards) = threads::divide(&graph.among(&hosted), scenario, cost);
    let mut shard_of: Vec<_> = placement.iter().map(|host| shards as u32 + host).collect();
    hosted.iter().zip(threads).for_each(|(&node, thread)| shard_of[node as usize] = thread);
    (shard_of, shards)
}

fn directory(membership: &Membership, shard_of: &[u32]) -> Directory {
    let mut counts = vec![0; shard_of.iter().max().map_or(0, |&last| last as usize + 1)];
    let mut places = vec![Place::NOWHERE; membership.ids()];
    for node in membership.present() {
        let shard = shard_of[node as usize];
        places[node as usize] = Place { shard, index: counts[shard as usize] };
        counts[shard as usize] += 1;
    }
    places.into()
}

fn snapshot_schedule(scenario: &Scenario, cost: Cost, shards: usize) -> SnapshotSchedule {
    let config = &scenario.config;
    let every = config
        .snapshots
        .every
        .count()
        .unwrap_or_else(|| cost.snapshot_spacing(config.training.budget()));
    let snapshot_bytes = scenario.nodes
        * (scenario.model.len() * size_of::<f32>() + size_of::<crate::node::Report>());
    let snapshots = match config.runtime.engine {
        Engine::Simulator if config.training.has_target() => 0,
        Engine::Actors if config.training.has_target() => 2,
        _ => (UNEVALUATED_BYTES / snapshot_bytes).max(2),
    };
    SnapshotSchedule { every: (every > 0).then_some(every), unevaluated: snapshots * shards }
}

fn found(
    membership: &Membership,
    scenario: &Arc<Scenario>,
    directory: &Directory,
    shards: usize,
) -> Vec<InitialNodes> {
    let membership = Arc::new(membership.clone());
    let of_shard = |shard: u32| {
        let (membership, scenario, directory) =
            (membership.clone(), scenario.clone(), directory.clone());
        let residents = (0..membership.ids() as u32)
            .filter(move |&node| directory[node as usize].shard == shard);
        let nodes = residents.map(move |node| {
            Node::new(membership.neighbors(node), Learner::founding(node, &scenario), &scenario)
        });
        InitialNodes::New(Box::new(nodes))
    };
    (0..shards as u32).map(of_shard).collect()
}
