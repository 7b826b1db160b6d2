//! The faults that a builder can inject, in code.

use std::time::Duration;

use meshgrad_base::setting::Span;

use crate::engine::{Crash, FaultsConfig, Partition, Slow};
use crate::node::{Attack, LiarConfig, Moment};

/// What to do to messages and nodes: `[faults]`. It is checked when the network starts.
///
/// Times are on the network's clock, where a slot lasts [`slot`](crate::Builder::slot), or 1 ms
/// when it runs flat out.
///
/// ```
/// use std::time::Duration;
/// use meshgrad::{Faults, Network};
///
/// let second = Duration::from_secs(1);
/// let faults = Faults::default().drop_messages(0.1).crash(3, second, second);
/// let outcome = Network::builder().faults(faults).updates(5_000).run()?;
/// assert_eq!(outcome.summary().metrics.crashes, 1);
/// # Ok::<(), meshgrad::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use = "faults do nothing until they are given to a builder"]
pub struct Faults(pub(super) FaultsConfig);

impl Faults {
    /// Loses each message with this probability.
    pub fn drop_messages(mut self, probability: f64) -> Self {
        self.0.drop = probability;
        self
    }

    /// Delivers each message twice with this probability.
    pub fn duplicate_messages(mut self, probability: f64) -> Self {
        self.0.duplicate = probability;
        self
    }

    /// Holds each message back behind later ones with this probability.
    pub fn reorder_messages(mut self, probability: f64) -> Self {
        self.0.reorder = probability;
        self
    }

    /// Makes every message take `delay`, plus a uniform draw of up to `jitter`.
    pub fn delay_messages(mut self, delay: Duration, jitter: Duration) -> Self {
        (self.0.delay, self.0.jitter) = (Span(delay), Span(jitter));
        self
    }

    /// Makes a node `factor` times slower.
    pub fn slow(mut self, node: u32, factor: f64) -> Self {
        self.0.slow.push(Slow { node, factor });
        self
    }

    /// Crashes a node `at` a time, for as long as it `lasts`, or with `None` for good.
    pub fn crash(mut self, node: u32, at: Duration, lasts: impl Into<Option<Duration>>) -> Self {
        let (at, lasts) = (Span(at), lasts.into().map(Span));
        self.0.crashes.push(Crash { node, at, when: Moment::Any, lasts });
        self
    }

    /// Crashes this share of the nodes again and again: up for about `uptime`, and down for about
    /// `downtime`.
    pub fn churn(mut self, fraction: f64, uptime: Duration, downtime: Duration) -> Self {
        (self.0.crash_fraction, self.0.uptime, self.0.downtime) =
            (fraction, Span(uptime), Span(downtime));
        self
    }

    /// Makes a node attack the others.
    pub fn liar(mut self, node: u32, attack: Attack) -> Self {
        self.0.liars.push(LiarConfig { node, attack });
        self
    }

    /// Cuts `nodes` off from the rest `at` a time, for as long as it `lasts`, or with `None` for good.
    pub fn partition(
        mut self,
        nodes: impl IntoIterator<Item = u32>,
        at: Duration,
        lasts: impl Into<Option<Duration>>,
    ) -> Self {
        let (nodes, lasts) = (nodes.into_iter().collect(), lasts.into().map(Span));
        self.0.partitions.push(Partition { nodes, at: Span(at), lasts });
        self
    }
}
