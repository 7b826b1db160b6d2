//! What a run chooses from its data and its graph: the penalty, the preconditioner,
//! the step size, the batch size and how often nodes average.

use meshgrad_base::setting::require;
use meshgrad_formats::data::Dataset;
use meshgrad_graph::{Graph, mixing_rate};
use meshgrad_learning::rows::Task;
use meshgrad_learning::schema::{Column, Layout};
use meshgrad_learning::{
    Compression, Loss, Model, ModelKind, Moments, Preconditioner, WeightedRows,
};
use serde::{Deserialize, Serialize};

use super::method::Method;
use super::{LinkSpeed, checks};
use crate::config::{CHOSEN_KEYS, Config};
use crate::node::{Hooks, Precondition, Preconditioned, Schedule, Weighting};
use crate::{Error, Result};

/// Finding eigenvectors takes the cube of the features: about a second for this many.
const MOST_WHITENED_FEATURES: usize = 1024;

/// Whitened rows are dense. Sparse ones are whitened while that takes at most 256 MiB.
const MOST_DENSIFIED_VALUES: usize = 1 << 26;

/// Rows on which a host's own loss is probed for its curvature, in each process.
const PROBED_ROWS: usize = 512;

/// An MLP's batch: enough rows to pay for an average, and few enough for noise to help it generalize.
const MLP_BATCH: usize = 16;

/// An MLP's L2 penalty over a linear model's. It has far more weights to fit noise with.
const MLP_PENALTY: f64 = 4.0;

/// The curvature in the flattest direction as a share of the typical one, where it is not known.
const FLATTEST: f64 = 0.02;

/// A node may go this many times the way to its own optimum in the time that the graph takes to mix.
const STEPS_PER_MIXING: f64 = 2.0;

/// On a graph that mixes more slowly than this, as a ring of 60 does, each check also brings the nodes
/// to their mean. That counts for this much mixing.
const SLOW_MIXING: f64 = 0.02;
const WAVE_MIXING: f64 = 0.5;

/// How many times more an average costs for each value when it is compressed.
const COMPRESSION_COST: f64 = 6.0;

/// What a byte between workers is taken to cost: the nanoseconds that it has of a gigabit link.
const BYTE_NANOS: f64 = 8.0;

/// What the rows of one process add to the choices. With private rows, workers pool these.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Statistics {
    moments: Option<Moments>,
    class_rows: Vec<f64>,
    /// The rows, each counted by the density of its table.
    work: f64,
    /// The sum of a host's loss's second differences, and their number.
    curvature: (f64, f64),
    link: LinkSpeed,
}

/// Gives every worker's statistics in worker order, given this one's.
pub(crate) type Pool<'a> = &'a dyn Fn(Statistics) -> Result<Vec<Statistics>>;

pub(super) struct Choices<'a> {
    pub config: &'a mut Config,
    pub method: Method,
    pub graph: &'a Graph,
    pub data: &'a Dataset,
    pub hooks: &'a Hooks,
    pub pool: Pool<'a>,
    /// Whether messages go through links that acknowledge them, which costs many times more.
    pub slow_links: bool,
    /// The edges whose messages go from one worker to another.
    pub crossing_edges: usize,
    /// At a site, its slowest link, and once statistics are pooled, that of any site.
    pub link: Option<LinkSpeed>,
}

