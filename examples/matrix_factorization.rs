//! A model of your own: matrix factorization, where each node has the ratings of its own users.

use meshgrad::ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis};
use meshgrad::{Batch, Model, Network, Schedule, Topology};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

const NODES: usize = 8;
const USERS: usize = 80;
const ITEMS: usize = 60;
const RANK: usize = 3;

/// A row is a user and an item. Its rating is the product of their factors, and the parameters are
/// those of all users and then of all items.
struct Factorization;

/// Where a row's two factors start.
fn factors(row: ArrayView1<f32>) -> (usize, usize) {
    (RANK * row[0] as usize, RANK * (USERS + row[1] as usize))
}

fn rating(parameters: &[f32], row: ArrayView1<f32>) -> f32 {
    let (user, item) = factors(row);
    (0..RANK).map(|k| parameters[user + k] * parameters[item + k]).sum()
}

impl Model for Factorization {
    fn parameters(&self) -> usize {
        (USERS + ITEMS) * RANK
    }

    fn start(&self, seed: u64, parameters: &mut [f32]) {
        let mut draws = Xoshiro256PlusPlus::seed_from_u64(seed);
        parameters.fill_with(|| draws.random_range(-0.3..0.3));
    }

    fn gradient(&self, parameters: &[f32], batch: Batch, gradient: &mut [f32]) -> f32 {
        let (mut loss, share) = (0.0, 1.0 / batch.targets.len() as f32);
        for (row, target) in batch.features.outer_iter().zip(batch.targets) {
            let ((user, item), residual) = (factors(row), rating(parameters, row) - target);
            for k in 0..RANK {
                gradient[user + k] += share * residual * parameters[item + k];
                gradient[item + k] += share * residual * parameters[user + k];
            }
            loss += share * residual * residual / 2.0;
        }
        loss
    }

    fn predict(&self, parameters: &[f32], rows: ArrayView2<f32>) -> Option<Array2<f32>> {
        Some(rows.map_axis(Axis(1), |row| rating(parameters, row)).insert_axis(Axis(1)))
    }
}

fn main() -> meshgrad::Result<()> {
    env_logger::init();
    println!("R² on held-out ratings: {:.3}", train()?);
    Ok(())
}

fn train() -> meshgrad::Result<f64> {
    let mut draws = Xoshiro256PlusPlus::seed_from_u64(7);
    let truth: Vec<f32> =
        (0..Factorization.parameters()).map(|_| draws.random_range(-1.0..1.0)).collect();
    let ratings = (0..NODES).map(|node| {
        // Each user has rated about half of the items, with some noise.
        let pairs =
            (node..USERS).step_by(NODES).flat_map(|user| (0..ITEMS).map(move |item| [user, item]));
        let rated: Vec<_> = pairs.filter(|_| draws.random_bool(0.5)).collect();
        let rows = Array2::from(rated).mapv(|index| index as f32);
        let noisy = |row| rating(&truth, row) + draws.random_range(-0.1..0.1);
        let targets: Array1<f32> = rows.outer_iter().map(noisy).collect();
        (rows, targets)
    });
    let outcome = Network::builder()
        .topology(Topology::ring(NODES))
        .node_data(ratings)
        .custom_model(Factorization)
        .batch_size(8)
        .step_size(0.5)
        .schedule(Schedule::Constant)
        .updates(200_000)
        .run()?;
    Ok(outcome.summary().metrics.test_r2.unwrap_or(f64::NAN))
}

#[test]
fn ratings_that_no_node_saw_are_predicted() {
    let explained = train().unwrap();
    assert!(explained > 0.95, "{explained}");
}
