//! What each worker's nodes have done, kept by all, so that no worker's loss takes it along.

use std::time::{Duration, Instant};

use super::endpoint::Endpoint;
use super::wire::{Control, Counts, Stage};
use crate::runtime::metrics::{NodeMetrics, NodeState, Standing};
use crate::runtime::scenario::Scenario;

/// What a worker may spend on telling all others its counts.
const BYTES_PER_SECOND: f64 = 32e3;

/// By worker: its counts as last heard. Its nodes are marked down, for the day that they stand in.
pub(super) struct Ledger(Vec<Option<(Counts, u64)>>);

impl Ledger {
    pub fn new(workers: u32) -> Self {
        Self(vec![None; workers as usize])
    }

    pub fn get(&self, worker: u32) -> Option<&Counts> {
        Some(&self.0.get(worker as usize)?.as_ref()?.0)
    }

    pub fn all(&self) -> Vec<Option<Counts>> {
        (0..self.0.len() as u32).map(|worker| self.get(worker).cloned()).collect()
    }

    pub fn updates(&self, worker: u32) -> u64 {
        self.0[worker as usize].as_ref().map_or(0, |&(_, updates)| updates)
    }

    pub fn record(&mut self, worker: u32, mut counts: Counts) {
        counts.standing.nodes.iter_mut().for_each(|node| node.state = NodeState::Down);
        let updates = updates(&counts.standing);
        self.0[worker as usize] = Some((counts, updates));
    }

    /// Gives the workers that were not heard of their counts from another worker's ledger, or else
    /// from the nodes `saved` in a checkpoint, or else zero.
    pub fn fill(
        &mut self,
        mut elsewhere: Vec<Option<Counts>>,
        saved: &[NodeMetrics],
        placement: &[u32],
        scenario: &Scenario,
    ) {
        elsewhere.resize(self.0.len(), None);
        let mut fallback = vec![Counts::default(); self.0.len()];
        for (node, &worker) in (0..).zip(placement) {
            let found = saved.binary_search_by_key(&node, |saved| saved.node);
            let idle = NodeMetrics {
                node,
                degree: scenario.graph.degree(node) as u32,
                rows: scenario.data.node_rows.get(node as usize).map_or(0, |&rows| rows.into()),
                ..NodeMetrics::default()
            };
            fallback[worker as usize]
                .standing
                .nodes
                .push(found.map_or(idle, |at| saved[at].clone()));
        }
        for (worker, (theirs, fallback)) in (0..).zip(elsewhere.into_iter().zip(fallback)) {
            if self.get(worker).is_none() {
                self.record(worker, theirs.unwrap_or(fallback));
            }
        }
    }
}

fn updates(standing: &Standing) -> u64 {
    let each = standing.nodes.iter().map(|node| node.gradient_steps.saturating_add(node.averages));
    each.fold(0, u64::saturating_add)
}

/// Tells the other workers this one's counts, and returns when to do so again.
pub(super) fn share(endpoint: &Endpoint) -> Instant {
    let trains = endpoint.state().peers.status.stage >= Stage::Training;
    let own = endpoint.router.get().filter(|_| trains).and_then(|router| router.gather());
    let mut bytes = 0;
    if let Some(own) = own {
        let (traffic, present) = {
            let state = endpoint.state();
            (state.traffic, state.peers.present().map(|(worker, _)| worker).collect::<Vec<_>>())
        };
        let message =
            Control::Counts(Counts { standing: Standing::counted(&own), traffic }).encode();
        bytes = message.len() * present.len();
        present.into_iter().for_each(|worker| drop(endpoint.send(worker, message.clone())));
    }
    let pause = Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND);
    Instant::now() + pause.max(endpoint.heartbeat_period())
}
