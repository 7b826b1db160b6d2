//! Interleaves the traces of a run's processes into one order, holding one update of each.

use std::collections::HashSet;

use meshgrad_protocol::NodeId;

use super::reader::{Part, Stop};
use super::{Audit, Op, Update};

/// Feeds every update to `audit`, each once those that it depends on are in.
///
/// `lapses` are the versions that lapse somewhere in the parts. Another process's average can
/// make the version after one of these look current, before the lapse has been read.
pub(super) fn merge(
    parts: &mut [Part],
    mut lapses: HashSet<(NodeId, u64)>,
    audit: &mut Audit,
) -> Result<(), Stop> {
    parts.iter_mut().try_for_each(Part::advance)?;
    loop {
        let shortfall = |update: Update<'_>| {
            let early = |&(node, version): &(NodeId, u64)| {
                lapses.contains(&(node, version.wrapping_sub(1)))
            };
            audit.checker.shortfall(update).max(update.reads.iter().any(early).into())
        };
        // If none is ready, the nearest one is where the trouble starts, and the audit says why.
        let heads = parts.iter().enumerate().filter_map(|(at, part)| Some((at, part.head()?)));
        let Some((at, update)) = heads.min_by_key(|&(_, update)| shortfall(update)) else {
            return Ok(());
        };
        audit.take(update).map_err(|violation| violation.at(parts[at].place()))?;
        if let Op::Lapse { .. } = update.op {
            lapses.remove(&update.reads[0]);
        }
        parts[at].advance()?;
    }
}
