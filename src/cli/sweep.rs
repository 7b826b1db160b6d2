//! The `sweep` and `paper` commands.

use std::io::{self, Write};
use std::path::PathBuf;

use meshgrad::{Paper, Sweep};

use crate::failure::{Done, Failure};
use crate::progress::Countdown;
use crate::settings::Overrides;
use crate::text;

/// Failed runs named on the terminal. The table has them all.
const LISTED_FAILURES: usize = 5;

#[derive(clap::Args)]
pub struct SweepArguments {
    /// A TOML config with a `sweep` table
    config: PathBuf,
    #[command(flatten)]
    overrides: Overrides,
    /// The folder for the table and the report; the runs already in it are kept [default: CONFIG-sweep]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Runs at once [default: the number of cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct PaperArguments {
    /// The folder or archive of notMNIST_small; without it, that experiment is skipped
    #[arg(long, value_name = "PATH")]
    notmnist: Option<PathBuf>,
    /// The folder for the figures and the report; the runs already in it are kept
    #[arg(long, value_name = "DIR", default_value = "paper-results")]
    out: PathBuf,
    /// Seeds for each case [default: 10]
    #[arg(long, value_name = "N")]
    seeds: Option<u32>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Start afresh, replacing what the folder holds
    #[arg(long)]
    force: bool,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn sweep(arguments: &SweepArguments) -> Done {
    let name = arguments.config.file_stem().unwrap_or_default();
    let dir = arguments.out.clone().unwrap_or_else(|| format!("{}-sweep", name.display()).into());
    let config = arguments.overrides.load(Some(&arguments.config))?;
    let sweep = Sweep::new(config).overwrite(arguments.common.force);
    let sweep = arguments.jobs.map(usize::from).into_iter().fold(sweep, Sweep::jobs);
    let mut bar = Countdown::new()?;
    let outcome = sweep.run_with(&dir, |done, all| bar.show("runs", done, all))?;
    let interrupted = bar.finish();

    let printed = if arguments.common.json {
        text::json(&outcome)
    } else {
        text::columns(&outcome.comparison)
    };
    let reused = if outcome.reused > 0 {
        format!(", {} of them earlier", outcome.reused)
    } else {
        String::new()
    };
    text::remark(format_args!(
        "{} of {} runs done{reused}. See {}",
        outcome.done,
        outcome.runs,
        outcome.report.display()
    ));
    if !outcome.failures.is_empty() {
        let listed: String = outcome
            .failures
            .iter()
            .take(LISTED_FAILURES)
            .map(|failure| format!("\n  {failure}"))
            .collect();
        return Err(Failure::Verdict(format!(
            "{} of the runs failed:{listed}",
            outcome.failures.len()
        )));
    }
    if interrupted && outcome.done < outcome.runs { Err(unfinished()) } else { Ok(printed?) }
}

pub fn paper(arguments: &PaperArguments) -> Done {
    let paper = Paper::default().overwrite(arguments.common.force);
    let paper = arguments.notmnist.iter().fold(paper, Paper::notmnist);
    let paper = arguments.seeds.into_iter().fold(paper, Paper::seeds);
    let mut bar = Countdown::new()?;
    let claims = paper.run_with(&arguments.out, |done, all| bar.show("runs", done, all))?;
    bar.finish();
    if claims.is_empty() {
        return Err(unfinished());
    }
    if arguments.common.json {
        text::json(&serde_json::json!({ "claims": claims }))?;
    }
    for claim in claims.iter().filter(|_| !arguments.common.json) {
        writeln!(
            io::stdout(),
            "{}. {}: {}\n   {}",
            claim.experiment,
            claim.claim,
            claim.verdict,
            claim.result
        )?;
    }
    text::remark(format_args!("See {}", arguments.out.join("report.html").display()));
    Ok(())
}

fn unfinished() -> Failure {
    Failure::Verdict("interrupted; the same command, without --force, goes on from here".into())
}
