//! Carries out the `[faults]` table: the fate of each envelope, and when nodes crash.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use meshgrad_base::random::{Purpose, Stream, stream};
use meshgrad_base::setting::Span;
use meshgrad_protocol::NodeId;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::event_queue::Timed;
use super::{FaultsConfig, Timeline};
use crate::node::{CrashPlan, Envelope, Moment, Problem};

/// A reordered envelope is held back by up to this many ticks: long enough for its retransmission
/// and the sender's next messages to overtake it.
const HOLD_BACK: f64 = 8.0;

pub(super) struct Injector {
    faults: FaultsConfig,
    tick: Duration,
    slow: BTreeMap<NodeId, f64>,
    partitions: Vec<(Range<u64>, BTreeSet<NodeId>)>,
}

impl Injector {
    pub fn new(faults: &FaultsConfig, problem: &Problem) -> Option<Self> {
        let mut injector = Self {
            faults: faults.any().then(|| faults.clone())?,
            tick: problem.settings.wake.slot_length(),
            slow: faults.slow.iter().map(|slow| (slow.node, slow.factor)).collect(),
            partitions: Vec::new(),
        };
        let partitions = faults.partitions.iter();
        injector.partitions = partitions
            .map(|cut| (injector.period(cut.at, cut.lasts), cut.nodes.iter().copied().collect()))
            .collect();
        Some(injector)
    }

    /// How many slots a countdown of `drawn` takes on `node`.
    pub fn stretch(&self, node: NodeId, drawn: u64) -> u64 {
        self.slow.get(&node).map_or(drawn, |factor| (drawn as f64 * factor).round() as u64)
    }

    /// Puts the copies of `envelope` that survive in the event queue.
    pub fn carry(&self, envelope: Envelope, now: u64, timeline: &mut Timeline) {
        let Timeline { fault_draws: draws, events, .. } = timeline;
        let cut = |(period, side): &(Range<u64>, BTreeSet<_>)| {
            period.contains(&now) && side.contains(&envelope.from) != side.contains(&envelope.to)
        };
        if self.partitions.iter().any(cut) || draws.random_bool(self.faults.drop) {
            return;
        }
        let copy = draws.random_bool(self.faults.duplicate).then(|| envelope.clone());
        for envelope in [envelope].into_iter().chain(copy) {
            let mut delay = self.ticks(self.faults.delay)
                + self.ticks(self.faults.jitter) * draws.random::<f64>();
            delay += self.slow.get(&envelope.from).map_or(0.0, |factor| factor - 1.0);
            if draws.random_bool(self.faults.reorder) {
                delay += draws.random_range(1.0..HOLD_BACK);
            }
            // Rounding at random keeps the mean of delays that are shorter than a tick.
            events.insert(
                now.saturating_add((delay + draws.random::<f64>()) as u64),
                Timed::Envelope(envelope),
            );
        }
    }

    /// Schedules the crashes that are not over by `now`. Every shard draws the same plan.
    pub fn plan(&self, problem: &Problem, hosts: impl Fn(NodeId) -> bool, timeline: &mut Timeline) {
        let (now, events) = (timeline.slot, &mut timeline.events);
        for crash in self.faults.crashes.iter().filter(|crash| hosts(crash.node)) {
            let period = self.period(crash.at, crash.lasts);
            let start = period.start.max(now);
            if period.end >= start {
                let lasts = crash.lasts.map(|_| period.end - start);
                events.insert(
                    start,
                    Timed::Crash(crash.node, CrashPlan { when: crash.when, lasts, repeats: false }),
                );
            }
        }
        let draws = &mut stream(problem.settings.seed, Purpose::Faults, u64::MAX);
        let mut nodes: Vec<_> = (0..problem.nodes as NodeId).collect();
        let count = (self.faults.crash_fraction * problem.nodes as f64 - 1e-9).ceil() as usize;
        for &node in &*nodes.partial_shuffle(draws, count).0 {
            let (at, plan) = self.next_crash(now, draws);
            if hosts(node) {
                events.insert(at, Timed::Crash(node, plan));
            }
        }
    }

    pub fn crashed(&self, node: NodeId, plan: CrashPlan, now: u64, timeline: &mut Timeline) {
        let Timeline { fault_draws: draws, events, .. } = timeline;
        let Some(back) = plan.lasts.map(|lasts| now.saturating_add(lasts)) else { return };
        events.insert(back, Timed::Recover(node));
        if plan.repeats {
            let (at, plan) = self.next_crash(back, draws);
            events.insert(at, Timed::Crash(node, plan));
        }
    }

    fn next_crash(&self, now: u64, draws: &mut Stream) -> (u64, CrashPlan) {
        let mut about = |span| (self.ticks(span) * draws.random_range(0.5..1.5)).ceil() as u64;
        let (up, down) = (about(self.faults.uptime), about(self.faults.downtime));
        let when =
            [Moment::Any, Moment::Leading, Moment::Granting][draws.random_range(0..3u32) as usize];
        (now.saturating_add(up), CrashPlan { when, lasts: Some(down), repeats: true })
    }

    fn ticks(&self, span: Span) -> f64 {
        span.0.div_duration_f64(self.tick)
    }

    fn period(&self, at: Span, lasts: Option<Span>) -> Range<u64> {
        let start = self.ticks(at).round() as u64;
        start
            ..lasts.map_or(u64::MAX, |lasts| start.saturating_add(self.ticks(lasts).round() as u64))
    }
}
