//! The `bench` command: both engines against a sequential loop, in alternating runs.

use std::io::{self, Write};

use meshgrad::{Builder, Config};
use serde::Serialize;

use crate::failure::Done;
use crate::settings::Overrides;
use crate::text;

/// Nodes, features, batch size, and updates enough for about a second.
const CASES: [[usize; 4]; 4] = [
    [30, 50, 1, 2_000_000],
    [10_000, 50, 1, 1_000_000],
    [256, 784, 1, 400_000],
    [256, 784, 32, 100_000],
];

/// Stored rows in all, so that the data does not fit a core's own caches.
const ROWS: usize = 15_000;

const ENGINES: [&[&str]; 3] = [
    &["runtime.engine=simulator", "runtime.delivery=direct"],
    &["runtime.threads=1"],
    &["runtime.engine=actors"],
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Runs of each kind; their median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    #[command(flatten)]
    overrides: Overrides,
    /// Print the updates a second as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Speeds {
    nodes: usize,
    features: usize,
    batch_size: usize,
    sequential: f64,
    simulator: f64,
    one_thread: f64,
    actors: f64,
}

pub fn bench(arguments: &Arguments) -> Done {
    text::remark(format_args!(
        "Softmax on a degree-4 lattice, with {} kernels. Ratios are to the sequential loop.",
        meshgrad::kernel_name()
    ));
    if arguments.json {
        let all: Result<Vec<_>, _> = CASES.iter().map(|&case| measure(case, arguments)).collect();
        return Ok(text::json(&all?)?);
    }
    writeln!(
        io::stdout(),
        " nodes  features  batch  sequential/s  simulator  actors, 1 thread  actors     actors/s"
    )?;
    for case in CASES {
        let Speeds { nodes, features, batch_size, sequential, simulator, one_thread, actors } =
            measure(case, arguments)?;
        let [base, best] = [sequential, actors].map(|speed| text::count(speed as u64));
        let [simulator, one_thread, actors] =
            [simulator, one_thread, actors].map(|speed| speed / sequential);
        writeln!(
            io::stdout(),
            "{nodes:6}  {features:8}  {batch_size:5}  {base:>12}  {simulator:9.2}  {one_thread:16.2}  {actors:6.2}  {best:>11}"
        )?;
    }
    Ok(())
}

fn measure(
    [nodes, features, batch_size, updates]: [usize; 4],
    arguments: &Arguments,
) -> meshgrad::Result<Speeds> {
    let mut config: Config = format!(
        "topology = {{ kind = 'lattice', nodes = {nodes}, degree = 4 }}
        data = {{ features = {features}, rows_per_node = {} }}
        training = {{ batch_size = {batch_size}, updates = {updates} }}",
        ROWS.div_ceil(nodes)
    )
    .parse()?;
    arguments.overrides.assignments.iter().try_for_each(|assignment| config.set(assignment))?;

    let mut speeds: [Vec<f64>; 4] = Default::default();
    for _ in 0..arguments.repeats {
        speeds[0].push(config.sequential_speed()?);
        for (speeds, engine) in speeds[1..].iter_mut().zip(ENGINES) {
            let builder = Builder::from_config(config.clone());
            let outcome =
                engine.iter().try_fold(builder, |builder, key| builder.set(key))?.run()?;
            speeds.push(outcome.summary().updates_per_second.unwrap_or(0.0));
        }
    }
    let [sequential, simulator, one_thread, actors] = speeds.map(|mut speeds| {
        speeds.sort_by(f64::total_cmp);
        speeds[speeds.len() / 2]
    });
    Ok(Speeds { nodes, features, batch_size, sequential, simulator, one_thread, actors })
}
