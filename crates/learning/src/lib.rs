//! Rows and their schema, kernels, losses, optimizers and the model file. It knows no reader.
//! This crate is internal. Depend on `meshgrad`.
//!
//! Every model is a stack of affine [`Layer`]s with ReLU between them; a linear model has one.

mod adam;
mod average;
mod clip;
pub mod custom;
mod dense;
mod eigen;
mod evaluate;
mod exact;
pub mod file;
mod half;
pub mod inference;
mod layer;
mod loss;
mod moments;
mod optimality;
mod packing;
mod params;
mod pass;
mod precondition;
mod prune;
pub mod rows;
mod saga;
pub mod schema;
mod search;
mod settings;
mod simd;
mod sparse;
mod start;
mod step;
mod step_size;
mod stored;
mod stream;
mod subset;
#[cfg(test)]
mod tests;
mod wire;
pub mod workload;

use std::sync::{Arc, OnceLock};

pub use crate::rows::all_finite;
pub use adam::AdamState;
pub use average::{add_difference, axpy, distance, exact_mean, median, scale_difference};
pub use eigen::{add_multiple, dot};
pub use evaluate::Tally;
pub use layer::Layer;
use loss::Criterion;
pub use loss::Loss;
pub use loss::predicted_class;
pub use moments::{Moments, WeightedRows};
pub use optimality::{Slopes, Tangent};
pub use params::{Params, hash_of};
pub use precondition::Preconditioner;
pub use prune::Survey;
pub use saga::TrackedStep;
pub use search::Search;
pub use settings::ModelKind;
pub use settings::{ClassWeight, ModelConfig};
pub use simd::Kernel;
pub use simd::kernel_name;
pub use simd::warm;
pub use step::{Diverged, Step, Weights};
pub use stored::{StoredPenalty, StoredWeights};
pub use stream::{Coordinates, Profile, ScaledStep, SharedMoments};
pub use subset::FeatureSubset;
pub use wire::Compression;

use crate::rows::Task;
use meshgrad_base::{Error, Result};

/// Parameters of one model: 1 GiB, of which every node holds a copy.
const MAX_PARAMETERS: usize = 1 << 28;

/// How many times the typical count a Poisson rate can be at an optimum.
const RATE_HEADROOM: f64 = 100.0;

/// The shape, loss and penalties that all nodes share. It holds no parameters.
#[derive(Clone, Debug)]
pub struct Model {
    pub config: ModelConfig,
    pub task: Task,
    pub criterion: Criterion,
    pub layers: Vec<Layer>,
    custom: Option<custom::Custom>,
    pub kernel: Kernel,
    /// The nodes that average their steps, as far as that affects the step size.
    nodes: usize,
    /// How much a row of each class counts; empty if all count once.
    class_weights: Vec<f32>,
    /// For counts, their typical size, by which the loss bends, and the bias to start from.
    count_size: f64,
    log_rate: f32,
    /// On preconditioned rows, what each weight of the first layer is to be multiplied by before it
    /// is penalized. Otherwise empty.
    input_scales: Vec<f32>,
    penalized: OnceLock<Params>,
    stored_order: OnceLock<Vec<u32>>,
    runs: OnceLock<Vec<std::ops::Range<usize>>>,
}

impl Model {
    /// With `sparse`, a step on sparse rows costs their non-zeros. Either layout reads any table.
    pub fn new(config: &ModelConfig, features: usize, task: Task, sparse: bool) -> Result<Self> {
        config.check()?;
        let (criterion, outputs) = Criterion::choose(config, task)?;
        let hidden = if config.kind == ModelKind::Mlp { &config.hidden[..] } else { &[] };
        let widths = [&[features], hidden, &[outputs]].concat();
        let count: f64 =
            widths.windows(2).map(|pair| (pair[0] as f64 + 1.0) * pair[1] as f64).sum();
        if count > MAX_PARAMETERS as f64 {
            return Err(Error::config(format_args!(
                "`model` would have {count} parameters at each node (layers of {widths:?}), over \
                 the limit of {MAX_PARAMETERS}; use fewer features, classes or hidden units"
            )));
        }
        Ok(Self {
            config: config.clone(),
            task,
            criterion,
            layers: Layer::stack(&widths, sparse),
            custom: None,
            kernel: config.kernel.unwrap_or_else(Kernel::best),
            nodes: step_size::REFERENCE_NODES,
            class_weights: Vec::new(),
            count_size: 1.0,
            log_rate: 0.0,
            input_scales: Vec::new(),
            penalized: OnceLock::new(),
            stored_order: OnceLock::new(),
            runs: OnceLock::new(),
        })
    }

