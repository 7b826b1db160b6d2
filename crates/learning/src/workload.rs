//! Random data for the kernel benchmarks, which cannot reach private items. Not part of the API.

use std::hint::black_box;

use meshgrad_base::random::{Purpose, Stream, stream};
use rand::RngExt;

use super::{Compression, Kernel, Model, Params, Step, Weights};
use crate::ModelConfig;
use crate::rows::{DenseRows, Rows, SparseRows, Stats, Table, Task};

const CLASSES: usize = 10;

/// As many as a small real data set: wide rows then come from main memory.
const ROWS: usize = 15_000;

/// Ten-class softmax models, one a node, and rows to train them on.
pub struct Workload {
    model: Model,
    table: Table,
    nodes: Vec<Weights>,
    batch: Vec<u32>,
    /// Drawn a step early, so that it can be fetched meanwhile.
    next_row: u32,
    rng: Stream,
}

impl Workload {
    /// Dense rows and no penalty.
    pub fn dense(nodes: usize, features: usize) -> Self {
        let mut rng = stream(0, Purpose::Synthetic, 0);
        let mut rows = DenseRows::zeros(ROWS, features);
        (0..ROWS).for_each(|row| rows.row_mut(row).fill_with(|| rng.random_range(-1.0..1.0)));
        Self::new(&ModelConfig::default(), nodes, features, Rows::Dense(rows))
    }

    /// One node, sparse rows, and both penalties.
    pub fn sparse(features: usize, non_zeros: usize) -> Self {
        let mut rng = stream(0, Purpose::Synthetic, 0);
        let (band, count) = (features / non_zeros, ROWS * non_zeros);
        let column = |entry| (entry % non_zeros * band + rng.random_range(0..band)) as u32;
        let columns = (0..count).map(column).collect();
        let values = (0..count).map(|_| rng.random_range(-1.0..1.0)).collect();
        let starts = (0..=count).step_by(non_zeros).collect();
        let config = ModelConfig { l1: 1e-6, l2: 1e-5, ..Default::default() };
        Self::new(
            &config,
            1,
            features,
            Rows::Sparse(SparseRows { features, starts, columns, values }),
        )
    }

    fn new(config: &ModelConfig, nodes: usize, features: usize, rows: Rows) -> Self {
        let sparse = matches!(rows, Rows::Sparse(_));
        let model = Model::new(config, features, Task::Classes(CLASSES), sparse).expect("valid");
        let table = Table::new(rows, (0..ROWS).map(|row| (row % CLASSES) as f32).collect());
        let stats = Stats::of(&table);
        let nodes = (0..nodes as u32).map(|node| Weights::new(model.start(0, &stats, Some(node))));
        let rng = stream(0, Purpose::Samples, 0);
        Self { nodes: nodes.collect(), model, table, batch: Vec::new(), next_row: 0, rng }
    }

    /// The names of the kernels that this processor can run.
    pub fn kernels() -> impl Iterator<Item = &'static str> {
        Kernel::available().map(Kernel::name)
    }

    /// Switches to one of [`Self::kernels`].
    pub fn use_kernel(&mut self, name: &str) {
        self.model.kernel =
            Kernel::available().find(|kernel| kernel.name() == name).expect("listed");
    }

    /// A step at a random node; with `shared`, on a buffer that another holds, as after an average.
    pub fn step(&mut self, batch: usize, shared: bool) {
        let node = self.rng.random_range(0..self.nodes.len());
        self.batch.clear();
        self.batch.push(self.next_row);
        self.batch.extend((1..batch).map(|_| self.rng.random_range(0..ROWS as u32)));
        self.next_row = self.rng.random_range(0..ROWS as u32);
        self.model.prefetch(&self.table, self.next_row);
        let _held = shared.then(|| self.model.value(&self.nodes[node]));
        let step = Step { size: 0.01, ..Step::default() };
        self.model.step(&mut self.nodes[node], &self.table, &self.batch, &step).expect("finite");
    }

    /// The mean of `count` consecutive nodes, from a random one on.
    pub fn mean(&mut self, count: usize) {
        let first = self.rng.random_range(0..=self.nodes.len() - count);
        black_box(self.model.mean(
            &self.model.value(&self.nodes[first]),
            self.nodes[first..][1..count].iter().filter_map(Weights::settled),
        ));
    }

    /// The loss on the first `rows` rows.
    pub fn evaluate(&self, rows: usize) -> f64 {
        self.model.evaluate(&self.first(), &self.table, 0..rows, None).loss
    }

    /// Encodes and decodes one model.
    pub fn exchange(&self, compression: Compression) {
        black_box(self.model.decode(&self.model.encode(&self.first(), compression), compression));
    }

    fn first(&self) -> Params {
        self.model.value(&self.nodes[0])
    }
}
