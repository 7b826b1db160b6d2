//! Which node each test row belongs to, when the training rows were pooled and then shared out.

use std::collections::BTreeMap;

use meshgrad_base::random::{Purpose, stream};
use rand::RngExt;

use super::raw::Coded;

/// The values of the partition column, and the node of each.
pub(super) struct Sites<'a> {
    pub names: &'a [String],
    pub homes: Vec<u32>,
}

impl Sites<'_> {
    /// The nodes of `rows`, by a file's own partition column, if it has one.
    pub fn owners(&self, column: Option<&Coded>, rows: &[u32]) -> Vec<Option<u32>> {
        let Some(column) = column else { return vec![None; rows.len()] };
        let sites = column.positions_in(self.names);
        let owner = |&row: &u32| {
            let site = sites[column.codes[row as usize]? as usize]?;
            Some(self.homes[site as usize])
        };
        rows.iter().map(owner).collect()
    }

    pub fn names_by_node(&self) -> BTreeMap<u32, String> {
        self.homes.iter().copied().zip(self.names.iter().cloned()).collect()
    }
}

/// Deals test rows to nodes as the training rows with the same or nearest target were dealt, so
/// that a node is tested on the mix of classes, or the range of numbers, that it trained on.
///
/// `train` holds each node's targets in turn, `node_rows` of them.
pub(super) fn by_target(
    train: &[f32],
    node_rows: &[u32],
    test: &[f32],
    seed: u64,
) -> Vec<Option<u32>> {
    let nodes = (0_u32..).zip(node_rows).flat_map(|(node, &rows)| (0..rows).map(move |_| node));
    let mut train: Vec<_> = train.iter().copied().zip(nodes).collect();
    train.sort_by(|a, b| a.0.total_cmp(&b.0));
    let groups: Vec<_> = train.chunk_by(|a, b| a.0 == b.0).collect();
    let nearest = |target: f32| {
        let above = groups.partition_point(|group| group[0].0 < target).min(groups.len() - 1);
        let below = above.saturating_sub(1);
        if target - groups[below][0].0 < groups[above][0].0 - target { below } else { above }
    };
    let mut matched: Vec<_> = test.iter().map(|&target| nearest(target)).zip(0..).collect();
    matched.sort_unstable();

    let (mut owners, mut rng) = (vec![None; test.len()], stream(seed, Purpose::Partition, 1));
    for rows in matched.chunk_by(|a, b| a.0 == b.0) {
        // Evenly spaced training rows, from a random offset, lend their nodes.
        let group = groups[rows[0].0];
        let offset = rng.random_range(0..group.len() as u64);
        for (&(_, row), place) in rows.iter().zip(0..) {
            let lender = (offset + place * group.len() as u64) / rows.len() as u64;
            owners[row] = Some(group[lender as usize].1);
        }
    }
    owners
}
