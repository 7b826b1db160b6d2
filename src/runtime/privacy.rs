//! Sets a run up for differential privacy: its refusals, its plan of steps, and its ledger's file.

use std::path::{Path, PathBuf};

use meshgrad_base::files::write_atomically;
use meshgrad_base::setting::CountOr;
use meshgrad_formats::data::{Dataset, Declared, Partition};
use meshgrad_learning::ClassWeight;
use meshgrad_learning::rows::Task;
use meshgrad_learning::schema::Layout;
use serde::{Deserialize, Serialize};

use super::scenario::Scenario;
use crate::config::Config;
use crate::node::{Accountant, Hooks, Privacy, Schedule};
use crate::{Error, Result};

/// Each node's steps, unless a smaller budget of updates allows fewer.
const STEPS: u64 = 400;

/// The step size lets noise move each feature's part of the outputs about this far over a run, and
/// the mean gradient of a batch move the model no further than this in one step.
const NOISE_DRIFT: f64 = 0.12;
const LONGEST_STEP: f64 = 6.0;

/// A run lasts until its slowest node has all but surely had its steps: this many standard
/// deviations of their count beyond the mean.
const SPARE_DEVIATIONS: f64 = 4.0;

const LEDGER_VERSION: u32 = 1;

/// Refuses what would let rows out by another way than their noisy gradients.
pub(super) fn check(config: &Config, hooks: &Hooks) -> Result<()> {
    let (Config { training, model, data, .. }, Some(_)) = (config, &config.privacy) else {
        return Ok(());
    };
    let properties = training.algorithm.properties();

    Error::refuse([
        (
            properties.pooled,
            "`[privacy]` covers steps on a node's own rows, and this `training.algorithm` pools them; use \"auto\"",
        ),
        (
            training.precondition.is_some(),
            "`training.precondition` would publish the rows' covariance, so it does not go with `[privacy]`",
        ),
        (
            training.target_objective.is_some(),
            "`training.target_objective` would stop by the training rows, so it does not go with `[privacy]`",
        ),
        (
            model.class_weight == Some(ClassWeight::Balanced),
            "`model.class_weight = \"balanced\"` would publish the classes' counts; under `[privacy]`, give each weight",
        ),
        (
            matches!(
                data.partition(),
                Partition::Sorted | Partition::Dirichlet | Partition::Shards
            ),
            "`data.partition` deals rows by their targets, so one row could move others between nodes; under `[privacy]`, use \"iid\", \"unequal\" or \"column\"",
        ),
        (
            data.stratify == Some(true) && data.test_fraction > 0.0 && data.test_path.is_none(),
            "`data.stratify` would publish the classes' counts in the test rows, so it does not go with `[privacy]`",
        ),
        (
            config.tests_on_training_file(),
            "`data.test_path` is a training file, and test rows get no privacy; give public rows, or none",
        ),
        (hooks.sampler.is_some(), STORED_ROWS),
    ])
}

pub(super) const STORED_ROWS: &str = "`[privacy]` accounts for rows that are stored from the start, and for no streamed or fresh samples; use files, arrays or `data.rows_per_node`";

