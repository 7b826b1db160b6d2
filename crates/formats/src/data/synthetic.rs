//! The built-in task: Gaussian classes that each node sees in its own mix and through its own
//! offset.

use meshgrad_base::random::{Purpose, Stream, stream};
use meshgrad_learning::rows::{DenseRows, Rows, SparseRows, Table, Task, padded_width};
use meshgrad_learning::schema::{Scale, Schema};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::limits::check_size;
use super::{Dataset, Want};
use crate::data::{DataConfig, Storage};
use crate::{Error, Result};

/// The paper's class count.
const DEFAULT_CLASSES: usize = 10;
/// The length of a class center, in standard deviations of the noise. Ten classes at this distance
/// overlap enough that about one row in five is misclassified, however many features there are.
const CENTER_LENGTH: f32 = 2.5;
/// A node adds this to each feature, with signs of its own: a sensor bias of half the noise.
const NODE_OFFSET: f32 = 0.5;
/// One class in this many is a favorite of a given node.
const CLASSES_PER_FAVORITE: usize = 5;
/// The share of a node's samples that are drawn among its favorites rather than among all classes.
const FAVORITE_SHARE: f32 = 0.75;
/// For regression, one feature in this many matters, so that the Lasso has zeros to find.
const FEATURES_PER_WEIGHT: usize = 5;
/// The standard deviation of a regression target's noise.
const TARGET_NOISE: f32 = 0.5;
/// This many rows measure an error rate to about 0.004.
const SAMPLE_ROWS: usize = 10_000;
/// Very wide rows get a smaller sample, of about this many values but no fewer than
/// `MIN_SAMPLE_ROWS` rows.
const SAMPLE_VALUES: usize = 1 << 23;
const MIN_SAMPLE_ROWS: usize = 100;

/// The generator. It stores nothing for a node: a node's traits are a hash of its id.
#[derive(Clone, Debug)]
pub struct Synthetic {
    features: usize,
    task: Task,
    /// One center a class, or the true weights for regression.
    truth: Vec<f32>,
    key: u64,
}

impl Synthetic {
    /// `nonzeros` is how many of the features a row has, and so how many the signal is spread over.
    fn new(features: usize, nonzeros: usize, task: Task, seed: u64) -> Self {
        let mut rng = stream(seed, Purpose::Synthetic, 0);
        let (vectors, stride) = match task {
            Task::Classes(classes) => (classes, 1),
            Task::Regression => (1, FEATURES_PER_WEIGHT),
        };
        let mut truth = vec![0.0_f32; vectors * features];
        for vector in truth.chunks_mut(features) {
            vector.iter_mut().step_by(stride).for_each(|value| *value = rng.sample(StandardNormal));
            let seen = vector.iter().map(|value| value * value).sum::<f32>() * nonzeros as f32
                / features as f32;
            vector.iter_mut().for_each(|value| *value *= CENTER_LENGTH / seen.sqrt());
        }
        Self { features, task, truth, key: rng.random() }
    }

