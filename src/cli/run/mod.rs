//! The `run` and `resume` commands.

mod progress;
mod site;
mod summary;
mod watch;
mod workers;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use meshgrad::{Builder, Incident, Metrics, Network, Outcome, ResultFolder, StopReason};

use crate::failure::{Done, Failure};
use crate::progress::Signals;
use crate::settings::{Overrides, Settings};
use crate::text;
use progress::Progress;
use watch::Watch;
use workers::Workers;

/// How often the display is redrawn and signals are looked for.
const REFRESH: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct RunArguments {
    #[command(flatten)]
    settings: Settings,
    /// Write the model, metrics, report and checkpoints to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Record every update in this JSON Lines file, for `replay`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Replace an earlier result or trace
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    display: Display,
    #[command(flatten)]
    workers: Workers,
}

#[derive(clap::Args)]
pub struct ResumeArguments {
    /// The folder with the checkpoint, or the file itself; the results go there too
    dir: PathBuf,
    #[command(flatten)]
    overrides: Overrides,
    /// Replace the folder's results and checkpoint, even if they are later or of another run
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    display: Display,
    #[command(flatten)]
    workers: Workers,
}

#[derive(clap::Args)]
struct Display {
    /// Print the summary as one JSON object
    #[arg(long)]
    json: bool,
    /// Draw the curves, the throughput and the conflicts live
    #[arg(long)]
    watch: bool,
}

/// What the terminal shows of a run.
trait View {
    fn show(&mut self, metrics: Metrics);
    /// Returns whether the user wants the run to go on.
    fn refresh(&mut self, network: &Network) -> bool;
}

pub fn run(arguments: &RunArguments) -> Done {
    let signals = Signals::new()?;
    let config = arguments.settings.load()?;
    if let Some(out) = &arguments.out {
        ResultFolder::spare_inputs(out, &config)?;
    }
    let is_site = config.neighbors().is_some();
    let mut builder = Builder::from_config(config).overwrite(arguments.force);
    let claim = if arguments.force { ResultFolder::replace } else { ResultFolder::create };
    let folder = arguments.out.as_ref().map(claim).transpose()?;
    if let Some(folder) = &folder {
        builder = builder.checkpoint_dir(folder.path());
    }
    if let Some(trace) = &arguments.trace {
        builder = builder.trace(trace);
    }
    let builder = arguments.workers.join(builder)?;
    if !is_site {
        return train(builder, folder.as_ref(), &arguments.display, signals);
    }
    let outcome = site::follow(builder, &arguments.settings, signals)?;
    let printed = deliver(&outcome, folder.as_ref(), &arguments.display)?;
    match outcome.summary().has_quorum {
        Some(false) => Err(Failure::Incomplete(
            "too few sites took part, so this is not the study's model; see `peer.quorum`".into(),
        )),
        _ => Ok(printed?),
    }
}

pub fn resume(arguments: &ResumeArguments) -> Done {
    let signals = Signals::new()?;
    let builder = Builder::from_checkpoint(&arguments.dir)?.overwrite(arguments.force);
    let builder = arguments
        .overrides
        .assignments
        .iter()
        .try_fold(builder, |builder, assignment| builder.set(assignment))?;
    let holder = arguments.dir.parent().filter(|_| arguments.dir.is_file());
    let claim = if arguments.force { ResultFolder::replace } else { ResultFolder::open };
    let folder = claim(Path::new(".").join(holder.unwrap_or(&arguments.dir)))?;
    train(arguments.workers.join(builder)?, Some(&folder), &arguments.display, signals)
}

fn train(
    builder: Builder,
    folder: Option<&ResultFolder>,
    display: &Display,
    signals: Signals,
) -> Done {
    let network = builder.paused().start()?;
    let outcome = follow(&network, signals, display.watch)?;
    let cluster = outcome.summary().cluster.as_ref();
    let printed = deliver(&outcome, folder, display)?;
    for incident in network.incidents().try_iter() {
        if let Incident::CheckpointFailed(error) = incident {
            return Err(Failure::Incomplete(format!("a checkpoint is missing: {error}")));
        }
    }
    if let Some(cluster) = cluster.filter(|cluster| cluster.alone) {
        return Err(Failure::Incomplete(format!(
            "worker {} ended alone, so the model is of its own nodes only",
            cluster.worker
        )));
    }
    Ok(printed?)
}

/// Writes and prints the results. The inner error is that of printing.
fn deliver(
    outcome: &Outcome,
    folder: Option<&ResultFolder>,
    display: &Display,
) -> Result<std::io::Result<()>, Failure> {
    let summary = outcome.summary();
    // A worker that was stopped while the others go on has no result to write.
    let left_early = summary.stopped_by == StopReason::Requested
        && summary.cluster.as_ref().is_some_and(|cluster| cluster.reporter != cluster.worker);
    // The figures are printed even if the folder cannot be written, so that the run is not lost.
    let keep = if left_early { ResultFolder::check } else { ResultFolder::write };
    let written = folder.map_or(Ok(()), |folder| keep(folder, outcome));
    let folder = folder.filter(|_| written.is_ok() && !left_early);
    let printed = if display.json { text::json(summary) } else { summary::print(summary, folder) };
    written?;
    Ok(printed)
}

/// Lets a paused network train, and shows it until the run ends or is interrupted.
fn follow(network: &Network, signals: Signals, watch: bool) -> Result<Outcome, Failure> {
    let (snapshots, interrupted) = (network.subscribe(), signals.defer()?);
    let mut view: Box<dyn View> = if watch && std::io::stderr().is_terminal() {
        Box::new(Watch::new(network)?)
    } else {
        watch.then(|| log::warn!("--watch needs a terminal, so the run goes on without it"));
        Box::new(Progress::new(network))
    };
    drop(network.resume());
    while !interrupted.load(Ordering::Relaxed) && view.refresh(network) {
        match snapshots.recv_timeout(REFRESH) {
            Ok(snapshot) => view.show(snapshot.metrics),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(network.wait().blocking()?),
        }
    }
    drop(view);
    interrupted.store(true, Ordering::Relaxed);
    text::remark("Finishing the averages in flight. Interrupt again to quit without results.");
    // A checkpoint that fails is among the outcome's warnings, and must not cost the results too.
    Ok(network.stop().blocking().or_else(|_| network.wait().blocking())?)
}
