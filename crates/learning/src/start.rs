//! The parameters that nodes start from.

use meshgrad_base::random::{Purpose, Stream, stream};
use rand::RngExt;

use super::{Model, Params};
use crate::rows::{Stats, Task};

/// The size of the outputs of a linear model's shared start. Its loss is convex, so any would do.
const LINEAR_START: f64 = 0.01;

impl Model {
    /// The start that all nodes share, plus the own offset of the node that `offset` names.
    ///
    /// Nodes `2i` and `2i + 1` get opposite offsets, so the nodes disagree while their mean is the
    /// shared start.
    pub fn start(&self, seed: u64, stats: &Stats, offset: Option<u32>) -> Params {
        let mut params = Params::zeros(self.len());
        let values = params.make_mut();
        if self.task == Task::Regression {
            let bias =
                if self.is_least_squares() { stats.target_mean as f32 } else { self.log_rate };
            self.last_layer().biases().for_each(|index| values[index] = bias);
        }
        // He's rule: ReLU halves the mean square, so hidden layers double it.
        let size = if self.layers.len() == 1 { LINEAR_START } else { std::f64::consts::SQRT_2 };
        self.add_noise(values, stats, size, &mut stream(seed, Purpose::SharedStart, 0));
        if let Some(node) = offset.filter(|_| self.config.start_spread != 0.0) {
            let size = self.config.start_spread * if node % 2 == 0 { 1.0 } else { -1.0 };
            let mut rng = stream(seed, Purpose::OwnStart, u64::from(node / 2));
            self.add_noise(values, stats, size, &mut rng);
        }
        params
    }

    /// Adds a `draw` to each parameter of one or more vectors, and nothing to their padding.
    pub fn perturb(&self, values: &mut [f32], mut draw: impl FnMut() -> f32) {
        for vector in values.chunks_exact_mut(self.len()) {
            self.stored_order().iter().for_each(|&place| vector[place as usize] += draw());
        }
    }

    /// Adds uniform noise to the weights that moves each layer's outputs by about `size`.
    fn add_noise(&self, values: &mut [f32], stats: &Stats, size: f64, rng: &mut Stream) {
        let (gain, hidden) = (self.hidden_gain(stats), self.layers.len() - 1);
        for (depth, layer) in self.layers.iter().enumerate() {
            let square_norm = if depth == 0 { stats.mean_square_norm } else { layer.inputs as f64 };
            let gain = match self.task {
                _ if depth < hidden => gain,
                // Noise much larger than the targets would take long to unlearn.
                Task::Regression => stats.target_size.min(1.0) / gain.powi(hidden as i32),
                Task::Classes(_) => 1.0,
            };
            // A uniform number within the square root of 3 has variance 1.
            let bound = (size * gain * (3.0 / square_norm).sqrt()) as f32;
            for index in layer.weights() {
                values[index] += bound * (2.0 * rng.random::<f32>() - 1.0);
            }
        }
    }

    /// How much each hidden layer magnifies at the start. To reach large regression targets, every
    /// layer must take an equal share of their size; otherwise no one step size suits them all.
    pub(super) fn hidden_gain(&self, stats: &Stats) -> f64 {
        match self.task {
            Task::Regression => stats.target_size.max(1.0).powf((self.layers.len() as f64).recip()),
            Task::Classes(_) => 1.0,
        }
    }
}
