//! Replays a run from its trace.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use meshgrad_learning::Kernel;
use serde::Serialize;

use super::merge::merge;
use super::reader::{Part, Stop};
use super::writer::Header;
use super::{Audit, Guarantee, Violation};
use crate::config::Terms;
use crate::node::{ARITHMETIC, Hooks};
use crate::runtime::scenario::Scenario;
use crate::runtime::start::Start;
use crate::{Config, Error, Result};

/// What a [`replay`] found. After a violation, the counts are of the updates up to it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// Whether every node ended with the same bits as in the run.
    pub identical: bool,
    /// The first thing that is wrong, if anything is.
    pub violation: Option<Violation>,
    /// The processes whose traces were read.
    pub processes: usize,
    /// Nodes in the network at the end.
    pub nodes: usize,
    /// Gradient steps plus averages.
    pub updates: u64,
    /// Gradient steps redone.
    pub gradient_steps: u64,
    /// Averages redone.
    pub averages: u64,
    /// Grants taken back after a crash or a lease's end.
    pub lapses: u64,
    /// Commits that reached a node after it had taken its grant back.
    pub late_commits: u64,
    /// Commits that never reached such a node. Each moves the sum of the nodes' parameters.
    pub lost_commits: u64,
}

/// Redoes the updates of a traced run one at a time, on this thread, and compares every node's
/// final parameters with the run's, bit for bit.
///
/// A run of several processes needs the traces of all, as separate files or joined end to end.
/// A trace that fails is an answer, with a [`Replay::violation`]. An error means that there can be
/// no answer: a file is no trace, the data has changed, or only its order could be checked,
/// since this processor or this meshgrad rounds differently.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("trace.jsonl");
/// meshgrad::Network::builder().set("training.updates=1000")?.trace(&path).run()?;
/// assert!(meshgrad::replay([&path])?.identical);
/// # Ok::<(), meshgrad::Error>(())
/// ```
pub fn replay(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Replay> {
    let (mut parts, mut lapses) = (Vec::new(), HashSet::new());
    for path in paths {
        parts.extend(Part::find_all(path.as_ref(), &mut lapses)?);
    }
    let mut config = common_settings(&parts)?;
    config.model.kernel = Kernel::named(&parts[0].header.kernel);
    let obstacle =
        parts.iter().find_map(|part| Some((part.path.clone(), obstacle(&part.header, &config)?)));
    let audit = match obstacle {
        None => rebuild(&config, &parts).map(|scenario| Audit::new(&scenario)),
        Some(_) => founding(&config).map(|founding| Audit::of_order(&founding)),
    };
    let mut audit = audit.map_err(|error| error.at(parts[0].path.display()))?;

    let violation = match follow(&mut parts, lapses, &mut audit) {
        Ok(()) => None,
        Err(Stop::Violated(violation)) => Some(violation),
        Err(Stop::Unreadable(error)) => return Err(error),
    };
    if let (None, Some((path, obstacle))) = (&violation, obstacle) {
        let cause = "order checked, arithmetic not: the order of the updates is sound, but the parameters cannot be compared";
        return Err(Error::reading(&path, format_args!("{cause}: {obstacle}")));
    }
    let totals = audit.checker.totals();
    Ok(Replay {
        identical: violation.is_none(),
        violation,
        processes: parts.len(),
        nodes: parts.iter().flat_map(|part| &part.end).map(|line| line.end.len()).sum(),
        updates: totals.gradient_steps + totals.averages,
        gradient_steps: totals.gradient_steps,
        averages: totals.averages,
        lapses: totals.lapses,
        late_commits: totals.late_commits,
        lost_commits: totals.missing_commits,
    })
}

fn follow(parts: &mut [Part], lapses: HashSet<(u32, u64)>, audit: &mut Audit) -> Result<(), Stop> {
    merge(parts, lapses, audit)?;
    for part in &*parts {
        let endings = part.end.as_ref().map_or(&[][..], |line| &line.end);
        audit.close(endings).map_err(|violation| violation.at(part.place()))?;
    }
    audit.checker.require_all_closed()?;
    // This catches a change with no effect on the result, such as to the leader of an unused grant.
    if parts.iter().map(Part::checksum_error).fold(0, u64::wrapping_add) != 0 {
        let cause = "the checksum differs: an update was changed after the run";
        return Err(Guarantee::Integrity.broken(cause).into());
    }
    Ok(())
}

/// Why the arithmetic of a part cannot be redone here, if it cannot.
fn obstacle(header: &Header, config: &Config) -> Option<String> {
    let Header { data, kernel, arithmetic, .. } = header;
    if data.is_none() {
        Some(
            "the run used a host program's data or code, each worker's own rows, or secret noise"
                .into(),
        )
    } else if *arithmetic != ARITHMETIC {
        Some(format!(
            "the run used revision {arithmetic} of the arithmetic and this meshgrad has \
             {ARITHMETIC}; replay it with the meshgrad that wrote it"
        ))
    } else if config.model.kernel.is_none_or(|ours| ours.name() != kernel) {
        Some(format!(
            "the run used the {kernel} kernels, and those here round differently; replay it on \
             a processor like the run's"
        ))
    } else {
        None
    }
}

/// The first part's settings, which the others must share.
fn common_settings(parts: &[Part]) -> Result<Config> {
    let settings = |part: &Part| {
        let config = Config::from_stored(&part.header.config);
        config.map_err(|error| Error::reading(&part.path, format_args!("in its settings, {error}")))
    };
    let first = parts.first().ok_or_else(|| Error::config("name at least one trace to replay"))?;
    let config = settings(first)?;
    for part in &parts[1..] {
        if let Some(difference) =
            Terms::shared(&settings(part)?).difference(&Terms::shared(&config))
        {
            let cause = format_args!(
                "a trace of another run than {}: {difference}; replay one run at a time",
                first.path.display()
            );
            return Err(Error::input(cause).at(part.place()));
        }
    }
    Ok(config)
}

/// The rules that the run started from.
fn rebuild(config: &Config, parts: &[Part]) -> Result<Arc<Scenario>> {
    let start = Start::Recorded(parts[0].header.start.clone());
    let scenario = Scenario::shared(config, None, Hooks::default(), start, None)
        .map_err(|error| error.at("cannot set the run up"))?;
    let fingerprint = Some(format!("{:016x}", scenario.data.fingerprint));
    if parts.iter().any(|part| part.header.data != fingerprint) {
        let source = config.data.source();
        return Err(Error::input(format_args!("{source} has changed since the run; restore it")));
    }
    Ok(scenario)
}

fn founding(config: &Config) -> Result<Vec<bool>> {
    config.check()?;
    let nodes = meshgrad_formats::topology::build(&config.topology, config.seed)?.graph.nodes();
    config.check_nodes(nodes)?;
    Ok(config.membership.founding(nodes))
}
