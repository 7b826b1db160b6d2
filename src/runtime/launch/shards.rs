//! Starts the shards, and connects them to the supervisor and to the other workers.

use std::sync::Arc;

use actix::Addr;
use meshgrad_base::setting::Check;

use crate::Result;
use crate::engine::{Coordinator, Engine, InitialNodes, ShardEvent, ShardSetup, SnapshotSchedule};
use crate::runtime::LocalShards;

use crate::runtime::pool::ThreadPool;
use crate::runtime::supervisor::{Run, Supervisor};

/// The memory that snapshots awaiting evaluation may hold on to.
const UNEVALUATED_BYTES: usize = 64 << 20;

pub(super) fn spawn(
    run: &Run,
    nodes: Vec<InitialNodes>,
    supervisor: &Addr<Supervisor>,
) -> Result<ThreadPool> {
    let (scenario, shards) = (&run.scenario, nodes.len());
    // A worker's own count says little about when the whole network is due for a snapshot.
    let every = snapshot_spacing(run).filter(|_| run.transport.is_none());
    let snapshots = SnapshotSchedule { every, unevaluated: unevaluated_snapshots(run) * shards };
    let remote = run.transport.as_ref().map(|transport| transport.remote(scenario, shards));
    let (coordinator, inboxes) =
        Coordinator::new(shards, every.map_or(u64::MAX, |every| every / 8), remote);
    let setup = |(index, (inbox, nodes))| {
        let supervisor = supervisor.clone();
        Ok(ShardSetup {
            index,
            problem: scenario.problem.clone(),
            settings: scenario.config.engine_settings().checked()?,
            coordinator: coordinator.clone(),
            inbox,
            directory: run.directory.clone(),
            nodes,
            snapshots,
            journal: run.journal.clone(),
            supervisor: Box::new(move |event: ShardEvent| supervisor.do_send(event)),
        })
    };
    let setups = inboxes.into_iter().zip(nodes).enumerate().map(setup).collect::<Result<_>>()?;
    ThreadPool::start(coordinator, setups)
}

pub(super) fn for_transport(
    run: &Run,
    coordinator: Arc<Coordinator>,
    supervisor: Addr<Supervisor>,
) -> LocalShards {
    let by_count = run.scenario.config.snapshots.every.count().is_some();
    LocalShards {
        scenario: run.scenario.clone(),
        snapshot_every: snapshot_spacing(run),
        snapshot_period: (!by_count).then(|| run.cost.snapshot_period()),
        coordinator,
        directory: run.directory.clone(),
        past_updates: run.resumed.completed,
        supervisor: Box::new(move |event| supervisor.do_send(event)),
    }
}

/// The updates between two snapshots, if there are any.
fn snapshot_spacing(Run { scenario, cost, .. }: &Run) -> Option<u64> {
    let default = || cost.snapshot_spacing(scenario.config.training.budget());
    match (scenario.config.snapshots.every.count(), scenario.checks) {
        (Some(every), _) => Some(every).filter(|&every| every > 0),
        // A run that is to end by itself may be short.
        (None, Some(checks)) => Some(checks.interval),
        (None, None) => Some(default()),
    }
}

fn unevaluated_snapshots(Run { scenario, .. }: &Run) -> usize {
    let node_bytes = scenario.codec.len() * size_of::<f32>() + size_of::<crate::node::Report>();
    match (scenario.config.runtime.engine, scenario.config.training.has_target()) {
        (Engine::Simulator, true) => 0,
        (Engine::Actors, true) => 2,
        (_, false) => (UNEVALUATED_BYTES / (scenario.nodes * node_bytes)).max(2),
    }
}
