//! The few lines that a run ends with.

use indicatif::DecimalBytes;
use meshgrad::{ResultFolder, StopReason, Summary};

use crate::text::{self, count, figure};

pub fn print(summary: &Summary, folder: Option<&ResultFolder>) -> std::io::Result<()> {
    let metrics = &summary.metrics;
    let threads = if summary.threads == 1 {
        "1 thread".into()
    } else {
        format!("{} threads", summary.threads)
    };
    let rows =
        summary.train_rows.map_or("fresh samples".into(), |rows| format!("{} rows", count(rows)));
    let speed = summary
        .updates_per_second
        .map_or_else(String::new, |speed| format!(", {} updates a second", count(speed as u64)));
    let stopped = match summary.stopped_by {
        StopReason::TimeLimit => Some("at the time limit"),
        StopReason::Target => Some("at the target"),
        StopReason::Requested => Some("on request"),
        _ => None,
    };
    let test_error = metrics.test_error.map(|error| match metrics.node_test_error {
        Some(own) => format!("{error:.4} (the nodes' own models: {own:.4})"),
        None => format!("{error:.4}"),
    });
    let faults =
        format!("{} crashes, {} grants taken back", count(metrics.crashes), count(metrics.lapses));
    text::table([
        (
            "Network",
            Some(format!(
                "{} nodes, {} edges, {threads}",
                count(summary.nodes),
                count(summary.edges)
            )),
        ),
        ("Data", Some(format!("{rows}, {} features", count(summary.features)))),
        (
            "Updates",
            Some(format!(
                "{} ({} gradient steps, {} averages)",
                count(metrics.updates),
                count(metrics.gradient_steps),
                count(metrics.averages)
            )),
        ),
        ("Time", Some(text::seconds(metrics.seconds) + &speed)),
        ("Stopped", stopped.map(String::from)),
        (
            "Traffic",
            Some(format!(
                "{} messages, {}, {} conflicts",
                count(metrics.messages),
                DecimalBytes(metrics.bytes),
                count(metrics.conflicts)
            )),
        ),
        ("Faults", (metrics.crashes + metrics.lapses > 0).then_some(faults)),
        ("Consensus", Some(figure(metrics.consensus_distance, 4))),
        ("Objective", metrics.objective.map(|objective| figure(objective, 6))),
        ("Train error", metrics.train_error.map(|error| format!("{error:.4}"))),
        ("Test error", test_error),
        ("Test RMSE", metrics.test_rmse.map(|rmse| figure(rmse, 5))),
        ("Test R^2", metrics.test_r2.map(|r2| format!("{r2:.4}"))),
        (
            "Results",
            Some(
                folder.map_or(
                    "not kept; add --out DIR for the model and a report".into(),
                    |folder| folder.path().display().to_string(),
                ),
            ),
        ),
    ])
}
