//! The figures by which a final model is judged, class by class and node by node.

use meshgrad_learning::Tally;
use serde::{Deserialize, Serialize};

use super::counts::FinalCounts;
use super::{CalibrationBin, ClassMetrics, NodeMetrics, warnings};
use crate::runtime::scenario::Scenario;

/// A confusion matrix of more classes would be millions of numbers, nearly all of them zero.
const MOST_CONFUSION_CLASSES: usize = 1000;

/// What only a run's last snapshot has. The fields are those of the summary.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Assessment {
    pub converged: Option<bool>,
    pub test_auc: Option<f64>,
    pub classes: Vec<ClassMetrics>,
    pub confusion: Option<Vec<Vec<u64>>>,
    pub warnings: Vec<String>,
    pub calibration: Vec<CalibrationBin>,
    pub inference: Option<crate::Inference>,
    pub waves: u64,
    pub wave_leaders: usize,
    /// If the nodes ended the run, how many of them their verdict is over.
    pub summed: Option<usize>,
}

impl Assessment {
    /// Also gives each of `nodes` its own test error.
    pub(super) fn of(
        scenario: &Scenario,
        counts: &FinalCounts,
        [train, test]: [Tally; 2],
        nodes: &mut [NodeMetrics],
    ) -> Self {
        let data = &scenario.data;
        for node in &mut *nodes {
            if let Some(own) = counts.test.nodes.get(&node.node) {
                (node.own_test_rows, node.own_test_error) = (own.rows, Some(own.figure(data.task)));
            }
        }
        let names = if test.rows > 0.0 { scenario.schema.classes() } else { &[] };
        let share = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let classes =
            names.iter().zip(counts.test.by_class(names.len())).map(|(name, class)| ClassMetrics {
                name: name.clone(),
                test_rows: class.actual as u64,
                precision: share(class.right, class.predicted),
                recall: share(class.right, class.actual),
            });
        let confusion = (1..=MOST_CONFUSION_CLASSES).contains(&names.len()).then(|| {
            let mut matrix = vec![vec![0; names.len()]; names.len()];
            for (actual, predicted, rows) in counts.test.cells(names.len()) {
                matrix[actual][predicted] = rows;
            }
            matrix
        });
        Self {
            test_auc: counts.test.auc(),
            calibration: if scenario.model.criterion.has_probabilities() {
                counts.test.calibration()
            } else {
                Vec::new()
            },
            classes: classes.collect(),
            confusion,
            warnings: warnings::all(scenario, counts, [train, test], nodes),
            ..Self::default()
        }
    }
}
