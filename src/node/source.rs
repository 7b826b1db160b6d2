//! Where a node's mini-batches come from: stored rows, fresh synthetic draws, a stream of pushed
//! samples, or the host program's own sampler.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::ops::Range;

use meshgrad_base::random::{Purpose, Stream, stream};
use meshgrad_base::stored::Floats;
use meshgrad_learning::Weights;
use meshgrad_learning::rows::{Rows, Stats, Table, Task};
use meshgrad_learning::schema::Schema;
use meshgrad_protocol::NodeId;
use ndarray::{Array1, ArrayView1, ArrayViewMut1};
use rand::RngExt;

use super::liar::mislabel;
use super::stream::Intake;
use super::{Attack, Problem};
use crate::Result;

/// A node's own supply of samples, called on the node's thread once for each row of a batch.
///
/// A panic in it is contained: the node goes on relaying, and is restarted with a new sampler.
pub trait Sampler: Send + 'static {
    /// Writes one sample's features and returns its target, or `None` if there is none just now.
    fn sample(&mut self, features: ArrayViewMut1<'_, f32>) -> Option<f32>;
}

impl<F: FnMut(ArrayViewMut1<'_, f32>) -> Option<f32> + Send + 'static> Sampler for F {
    fn sample(&mut self, features: ArrayViewMut1<'_, f32>) -> Option<f32> {
        self(features)
    }
}

/// One checked and preprocessed sample.
#[derive(Debug)]
pub(crate) struct Sample {
    features: Vec<f32>,
    target: f32,
}

impl Sample {
    pub fn encode(features: ArrayView1<'_, f32>, target: f32, schema: &Schema) -> Result<Self> {
        Ok(Self { target: schema.encode_target(target)?, ..Self::of(features, 0.0, schema)? })
    }

    /// With a target that is encoded already.
    pub fn of(features: ArrayView1<'_, f32>, target: f32, schema: &Schema) -> Result<Self> {
        let mut encoded = vec![0.0; schema.features()];
        schema.encode(features, &mut encoded)?;
        Ok(Self { features: encoded, target })
    }

    /// Returns its target.
    pub(super) fn write_to(&self, row: &mut [f32]) -> f32 {
        row.copy_from_slice(&self.features);
        self.target
    }

    pub(super) fn save(&self) -> (Floats, f32) {
        (Floats::of(self.features.iter().copied()), self.target)
    }

    pub(super) fn load((stored, target): (Floats, f32), features: usize) -> Option<Self> {
        (stored.values().len() == features)
            .then(|| Self { features: stored.values().collect(), target })
    }
}

/// A thread's scratch space for the batch at hand.
pub(crate) struct Batch {
    rows: Vec<u32>,
    /// Holds rows that are not stored in the dataset. Allocated on first use.
    table: Option<Table>,
    size: usize,
    features: usize,
}

impl Batch {
    pub fn new(problem: &Problem) -> Self {
        Self {
            rows: Vec::new(),
            table: None,
            size: problem.settings.training.batch_size,
            features: problem.data.features,
        }
    }

    pub(super) fn clear(&mut self) {
        self.rows.clear();
    }

    /// Adds a row that `write` fills in, returning its target, unless that fails.
    pub(super) fn try_push<E>(
        &mut self,
        write: impl FnOnce(&mut [f32]) -> Result<f32, E>,
    ) -> Result<(), E> {
        let table = self.table.get_or_insert_with(|| Table::zeros(self.size, self.features));
        let Rows::Dense(dense) = &mut table.rows else {
            unreachable!("the scratch table is dense")
        };
        table.targets[self.rows.len()] = write(dense.row_mut(self.rows.len()))?;
        self.rows.push(self.rows.len() as u32);
        Ok(())
    }

    fn push(&mut self, write: impl FnOnce(&mut [f32]) -> f32) {
        let Ok(()) = self.try_push(|row| Ok::<_, Infallible>(write(row)));
    }

    fn push_sample(&mut self, sample: &Sample) {
        self.push(|row| sample.write_to(row));
    }

    /// The rows that were pushed.
    pub(super) fn table<'a>(&'a self, problem: &'a Problem) -> (&'a Table, &'a [u32]) {
        (self.table.as_ref().unwrap_or(problem.rows()), &self.rows)
    }
}

