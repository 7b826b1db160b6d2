//! The `run` and `resume` commands.

mod progress;
mod summary;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use meshgrad::{Builder, Network, Outcome, ResultFolder};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::failure::Done;
use crate::settings::{Overrides, Settings};
use crate::text;
use progress::Progress;

/// How often the display is redrawn and signals are looked for.
const REFRESH: Duration = Duration::from_millis(50);

/// The shell's status for a process that a second Ctrl-C ends at once.
const INTERRUPTED: i32 = 130;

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
}

#[derive(clap::Args)]
pub struct ResumeArguments {
    /// The folder with the checkpoint; the results go there too
    dir: PathBuf,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    display: Display,
}

#[derive(clap::Args)]
struct Display {
    /// Print the summary as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &RunArguments) -> Done {
    let mut builder = Builder::from_config(arguments.settings.load()?).overwrite(arguments.force);
    let claim = if arguments.force { ResultFolder::replace } else { ResultFolder::create };
    let folder = arguments.out.as_ref().map(claim).transpose()?;
    if let Some(folder) = &folder {
        builder = builder.checkpoint_dir(folder.path());
    }
    if let Some(trace) = &arguments.trace {
        builder = builder.trace(trace);
    }
    train(builder, folder.as_ref(), &arguments.display)
}

pub fn resume(arguments: &ResumeArguments) -> Done {
    let builder = Builder::from_checkpoint(&arguments.dir)?;
    let builder = arguments
        .overrides
        .assignments
        .iter()
        .try_fold(builder, |builder, assignment| builder.set(assignment))?;
    train(builder, Some(&ResultFolder::replace(&arguments.dir)?), &arguments.display)
}

fn train(builder: Builder, folder: Option<&ResultFolder>, display: &Display) -> Done {
    let network = builder.start()?;
    let outcome = follow(&network, &*interruption()?)?;
    // The figures are printed even if the folder cannot be written, so that the run is not lost.
    let written = folder.map_or(Ok(()), |folder| folder.write(&outcome));
    let folder = folder.filter(|_| written.is_ok());
    let printed = if display.json {
        text::json(outcome.summary())
    } else {
        summary::print(outcome.summary(), folder)
    };
    written?;
    Ok(printed?)
}

/// A flag that the first SIGINT or SIGTERM sets. A second one ends the process.
pub fn interruption() -> std::io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, INTERRUPTED, interrupted.clone())?;
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    Ok(interrupted)
}

/// Shows progress until the run ends or is interrupted.
fn follow(network: &Network, interrupted: &AtomicBool) -> meshgrad::Result<Outcome> {
    let (snapshots, progress) = (network.subscribe(), Progress::new(network));
    while !interrupted.load(Ordering::Relaxed) {
        match snapshots.recv_timeout(REFRESH) {
            Ok(snapshot) => progress.show(&snapshot.metrics),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return network.wait().blocking(),
        }
        progress.advance(network);
    }
    drop(progress);
    text::remark("Finishing the averages in flight. Interrupt again to quit without results.");
    network.stop().blocking()
}
