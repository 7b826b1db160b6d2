//! Brings a network up on a thread of its own, with its own actix system, and sees it to its end.

mod claim;
mod layout;
mod shards;

use std::path::PathBuf;
use std::sync::Arc;

use actix::{AsyncContext, Context, System};
use crossbeam_channel::Sender;
use meshgrad_base::thread::thread_lost;

use super::checkpoint::Checkpoint;
use super::handle::Launched;
use super::privacy::{Arrival, open_ledger};
use super::publisher::Publisher;
use super::recorder::Recorder;
use super::start::Start;
use super::supervisor::{Run, Supervisor};
use super::{Network, Outcome, Rank, RunId, Transport};
use crate::engine::Command;
use crate::node::{Entry, Hooks, Input};
use crate::runtime::metrics::Evaluator;
use crate::runtime::scenario::{Scenario, Supply};
use crate::{Config, Error, Result};
use layout::Layout;

/// Hears every operation that the nodes of a run report.
pub(crate) trait Listener: Send {
    /// Gives the queue for them. `repeatable` says whether the settings alone give the arithmetic.
    fn start(
        &mut self,
        plan: &Plan,
        scenario: &Scenario,
        repeatable: bool,
    ) -> Result<Sender<Entry>>;

    /// Called once the run has let go of the queue.
    fn finish(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

/// All that a builder has collected.
#[derive(Default)]
pub(crate) struct Plan {
    pub config: Config,
    pub supply: Option<Supply>,
    pub hooks: Hooks,
    pub start: Start,
    pub listener: Option<Box<dyn Listener>>,
    /// Stands in for `checkpoint.dir` without becoming part of the resolved config.
    pub checkpoint_dir: Option<PathBuf>,
    pub resume: Option<Checkpoint>,
    /// If this process hosts only a share of the nodes: which, and the way to the other workers.
    pub rank: Option<Rank>,
    pub transport: Option<Arc<dyn Transport>>,
    pub overwrite: bool,
    pub paused: bool,
}

pub(crate) fn launch(plan: Plan) -> Result<Network> {
    let publisher = Arc::new(Publisher::default());
    let (ready, launched) = crossbeam_channel::bounded(1);
    let guard = ResultGuard(publisher.clone());
    let thread = meshgrad_base::thread::spawn("super", move || {
        let transport = plan.transport.clone();
        let result = System::new().block_on(supervise(plan, &guard.0, &ready));
        transport.iter().for_each(|transport| transport.leave(result.as_ref().err()));
        // If the launch failed, the caller is still waiting to hear of it.
        if let Err(error) = &result {
            let _ = ready.try_send(Err(error.clone()));
        }
        guard.0.post_result(result);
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
struct ResultGuard(Arc<Publisher>);

impl Drop for ResultGuard {
    fn drop(&mut self) {
        self.0.post_result(Err(thread_lost()));
    }
}

async fn supervise(
    mut plan: Plan,
    publisher: &Arc<Publisher>,
    ready: &Sender<Result<Launched>>,
) -> Result<Outcome> {
    let (from_host, is_new) = (plan.supply.is_some() || plan.hooks.any(), plan.resume.is_none());
    let id = plan.resume.as_ref().and_then(|saved| saved.run).unwrap_or_else(RunId::new);
    let (supply, transport) = (plan.supply.take(), plan.transport.clone());
    let start = if is_new { std::mem::take(&mut plan.start) } else { Start::Resumed };
    let scenario =
        Scenario::shared(&plan.config, supply, plan.hooks.clone(), start, transport.as_deref())?;
    scenario.notes.iter().for_each(|note| log::info!("{note}"));
    scenario.data.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let (checkpoint, _locks) = claim::claim(&plan).map_err(|error| plan.config.locate(error))?;
    let mut listener = plan.listener.take();
    if listener.is_some() {
        scenario.require_traceable().map_err(|error| plan.config.locate(error))?;
        let refusal = "a trace must start with the run, so a resumed run cannot have one";
        is_new.then_some(()).ok_or_else(|| Error::config(refusal))?;
    }
    let Layout { membership, directory, cost, nodes, resumed, history, placement } =
        Layout::new(&mut plan, &scenario, checkpoint.as_deref())?;
    let anew = if plan.overwrite { Arrival::Overwriting } else { Arrival::New };
    if let Some(privacy) = scenario
        .privacy
        .as_ref()
        .filter(|_| placement.as_ref().is_some_and(|own| own.head_start.is_some()))
    {
        log::warn!(
            "this worker joins a private run without its checkpoint, so its nodes may have spent their budget, and only relay"
        );
        privacy.ledger.raise(std::iter::repeat(privacy.ledger.budget));
    }
    open_ledger(&scenario, checkpoint.as_deref(), if is_new { anew } else { Arrival::Resumed })?;
    let repeatable = !from_host
        && !scenario.has_secret_noise()
        && placement.as_ref().is_none_or(|own| !own.private_rows);
    let journal = listener.as_mut().map(|listener| listener.start(&plan, &scenario, repeatable));
    let (result, ended) = crossbeam_channel::bounded(1);
    let mut run = Run {
        id,
        scenario: scenario.clone(),
        membership,
        directory,
        cost,
        publisher: publisher.clone(),
        journal: journal.transpose()?,
        checkpoint,
        rank: plan.rank,
        transport: transport.clone(),
        resumed,
        paused: plan.paused,
        result,
    };

    let context = Context::<Supervisor>::new();
    let pool = shards::spawn(&run, nodes, &context.address())?;
    let coordinator = pool.coordinator.clone();
    if let Some((start, age)) = placement.and_then(|placement| placement.head_start) {
        let input = Input::CatchUp { age: Some(age), start: Some(start) };
        coordinator.broadcast(|| Command::Input(input.clone()));
    }
    let recorder = Recorder::start(
        Evaluator(scenario.clone()),
        history,
        publisher.clone(),
        coordinator.clone(),
        transport,
    )?;
    if let Some(transport) = &run.transport {
        run.id =
            transport.begin(shards::for_transport(&run, coordinator.clone(), context.address()))?;
    }
    // An earlier run's checkpoint must not pass for this one's.
    run.checkpoint.iter().filter(|_| is_new).for_each(|stale| drop(std::fs::remove_file(stale)));
    publisher.post_directory(run.directory.clone());
    let (supervisor, transport) = (context.address(), run.transport.clone());
    let _ =
        ready.send(Ok(Launched { supervisor, scenario: scenario.clone(), coordinator, transport }));

    // The actor's end drops its pool and its recorder, which joins their threads.
    context.into_future(Supervisor::new(run, pool, recorder)).await;
    // If this fails, the file keeps counts that are too high, which is safe.
    let _ = scenario.privacy.as_ref().map(|privacy| privacy.ledger.close());
    let heard = listener.map_or(Ok(()), Listener::finish);
    let outcome = ended.try_recv().map_err(|_| thread_lost())??;
    heard.map(|()| outcome)
}
