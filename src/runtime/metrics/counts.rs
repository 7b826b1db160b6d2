//! What the final model predicts for one process's rows, as counts that add up across workers.

use std::collections::BTreeMap;

use meshgrad_learning::predicted_class;
use meshgrad_learning::rows::{Table, Task};
use meshgrad_protocol::NodeId;
use serde::{Deserialize, Serialize};

use crate::runtime::scenario::Scenario;

/// Scores that travel between workers keep 10 bits of their mantissa, which makes them the bins of
/// a histogram, each 0.1% wide.
const BIN_MASK: u32 = !0 << 13;

/// Of the training rows and of the test rows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct FinalCounts {
    pub train: Counts,
    pub test: Counts,
    /// Workers that each read the same test file must not count it once each.
    test_fingerprint: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    /// Rows by true and predicted class.
    pub confusion: BTreeMap<(u32, u32), u64>,
    /// With two classes: a score, and the rows of each class that have it.
    histogram: Vec<(f32, [u32; 2])>,
    pub nodes: BTreeMap<NodeId, Errors>,
}

/// Sums over some rows. A misclassified row has an error of 1.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Errors {
    pub rows: u64,
    pub absolute: f64,
    pub squared: f64,
}

impl Errors {
    pub fn add(&mut self, other: Self) {
        self.rows = self.rows.saturating_add(other.rows);
        self.absolute += other.absolute;
        self.squared += other.squared;
    }

    pub fn mean(&self) -> f64 {
        self.absolute / self.rows as f64
    }

    /// The share of misclassified rows, or the root mean squared error.
    pub fn figure(&self, task: Task) -> f64 {
        match task {
            Task::Regression => (self.squared / self.rows as f64).sqrt(),
            Task::Classes(_) => self.mean(),
        }
    }
}

impl FinalCounts {
    pub fn of(scenario: &Scenario, params: &[f32]) -> Self {
        let data = &scenario.data;
        // The centralized baseline's one node is none of the sites.
        let networked = scenario.pooled_sites.is_none();
        let holder = |row: usize| {
            let node = || data.shards.partition_point(|shard| shard.end as usize <= row) as NodeId;
            (networked && data.sites.is_some()).then(node)
        };
        let train = Counts::of(scenario, params, &data.train, holder, false);
        let Some(table) = &data.test else { return Self { train, ..Self::default() } };
        let owner = |row: usize| *data.test_nodes.get(row).filter(|_| networked)?;
        let mut test = Counts::of(scenario, params, table, owner, data.task == Task::Classes(2));
        let travels = data.train_rows().is_some_and(|all| all > data.train.len());
        test.merge_bins(if travels { BIN_MASK } else { !0 });
        Self { train, test, test_fingerprint: data.test_fingerprint() }
    }

    /// `None` if there are no parts.
    pub fn sum<'a>(parts: impl Iterator<Item = &'a Self>) -> Option<Self> {
        let (mut all, mut seen) = (Self::default(), Vec::new());
        for part in parts {
            all.train.add(&part.train);
            if !seen.contains(&part.test_fingerprint) {
                seen.push(part.test_fingerprint);
                all.test.add(&part.test);
            }
        }
        all.test.merge_bins(!0);
        (!seen.is_empty()).then_some(all)
    }
}

impl Counts {
    fn of(
        scenario: &Scenario,
        params: &[f32],
        table: &Table,
        owner: impl Fn(usize) -> Option<NodeId>,
        keep_scores: bool,
    ) -> Self {
        let mut counts = Self::default();
        scenario.model.for_each_output(params, table, |row, outputs| {
            let target = table.targets[row];
            let error = match scenario.data.task {
                Task::Regression => (f64::from(scenario.model.criterion.prediction(outputs[0]))
                    - f64::from(target))
                .abs(),
                Task::Classes(_) => {
                    let cell = (target as u32, predicted_class(outputs) as u32);
                    *counts.confusion.entry(cell).or_default() += 1;
                    f64::from(cell.0 != cell.1)
                }
            };
            if let Some(node) = owner(row) {
                let errors = Errors { rows: 1, absolute: error, squared: error * error };
                counts.nodes.entry(node).or_default().add(errors);
            }
            if keep_scores {
                let score = if let [first, second] = outputs { second - first } else { outputs[0] };
                counts.histogram.push((score, [0.0, 1.0].map(|class| u32::from(target == class))));
            }
        });
        counts
    }

