//! The few lines that a run ends with.

use std::io::Write;

use meshgrad::notation::bytes;
use meshgrad::{
    ClassMetrics, Inference, ResultFolder, SiteRows, StopReason, Summary, WorkerSummary,
};

use crate::text::{self, count, counted, figure};

/// What fits on a line.
const LISTED_CLASSES: usize = 3;

pub fn print(summary: &Summary, folder: Option<&ResultFolder>) -> std::io::Result<()> {
    let metrics = &summary.metrics;
    let rows =
        summary.train_rows.map_or("fresh samples".into(), |rows| format!("{} rows", count(rows)));
    let speed = summary
        .updates_per_second
        .map_or_else(String::new, |speed| format!(", {} updates a second", count(speed as u64)));
    let stopped = match summary.stopped_by {
        StopReason::TimeLimit => Some("at the time limit"),
        StopReason::Target => Some("at the target"),
        StopReason::Converged if summary.converged.is_none() => {
            Some("as the model stopped improving")
        }
        StopReason::Stalled => Some("without converging"),
        StopReason::Requested => Some("on request"),
        _ => None,
    };
    let test_error = metrics.test_error.map(|error| match metrics.node_test_error {
        Some(own) => format!("{error:.4} (the nodes' own models: {own:.4})"),
        None => format!("{error:.4}"),
    });
    let objective =
        metrics.objective.map(|objective| match (summary.converged, metrics.optimality_gap) {
            (Some(true), Some(gap)) => format!(
                "{} (converged: within {}% of the optimum)",
                figure(objective, 6),
                figure(100.0 * gap.max(1e-6), 2)
            ),
            (Some(true), None) => format!("{} (converged)", figure(objective, 6)),
            (Some(false), _) => format!("{} (not converged)", figure(objective, 6)),
            _ => figure(objective, 6),
        });
    let faults =
        format!("{} crashes, {} grants taken back", count(metrics.crashes), count(metrics.lapses));
    let network = [(summary.nodes, "node"), (summary.edges, "edge"), (summary.threads, "thread")];
    let results = match (&summary.cluster, folder) {
        (Some(cluster), None) if cluster.reporter != cluster.worker => {
            format!("with worker {}", cluster.reporter)
        }
        (_, Some(folder)) => folder.path().display().to_string(),
        (_, None) => "not kept; add --out DIR for the model and a report".into(),
    };
    text::table([
        ("Network", Some(network.map(|(number, noun)| counted(number, noun)).join(", "))),
        ("Sites", (!summary.sites.is_empty()).then(|| summary.sites.join(", "))),
        (
            "Missing sites",
            (!summary.missing_sites.is_empty()).then(|| summary.missing_sites.join(", ")),
        ),
        ("Workers", summary.cluster.as_ref().map(workers)),
        ("Data", Some(format!("{rows}, {} features", count(summary.features)))),
        ("Updates", Some(text::updates(metrics.gradient_steps, metrics.averages))),
        ("Time", Some(text::seconds(metrics.seconds) + &speed)),
        ("Stopped", stopped.map(String::from)),
        (
            "Traffic",
            Some(format!(
                "{} messages, {}, {} conflicts",
                count(metrics.messages),
                bytes(metrics.bytes as f64),
                count(metrics.conflicts)
            )),
        ),
        ("Faults", (metrics.crashes + metrics.lapses > 0).then_some(faults)),
        ("Consensus", Some(figure(metrics.consensus_distance, 4))),
        ("Objective", objective),
        ("Train error", metrics.train_error.map(|error| format!("{error:.4}"))),
        ("Test error", test_error),
        ("Test AUC", summary.test_auc.map(|auc| format!("{auc:.4}"))),
        ("Precision", by_class(&summary.classes, |class| class.precision)),
        ("Recall", by_class(&summary.classes, |class| class.recall)),
        ("Test RMSE", metrics.test_rmse.map(|rmse| figure(rmse, 5))),
        ("Test R^2", metrics.test_r2.map(|r2| format!("{r2:.4}"))),
        ("Epsilon", summary.epsilon.map(|epsilon| figure(epsilon, 4))),
        ("Results", Some(results)),
    ])?;
    summary.inference.as_ref().map_or(Ok(()), coefficients)
}

fn coefficients(inference: &Inference) -> std::io::Result<()> {
    let has_ratios = inference.coefficients.iter().any(|row| row.ratio.is_some());
    let columns = if has_ratios { 7 } else { 6 };
    let header = ["term", "estimate", "std_error", "ci_low", "ci_high", "p_value", "ratio"];
    let mut lines = vec![Vec::from_iter(header[..columns].iter().map(|name| name.to_string()))];
    for row in &inference.coefficients {
        let figures =
            [row.estimate, row.std_error, row.ci_low, row.ci_high, row.p_value, row.ratio];
        let cells = figures.map(|value| value.map_or("-".into(), |value| figure(value, 4)));
        lines.push([row.term.clone()].into_iter().chain(cells).take(columns).collect());
    }
    writeln!(std::io::stdout())?;
    text::columns(&lines)?;
    writeln!(std::io::stdout())?;
    let total = |rows: fn(&SiteRows) -> u64| count(inference.rows.iter().map(rows).sum::<u64>());
    text::table([
        ("Deviance", Some(figure(inference.deviance, 6))),
        ("AIC", inference.aic.map(|aic| figure(aic, 6))),
        (
            "Rows",
            Some(format!(
                "{} used, {} left out for a missing value",
                total(|rows| rows.used),
                total(|rows| rows.left_out)
            )),
        ),
    ])
}

/// A figure of each of a few classes, or of many, its mean and its lowest.
fn by_class(classes: &[ClassMetrics], read: fn(&ClassMetrics) -> Option<f64>) -> Option<String> {
    let known: Vec<_> = classes.iter().filter_map(|class| Some((read(class)?, class))).collect();
    let show = |(value, class): &(f64, &ClassMetrics)| {
        format!("{value:.3} for {}", class.name.replace(char::is_control, " "))
    };
    let lowest = known.iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
    if classes.len() <= LISTED_CLASSES {
        return Some(known.iter().map(show).collect::<Vec<_>>().join(", "));
    }
    let mean = known.iter().map(|class| class.0).sum::<f64>() / known.len() as f64;
    Some(format!("{mean:.3} over {} classes, the lowest {}", count(known.len()), show(lowest)))
}

fn workers(cluster: &WorkerSummary) -> String {
    let mut line =
        format!("{}, which published {}", cluster.workers, bytes(cluster.network_bytes as f64));
    if !cluster.absent.is_empty() {
        line += &format!("; absent at the end: {:?}", cluster.absent);
    }
    if cluster.malformed_messages > 0 {
        line += &format!("; {} malformed messages dropped", count(cluster.malformed_messages));
    }
    line
}