    /// 64 bits that are fixed for a node. Word 0 picks its targets, and the later ones its
    /// features' offsets.
    #[inline]
    fn traits(&self, node: u32, word: usize) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(
            &(u64::from(node) << 32 | word as u64).to_le_bytes(),
            self.key,
        )
    }

    /// A node's first favorite class, and how many it has in a row.
    fn favorites(&self, node: u32, classes: usize) -> (usize, usize) {
        ((self.traits(node, 0) % classes as u64) as usize, classes.div_ceil(CLASSES_PER_FAVORITE))
    }

    /// The chance of each class at a node.
    pub(super) fn class_mix(&self, node: u32) -> impl Iterator<Item = f32> {
        let classes = self.truth.len() / self.features;
        let (first, count) = self.favorites(node, classes);
        (0..classes).map(move |class| {
            let favorite = (class + classes - first) % classes < count;
            (1.0 - FAVORITE_SHARE) / classes as f32
                + if favorite { FAVORITE_SHARE / count as f32 } else { 0.0 }
        })
    }

    fn draw_class(&self, node: u32, classes: usize, rng: &mut Stream) -> usize {
        let (first, count) = if rng.random::<f32>() < FAVORITE_SHARE {
            self.favorites(node, classes)
        } else {
            (0, classes)
        };
        (first + rng.random_range(0..count as u32) as usize) % classes
    }

    /// Fills `features` with a sample from a node's distribution and returns its target. Any node
    /// id will do.
    pub fn draw(&self, node: u32, rng: &mut Stream, features: &mut [f32]) -> f32 {
        let features = &mut features[..self.features];
        for (word, block) in features.chunks_mut(u64::BITS as usize).enumerate() {
            let signs = self.traits(node, 1 + word);
            for (bit, value) in block.iter_mut().enumerate() {
                *value = offset(signs >> bit) + rng.sample::<f32, _>(StandardNormal);
            }
        }
        self.add_signal(node, rng, features, 0..self.features)
    }

    /// Like `draw`, with one non-zero in each of `values.len()` equal bands of the features.
    fn draw_sparse(
        &self,
        node: u32,
        rng: &mut Stream,
        columns: &mut [u32],
        values: &mut [f32],
    ) -> f32 {
        let bands = values.len() as u64;
        let edge = |band: usize| (band as u64 * self.features as u64 / bands) as u32;
        for (band, (column, value)) in columns.iter_mut().zip(&mut *values).enumerate() {
            *column = rng.random_range(edge(band)..edge(band + 1));
            let signs = self.traits(node, 1 + (*column / u64::BITS) as usize);
            *value = offset(signs >> (*column % u64::BITS)) + rng.sample::<f32, _>(StandardNormal);
        }
        self.add_signal(node, rng, values, columns.iter().map(|&column| column as usize))
    }

    /// Ties a row of offsets and noise to a target, which it returns.
    #[inline]
    fn add_signal(
        &self,
        node: u32,
        rng: &mut Stream,
        values: &mut [f32],
        columns: impl Iterator<Item = usize>,
    ) -> f32 {
        match self.task {
            Task::Classes(classes) => {
                let class = self.draw_class(node, classes, rng);
                let center = &self.truth[class * self.features..][..self.features];
                values.iter_mut().zip(columns).for_each(|(value, column)| *value += center[column]);
                class as f32
            }
            Task::Regression => {
                let signal: f32 = values
                    .iter()
                    .zip(columns)
                    .map(|(value, column)| value * self.truth[column])
                    .sum();
                signal
                    + offset(self.traits(node, 0))
                    + TARGET_NOISE * rng.sample::<f32, _>(StandardNormal)
            }
        }
    }

    /// Draws `rows` rows. Before each, `source` names its node, and may switch to that node's
    /// stream.
    fn table(
        &self,
        rows: usize,
        nonzeros: Option<usize>,
        mut rng: Stream,
        mut source: impl FnMut(usize, &mut Stream) -> u32,
    ) -> Result<Table> {
        let width = nonzeros.map_or(padded_width(self.features), |nonzeros| 2 * nonzeros);
        check_size(rows, width, "lower `data.rows_per_node`, `data.test_rows` or `data.features`")?;
        let Some(nonzeros) = nonzeros else {
            let mut dense = DenseRows::zeros(rows, self.features);
            let targets = (0..rows)
                .map(|row| self.draw(source(row, &mut rng), &mut rng, dense.row_mut(row)))
                .collect();
            return Ok(Table::new(Rows::Dense(dense), targets));
        };
        let (mut columns, mut values) = (vec![0; rows * nonzeros], vec![0.0; rows * nonzeros]);
        let targets = (columns.chunks_mut(nonzeros).zip(values.chunks_mut(nonzeros)).enumerate())
            .map(|(row, (columns, values))| {
                self.draw_sparse(source(row, &mut rng), &mut rng, columns, values)
            })
            .collect();
        let starts = (0..=rows).map(|row| row * nonzeros).collect();
        Ok(Table::new(
            Rows::Sparse(SparseRows { features: self.features, starts, columns, values }),
            targets,
        ))
    }
}

