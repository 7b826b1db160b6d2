//! The `replay` command.

use std::path::PathBuf;

use meshgrad::Replay;

use crate::failure::{Done, Failure};
use crate::text::{self, count};

#[derive(clap::Args)]
pub struct Arguments {
    /// What `run --trace` wrote; for a run of several workers, the traces of all
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn replay(arguments: &Arguments) -> Done {
    let replay = meshgrad::replay(&arguments.traces)?;
    let printed = match (arguments.json, replay.identical) {
        (true, _) => text::json(&replay),
        (false, true) => print(&replay),
        (false, false) => Ok(()),
    };
    match replay.violation {
        Some(violation) => Err(Failure::Verdict(violation.to_string())),
        None => Ok(printed?),
    }
}

fn print(replay: &Replay) -> std::io::Result<()> {
    let updates = text::updates(replay.gradient_steps, replay.averages) + ", redone one at a time";
    let faults = format!(
        "{} grants taken back, {} late commits, {} lost commits",
        count(replay.lapses),
        count(replay.late_commits),
        count(replay.lost_commits)
    );
    text::table([
        ("Processes", (replay.processes > 1).then(|| count(replay.processes))),
        ("Updates", Some(updates)),
        ("Faults", (replay.lapses > 0).then_some(faults)),
        ("Result", Some(format!("identical, bit for bit, on all {} nodes", count(replay.nodes)))),
    ])
}
