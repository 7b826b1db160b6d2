//! Which rows are held out for testing.

use std::collections::BTreeMap;

use meshgrad_base::random::{Purpose, Stream, stream};
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::Exp1;

use super::raw::{Cells, Coded, Raw, Remarks};

/// Keeps a share that is whole on paper, such as 0.29 of 100, from being rounded down.
const ROUNDING: f64 = 1e-9;

pub(super) struct Split {
    /// The share of the rows to hold out.
    pub fraction: f64,
    /// Whether each class and each site gives up that share.
    pub stratify: bool,
    pub seed: u64,
    /// The node whose rows these are; absent for pooled rows.
    pub node: Option<u32>,
}

impl Split {
    /// The training rows and the held-out rows, both ascending. At least one row is left to train
    /// on.
    pub fn apply(&self, raw: &Raw, remarks: &mut Remarks) -> (Vec<u32>, Vec<u32>) {
        let has_target = |row: &u32| {
            raw.targets.as_ref().is_some_and(|targets| !targets.is_missing(*row as usize))
        };
        let rows = (0..raw.rows as u32).filter(has_target);
        let mut train: Vec<_> = rows.clone().collect();
        if train.len() < raw.rows {
            remarks.warn(format!(
                "rows left out because their target is missing: {}",
                raw.rows - train.len()
            ));
        }
        let count = ((train.len() as f64 * self.fraction).round() as usize)
            .min(train.len().saturating_sub(1));
        let index = self.node.map_or(0, |node| u64::from(node) + 1);
        let mut rng = stream(self.seed, Purpose::Split, index);
        train.shuffle(&mut rng);
        let held_out = if self.stratify {
            self.pick_by_stratum(raw, train, count, &mut rng)
        } else {
            train.split_off(train.len() - count)
        };
        let mut trains = vec![true; raw.rows];
        held_out.iter().for_each(|&row| trains[row as usize] = false);
        rows.partition(|&row| trains[row as usize])
    }

    /// `count` of the shuffled `rows`: each class's share, spread evenly over its sites.
    fn pick_by_stratum(
        &self,
        raw: &Raw,
        rows: Vec<u32>,
        count: usize,
        rng: &mut Stream,
    ) -> Vec<u32> {
        let labels =
            if let Some(Cells::Names(labels)) = &raw.targets { Some(labels) } else { None };
        let code = |column: Option<&Coded>, row: &u32| column?.codes[*row as usize];
        let stratum = |row| (code(labels, &row), code(raw.sites.as_ref(), &row));
        // Looking all rows up first lets their cache misses overlap.
        let rows = Vec::from_iter(rows.into_iter().map(|row| (stratum(row), row)));
        let mut strata = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
        for ((class, site), row) in rows {
            strata.entry(class).or_default().entry(site).or_default().push(row);
        }
        let classes: Vec<Vec<_>> =
            strata.into_values().map(|sites| sites.into_values().flatten().collect()).collect();
        let sizes: Vec<_> = classes.iter().map(|class| class.len()).collect();
        let mut held_out = Vec::with_capacity(count);
        for (class, quota) in classes.iter().zip(self.quotas(&sizes, count, rng)) {
            // Systematic sampling: `quota` evenly spaced rows, from a random offset.
            let mut progress = rng.random_range(0..class.len() as u64) as usize;
            for &row in class {
                progress += quota;
                if progress >= class.len() {
                    held_out.push(row);
                    progress %= class.len();
                }
            }
        }
        held_out
    }

    /// Each class's share of `count`, rounded down or up. The odds of rounding up follow the
    /// remainder, so that a class that is rare at every site is still tested at some.
    fn quotas(&self, sizes: &[usize], count: usize, rng: &mut Stream) -> Vec<usize> {
        // A class that one node holds a single row of is most likely at other nodes too.
        let kept = usize::from(self.node.is_none());
        let share = |class: usize| sizes[class] as f64 * self.fraction;
        let mut quotas: Vec<_> = (0..sizes.len())
            .map(|class| ((share(class) + ROUNDING) as usize).min(sizes[class] - 1))
            .collect();
        let mut draws: Vec<_> = (0..sizes.len())
            .filter(|&class| quotas[class] + kept < sizes[class])
            .map(|class| {
                let remainder = (share(class) - quotas[class] as f64).max(f64::MIN_POSITIVE);
                (rng.sample::<f64, _>(Exp1) / remainder, class)
            })
            .collect();
        draws.sort_by(|a, b| a.0.total_cmp(&b.0));
        let missing = count.saturating_sub(quotas.iter().sum());
        draws.iter().take(missing).for_each(|&(_, class)| quotas[class] += 1);
        quotas
    }
}
