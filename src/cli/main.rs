//! The `meshgrad` command. This file alone decides exit statuses; the rest uses only the public API.

mod bench;
mod completions;
mod failure;
mod init;
mod inspect;
mod predict;
mod progress;
mod replay;
mod report;
mod run;
mod sample;
mod settings;
mod sites;
mod stress;
mod sweep;
mod text;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use meshgrad::ErrorKind;

use failure::Failure;

/// Train one model across a network of nodes, with no central server and no rounds.
#[derive(Parser)]
#[command(
    version,
    after_help = "Start with: meshgrad run table.csv --target COLUMN\nSet RUST_LOG=info for logs."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a small table of made-up patients to try things on
    Sample(sample::Arguments),
    /// Write a config: a commented starter, or the choices for a data file
    Init(init::Arguments),
    /// Show how a data file or a config is read, and the theory's figures, without training
    Inspect(inspect::Arguments),
    /// Train on a data file, or as a config says
    Run(run::RunArguments),
    /// Make a site's key if there is none, and print its public key
    Key(sites::KeyArguments),
    /// Split a data file into a folder for each of several local sites, with keys and configs
    Sites(sites::Arguments),
    /// Continue a run from its last checkpoint
    Resume(run::ResumeArguments),
    /// Print a trained model's prediction for each row of a file, as CSV
    Predict(predict::Arguments),
    /// Check the conflict handling under worst-case contention, over many seeds
    Stress(stress::Arguments),
    /// Redo a trace's updates one at a time, and compare the result bit for bit
    Replay(replay::Arguments),
    /// Compare the settings in a config's `sweep` table, over several seeds
    Sweep(sweep::SweepArguments),
    /// Write report.html and its plots again, from the folder of a run or a sweep
    Report(report::Arguments),
    /// Run the source paper's experiments, and test each of its claims
    Paper(sweep::PaperArguments),
    /// Time both engines against a sequential loop on this machine
    Bench(bench::Arguments),
    /// Print completions for a shell
    Completions(completions::Arguments),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let repeats = matches!(arguments.command, Command::Sweep(_) | Command::Paper(_));
    // Warnings are about the model, and these two keep none.
    let trains_to_test = matches!(arguments.command, Command::Stress(_) | Command::Bench(_));
    let filter =
        if trains_to_test { "meshgrad=error" } else { "meshgrad=warn,meshgrad::site=info" };
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or(filter))
        // The client's own logs can quote what it sends, credentials included.
        .filter_module("async_nats", log::LevelFilter::Off)
        .format(text::log_format(repeats))
        .init();
    // The library reports a decoder's panic on a damaged file as an error of its own.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().name() != Some("meshgrad-decoder") {
            report_panic(panic);
        }
    }));
    let done = match arguments.command {
        Command::Sample(arguments) => sample::write(&arguments),
        Command::Init(arguments) => init::init(&arguments),
        Command::Inspect(arguments) => inspect::inspect(&arguments),
        Command::Run(arguments) => run::run(&arguments),
        Command::Key(arguments) => sites::key(&arguments),
        Command::Sites(arguments) => sites::set_up(&arguments),
        Command::Resume(arguments) => run::resume(&arguments),
        Command::Predict(arguments) => predict::predict(&arguments),
        Command::Stress(arguments) => stress::stress(&arguments),
        Command::Sweep(arguments) => sweep::sweep(&arguments),
        Command::Paper(arguments) => sweep::paper(&arguments),
        Command::Report(arguments) => report::report(&arguments),
        Command::Bench(arguments) => bench::bench(&arguments),
        Command::Completions(arguments) => completions::print(&arguments, Arguments::command()),
        Command::Replay(arguments) => replay::replay(&arguments),
    };
    let Err(failure) = done else { return ExitCode::SUCCESS };
    let status = match &failure {
        Failure::Stream(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Failure::Library(error) if matches!(error.kind(), ErrorKind::Config | ErrorKind::Input) => {
            2
        }
        Failure::Usage(_) => 2,
        _ => 1,
    };
    text::remark(format_args!("error: {failure}"));
    ExitCode::from(status)
}
