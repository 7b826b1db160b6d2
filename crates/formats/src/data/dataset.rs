//! Prepared data as a run uses it, and what a run asks of it.

use std::collections::BTreeMap;
use std::ops::Range;

use meshgrad_learning::rows::{Rows, Stats, Table, Task};
use meshgrad_learning::schema::Schema;
use xxhash_rust::xxh3::Xxh3;

use super::{OwnSite, ReadAhead, Summary, Synthetic, Withhold};
use crate::Result;

/// Sends this worker's summary to the others and returns every worker's, its own included, in
/// worker order.
pub type Agree<'a> = &'a dyn Fn(Summary) -> Result<Vec<Summary>>;

/// What the rest of a run's settings ask of the data.
#[derive(Clone, Copy, Default)]
pub struct Want<'a> {
    /// The model predicts a number, not a class.
    pub regression: bool,
    /// The model takes two classes only, so that is what synthetic data has by default.
    pub binary: bool,
    /// The model may take features as indices, which differ in size from site to site.
    pub indexes: bool,
    /// The targets are counts.
    pub counts: bool,
    /// Rows with a missing value are left out, not filled in.
    pub complete_rows: bool,
    pub site_intercepts: bool,
    pub nodes: usize,
    /// The graph's node names, which a partition column or a `{node}` path is matched to.
    pub names: Option<&'a [String]>,
    pub seed: u64,
    /// Which nodes live in this process; all when absent. With one file a node, only their files
    /// are opened. Pooled and synthetic rows are the same in every process.
    pub hosted: Option<&'a [bool]>,
    /// Called once if each node has its own file or arrays, and otherwise never.
    pub agree: Option<Agree<'a>>,
    pub withhold: Option<Withhold<'a>>,
    pub site: Option<OwnSite<'a>>,
    /// The data file's rows, if they have been read already.
    pub read_ahead: Option<&'a ReadAhead>,
}

impl Want<'_> {
    /// Classification on unnamed nodes that all live in this process.
    pub fn new(nodes: usize, seed: u64) -> Self {
        Self { nodes, seed, ..Self::default() }
    }

    pub fn hosts(&self, node: usize) -> bool {
        self.hosted.is_none_or(|hosted| hosted[node])
    }

    /// A node's name, or else its number.
    pub(super) fn name(&self, node: usize) -> String {
        self.names.map_or_else(|| node.to_string(), |names| names[node].clone())
    }
}

/// Everything that the nodes train on and are tested on.
#[derive(Debug)]
pub struct Dataset {
    pub features: usize,
    pub task: Task,
    /// Stored once, each node's rows together. With fresh samples: a fixed sample of the nodes'
    /// mixture, for evaluation only.
    pub train: Table,
    /// Each node's rows in `train`; empty when it has none here or draws fresh samples.
    pub shards: Vec<Range<u32>>,
    /// Each node's count of stored rows, also when another worker holds them.
    pub node_rows: Vec<u32>,
    pub fresh: Option<Synthetic>,
    /// Shuffled, so that a prefix is a fair sample.
    pub test: Option<Table>,
    /// The node that each test row belongs to; empty when none belongs to any.
    pub test_nodes: Vec<Option<u32>>,
    /// Present when the rows came with their nodes, in a file each or by a column, rather than
    /// being dealt out. It holds the names of the sites that have one.
    pub sites: Option<BTreeMap<u32, String>>,
    pub schema: Schema,
    /// How the data was read.
    pub notes: Vec<String>,
    /// What the user may want to correct.
    pub warnings: Vec<String>,
    /// The same in every worker.
    pub stats: Stats,
    /// Of the prepared rows, so that a checkpoint can tell that its data changed.
    pub fingerprint: u64,
    /// Over all training rows: what the tables' weights were divided by, and the mean of `exp(offset)`.
    pub mean_weight: f64,
    pub mean_exposure: f64,
    /// Each node's rows that were left out for a missing value.
    pub incomplete_rows: BTreeMap<u32, u32>,
}