impl Choices<'_> {
    /// Fills the choices into the config, and returns the model and coordinates that follow.
    pub fn make(mut self) -> Result<(Model, Option<Preconditioned>)> {
        let (data, rows) = (self.data, self.data.train_rows().unwrap_or(0));
        let precondition = self.choose_objective(rows)?;
        let block = if precondition == Some(Precondition::Full) {
            whitened_features(data)
        } else {
            Vec::new()
        };
        let whitens = block.len() == data.features;
        let model =
            Model::new(&self.config.model, data.features, data.task, data.is_sparse() && !whitens)?
                .with_counts(&data.stats, data.mean_exposure);
        if precondition.is_none() && self.config.model.class_weight.is_none() {
            return Ok((model, None));
        }
        let pooled = self.pooled_statistics(&model, precondition, &block)?;
        let weights = self.config.model.class_weight.as_ref();
        let weights = weights.map(|weight| weight.of(data.schema.classes(), &pooled.class_rows));
        let model = model.with_class_weights(weights.transpose()?.unwrap_or_default());
        if precondition.is_none() {
            return Ok((model, None));
        }

        let preconditioner = match &pooled.moments {
            Some(moments) => Preconditioner::fit(
                moments,
                &model,
                rows,
                self.hooks.loss.is_some(),
                self.config.data.rules() < 3,
            ),
            None => Preconditioner::identity(&model, &data.stats, self.hooks.loss.is_some()),
        };
        // The mean second difference is doubled, since some rows bend more than the mean one.
        let own = 2.0 * pooled.curvature.0 / pooled.curvature.1;
        let curvature = if own.is_normal() { own } else { model.curvature() };
        let mut view = Preconditioned::new(preconditioner, &model, data, curvature);
        view.density = if whitens { 1.0 } else { pooled.work / rows as f64 };
        view.remembers_slopes = self.method.remembers_slopes;
        self.link = self.link.map(|_| pooled.link);
        self.choose_steps(&mut view, rows);
        CHOSEN_KEYS.iter().for_each(|key| self.config.settle(key));
        Ok((model, Some(view)))
    }

    /// Settles the objective, and says how rows are preconditioned, if they are.
    fn choose_objective(&mut self, rows: usize) -> Result<Option<Precondition>> {
        let (data, hooks) = (self.data, self.hooks);
        let open = |key: &str| self.config.leaves_open(key);
        let [unpenalized, unspread] =
            [open("model.l1") && open("model.l2"), open("model.start_spread")];
        let (coarse, whitened) = (self.config.data.rules() < 3, whitened_features(data).len());
        let Config { model, training, .. } = &mut *self.config;
        let Method { is_auto: auto, has_fixed_rows: stored, remembers_slopes, .. } = self.method;
        let properties = training.algorithm.properties();
        let needs_rows = |key: &str, value: &str, wanted: bool| {
            let remedy = "files, arrays or `data.rows_per_node`, and no sampler; or another value";
            require(
                stored || !wanted,
                key,
                format_args!("{value}, which needs stored rows"),
                remedy,
            )
        };

        needs_rows("training.updates", "\"auto\"", training.until_converged())?;
        needs_rows("training.precondition", "set", training.precondition.is_some())?;
        let wanted = training.precondition;
        require(
            wanted.is_none() || !properties.pooled,
            "training.precondition",
            "set for the centralized baseline",
            "\"tracking\" on one node",
        )?;
        if !self.method.preconditions {
            return Ok(None);
        }

        if auto && unpenalized && data.task != Task::Regression && !model.inference {
            let strength = if model.kind == ModelKind::Mlp && !coarse { MLP_PENALTY } else { 1.0 };
            model.l2 = strength / (rows as f64 * data.mean_weight);
        }
        // The two outputs of a softmax would each bear half of the weights, and half the penalty.
        let two_outputs = model.kind == ModelKind::Softmax && data.task == Task::Classes(2);
        if remembers_slopes && two_outputs && hooks.loss.is_none() {
            model.kind = ModelKind::Logistic;
        }
        if unspread {
            model.start_spread = 0.0;
        }
        // A rotation would mix the weights that an L1 penalty is to zero one by one.
        let precondition = match wanted.unwrap_or(Precondition::Full) {
            Precondition::Full
                if model.l1 > 0.0 || whitened < if coarse { data.features } else { 1 } =>
            {
                Precondition::Diagonal
            }
            other => other,
        };
        Ok(Some(*training.precondition.insert(precondition)))
    }

    fn pooled_statistics(
        &self,
        model: &Model,
        kind: Option<Precondition>,
        block: &[usize],
    ) -> Result<Statistics> {
        let data = self.data;
        let mut own =
            Statistics { work: data.density() * data.train.len() as f64, ..Statistics::default() };
        if kind.is_some_and(|kind| kind != Precondition::None) {
            let by_nodes = self.config.training.weighting == Weighting::Nodes;
            let weight = |rows: usize| if by_nodes { (rows.max(1) as f64).recip() } else { 1.0 };
            let parts: Vec<WeightedRows> =
                data.shards.iter().map(|shard| (shard.clone(), weight(shard.len()))).collect();
            own.moments = Some(Moments::of(&data.train, &parts, block));
        }
        if self.config.model.class_weight.is_some() {
            own.class_rows = vec![0.0; data.schema.classes().len()];
            for (row, &class) in data.train.targets.iter().enumerate() {
                own.class_rows[class as usize] += f64::from(data.train.weight(row));
            }
        }
        if kind.is_some() {
            own.curvature = self.probe_loss(model);
        }
        own.link = self.link.unwrap_or_default();
        let mut all = (self.pool)(own)?.into_iter();
        let first = all.next().unwrap_or_default();
        let merged = all.try_fold(first, |mut sum, other| {
            if let Some(moments) = &mut sum.moments {
                moments.merge(other.moments.as_ref()?)?;
            }
            sum.class_rows.iter_mut().zip(other.class_rows).for_each(|(sum, rows)| *sum += rows);
            sum.work += other.work;
            sum.link = sum.link.slowest(other.link);
            sum.curvature =
                (sum.curvature.0 + other.curvature.0, sum.curvature.1 + other.curvature.1);
            Some(sum)
        });
        merged.ok_or_else(|| Error::failed("another worker's statistics are of other columns"))
    }

    /// Sums second differences of the host's loss around the outputs that training starts from.
    fn probe_loss(&self, model: &Model) -> (f64, f64) {
        let (Some(make), data) = (&self.hooks.loss, self.data) else { return (0.0, 0.0) };
        let (middle, reach) = match data.task {
            Task::Regression => (data.stats.target_mean, data.stats.target_spread()),
            Task::Classes(_) => (0.0, 1.0),
        };
        let slope = |loss: &dyn Loss, first: f64, target: f32| {
            let mut outputs = ndarray::Array1::from_elem(model.outputs(), middle as f32);
            let mut slopes = ndarray::Array1::zeros(model.outputs());
            outputs[0] = first as f32;
            loss.evaluate(outputs.view(), target, slopes.view_mut());
            slopes.mapv(f64::from)
        };
        let (mut sum, mut count) = (0.0, 0.0);
        let stride = data.train.len().div_ceil(PROBED_ROWS).max(1);
        for (node, shard) in (0..).zip(&data.shards) {
            let rows: Vec<_> =
                shard.clone().filter(|row| (*row as usize).is_multiple_of(stride)).collect();
            // A loss that panics is an incident once its node steps.
            let probed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                let loss = rows.first().map(|_| make(node))?;
                let difference = |&row: &u32| {
                    let at = |side: f64| {
                        slope(&*loss, middle + side * reach, data.train.targets[row as usize])
                    };
                    (at(0.5) - at(-0.5)).mapv(f64::abs).sum() / reach
                };
                Some(rows.iter().map(difference).sum::<f64>())
            }));
            if let Some(part) = probed.ok().flatten().filter(|part| part.is_finite()) {
                (sum, count) = (sum + part, count + rows.len() as f64);
            }
        }
        (sum, count)
    }

    /// Of the batch sizes and averaging probabilities that the user left open, takes the pair that
    /// promises the most progress a second, and the step size that goes with it.
    fn choose_steps(&mut self, view: &mut Preconditioned, rows: usize) {
        let open = |key: &str| self.config.leaves_open(&format!("training.{key}"));
        let [any_batch, any_averaging, any_schedule] =
            ["batch_size", "average_probability", "schedule"].map(open);
        let rules = self.config.data.rules();
        let training = &mut self.config.training;
        if any_schedule && (view.remembers_slopes || training.until_converged()) {
            training.schedule = Schedule::Constant;
        }
        let (model, nodes) = (&view.model, self.graph.nodes());
        if !view.remembers_slopes {
            if any_batch && !model.is_linear() {
                training.batch_size = MLP_BATCH;
            }
            let stats = meshgrad_learning::rows::Stats {
                max_square_norm: view.stats.mean_square_norm,
                ..view.stats
            };
            let step = model.clone().shared_by(nodes).default_step(
                &stats,
                training.batch_size,
                training.momentum,
            );
            training.step_size.get_or_insert(two_digits(step));
            return;
        }

        let own_rows = (rows as f64 / nodes as f64).max(1.0);
        let typical = view.curvature * model.typical_curvature() / model.curvature();
        let exact = view.preconditioner.whitens() && typical == view.curvature;
        // The flattest direction sets the pace. Only whitened least squares tells how flat it is.
        let flattest = if exact { typical } else { typical * FLATTEST };
        let mixing = two_digits(mixing_rate(self.graph));
        view.averages_by_waves =
            mixing < SLOW_MIXING && !self.slow_links && nodes > 1 && rules >= 3;
        // The rate at which the nodes come to agree, for each step of one.
        let mixing_a_step = |batch: f64, averaging: f64| {
            let by_neighbors = mixing * averaging / (1.0 - averaging);
            if !view.averages_by_waves {
                return by_neighbors;
            }
            let updates = checks::interval(rows, nodes, batch, averaging);
            by_neighbors + WAVE_MIXING * nodes as f64 / (updates * (1.0 - averaging))
        };
        let (len, members) =
            (model.len() as f64, 1.0 + 2.0 * self.graph.edge_count() as f64 / nodes as f64);
        // Nanoseconds, roughly.
        let message_cost = if self.slow_links { 500.0 } else { 50.0 };
        // A grant and a commit for each member on another worker, each with parameters and a tracker.
        let far_members = 2.0 * self.crossing_edges as f64 / nodes as f64;
        let traffic = far_members * 4.0 * model.encoded_len(training.compression) as f64;
        // A site's average takes a round trip and a half, and its neighbors' wait for it.
        let link = self.link.unwrap_or_default();
        let travel =
            1.5 * members * link.round_trip_nanos + traffic * link.byte_nanos.max(BYTE_NANOS);
        let packing =
            if training.compression == Compression::None { 1.0 } else { COMPRESSION_COST };
        let average_cost = members * (3.0 * message_cost + packing * len / 6.0) + travel;
        let judge = |(batch, averaging): (usize, f64)| {
            let (batch, averages) = ((batch as f64).min(own_rows), averaging / (1.0 - averaging));
            let noise = 2.0 * view.stats.mean_square_norm * (1.0 / batch - 1.0 / own_rows);
            // Trackers that mix more slowly than the parameters move set the nodes swinging.
            let mixed = if nodes > 1 {
                STEPS_PER_MIXING * mixing_a_step(batch, averaging) / typical
            } else {
                f64::INFINITY
            };
            let step = view.stable_step(noise, 1.0).min(mixed);
            // Slopes cannot improve faster than rows are visited.
            let progress = (step * flattest).min(batch / own_rows / 2.0);
            (progress / (view.step_nanos(batch) + averages * average_cost), step)
        };
        let sizes = (0..=16).map(|power| 1 << power).filter(|&size| (size / 2) < own_rows as usize);
        let sizes: Vec<_> = if any_batch { sizes.collect() } else { vec![training.batch_size] };
        let chances = match any_averaging {
            true => vec![0.2, 0.35, 0.5, 0.65, 0.8],
            false => vec![training.average_probability],
        };
        let pairs =
            sizes.iter().flat_map(|&size| chances.iter().map(move |&chance| (size, chance)));
        let best =
            pairs.max_by(|&a, &b| judge(a).0.total_cmp(&judge(b).0)).expect("there is a pair");
        (training.batch_size, training.average_probability) = best;
        let step = Some(judge(best).1).filter(|step| step.is_normal());
        training.step_size.get_or_insert(two_digits(
            step.unwrap_or(view.stable_step(2.0 * view.stats.mean_square_norm, 1.0)),
        ));

        let (batch, averaging) = best;
        let wake = &self.config.wake;
        let slowest = (0..nodes as u32).map(|node| wake.of(node)).fold(1.0, f64::min);
        let to_mix = match nodes {
            1 => 0.0,
            _ if view.averages_by_waves => 2.0 / mixing_a_step(batch as f64, averaging),
            _ => 2.0 * (1.0 - averaging) / averaging / mixing,
        };
        view.lag = (own_rows / batch as f64).max(1.0) * (wake.mean() / slowest).sqrt() + to_mix;
    }
}

/// All features if that is affordable, and otherwise a table's numeric columns if those are.
fn whitened_features(data: &Dataset) -> Vec<usize> {
    let values = data.train_rows().unwrap_or(0) * data.features;
    if data.features <= MOST_WHITENED_FEATURES
        && (!data.is_sparse() || values <= MOST_DENSIFIED_VALUES)
    {
        return (0..data.features).collect();
    }
    let Layout::Table { columns, .. } = &data.schema.layout else { return Vec::new() };
    let (mut numeric, mut first) = (Vec::new(), 0);
    for column in columns {
        if !matches!(column, Column::Text { .. }) {
            numeric.extend(first..first + column.width());
        }
        first += column.width();
    }
    if (2..=MOST_WHITENED_FEATURES).contains(&numeric.len()) { numeric } else { Vec::new() }
}

/// Rounded, so that workers whose libraries differ in a last bit still choose alike.
fn two_digits(value: f64) -> f64 {
    format!("{value:.1e}").parse().unwrap_or(value)
}
