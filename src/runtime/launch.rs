//! Brings a network up on a thread of its own, with its own actix system, and sees it to its end.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use actix::{Addr, AsyncContext, Context, System};
use crossbeam_channel::Sender;

use super::board::Board;
use super::checkpoint::{self, Checkpoint};
use super::crew::Crew;
use super::mesh::Mesh;
use super::recorder::Recorder;
use super::supervisor::{Charter, Past, Supervisor};
use super::{Entrance, Network, Outcome, Peers, Premises, Seat, restore, threads};
use crate::config::Engine;
use crate::engine::{Cadence, Gate, Population, Posting, Tiding};
use crate::input::topology::Graph;
use crate::learning::Params;
use crate::node::{Directory, Entry, Hooks, Learner, Node, Place, Rules};
use crate::results::trace::TraceWriter;
use crate::runtime::metrics::{Cost, Evaluator};
use crate::runtime::scenario::{Scenario, Supply};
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
    pub seat: Option<Seat>,
    pub peers: Option<Arc<dyn Peers>>,
    pub overwrite: bool,
    pub paused: bool,
}

/// What a handle needs of a network that has started.
pub(super) struct Launched {
    pub supervisor: Addr<Supervisor>,
    pub rules: Arc<Rules>,
    pub gate: Arc<Gate>,
}

pub(crate) fn launch(plan: Plan) -> Result<Network> {
    let board = Arc::new(Board::default());
    let (ready, launched) = crossbeam_channel::bounded(1);
    let posts = Finale(board.clone());
    let thread = crate::thread::spawn("super", move || {
        let peers = plan.peers.clone();
        let result = System::new().block_on(supervise(plan, &posts.0, &ready));
        peers.iter().for_each(|peers| peers.leave(result.as_ref().err()));
        // If the launch failed, the caller is still waiting to hear of it.
        if let Err(error) = &result {
            let _ = ready.try_send(Err(error.clone()));
        }
        posts.0.post_result(result);
    })?;
    match launched.recv().unwrap_or_else(|_| Err(thread_lost())) {
        Ok(launched) => Ok(Network::new(launched, board, thread)),
        Err(error) => {
            let _ = thread.join();
            Err(error)
        }
    }
}

/// Makes sure that callers get a result even if the supervisor's thread panics.
struct Finale(Arc<Board>);

impl Drop for Finale {
    fn drop(&mut self) {
        self.0.post_result(Err(thread_lost()));
    }
}

async fn supervise(
    mut plan: Plan,
    board: &Arc<Board>,
    ready: &Sender<Result<Launched>>,
) -> Result<Outcome> {
    let (peers, from_host) = (plan.peers.take(), plan.supply.is_some() || plan.hooks.any());
    let Scenario { graph, rules, notes } =
        Scenario::shared(&plan.config, plan.supply.take(), plan.hooks.clone(), peers.as_deref())?;
    notes.iter().for_each(|note| log::info!("{note}"));
    rules.data.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let checkpoint = prepare_checkpoints(&plan).map_err(|error| plan.config.locate(error))?;
    let refuse = |cause| Error::reading(checkpoint.as_deref().unwrap_or(Path::new("")), cause);
    if let Some(saved) = &plan.resume {
        restore::require_match(saved, &rules, plan.seat.as_ref()).map_err(refuse)?;
    }
    let mesh = match &plan.resume {
        Some(saved) => saved.mesh.clone(),
        None => Mesh::new(graph.clone(), &rules.config.membership)
            .map_err(|error| plan.config.locate(error))?,
    };

    let cost = Cost::of(&rules, 2.0 * graph.edge_count() as f64 / graph.nodes() as f64);
    let entrance =
        peers.as_ref().map(|peers| peers.enter(&rules, plan.resume.is_some())).transpose()?;
    let (shard_of, shards) = match &entrance {
        Some(entrance) => divide_share(&graph, entrance, &rules, cost),
        None => threads::divide(&mesh.graph(), &rules, cost),
    };
    let repeatable = !from_host && entrance.as_ref().is_none_or(|entrance| !entrance.private_rows);
    let head_start = entrance.and_then(|entrance| entrance.head_start);
    let directory = directory(&mesh, &shard_of);
    log::info!("{} nodes and {} edges on {shards} threads", graph.nodes(), graph.edge_count());
    if plan.trace.is_some() || plan.journal.is_some() {
        rules.require_traceable().map_err(|error| plan.config.locate(error))?;
    }
    let (trace, journal) = match &plan.trace {
        Some(_) if plan.resume.is_some() => {
            return Err(Error::config(
                "a trace must start with the run, so a resumed run cannot have one",
            ));
        }
        Some(path) => {
            let (writer, sink) = TraceWriter::create(path, plan.overwrite, &rules, repeatable)?;
            (Some(writer), Some(sink))
        }
        None => (None, plan.journal.take()),
    };
    let resumed = plan.resume.is_some();
    let (populations, past, history) = match plan.resume {
        Some(saved) => restore::restore(saved, &rules, &directory, shards).map_err(refuse)?,
        None => (found(&mesh, &rules, &directory, shards, head_start), Past::default(), Vec::new()),
    };

    let mut cadence = cadence(&rules, cost, shards);
    // A worker's own count says little about when the whole network is due for a snapshot.
    let snapshot_every = cadence.every.take_if(|_| peers.is_some());
    let border = peers.as_ref().map(|peers| peers.border(&rules, shards));
    let (gate, inboxes) =
        Gate::new(shards, cadence.every.map_or(u64::MAX, |every| every / 8), border);
    let context = Context::<Supervisor>::new();
    let supervisor = context.address();
    let messenger = || {
        let supervisor = supervisor.clone();
        Box::new(move |tiding: Tiding| supervisor.do_send(tiding))
    };
    let mut crew = Crew::new(gate.clone());
    for (index, (inbox, population)) in inboxes.into_iter().zip(populations).enumerate() {
        let (rules, gate, directory, journal) =
            (rules.clone(), gate.clone(), directory.clone(), journal.clone());
        let posting = Posting {
            index,
            rules,
            gate,
            inbox,
            directory,
            population,
            cadence,
            journal,
            supervisor: messenger(),
        };
        crew.spawn(posting, messenger())?;
    }
    let recorder = Recorder::start(
        Evaluator(rules.clone()),
        history,
        board.clone(),
        gate.clone(),
        peers.clone(),
    )?;
    if let Some(peers) = &peers {
        let supervisor = supervisor.clone();
        peers.begin(Premises {
            rules: rules.clone(),
            snapshot_every,
            snapshot_period: rules
                .config
                .snapshots
                .every
                .count()
                .is_none()
                .then(|| cost.snapshot_period()),
            gate: gate.clone(),
            directory: directory.clone(),
            past_updates: past.completed,
            supervisor: Box::new(move |news| supervisor.do_send(news)),
        })?;
    }

    // An earlier run's checkpoint must not pass for this one's.
    checkpoint.iter().filter(|_| !resumed).for_each(|stale| drop(std::fs::remove_file(stale)));
    board.post_directory(directory.clone());
    let _ = ready.send(Ok(Launched { supervisor, rules: rules.clone(), gate }));
    let (verdict, result) = crossbeam_channel::bounded(1);
    let (board, paused) = (board.clone(), plan.paused);
    let charter = Charter {
        rules,
        configured: graph,
        mesh,
        directory,
        cost,
        board,
        journal,
        checkpoint,
        seat: plan.seat,
        peers,
        past,
        paused,
        verdict,
    };
    // The actor's end drops its crew and its recorder, which joins their threads.
    context.into_future(Supervisor::new(charter, crew, recorder)).await;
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
    let path = checkpoint::path(dir, plan.seat.as_ref());
    if plan.resume.is_none() && !plan.overwrite && path.exists() {
        return Err(Error::exists(dir));
    }
    std::fs::create_dir_all(dir).map_err(|cause| Error::config(Error::writing(dir, cause)))?;
    Ok(Some(path))
}

