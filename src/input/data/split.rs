//! Which rows are held out for testing.

use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::Exp1;

use super::raw::{Cells, Coded, Raw, Remarks};
use crate::random::{Purpose, Stream, stream};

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
        let mut train: Vec<_> = (0..raw.rows as u32).filter(has_target).collect();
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
        let mut held_out = if self.stratify {
            self.take_by_stratum(raw, &mut train, count, &mut rng)
        } else {
            train.split_off(train.len() - count)
        };
        train.sort_unstable();
        held_out.sort_unstable();
        (train, held_out)
    }

    /// Moves `count` of the shuffled `rows` out: each class's share, spread evenly over its sites.
    fn take_by_stratum(
        &self,
        raw: &Raw,
        rows: &mut Vec<u32>,
        count: usize,
        rng: &mut Stream,
    ) -> Vec<u32> {
        let labels =
            if let Some(Cells::Names(labels)) = &raw.targets { Some(labels) } else { None };
        let code = |column: Option<&Coded>, row: &u32| column?.codes[*row as usize];
        rows.sort_by_cached_key(|row| (code(labels, row), code(raw.sites.as_ref(), row)));
        let classes: Vec<_> = rows.chunk_by(|a, b| code(labels, a) == code(labels, b)).collect();
        let sizes: Vec<_> = classes.iter().map(|class| class.len()).collect();
        let (mut train, mut held_out) = (Vec::new(), Vec::with_capacity(count));
        for (class, quota) in classes.iter().zip(self.quotas(&sizes, count, rng)) {
            // Systematic sampling: `quota` evenly spaced rows, from a random offset.
            let mut progress = rng.random_range(0..class.len() as u64) as usize;
            for &row in *class {
                progress += quota;
                if progress >= class.len() { &mut held_out } else { &mut train }.push(row);
                progress %= class.len();
            }
        }
        *rows = train;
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
