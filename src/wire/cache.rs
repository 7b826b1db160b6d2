//! The parameters that two workers have lately exchanged, so that they need not travel twice.
//!
//! Most grants that cross are of a mean that has just crossed, and a mean goes to several members.
//! Both workers remember what passed either way, and a repeat is sent as its hash. A hash that the
//! receiver does not know makes its envelope a lost one, and by the time that the link repeats the
//! envelope, the sender no longer counts on it.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use meshgrad_learning::{Params, hash_of};

/// For each edge between the two: how many of the latest entries a sender counts on, and how many
/// are kept. The difference covers what can be on its way meanwhile.
const TRUSTED_PER_EDGE: usize = 2;
const KEPT_PER_EDGE: usize = 8;

/// Smaller parameters cost less than remembering them, and more memory than this is not worth it.
const SMALLEST: u64 = 1 << 10;
const MOST_BYTES: u64 = 128 << 20;

#[derive(Default)]
pub(crate) struct ParamsCache {
    /// Zero when nothing is remembered.
    edges: usize,
    /// How long a sender counts on an entry.
    trust: Duration,
    entries: HashMap<u128, Entry>,
    order: VecDeque<u128>,
    count: usize,
}

struct Entry {
    params: Params,
    number: usize,
    noted: Instant,
}

impl ParamsCache {
    /// `trust` must be less than the shortest time after which an envelope is repeated.
    pub fn new(edges: usize, payload_bytes: u64, trust: Duration) -> Self {
        let pays = payload_bytes >= SMALLEST
            && payload_bytes * (edges * KEPT_PER_EDGE) as u64 <= MOST_BYTES;
        Self { edges: if pays { edges } else { 0 }, trust, ..Self::default() }
    }

    /// The hash to send in place of `params`. Without one, they must be sent whole.
    pub(super) fn abbreviate(&mut self, params: &Params) -> Option<u128> {
        let hash = (self.edges > 0).then(|| hash_of(params))?;
        let trusted = |entry: &Entry| {
            self.count - entry.number < self.edges * TRUSTED_PER_EDGE
                && entry.noted.elapsed() < self.trust
        };
        if self.entries.get(&hash).is_some_and(trusted) {
            return Some(hash);
        }
        self.note(hash, params);
        None
    }

    /// `params` have arrived whole.
    pub(super) fn remember(&mut self, params: &Params) {
        if self.edges > 0 {
            self.note(hash_of(params), params);
        }
    }

    pub(super) fn recall(&self, hash: u128) -> Option<Params> {
        Some(self.entries.get(&hash)?.params.clone())
    }

    fn note(&mut self, hash: u128, params: &Params) {
        let kept = self.edges * KEPT_PER_EDGE;
        self.count += 1;
        self.entries.insert(
            hash,
            Entry { params: params.clone(), number: self.count, noted: Instant::now() },
        );
        self.order.push_back(hash);
        if self.order.len() > kept
            && let Some(oldest) = self.order.pop_front()
            // It may have been noted again since.
            && self.entries.get(&oldest).is_some_and(|entry| self.count - entry.number >= kept)
        {
            self.entries.remove(&oldest);
        }
    }
}