/// Fills in the steps and their size, from what is public alone, and takes the rows out of `data`.
pub(super) fn choose(
    config: &mut Config,
    data: &mut Dataset,
    has_start: bool,
) -> Result<Option<Privacy>> {
    let [schedule, spread] =
        ["training.schedule", "model.start_spread"].map(|key| config.leaves_open(key));
    let Some(mut privacy) = config.privacy.clone() else { return Ok(None) };
    let scaled = privacy.public.contains(&Declared::Scaling);
    let from_libsvm =
        config.data.names_files() && matches!(data.schema.layout, Layout::Indexed { .. });
    Error::refuse([(
        from_libsvm && !scaled && config.data.rules() >= 3,
        "the largest index in a LIBSVM file sets the model's width, which would give away a row with a rare feature; if it is no secret which features occur, add \"scaling\" to `privacy.public`",
    )])?;
    let Config { training, model, wake, .. } = config;
    let rows =
        data.train_rows().filter(|&rows| rows > 0).ok_or_else(|| Error::config(STORED_ROWS))?;
    let unmeasured = data.test.is_none();
    Error::refuse([(
        unmeasured && training.target_error.is_some(),
        "`training.target_error` needs test rows under `[privacy]`; set `data.test_path`",
    )])?;
    let properties = training.algorithm.properties();
    let averaging = if properties.lockstep {
        0.5
    } else if properties.communicates {
        training.average_probability
    } else {
        0.0
    };
    let (nodes, holders) = (
        data.node_rows.len() as f64,
        data.node_rows.iter().filter(|&&rows| rows > 0).count() as f64,
    );
    let given = training.updates.and_then(CountOr::count);
    let affordable =
        given.map_or(STEPS, |updates| (updates as f64 * (1.0 - averaging) / nodes) as u64);
    let steps = *privacy.steps.get_or_insert(affordable.clamp(1, STEPS));

    let slowest = (0..nodes as u32).map(|node| wake.of(node)).fold(1.0, f64::min);
    let wakes =
        (steps as f64 + SPARE_DEVIATIONS * (steps as f64).sqrt()) * nodes * wake.mean() / slowest;
    let enough = (holders * steps as f64 + wakes * averaging / (1.0 - averaging).max(0.01)) as u64;
    // Without averages, a run whose budgets are spent could never make another update.
    let updates = given.filter(|&given| given < enough || averaging > 0.0 && nodes > 1.0);
    let alone = (holders * steps as f64) as u64;
    training.updates = Some(CountOr::Count(if nodes > 1.0 {
        updates.unwrap_or(enough)
    } else {
        given.map_or(alone, |given| given.min(alone))
    }));

    let epsilon = privacy.epsilon.expect("it was checked");
    let accountant = Accountant::for_budget(epsilon, privacy.delta, privacy.sampling_rate, steps).ok_or_else(|| {
        Error::config(format_args!("`privacy.epsilon` is {epsilon}, which no amount of noise reaches; raise it or `privacy.delta`"))
    })?;
    let noise =
        accountant.noise_multiplier * holders.sqrt() / (privacy.sampling_rate * rows as f64);
    let regression = data.task == Task::Regression;
    let unit = if regression && scaled {
        data.stats.target_spread().max(f64::MIN_POSITIVE) / 4.0
    } else {
        1.0
    };
    let feature_size = (data.stats.mean_square_norm / (data.features + 1) as f64).sqrt();
    let length = (NOISE_DRIFT / (feature_size * noise * (steps as f64).sqrt())).min(LONGEST_STEP);
    training.step_size.get_or_insert(unit * length / privacy.clip * (1.0 - training.momentum));
    if schedule {
        training.schedule = Schedule::Linear;
        // Where noise sets the step size, equal steps make the most of the budget.
        training.decay_steps.get_or_insert(steps as f64 * (LONGEST_STEP / length).powi(2));
    }
    if spread {
        model.start_spread = 0.0;
    }

    let doubts = [
        (
            privacy.insecure_seed,
            "`privacy.insecure_seed` is set, so anyone who knows `seed` can remove the noise: this run is not private",
        ),
        (
            privacy.delta * rows as f64 / holders >= 1.0,
            "`privacy.delta` is so large that a node may give away a whole row; keep it well below one over a node's rows",
        ),
        (
            has_start,
            "epsilon covers this run's steps alone; if the model in `start_from` was trained on the same rows, add its epsilon, and if it had none, this model is not private",
        ),
        (
            regression && !scaled,
            "under `[privacy]`, the target is not centered or scaled, and trains badly unless it lies between about -10 and 10; scale it beforehand, or add \"scaling\" to `privacy.public`",
        ),
        (
            unmeasured,
            "nothing measures this model, since training rows are not evaluated under `[privacy]`; give public rows in `data.test_path`, or hold some out unprotected with `data.test_fraction`",
        ),
    ];
    data.warnings.extend(doubts.iter().filter(|doubt| doubt.0).map(|doubt| doubt.1.into()));
    config.privacy = Some(privacy);
    Ok(Some(Privacy::new(accountant, steps, data.take_training_rows())))
}

/// The ledger's file.
#[derive(Serialize, Deserialize)]
struct Account {
    version: u32,
    sampling_rate: f64,
    noise_multiplier: f64,
    /// For each node, at least the steps that it has taken.
    steps: Vec<u64>,
}

/// How a run comes to its folder.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Arrival {
    New,
    Overwriting,
    Resumed,
}

/// Counts what earlier runs in the folder of `checkpoint` have spent, and keeps the ledger there.
pub(super) fn open_ledger(
    scenario: &Scenario,
    checkpoint: Option<&Path>,
    arrival: Arrival,
) -> Result<()> {
    let (Some(privacy), Some(checkpoint)) = (&scenario.privacy, checkpoint) else { return Ok(()) };
    let (path, ledger) = (ledger_path(checkpoint), &privacy.ledger);
    let Accountant { sampling_rate, noise_multiplier, .. } = privacy.accountant;
    if arrival == Arrival::Resumed || arrival == Arrival::New && path.exists() {
        let refuse = |cause: &dyn std::fmt::Display| {
            Error::reading(
                &path,
                format_args!("{cause}; a private run cannot go on without the count of its steps"),
            )
        };
        let bytes = std::fs::read(&path).map_err(|cause| refuse(&cause))?;
        let account: Account = serde_json::from_slice(&bytes).map_err(|cause| refuse(&cause))?;
        let terms =
            (account.version, account.sampling_rate, account.noise_multiplier, account.steps.len());
        if terms != (LEDGER_VERSION, sampling_rate, noise_multiplier, scenario.nodes) {
            return Err(refuse(
                &"it is of another version, or of a run with other `[privacy]` settings",
            ));
        }
        if arrival == Arrival::New && account.steps.iter().any(|&steps| steps >= ledger.budget) {
            let cause = "an earlier run has spent this privacy budget; choose another folder, or start a new budget with --force";
            return Err(Error::config(cause).at(path.display()));
        }
        ledger.raise(account.steps);
    }
    ledger.keep_in(Box::new(move |steps| {
        let account = Account {
            version: LEDGER_VERSION,
            sampling_rate,
            noise_multiplier,
            steps: steps.into(),
        };
        write_atomically(&path, |out| Ok(serde_json::to_writer(out, &account)?))
    }))
}

/// `privacy.json` beside `checkpoint.bin`, and `privacy-1.json` beside worker 1's.
fn ledger_path(checkpoint: &Path) -> PathBuf {
    let name = checkpoint
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .replace("checkpoint", "privacy");
    checkpoint.with_file_name(name).with_extension("json")
}