    fn add(&mut self, other: &Self) {
        for (&cell, &rows) in &other.confusion {
            let sum = self.confusion.entry(cell).or_default();
            *sum = sum.saturating_add(rows);
        }
        self.histogram.extend(&other.histogram);
        other.nodes.iter().for_each(|(&node, &own)| self.nodes.entry(node).or_default().add(own));
    }

    /// Sorts the histogram, and joins the scores that are equal in the bits of `mask`.
    fn merge_bins(&mut self, mask: u32) {
        self.histogram.iter_mut().for_each(|bin| bin.0 = f32::from_bits(bin.0.to_bits() & mask));
        self.histogram.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        self.histogram.dedup_by(|(score, rows), (kept_score, kept)| {
            if score == kept_score {
                *kept = [0, 1].map(|class| kept[class].saturating_add(rows[class]));
            }
            score == kept_score
        });
        self.histogram.shrink_to_fit();
    }

    /// The rows in tenths, by their score, which is the log-odds of the second class.
    pub fn calibration(&self) -> Vec<super::CalibrationBin> {
        const BINS: u64 = 10;
        let all: u64 = self.histogram.iter().flat_map(|bin| bin.1).map(u64::from).sum();
        let (mut bins, mut seen) = (vec![super::CalibrationBin::default(); BINS as usize], 0);
        for &(score, [first, second]) in &self.histogram {
            let rows = u64::from(first) + u64::from(second);
            let bin = &mut bins[(seen * BINS / all.max(1)).min(BINS - 1) as usize];
            bin.rows += rows;
            bin.predicted += rows as f64 / (1.0 + f64::from(-score).exp());
            bin.observed += f64::from(second);
            seen += rows;
        }
        bins.retain(|bin| bin.rows > 0);
        for bin in &mut bins {
            bin.predicted /= bin.rows as f64;
            bin.observed /= bin.rows as f64;
        }
        bins
    }

    /// The chance that a row of the second class outscores one of the first, ties counting half.
    pub fn auc(&self) -> Option<f64> {
        let (mut negatives, mut positives, mut wins) = (0.0, 0.0, 0.0);
        for &(_, rows) in &self.histogram {
            let [negative, positive] = rows.map(f64::from);
            wins += positive * (negatives + negative / 2.0);
            negatives += negative;
            positives += positive;
        }
        (negatives * positives > 0.0).then(|| wins / (negatives * positives))
    }

    /// For each of `classes` classes. Counts from another worker that name no class are passed over.
    pub fn by_class(&self, classes: usize) -> Vec<ClassCounts> {
        let mut all = vec![ClassCounts::default(); classes];
        for (actual, predicted, rows) in self.cells(classes) {
            all[actual].actual += rows as f64;
            all[predicted].predicted += rows as f64;
            all[actual].right += if actual == predicted { rows as f64 } else { 0.0 };
        }
        all
    }

    /// The true class, the predicted class and the rows of each cell that has any.
    pub fn cells(&self, classes: usize) -> impl Iterator<Item = (usize, usize, u64)> {
        let cells = self.confusion.iter().map(|(&(a, b), &rows)| (a as usize, b as usize, rows));
        cells.filter(move |&(actual, predicted, _)| actual.max(predicted) < classes)
    }
}

/// Rows that are of a class, that are predicted to be, and both.
#[derive(Clone, Copy, Default)]
pub(super) struct ClassCounts {
    pub actual: f64,
    pub predicted: f64,
    pub right: f64,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(fingerprint: u64, scored: &[(f32, usize)]) -> FinalCounts {
        let bin = |&(score, class): &(f32, usize)| (score, [0, 1].map(|at| u32::from(at == class)));
        let test = Counts {
            histogram: scored.iter().map(bin).collect(),
            confusion: [((0, 1), scored.len() as u64)].into(),
            ..Counts::default()
        };
        FinalCounts { test, test_fingerprint: fingerprint, ..FinalCounts::default() }
    }

    #[test]
    fn workers_counts_add_up_and_a_common_test_set_counts_once() {
        let first = part(1, &[(-2.0, 0), (0.0, 0), (3.0, 1)]);
        let second = part(2, &[(-0.0, 1), (-3.0, 1), (1.0, 0)]);
        let all = FinalCounts::sum([&first, &second, &first].into_iter()).unwrap().test;
        assert_eq!(all.auc(), Some((3.0 + 1.5 + 0.0) / 9.0));
        assert_eq!(all.confusion[&(0, 1)], 6);
        assert_eq!(part(1, &[(1.0, 0)]).test.auc(), None, "one class has no order to get right");
    }
}
