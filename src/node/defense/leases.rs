//! Limits on what a peer can do with a node's lock, whatever priority it claims and however promptly
//! it answers pings: so many turns in a given time, and each for so long.

use meshgrad_protocol::{NodeId, Wait};

use crate::node::{OwnState, Problem, Value};

/// A peer may lead this many times its fair share of averages with a node, and this many in a burst.
const SHARE: f64 = 3.0;
const BURST: u64 = 8;

/// A peer that outstays a lease is shunned for this many leases, doubled for each earlier time.
const SHUNNED_LEASES: u64 = 4;
const MOST_DOUBLINGS: u64 = 6;

/// One offence is forgiven for so many waits that ended in time.
const WAITS_TO_FORGIVE: u64 = 64;

#[derive(Default)]
pub(in crate::node) struct Leases {
    /// In ticks.
    length: u64,
    /// Each with the tick at which it began.
    waits: Vec<(Wait, u64)>,
    peers: Vec<Peer>,
}

#[derive(Clone, Copy, Default)]
struct Peer {
    id: NodeId,
    /// The slot up to which its turns are used.
    booked_until: u64,
    /// A tick.
    shunned_until: u64,
    /// In parts of [`WAITS_TO_FORGIVE`].
    offences: u64,
}

impl Leases {
    pub fn new(length: u64) -> Self {
        Self { length, ..Self::default() }
    }

    fn peer(&mut self, id: NodeId) -> &mut Peer {
        let at = self.peers.binary_search_by_key(&id, |peer| peer.id).unwrap_or_else(|at| {
            self.peers.insert(at, Peer { id, ..Peer::default() });
            at
        });
        &mut self.peers[at]
    }

    pub fn shuns(&self, id: NodeId, tick: u64) -> bool {
        let at = self.peers.binary_search_by_key(&id, |peer| peer.id);
        at.is_ok_and(|at| self.peers[at].shunned_until > tick)
    }

    /// Whether one of a node's `degree` neighbors may ask for its lock now. That uses a turn.
    pub fn admit(
        &mut self,
        id: NodeId,
        degree: usize,
        [slot, tick]: [u64; 2],
        problem: &Problem,
    ) -> bool {
        let rate =
            SHARE * problem.settings.wake.of(id) * problem.average_probability / degree as f64;
        let (period, peer) = (rate.recip() as u64, self.peer(id));
        let admitted = peer.shunned_until <= tick
            && peer.booked_until <= slot.saturating_add(period.saturating_mul(BURST));
        if admitted {
            peer.booked_until = peer.booked_until.max(slot).saturating_add(period);
        }
        admitted
    }

    /// Takes note of what the node waits for now. Returns a peer whose lease has run out, if one has.
    pub fn overdue(&mut self, waits: impl Iterator<Item = Wait>, tick: u64) -> Option<NodeId> {
        let mut before = std::mem::take(&mut self.waits);
        for wait in waits {
            let earlier = before.iter().position(|earlier| earlier.0 == wait);
            self.waits.push(earlier.map_or((wait, tick), |at| before.swap_remove(at)));
        }
        for (ended, _) in before {
            let peer = self.peer(ended.peer);
            peer.offences = peer.offences.saturating_sub(1);
        }
        let (length, late) =
            (self.length, |wait: &&(Wait, u64)| tick.saturating_sub(wait.1) >= self.length);
        let id = self.waits.iter().find(late)?.0.peer;
        self.waits.retain(|wait| wait.0.peer != id);
        let peer = self.peer(id);
        let doublings = peer.offences.div_ceil(WAITS_TO_FORGIVE).min(MOST_DOUBLINGS);
        peer.shunned_until =
            tick.saturating_add(length.saturating_mul(SHUNNED_LEASES << doublings));
        peer.offences += WAITS_TO_FORGIVE;
        Some(id)
    }

    /// A peer that has used half of its lease, as of the last [`Self::overdue`]: the holder of the
    /// node's lock before any other.
    pub fn half_overdue(&self, tick: u64) -> Option<NodeId> {
        let slow = self.waits.iter().find(|wait| tick.saturating_sub(wait.1) > self.length / 2);
        slow.map(|wait| wait.0.peer)
    }

    /// Forgets all times, since a clock may start over after a crash.
    pub fn crash(&mut self) {
        *self = Self::new(self.length);
    }

    pub fn save(&self, state: &mut OwnState) {
        let waits = self.waits.iter().flat_map(|(wait, since)| {
            [wait.peer.into(), wait.attempt, wait.leading.into(), *since]
        });
        let peers = self
            .peers
            .iter()
            .flat_map(|of| [of.id.into(), of.booked_until, of.shunned_until, of.offences]);
        state.insert("waits".into(), Value::Counts(waits.collect()));
        state.insert("leases".into(), Value::Counts(peers.collect()));
    }

    pub fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let [Some(Value::Counts(waits)), Some(Value::Counts(peers))] =
            ["waits", "leases"].map(|name| state.remove(name))
        else {
            return None;
        };
        let wait = |&[peer, attempt, leading, since]: &[u64; 4]| {
            (Wait { peer: peer as NodeId, attempt, leading: leading == 1 }, since)
        };
        let peer = |&[id, booked_until, shunned_until, offences]: &[u64; 4]| Peer {
            id: id as NodeId,
            booked_until,
            shunned_until,
            offences,
        };
        self.waits = waits.as_chunks().0.iter().map(wait).collect();
        self.peers = peers.as_chunks().0.iter().map(peer).collect();
        Some(())
    }
}
