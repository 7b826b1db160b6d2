//! The `stress` command.

use std::path::PathBuf;

use meshgrad::{Stress, StressReport};

use crate::failure::{Done, Failure};
use crate::progress::Countdown;
use crate::settings::Overrides;
use crate::text::{self, count, figure, seconds};

#[derive(clap::Args)]
pub struct Arguments {
    /// Settings to keep in every run; the rest is drawn for each seed
    config: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
    /// The number of runs, each with the next seed [default: 40]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Also draw a mix of loss, delay, crashes and partitions for each run
    #[arg(long)]
    faults: bool,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub fn stress(arguments: &Arguments) -> Done {
    let config = arguments.overrides.load(arguments.config.as_deref())?;
    let stress = Stress::new(config).faults(arguments.faults);
    let stress = arguments.seeds.into_iter().fold(stress, Stress::seeds);
    let mut bar = Countdown::new()?;
    let report = stress.run_with(|done, all| bar.show("runs", done, all))?;
    let interrupted = bar.finish();
    let printed = if arguments.json { text::json(&report) } else { print(&report) };

    let Some(seed) = report.findings.first().map(|finding| finding.seed) else {
        interrupted
            .then(|| text::remark("Interrupted: the figures cover the runs that were done."));
        return Ok(printed?);
    };
    let findings = report.findings.iter().filter(|finding| finding.seed == seed);
    let findings: String = findings.map(|finding| format!("\n  {}", finding.violation)).collect();
    let command = repeat(arguments, seed);
    Err(Failure::Verdict(format!(
        "seed {seed} breaks a guarantee:{findings}\nRepeat it with: {command}"
    )))
}

fn repeat(arguments: &Arguments, seed: u64) -> String {
    let kept = arguments.overrides.assignments.iter().filter(|set| !set.trim().starts_with("seed"));
    let words: Vec<_> = (arguments.config.iter().map(|path| path.display().to_string()))
        .chain(kept.flat_map(|set| ["--set".into(), set.clone()]))
        .chain(arguments.faults.then(|| "--faults".into()))
        .map(|word| text::shell_word(&word) + " ")
        .collect();
    format!("meshgrad stress {}--set seed={seed} --seeds 1", words.concat())
}

fn print(report: &StressReport) -> std::io::Result<()> {
    let threads = match report.threads[..] {
        [] | [1] => "1 thread".into(),
        [only] => format!("{only} threads"),
        [fewest, .., most] => format!("{fewest} to {most} threads"),
    };
    let runs = format!(
        "{} on {threads}, {} through mailboxes, {} with changes of membership",
        count(report.runs),
        count(report.runs_on_mailbox),
        count(report.runs_with_changes)
    );
    let waits = || {
        let [median, long, longest] =
            [report.lock_wait_p50?, report.lock_wait_p99?, report.lock_wait_max?].map(seconds);
        Some(format!("median {median}, 99th percentile {long}, longest {longest}"))
    };
    let faults = format!(
        "{} crashes, {} grants taken back, {} late commits",
        count(report.crashes),
        count(report.lapses),
        count(report.late_commits)
    );
    let verdict = match report.violations {
        0 => "0 of exclusion, serializability, conservation and progress".into(),
        violations => count(violations),
    };
    let rate = |rate: Option<f64>, unit| rate.map(|rate| format!("{} {unit}", figure(rate, 3)));
    text::table([
        ("Runs", Some(runs)),
        ("Updates", Some(text::updates(report.gradient_steps, report.averages))),
        (
            "Throughput",
            report.updates_per_second.map(|speed| count(speed as u64) + " updates a second"),
        ),
        ("Conflicts", rate(report.conflict_rate, "an update")),
        ("Messages", rate(report.messages_per_average, "an average")),
        ("Lock wait", waits()),
        (
            "Fairness",
            rate(report.fairness, "in the least fair run (Jain's index; 1 is equal shares)"),
        ),
        ("Faults", (report.crashes + report.lapses > 0).then_some(faults)),
        ("Violations", Some(verdict)),
    ])
}