/// Divides a worker's share among its threads. Other workers' nodes get the shards after those.
fn divide_share(
    graph: &Graph,
    entrance: &Entrance,
    rules: &Rules,
    cost: Cost,
) -> (Vec<u32>, usize) {
    let Entrance { placement, worker, .. } = entrance;
    let hosted: Vec<_> = (0..)
        .zip(placement.iter())
        .filter(|(_, host)| *host == worker)
        .map(|(node, _)| node)
        .collect();
    let (threads, shards) = threads::divide(&graph.among(&hosted), rules, cost);
    let mut shard_of: Vec<_> = placement.iter().map(|host| shards as u32 + host).collect();
    hosted.iter().zip(threads).for_each(|(&node, thread)| shard_of[node as usize] = thread);
    (shard_of, shards)
}

fn directory(mesh: &Mesh, shard_of: &[u32]) -> Directory {
    let mut cells = vec![0; shard_of.iter().max().map_or(0, |&last| last as usize + 1)];
    let mut places = vec![Place::NOWHERE; mesh.ids()];
    for node in mesh.present() {
        let shard = shard_of[node as usize];
        places[node as usize] = Place { shard, cell: cells[shard as usize] };
        cells[shard as usize] += 1;
    }
    places.into()
}

fn cadence(rules: &Rules, cost: Cost, shards: usize) -> Cadence {
    let config = &rules.config;
    let every = config
        .snapshots
        .every
        .count()
        .unwrap_or_else(|| cost.snapshot_spacing(config.training.budget()));
    let snapshot_bytes =
        rules.nodes * (rules.model.len() * size_of::<f32>() + size_of::<crate::node::Report>());
    let snapshots = match config.runtime.engine {
        Engine::Simulator if config.training.has_target() => 0,
        Engine::Actors if config.training.has_target() => 2,
        _ => (UNEVALUATED_BYTES / snapshot_bytes).max(2),
    };
    Cadence { every: (every > 0).then_some(every), unevaluated: snapshots * shards }
}

fn found(
    mesh: &Mesh,
    rules: &Arc<Rules>,
    directory: &Directory,
    shards: usize,
    head_start: Option<(Params, f64)>,
) -> Vec<Population> {
    let mesh = Arc::new(mesh.clone());
    let population = |shard: u32| {
        let (mesh, rules, directory) = (mesh.clone(), rules.clone(), directory.clone());
        let residents =
            (0..mesh.ids() as u32).filter(move |&node| directory[node as usize].shard == shard);
        let head_start = head_start.clone();
        let nodes = residents.map(move |node| {
            let learner = match &head_start {
                Some((params, age)) => {
                    Learner::joining(node, &[(params, *age)], Vec::new(), &rules)
                }
                None => Learner::founding(node, &rules),
            };
            Node::new(node, mesh.neighbors(node), learner, &rules)
        });
        Population::Founding(Box::new(nodes))
    };
    (0..shards as u32).map(population).collect()
}