/// `NODE_OFFSET` with the sign that the lowest bit gives.
#[inline]
fn offset(signs: u64) -> f32 {
    f32::from_bits(NODE_OFFSET.to_bits() | (signs as u32) << 31)
}

pub(super) fn generate(config: &DataConfig, want: &Want) -> Result<Dataset> {
    let classes = config.classes.unwrap_or(if want.binary { 2 } else { DEFAULT_CLASSES });
    let task = if want.regression { Task::Regression } else { Task::Classes(classes) };
    check_size(classes, config.features, "lower `data.classes` or `data.features`")
        .map_err(Error::config)?;
    let width = config.nonzeros.unwrap_or(config.features);
    let synthetic = Synthetic::new(config.features, width, task, want.seed);

    let sample_rows = (SAMPLE_VALUES / width).clamp(MIN_SAMPLE_ROWS, SAMPLE_ROWS);
    let mixture = |rows, nodes: usize, index, drawn: &mut dyn FnMut(u32)| {
        let rng = stream(want.seed, Purpose::SyntheticTest, index);
        synthetic.table(rows, config.nonzeros, rng, |_, rng| {
            let node = rng.random_range(0..nodes.max(1) as u32);
            drawn(node);
            node
        })
    };
    let train = match config.rows_per_node {
        None => mixture(sample_rows, want.nodes, 1, &mut |_| ()),
        // A stream for each node keeps its rows the same in a network of any size.
        Some(each) => {
            let own = |node: usize| stream(want.seed, Purpose::SyntheticNode, node as u64);
            synthetic.table(want.nodes.saturating_mul(each), config.nonzeros, own(0), |row, rng| {
                if row % each == 0 {
                    *rng = own(row / each);
                }
                (row / each) as u32
            })
        }
    };
    let train = train.map_err(Error::config)?;
    let test_rows =
        config.test_rows.unwrap_or(if config.test_fraction == 0.0 { 0 } else { sample_rows });
    let mut test_nodes = Vec::new();
    let mut drawn = |node| test_nodes.push(((node as usize) < want.nodes).then_some(node));
    let test = mixture(test_rows, config.population.unwrap_or(want.nodes), 0, &mut drawn)
        .map_err(Error::config)?;

    let node_rows = vec![config.rows_per_node.unwrap_or(0) as u32; want.nodes];
    let mut dataset =
        Dataset::new(Schema::plain(config.features, task), train, node_rows, Some(test));
    dataset.test_nodes = test_nodes;
    dataset.notes.push(match config.rows_per_node {
        Some(each) => format!("synthetic data, {each} stored rows a node"),
        None => "synthetic data, drawn fresh for each step".to_owned(),
    });
    dataset.warnings.extend(
        idle_keys(config).map(|key| format!("`data.{key}` has no effect on synthetic data")),
    );
    dataset.fresh = config.rows_per_node.is_none().then_some(synthetic);
    Ok(dataset)
}

/// The settings that ask for something that only files give.
fn idle_keys(config: &DataConfig) -> impl Iterator<Item = &'static str> {
    let storage = if config.nonzeros.is_some() { Storage::Sparse } else { Storage::Dense };
    let keys = [
        ("scale", config.scale.is_some_and(|scale| scale != Scale::None)),
        ("storage", config.storage.is_some_and(|wanted| wanted != storage)),
        ("partition", config.partition.is_some()),
        ("sizes", !config.sizes.is_empty()),
        ("target", config.target.is_some()),
        ("resize", config.resize.is_some()),
    ];
    keys.into_iter().filter(|&(_, set)| set).map(|(key, _)| key)
}
