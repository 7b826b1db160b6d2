//! A service that streams raw readings with the default settings.

mod delivery;
mod learning;
mod serving;

use meshgrad::ndarray::{Array1, Array2};
use meshgrad::{Builder, Network, SampleMetrics, Task, Topology, TrainedModel};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

pub const NODES: u32 = 4;
const FEATURES: usize = 6;

/// Sensors whose readings are hard on a learner in as many ways as they can be.
pub struct World {
    draws: Xoshiro256PlusPlus,
    task: Task,
    /// The direction of the pressure's effect, and how far the pressure is from its usual level.
    sign: f32,
    pressure_offset: f32,
}

impl World {
    pub fn new(task: Task) -> Self {
        Self { draws: SeedableRng::seed_from_u64(1), task, sign: 1.0, pressure_offset: 0.0 }
    }

    /// Two temperatures that nearly agree, in a climate of the node's own; a pressure; the node's
    /// altitude; a time in seconds that means nothing; and a column that never changes.
    fn reading(&mut self, node: u32) -> ([f32; FEATURES], f32) {
        let [heat, gap, air]: [f32; 3] = [(); 3].map(|()| self.draws.sample(StandardNormal));
        let (place, hours) = (node as f32 - 1.5, self.draws.random::<f32>() * 240.0);
        let inside = 15.0 + 10.0 * place + 3.0 * heat;
        let pressure = 101_325.0 + self.pressure_offset + 800.0 * air;
        let altitude = [200.0, 1400.0, 900.0, 30.0, 2500.0][node as usize];
        let row = [inside, inside + gap, pressure, altitude, 1.7e9 + 3600.0 * hours, 7.0];
        let score = (inside - 15.0) / 20.0 + gap + self.sign * air + (altitude - 600.0) / 1000.0;
        let target = match self.task {
            Task::Regression => 40_000.0 + 2_000.0 * score,
            _ => f32::from(score > 0.0),
        };
        (row, target)
    }

    fn rows(&mut self, nodes: impl Iterator<Item = u32>) -> (Array2<f32>, Array1<f32>) {
        let (rows, targets): (Vec<_>, Vec<_>) = nodes.map(|node| self.reading(node)).unzip();
        (rows.into(), targets.into())
    }

    /// Gives each of `nodes` so many hundred samples, and waits until they are learned.
    pub fn feed(&mut self, network: &Network, nodes: std::ops::Range<u32>, hundreds: usize) {
        for _ in 0..hundreds {
            for node in nodes.clone() {
                let (rows, targets) = self.rows(std::iter::repeat_n(node, 100));
                network.push_batch(node, rows.view(), targets.view()).unwrap();
            }
            network.flush().blocking().unwrap();
        }
    }

    /// The error rate, or the RMSE as a share of the targets' spread of about 3,200.
    fn error(&mut self, model: &TrainedModel, nodes: u32) -> f32 {
        let (rows, targets) = self.rows((0..nodes).cycle().take(1000));
        let predictions = model.predict(rows.view()).unwrap();
        match (predictions.class_indices(), predictions.values()) {
            (Some(classes), _) => {
                classes
                    .iter()
                    .zip(targets)
                    .filter(|&(&class, target)| class as f32 != target)
                    .count() as f32
                    / 1000.0
            }
            (_, values) => {
                (Array1::from(values.unwrap().to_vec()) - targets).pow2().mean().unwrap().sqrt()
                    / 3200.0
            }
        }
    }

    /// Waits for the error to fall under 4%, with no further samples.
    #[track_caller]
    pub fn assert_learned(&mut self, network: &Network, case: &str) {
        self.assert_learned_to(0.04, network, case);
    }

    #[track_caller]
    fn assert_learned_to(&mut self, limit: f32, network: &Network, case: &str) {
        let mut error = f32::NAN;
        let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            crate::rig::eventually(case, || {
                error = self.error(&network.model().blocking().unwrap(), NODES);
                error < limit
            })
        }));
        assert!(waited.is_ok(), "{case}: the error stays at {error}");
    }
}

/// At ten times the usual pace, which changes nothing but the time that a test takes.
pub fn service(task: Task) -> Builder {
    let builder = Network::builder().topology(Topology::ring(NODES as usize));
    builder.streaming(FEATURES, task).slot(std::time::Duration::from_micros(100))
}

fn totals(network: &Network) -> SampleMetrics {
    network.snapshot().blocking().unwrap().stream.total
}