pub(crate) struct Source {
    stored: Range<u32>,
    pub(super) draws: Stream,
    pub(super) feed: Option<Box<Feed>>,
}

/// Samples that came from the host program.
#[derive(Default)]
pub(super) struct Feed {
    pub window: VecDeque<Sample>,
    /// Rows that the node brought when it joined, which the window always has room for.
    pub brought: usize,
    pub seen: u64,
    pub square_norm_sum: f64,
    pub largest_square_norm: f64,
    /// How many rows of the last batch came from the queue. They are its first.
    pub unscored: usize,
}

impl Feed {
    fn observe(&mut self, sample: &Sample) {
        let square_norm = 1.0 + sample.features.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>();
        self.seen += 1;
        self.square_norm_sum += square_norm;
        self.largest_square_norm = self.largest_square_norm.max(square_norm);
    }

    #[inline(never)]
    fn score(&mut self, node: NodeId, weights: &Weights, table: &Table, problem: &Problem) {
        let (model, count) = (&problem.model, std::mem::take(&mut self.unscored));
        let tally = model.evaluate(&model.value(weights), table, 0..count, None);
        let error_sum =
            if problem.data.task == Task::Regression { tally.squared_error } else { tally.wrong };
        problem
            .queues
            .record(node, &Intake { taken: count as u64, error_sum, ..Intake::default() });
    }

    fn keep(&mut self, sample: Sample, window: usize) {
        self.observe(&sample);
        if self.window.len() >= window + self.brought {
            self.window.pop_front();
        }
        self.window.push_back(sample);
    }
}

impl Source {
    pub fn new(node: NodeId, problem: &Problem, brought: Vec<Sample>) -> Self {
        let feed = (!brought.is_empty()).then(|| {
            let mut feed = Box::new(Feed { brought: brought.len(), ..Feed::default() });
            brought.into_iter().for_each(|sample| feed.keep(sample, 0));
            feed
        });
        let stored = problem.rows_of(node);
        Self { stored, draws: stream(problem.settings.seed, Purpose::Samples, node.into()), feed }
    }

    /// The random stream that its rows are drawn from.
    pub fn draws(&mut self) -> &mut Stream {
        &mut self.draws
    }

    pub fn stored_rows(&self) -> usize {
        self.stored.len()
    }

    pub fn first_stored_row(&self) -> usize {
        self.stored.start as usize
    }

    /// A sample in the window, counted back from the latest.
    pub fn recent(&self, back: usize) -> &Sample {
        let window = &self.feed.as_ref().expect("the node has had samples").window;
        &window[window.len() - 1 - back]
    }

    /// Moves up to a batch of new samples into the window, and returns how many.
    pub fn take_in(
        &mut self,
        node: NodeId,
        sampler: Option<&mut Box<dyn Sampler>>,
        problem: &Problem,
    ) -> Result<usize> {
        let held = problem.settings.stream.held();
        let most = problem.settings.training.batch_size.min(held);
        // The sampler comes first, so that its failure loses nothing that a push was promised.
        let queue = problem.queues.get(node);
        let queued = queue.as_ref().map_or(0, |queue| queue.account().queued as usize).min(most);
        let mut new = Vec::new();
        sample(sampler, most - queued, problem, |sample| new.push(sample))?;
        new.extend(queue.iter().flat_map(|queue| queue.take(queued)));
        let count = new.len();
        new.into_iter().for_each(|sample| self.feed.get_or_insert_default().keep(sample, held));
        Ok(count)
    }

    /// Scores the pushed samples in the batch that was just drawn, before they are learned from.
    #[inline(always)]
    pub fn score(&mut self, node: NodeId, weights: &Weights, table: &Table, problem: &Problem) {
        if let Some(feed) = self.feed.as_mut().filter(|feed| feed.unscored > 0) {
            feed.score(node, weights, table, problem);
        }
    }