    /// One of so many `parameters`, which only the host's `code` knows the meaning of.
    pub fn custom(
        config: &ModelConfig,
        (features, task): (usize, Task),
        parameters: usize,
        code: Option<Arc<dyn custom::Model>>,
    ) -> Result<Self> {
        if !(1..=MAX_PARAMETERS).contains(&parameters) {
            return Err(Error::config(format_args!(
                "the model has {parameters} parameters; use 1 to {MAX_PARAMETERS}"
            )));
        }
        let linear = Self::new(config, 1, task, false)?;
        let custom = Some(custom::Custom { code, features, outputs: linear.outputs() });
        Ok(Self { custom, layers: Layer::stack(&[parameters - 1, 1], true), ..linear })
    }

    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// Floats in a [`Params`], padding included. Padding is always zero.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "no caller would ask")]
    pub fn len(&self) -> usize {
        self.last_layer().span().end
    }

    /// Weights and biases, without padding.
    pub fn parameter_count(&self) -> usize {
        self.layers.iter().map(|layer| (layer.inputs + 1) * layer.outputs).sum()
    }

    pub fn kernel_name(&self) -> &'static str {
        self.kernel.name()
    }

    pub fn features(&self) -> usize {
        self.custom.as_ref().map_or(self.layers[0].inputs, |custom| custom.features)
    }

    /// Raw outputs a row, as a [`Loss`] sees them.
    pub fn outputs(&self) -> usize {
        self.custom.as_ref().map_or(self.last_layer().outputs, |custom| custom.outputs)
    }

    #[inline]
    fn last_layer(&self) -> &Layer {
        self.layers.last().expect("a model has a layer")
    }

    pub fn with_class_weights(self, class_weights: Vec<f32>) -> Self {
        Self { class_weights, ..self }
    }

    /// Suits a Poisson model to the `stats` of its counts and to the mean of `exp(offset)`.
    pub fn with_counts(mut self, stats: &rows::Stats, exposure: f64) -> Self {
        if let Criterion::Poisson { largest_rate } = &mut self.criterion
            && stats.target_mean > 0.0
        {
            self.count_size = stats.target_size.powi(2) / stats.target_mean;
            self.log_rate = (stats.target_mean / exposure).ln() as f32;
            *largest_rate = (RATE_HEADROOM * self.count_size) as u32;
        }
        self
    }

    /// How much a row counts, by its class and its own weight.
    #[inline(always)]
    pub fn row_weight(&self, table: &rows::Table, row: usize) -> f32 {
        self.class_weight(table.targets[row]) * table.weight(row)
    }

    #[inline(always)]
    pub fn class_weight(&self, target: f32) -> f32 {
        self.class_weights.get(target as usize).copied().unwrap_or(1.0)
    }

    /// One at each weight, or the scale of its input; zero at biases and padding.
    fn penalized(&self) -> &[f32] {
        self.penalized.get_or_init(|| {
            let mut mask = Params::zeros(self.len());
            let values = mask.make_mut();
            self.layers.iter().flat_map(Layer::weights).for_each(|index| values[index] = 1.0);
            if self.is_custom() {
                values[..self.parameter_count()].fill(1.0);
            }
            let scaled = self.layers[0].weights().zip(self.input_scales.iter().cycle());
            scaled.for_each(|(index, &scale)| values[index] = scale);
            mask
        })
    }
}
