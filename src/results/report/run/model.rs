//! What the final model gets right and wrong, by class and by site, and what it relies on.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use meshgrad_base::notation::{Unit, count, counted, short};

use crate::ClassMetrics;
use crate::results::output::RunFiles;
use crate::results::report::page::{Figure, Page};
use crate::results::report::plot::{Axis, Cell, Chart, Series, Style, bars, heatmap};

/// What fits with a legible label each.
const SHOWN_CLASSES: usize = 26;
const SHOWN_BARS: usize = 16;

pub(super) fn section(page: &mut Page, run: &RunFiles) {
    let auc = run.summary.test_auc.map(|auc| format!("The test AUC is {auc:.4}."));
    let mut lead = Vec::from_iter(auc);
    let figures = [
        confusion(run, &mut lead),
        calibration(run),
        weights(run, &mut lead),
        site_errors(run, &mut lead),
    ];
    if figures.iter().any(Option::is_some) || !run.summary.classes.is_empty() {
        page.section("Model", &lead.join(" "));
        page.figures(figures);
        class_table(page, &run.summary.classes);
    }
}

fn confusion(run: &RunFiles, lead: &mut Vec<String>) -> Option<Figure> {
    let (classes, matrix) = (&run.summary.classes, run.summary.confusion.as_ref()?);
    let all = classes.len();
    if all == 0 || matrix.len() != all || matrix.iter().any(|row| row.len() != all) {
        return None;
    }
    let shown = most_confused(matrix);
    if shown.len() < all {
        lead.push(format!(
            "The confusion matrix shows the {} of {} classes that are mistaken for each other most.",
            shown.len(),
            count(all)
        ));
    }
    let names: Vec<_> = shown.iter().map(|&class| classes[class].name.clone()).collect();
    let cell = |row: usize, column: usize| {
        let rows = matrix[shown[row]][shown[column]];
        let text = match rows {
            0 => String::new(),
            1..10_000 => rows.to_string(),
            _ => short(rows as f64),
        };
        Cell { shade: rows as f64 / classes[shown[row]].test_rows.max(1) as f64, text }
    };
    let axis = Axis::new("Share of the true class's rows", Unit::Exact);
    let svg = heatmap(("True class", &names), ("Predicted class", &names), cell, &axis);
    Figure::new("confusion", "Confusion matrix of the test rows", Some(svg))
}

fn calibration(run: &RunFiles) -> Option<Figure> {
    let (bins, class) = (&run.summary.calibration, &run.summary.classes.get(1)?.name);
    bins.get(1)?;
    let points = bins.iter().map(|bin| (bin.predicted, bin.observed)).collect();
    let chart = Chart {
        x: Axis::new(&format!("Predicted probability of “{class}”"), Unit::Exact),
        y: Axis::new("Observed share", Unit::Exact),
        series: vec![
            Series::new("Test rows, in tenths", Style::Marked, points),
            Series::new("Calibrated", Style::Reference, vec![(0.0, 0.0), (1.0, 1.0)]),
        ],
    };
    Figure::new("calibration", "Calibration", chart.draw())
}

/// All classes if they fit, and else those of the commonest mistakes.
fn most_confused(matrix: &[Vec<u64>]) -> Vec<usize> {
    let classes = 0..matrix.len();
    let pairs = classes.clone().flat_map(|a| (0..a).map(move |b| (a, b)));
    let mistakes = |&(a, b): &(usize, usize)| matrix[a][b].saturating_add(matrix[b][a]);
    let mut pairs: Vec<_> = pairs.filter(|pair| mistakes(pair) > 0).collect();
    pairs.sort_by_key(|pair| Reverse(mistakes(pair)));
    let mut seen = BTreeSet::new();
    let ranked = pairs.into_iter().flat_map(|(a, b)| [b, a]).chain(classes);
    let shown: Vec<_> = ranked.filter(|&class| seen.insert(class)).take(SHOWN_CLASSES).collect();
    // A selection keeps each pair together, and the whole keeps the model's order.
    if shown.len() == matrix.len() { seen.into_iter().collect() } else { shown }
}

fn weights(run: &RunFiles, lead: &mut Vec<String>) -> Option<Figure> {
    let first = run.weights.first()?;
    let one_class = run.weights.iter().all(|weight| weight.class == first.class);
    let entries = run.weights.iter().filter(|entry| entry.weight.is_finite()).take(SHOWN_BARS);
    let entries = entries.map(|entry| {
        let class = if one_class { String::new() } else { format!(" → {}", entry.class) };
        (format!("{}{class}", entry.feature), entry.weight.into())
    });
    lead.push(match first.class.as_str() {
        "" => "Weights are those of the scaled features.".into(),
        class if one_class => {
            format!(
                "Weights are those of the scaled features; a positive one speaks for “{class}”."
            )
        }
        _ => "Weights are those of the scaled features, each for the class after its arrow.".into(),
    });
    let svg = bars(&entries.collect::<Vec<_>>(), &Axis::new("Weight", Unit::Plain));
    Figure::new("weights", "Largest weights", svg)
}

fn site_errors(run: &RunFiles, lead: &mut Vec<String>) -> Option<Figure> {
    let errors = run.nodes.iter().filter_map(|node| Some((node, node.own_test_error?)));
    let mut errors: Vec<_> = errors.filter(|(_, error)| error.is_finite()).collect();
    errors.get(1)?;
    errors.sort_by(|a, b| b.1.total_cmp(&a.1));
    lead.push("A site's error is the mean model's on that node's own test rows.".into());
    let caption = match errors.len() {
        0..=SHOWN_BARS => "Error at each site".into(),
        all => format!("Error at the {SHOWN_BARS} worst of {} sites", count(all)),
    };
    let worst = errors.iter().take(SHOWN_BARS).map(|(node, error)| {
        let rows = counted(node.own_test_rows as usize, "row");
        (format!("{} ({rows})", run.name(node.node)), *error)
    });
    let axis = match run.summary.metrics.test_rmse {
        Some(_) => Axis::new("Test RMSE", Unit::Plain),
        None => Axis::new("Test error", Unit::Exact),
    };
    Figure::new("site-errors", &caption, bars(&worst.collect::<Vec<_>>(), &axis))
}

fn class_table(page: &mut Page, classes: &[ClassMetrics]) {
    let mut shown: Vec<_> = classes.iter().collect();
    let mut title = "Class".to_owned();
    if classes.len() > SHOWN_CLASSES {
        shown.sort_by(|a, b| a.recall.unwrap_or(1.0).total_cmp(&b.recall.unwrap_or(1.0)));
        shown.truncate(SHOWN_CLASSES);
        title = format!("The {SHOWN_CLASSES} classes with the lowest recall");
    }
    let share = |share: Option<f64>| share.map_or("–".into(), |share| format!("{share:.3}"));
    let rows = shown.iter().map(|class| {
        vec![
            class.name.clone(),
            count(class.test_rows),
            share(class.precision),
            share(class.recall),
        ]
    });
    if !classes.is_empty() {
        page.table(&[&title, "Test rows", "Precision", "Recall"], rows);
    }
}