    /// The rows that the node holds now.
    pub fn rows(&self) -> usize {
        self.stored.len() + self.feed.as_ref().map_or(0, |feed| feed.window.len())
    }

    /// Figures of the samples from the host program, for choosing a step size.
    pub fn seen(&self) -> Stats {
        let (mean_square_norm, max_square_norm) = match &self.feed {
            Some(feed) if feed.seen > 0 => {
                (feed.square_norm_sum / feed.seen as f64, feed.largest_square_norm)
            }
            _ => (1.0, 1.0),
        };
        Stats { mean_square_norm, max_square_norm, target_mean: 0.0, target_size: 1.0 }
    }

    /// The next batch, which is empty when the node has no data. Pushed samples come first, so
    /// each is trained on at least once.
    #[inline(always)]
    pub fn draw<'a>(
        &mut self,
        node: NodeId,
        sampler: Option<&mut Box<dyn Sampler>>,
        problem: &'a Problem,
        batch: &'a mut Batch,
    ) -> Result<(&'a Table, &'a [u32])> {
        batch.rows.clear();
        if self.feed.is_some() || sampler.is_some() || problem.queues.get(node).is_some() {
            let sampled = sampler.is_some();
            self.draw_from_host(node, sampler, problem, batch)?;
            if sampled || !batch.rows.is_empty() {
                return Ok(batch.table(problem));
            }
        }
        if let Some(fresh) = &problem.data.fresh {
            for _ in 0..batch.size {
                let site =
                    problem.pooled_sites.map_or(node, |sites| self.draws.random_range(0..sites));
                let mislabels = problem.settings.attack_of(site) == Some(Attack::Labels);
                batch.push(|row| {
                    let target = fresh.draw(site, &mut self.draws, row);
                    if mislabels { mislabel(target, &problem.data) } else { target }
                });
            }
            return Ok((batch.table.as_ref().expect("a row was just pushed"), &batch.rows));
        }
        if !self.stored.is_empty() {
            batch
                .rows
                .extend((0..batch.size).map(|_| self.draws.random_range(self.stored.clone())));
            // A copy of the stream tells which row the next step will begin with.
            problem
                .model
                .prefetch(problem.rows(), self.draws.clone().random_range(self.stored.clone()));
        }
        Ok((problem.rows(), &batch.rows))
    }

    fn draw_from_host(
        &mut self,
        node: NodeId,
        sampler: Option<&mut Box<dyn Sampler>>,
        problem: &Problem,
        batch: &mut Batch,
    ) -> Result<()> {
        let feed = self.feed.get_or_insert_default();
        for sample in
            problem.queues.get(node).map(|queue| queue.take(batch.size)).unwrap_or_default()
        {
            batch.push_sample(&sample);
            feed.keep(sample, problem.settings.stream.window);
        }
        feed.unscored = batch.rows.len();
        sample(sampler, batch.size - batch.rows.len(), problem, |sample| {
            feed.observe(&sample);
            batch.push_sample(&sample);
        })?;
        let kept = feed.window.len() as u64;
        // Stored and kept rows are drawn in proportion to their numbers.
        if kept > 0
            && (!batch.rows.is_empty()
                || self.draws.random_range(0..kept + self.stored.len() as u64) < kept)
        {
            while batch.rows.len() < batch.size {
                batch.push_sample(&feed.window[self.draws.random_range(0..kept) as usize]);
            }
        }
        Ok(())
    }
}

/// Gives `keep` up to `count` samples of the host's sampler, if there is one.
fn sample(
    sampler: Option<&mut Box<dyn Sampler>>,
    count: usize,
    problem: &Problem,
    mut keep: impl FnMut(Sample),
) -> Result<()> {
    let Some(sampler) = sampler else { return Ok(()) };
    let mut raw = Array1::zeros(problem.data.features);
    for _ in 0..count {
        let Some(target) = sampler.sample(raw.view_mut()) else { break };
        keep(Sample::encode(raw.view(), target, &problem.schema)?);
    }
    Ok(())
}
