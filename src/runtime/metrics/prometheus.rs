//! Metrics in the Prometheus text format.

use super::{NodeState, Snapshot};

impl Snapshot {
    /// The network's figures in the Prometheus text format, each named `meshgrad_*`.
    pub fn to_prometheus(&self) -> String {
        let m = &self.metrics;
        let count = |count: u64| Some(count as f64);
        let up = self.nodes.iter().filter(|node| node.state == NodeState::Up).count();
        let series = [
            ("updates_total", "Completed gradient steps and averages.", count(m.updates)),
            ("gradient_steps_total", "Completed gradient steps.", count(m.gradient_steps)),
            ("averages_total", "Completed averages.", count(m.averages)),
            ("conflicts_total", "Requests and steps that found a lock taken.", count(m.conflicts)),
            ("messages_total", "Messages sent between nodes.", count(m.messages)),
            ("sent_bytes_total", "Bytes sent between nodes.", count(m.bytes)),
            ("lapses_total", "Grants taken back after a crash or a lease's end.", count(m.lapses)),
            ("training_seconds_total", "Time spent training.", Some(m.seconds)),
            ("nodes", "Nodes that are up.", count(up as u64)),
            (
                "consensus_distance",
                "Sum of the nodes' distances from the mean model.",
                Some(m.consensus_distance),
            ),
            ("objective", "Training objective of the mean model.", m.objective),
            ("test_error", "Test error of the mean model.", m.test_error),
            ("node_test_error", "Mean test error of the nodes' own models.", m.node_test_error),
            ("test_rmse", "Root mean squared test error of the mean model.", m.test_rmse),
            ("lock_wait_p50_seconds", "Median wait for the locks of an average.", m.lock_wait_p50),
            ("lock_wait_p99_seconds", "99th percentile of that wait.", m.lock_wait_p99),
        ];
        let lines = series.into_iter().filter_map(|(name, help, value)| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let value = value.filter(|value| value.is_finite())?;
            Some(format!("# HELP meshgrad_{name} {help}\n# TYPE meshgrad_{name} {kind}\nmeshgrad_{name} {value}\n"))
        });
        lines.collect()
    }
}
