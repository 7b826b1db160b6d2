//! How much each of a node's samples still counts.
//!
//! Age is counted in samples, not in time, so a quiet spell costs nothing. A node's clock advances
//! with its own samples, or with the mean node's if that gets more: otherwise a node that fell
//! silent would hold the network to an old world for good. Stored rows date from the start.

use std::collections::VecDeque;

use meshgrad_base::random::Stream;
use rand::RngExt;

use crate::node::{OwnState, Value};

/// Draws tried for each one wanted. About one in three succeeds.
const TRIES: usize = 8;

/// One of the samples that a node remembers.
#[derive(Clone, Copy)]
pub(super) enum Recalled {
    /// From the window, counted back from its end.
    Recent(usize),
    /// One of its stored rows, counted from the first.
    Stored(usize),
}

pub(super) struct Memory {
    /// The age at which a sample is forgotten.
    span: u64,
    pub clock: u64,
    /// How far the mean node's count of samples is ahead of the clock.
    behind: f64,
    /// When each of the latest samples came, the newest first.
    arrivals: VecDeque<u64>,
}

impl Memory {
    pub fn new(span: usize) -> Self {
        Self { span: span as u64, clock: 0, behind: 0.0, arrivals: VecDeque::new() }
    }

    /// Takes in the rows that a node brought when it joined, which are all of one age.
    pub fn start_with(&mut self, rows: usize) {
        if self.clock == 0 {
            self.arrivals.resize(rows, 0);
        }
    }

    /// Notes `own` new samples, while the mean node had `elsewhere`. The window now holds `held`.
    pub fn advance(&mut self, own: usize, elsewhere: f64, held: usize) {
        self.behind = (self.behind + elsewhere - own as f64).max(-(self.span as f64));
        let skipped = self.behind.max(0.0).floor();
        self.behind -= skipped;
        self.clock += skipped as u64;
        for _ in 0..own {
            self.clock += 1;
            self.arrivals.push_front(self.clock);
        }
        // New samples stay for the step that takes them, however short the memory.
        let live = self.arrivals.partition_point(|&arrival| self.clock - arrival < self.span);
        self.arrivals.truncate(live.max(own).min(held));
    }

    /// It falls as a square, so that a change shows in the model well before the span is over.
    pub fn weight(&self, arrival: u64) -> f64 {
        (1.0 - (self.clock - arrival) as f64 / self.span as f64).max(0.0).powi(2)
    }

    /// Of a node's `stored` rows, as many as they count for: none once they are forgotten.
    fn stored(&self, stored: usize) -> usize {
        if self.clock < self.span { stored.min(self.span as usize) } else { 0 }
    }

    pub fn len(&self, stored: usize) -> usize {
        self.arrivals.len() + self.stored(stored)
    }

    pub fn total_weight(&self, stored: usize) -> f64 {
        let recent: f64 = self.arrivals.iter().map(|&arrival| self.weight(arrival)).sum();
        recent + self.stored(stored) as f64 * self.weight(0)
    }

    /// Up to `most` of the samples, evenly spaced.
    pub fn survey(&self, stored: usize, most: usize) -> impl ExactSizeIterator<Item = Recalled> {
        let (recent, len) = (self.arrivals.len(), self.len(stored));
        (0..len).step_by(len.div_ceil(most).max(1)).map(move |at| match at.checked_sub(recent) {
            None => Recalled::Recent(at),
            Some(at) => Recalled::Stored(at * stored / (len - recent)),
        })
    }

    /// Draws up to `count` samples by their weights, passing over the `unseen` newest.
    pub fn draw(
        &self,
        count: usize,
        unseen: usize,
        stored: usize,
        draws: &mut Stream,
    ) -> impl Iterator<Item = Recalled> {
        let len = self.len(stored);
        let arrival = |at: usize| self.arrivals.get(at).copied().unwrap_or(0);
        let (tries, heaviest) =
            (if unseen < len { TRIES * count } else { 0 }, self.weight(arrival(unseen)));
        let draw = move |_| {
            let at = draws.random_range(unseen as u32..len as u32) as usize;
            (draws.random::<f64>() * heaviest < self.weight(arrival(at))).then(|| {
                match at < self.arrivals.len() {
                    true => Recalled::Recent(at),
                    false => Recalled::Stored(draws.random_range(0..stored as u32) as usize),
                }
            })
        };
        (0..tries).filter_map(draw).take(count)
    }

    pub fn save(&self, state: &mut OwnState) {
        let ages = self.arrivals.iter().map(|arrival| (self.clock - arrival) as f32);
        state.insert("ages".into(), Value::Floats(ages.collect()));
        state.insert("clock".into(), Value::Count(self.clock));
        state.insert("behind".into(), Value::Number(self.behind));
    }

    pub fn load(&mut self, state: &mut OwnState) -> Option<()> {
        let [Some(Value::Floats(ages)), Some(Value::Count(clock)), Some(Value::Number(behind))] =
            ["ages", "clock", "behind"].map(|name| state.remove(name))
        else {
            return None;
        };
        self.arrivals =
            ages.iter().map(|&age| clock.checked_sub(age as u64)).collect::<Option<_>>()?;
        (self.clock, self.behind) = (clock, behind);
        Some(())
    }
}
