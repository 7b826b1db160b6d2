//! What sets the algorithms apart: whom a node exchanges parameters with, and how.

use super::{Packet, Payload, Site, share};
use crate::config::Algorithm;
use crate::protocol::{NodeId, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exchange {
    /// Lock every neighbor and take the mean.
    Neighborhood,
    /// Lock one neighbor and take the mean.
    Pair,
    /// Send to one neighbor, which merges.
    Push,
    /// Mix with every neighbor after each step.
    Rounds,
    Never,
}

impl Exchange {
    pub fn of(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Neighborhood | Algorithm::Corrected => Self::Neighborhood,
            Algorithm::Pairwise => Self::Pair,
            Algorithm::Push => Self::Push,
            Algorithm::Synchronous => Self::Rounds,
            Algorithm::Centralized | Algorithm::Local => Self::Never,
        }
    }

    pub fn takes_locks(self) -> bool {
        matches!(self, Self::Neighborhood | Self::Pair)
    }
}

/// Begins one owed average. False when there is nobody to average with.
#[inline(always)]
pub(super) fn start_average(protocol: &mut Protocol<Payload>, site: &mut Site<'_>) -> bool {
    let (body, effects) = (&mut *site.body, &*site.effects);
    body.leading_since = effects.nanos;
    if site.problem.exchange == Exchange::Neighborhood {
        // Asking the slowest first keeps other locks free while they answer, so that their
        // slowness does not spread along a chain of waiting leaders.
        let laggards = body.patience.laggards();
        let ask_first = |peer: NodeId| {
            if laggards.is_empty() { effects.is_far(peer) } else { laggards.contains(&peer) }
        };
        let leads =
            protocol.lead(effects.slot, body.neighbors.iter().map(|&peer| (peer, ask_first(peer))));
        site.effects.census.leading += u32::from(leads);
        return leads;
    }

    let mut trusted = body.neighbors.iter().copied().filter(|&peer| !protocol.suspects(peer));
    let Some(peer) = body.countdown.pick(trusted.clone().count()).and_then(|at| trusted.nth(at))
    else {
        return false;
    };
    if site.problem.exchange == Exchange::Pair {
        site.effects.census.leading += 1;
        return protocol.lead(site.effects.slot, [(peer, false)].into_iter());
    }
    // Gossip tolerates loss, so it bypasses the links and nothing waits for an answer.
    let message = share(0, site);
    site.post(peer, || Packet::Bare(message));
    site.count_average();
    true
}