impl Dataset {
    /// Gives each node in turn its count of the rows of `train`.
    pub(super) fn new(
        schema: Schema,
        train: Table,
        node_rows: Vec<u32>,
        test: Option<Table>,
    ) -> Self {
        let mut end = 0;
        let shards = node_rows.iter().map(|&rows| {
            end += rows;
            end - rows..end
        });
        let test = test.filter(|test| test.len() > 0);
        let mut hash = Xxh3::new();
        hash.update(bytemuck::cast_slice(&node_rows));
        schema.classes().iter().for_each(|class| hash.update(class.as_bytes()));
        [Some(&train), test.as_ref()]
            .into_iter()
            .flatten()
            .for_each(|table| hash_table(&mut hash, table));
        Self {
            features: schema.features(),
            task: schema.task(),
            shards: shards.collect(),
            fresh: None,
            test_nodes: Vec::new(),
            sites: None,
            notes: Vec::new(),
            warnings: Vec::new(),
            stats: Stats::of(&train),
            fingerprint: hash.digest(),
            mean_weight: 1.0,
            mean_exposure: 1.0,
            incomplete_rows: BTreeMap::new(),
            train,
            node_rows,
            test,
            schema,
        }
    }

    /// Stored training rows over all nodes and workers; `None` when nodes draw fresh samples.
    pub fn train_rows(&self) -> Option<usize> {
        self.fresh.is_none().then(|| self.node_rows.iter().map(|&rows| rows as usize).sum())
    }

    /// A node's rows of each class; empty for regression. With fresh samples: the counts expected
    /// in 1,000 draws.
    pub fn class_counts(&self, node: u32) -> Vec<u64> {
        let Task::Classes(classes) = self.task else { return Vec::new() };
        if let Some(synthetic) = &self.fresh {
            return synthetic
                .class_mix(node)
                .map(|share| (share * 1000.0).round() as u64)
                .collect();
        }
        let mut counts = vec![0; classes];
        for row in self.shards.get(node as usize).cloned().unwrap_or_default() {
            counts[self.train.targets[row as usize] as usize] += 1;
        }
        counts
    }

    /// Tells this process's test rows from another's.
    pub fn test_fingerprint(&self) -> u64 {
        let mut hash = Xxh3::new();
        self.test.iter().for_each(|test| hash_table(&mut hash, test));
        self.test_nodes.iter().flatten().for_each(|node| hash.update(&node.to_le_bytes()));
        hash.digest()
    }

    /// How a message refers to the holder of some rows.
    pub fn site_name(&self, node: u32) -> String {
        match self.sites.as_ref().and_then(|sites| sites.get(&node)) {
            Some(name) if *name != node.to_string() => format!("site `{name}` (node {node})"),
            _ => format!("node {node}"),
        }
    }

    /// The work of a step on a mean row, over that on a dense one. A sparse value costs about as much
    /// as eight dense ones.
    pub fn density(&self) -> f64 {
        let Rows::Sparse(rows) = &self.train.rows else { return 1.0 };
        (8.0 * rows.values.len() as f64 / (self.train.len() * self.features).max(1) as f64).min(1.0)
    }

    pub fn is_sparse(&self) -> bool {
        matches!(self.train.rows, Rows::Sparse(_))
    }
}

fn hash_table(hash: &mut Xxh3, table: &Table) {
    for values in [&table.targets, &table.weights, &table.offsets] {
        hash.update(bytemuck::cast_slice(values));
    }
    match &table.rows {
        Rows::Dense(rows) => hash.update(bytemuck::cast_slice(rows.flat())),
        Rows::Sparse(rows) => {
            rows.starts.iter().for_each(|&start| hash.update(&(start as u64).to_le_bytes()));
            hash.update(bytemuck::cast_slice(&rows.columns));
            hash.update(bytemuck::cast_slice(&rows.values));
        }
    }
}
