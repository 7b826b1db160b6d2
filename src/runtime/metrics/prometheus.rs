//! Metrics in the Prometheus text format.

use std::fmt::Write;

use super::{NodeState, SampleMetrics, Snapshot};

type Figure = fn(&SampleMetrics) -> Option<f64>;

/// Each is written for the network, and with `node_` before its name for each node.
const SAMPLE_SERIES: [(&str, &str, Figure); 7] = [
    ("samples_accepted_total", "Samples that a push accepted.", |of| Some(of.accepted as f64)),
    ("samples_refused_total", "Samples that were malformed, or found the queue full.", |of| {
        Some(of.refused as f64)
    }),
    ("samples_taken_total", "Samples taken in, outliers included.", |of| Some(of.taken as f64)),
    ("outliers_total", "Samples too far from the rest to be scored or learned from.", |of| {
        Some(of.outliers as f64)
    }),
    ("queue_depth", "Samples that wait.", |of| Some(of.queued as f64)),
    ("running_error", "Error rate or RMSE on recent samples, before learning them.", |of| {
        of.running_error
    }),
    ("sample_error_total", "Wrong predictions or squared errors on the scored samples.", |of| {
        Some(of.error_sum)
    }),
];

impl Snapshot {
    /// The network's figures in the Prometheus text format, each named `meshgrad_*`.
    pub fn to_prometheus(&self) -> String {
        let (m, stream) = (&self.metrics, &self.stream);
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
            (
                "checkpoint_age_seconds",
                "Time since the latest checkpoint.",
                stream.checkpoint_age.map(|age| age.as_secs_f64()),
            ),
        ];
        let mut text = String::new();
        for (name, help, value) in series {
            write_family(&mut text, name, help, [(None, value)]);
        }
        for (name, help, figure) in SAMPLE_SERIES {
            write_family(&mut text, name, help, [(None, figure(&stream.total))]);
            let each = stream.nodes.iter().map(|(&node, of)| (Some(node), figure(of)));
            write_family(&mut text, &format!("node_{name}"), help, each);
        }
        text
    }
}

/// Writes the finite `values`, each of a node or of the network, and nothing if there are none.
fn write_family(
    text: &mut String,
    name: &str,
    help: &str,
    values: impl IntoIterator<Item = (Option<u32>, Option<f64>)>,
) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let finite = values
        .into_iter()
        .filter_map(|(node, value)| Some((node, value.filter(|value| value.is_finite())?)));
    // Writing to a string cannot fail.
    for (at, (node, value)) in finite.enumerate() {
        if at == 0 {
            let _ = writeln!(text, "# HELP meshgrad_{name} {help}\n# TYPE meshgrad_{name} {kind}");
        }
        let _ = match node {
            Some(node) => writeln!(text, "meshgrad_{name}{{node=\"{node}\"}} {value}"),
            None => writeln!(text, "meshgrad_{name} {value}"),
        };
    }
}
