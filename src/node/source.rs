//! Where a node's mini-batches come from: stored rows, fresh synthetic draws, a stream of pushed
//! samples, or the host program's own sampler.

use std::collections::VecDeque;
use std::ops::Range;

use crossbeam_channel::Receiver;
use ndarray::{Array1, ArrayViewMut1};
use rand::RngExt;

use super::Problem;
use crate::Result;
use crate::input::data::{Rows, Stats, Table};
use crate::protocol::NodeId;
use crate::random::{Purpose, Stream, stream};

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
    pub(super) features: Vec<f32>,
    pub(super) target: f32,
}

impl Sample {
    pub fn encode(
        features: ndarray::ArrayView1<'_, f32>,
        target: f32,
        problem: &Problem,
    ) -> Result<Self> {
        if problem.preconditioned.is_some() {
            return Err(crate::Error::config(
                "this network solves for the rows that it started with, and takes no others; \
                 set it up with `streaming`, or choose another `algorithm`",
            ));
        }
        let mut encoded = vec![0.0; problem.data.features];
        problem.schema.encode(features, &mut encoded)?;
        Ok(Self { features: encoded, target: problem.schema.encode_target(target)? })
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

    /// Adds a row that `write` fills in, returning its target.
    fn push(&mut self, write: impl FnOnce(&mut [f32]) -> f32) {
        let table = self.table.get_or_insert_with(|| Table::zeros(self.size, self.features));
        let Rows::Dense(dense) = &mut table.rows else {
            unreachable!("the scratch table is dense")
        };
        table.targets[self.rows.len()] = write(dense.row_mut(self.rows.len()));
        self.rows.push(self.rows.len() as u32);
    }

    fn push_sample(&mut self, sample: &Sample) {
        self.push(|row| {
            row.copy_from_slice(&sample.features);
            sample.target
        });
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
    pub queue: Option<Receiver<Sample>>,
}

impl Feed {
    fn observe(&mut self, sample: &Sample) {
        let square_norm = 1.0 + sample.features.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>();
        self.seen += 1;
        self.square_norm_sum += square_norm;
        self.largest_square_norm = self.largest_square_norm.max(square_norm);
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

    pub fn connect(&mut self, queue: Receiver<Sample>) {
        self.feed.get_or_insert_default().queue = Some(queue);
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
    #[inline]
    pub fn draw<'a>(
        &mut self,
        node: NodeId,
        sampler: Option<&mut Box<dyn Sampler>>,
        problem: &'a Problem,
        batch: &'a mut Batch,
    ) -> Result<(&'a Table, &'a [u32])> {
        batch.rows.clear();
        if self.feed.is_some() || sampler.is_some() {
            let sampled = sampler.is_some();
            self.draw_from_host(sampler, problem, batch)?;
            if sampled || !batch.rows.is_empty() {
                return Ok((batch.table.as_ref().unwrap_or(problem.rows()), &batch.rows));
            }
        }
        if let Some(fresh) = &problem.data.fresh {
            for _ in 0..batch.size {
                let site =
                    problem.pooled_sites.map_or(node, |sites| self.draws.random_range(0..sites));
                batch.push(|row| fresh.draw(site, &mut self.draws, row));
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
        sampler: Option<&mut Box<dyn Sampler>>,
        problem: &Problem,
        batch: &mut Batch,
    ) -> Result<()> {
        let feed = self.feed.get_or_insert_default();
        while batch.rows.len() < batch.size
            && let Some(sample) = feed.queue.as_ref().and_then(|queue| queue.try_recv().ok())
        {
            batch.push_sample(&sample);
            feed.keep(sample, problem.settings.stream.window);
        }
        if let Some(sampler) = sampler {
            let mut raw = Array1::zeros(problem.data.features);
            while batch.rows.len() < batch.size
                && let Some(target) = sampler.sample(raw.view_mut())
            {
                let sample = Sample::encode(raw.view(), target, problem)?;
                feed.observe(&sample);
                batch.push_sample(&sample);
            }
        }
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
